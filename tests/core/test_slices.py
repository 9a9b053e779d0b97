from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sor_hub.model import events
from sor_hub.model.config import Instrument, Venue
from sor_hub.model.venue_messages import Accepted, CancelSlice
from sor_hub.routing.slicing import slice_quantity
from tests.support.core_harness import Hub, order


@pytest.mark.parametrize(
    ("venue", "quantity", "sizes"),
    [
        ({"max_size": 400}, 1000, [400, 400, 200]),
        ({"max_notional": "2500"}, 500, [243, 243, 14]),
        ({"max_notional": "2500", "odd_lots": False}, 500, [200, 200, 100]),
        ({"min_size": 100, "max_size": 500}, 1050, [500, 450, 100]),
        ({"min_size": 400, "max_size": 500}, 1200, [400, 400, 400]),
        ({"min_notional": "1025", "max_size": 500}, 510, [410, 100]),
        ({"min_size": 400, "max_size": 500}, 600, [500]),
    ],
)
def test_slices_are_as_large_as_they_can_be_without_stranding_a_remainder(venue, quantity, sizes):
    hub = Hub({"A": venue})
    hub.run(order(quantity=quantity), fills_at="A")
    assert [each.request.quantity for each in hub.slices] == sizes
    assert [report.quantity for report in hub.reports(hub.attempts[1000])] == [0, sum(sizes)]


@given(least=st.integers(1, 30), room=st.integers(0, 30), wanted=st.integers(1, 200))
def test_an_order_that_any_slicing_could_complete_is_completed(least, room, wanted):
    most = least + room
    venue, left = Venue(min_size=least, max_size=most), Decimal(wanted)
    while left and (size := slice_quantity(venue, Instrument(), left, Decimal(1))):
        assert least <= size <= min(most, left)
        left -= size
    possible = any(count * least <= wanted <= count * most for count in range(1, wanted + 1))
    assert (left == 0) == possible


def test_the_first_fill_pins_the_attempt_and_the_report_has_the_exact_average():
    hub = Hub()
    attempt = hub.send(order(quantity=300))
    hub.fill(hub.slices[0], 100, "10.24")
    hub.cancel(hub.slices[0])
    hub.fill(hub.slices[1], 200, "10.25")
    assert [(each.venue, each.request.quantity) for each in hub.slices] == [("A", 300), ("A", 200)]
    _, trade = hub.reports(attempt)
    assert (trade.total, trade.average, trade.venue) == (300, Decimal("10.24666667"), "A")


@pytest.mark.parametrize(("price", "average"), [("0.00000003", "2e-8"), ("0.00000004", "2e-8")])
def test_the_average_is_rounded_half_even(price, average):
    hub = Hub({"A": {"price_decimals": 8}})
    attempt = hub.send(order(quantity=2, price=price))
    hub.fill(hub.slices[0], 1, "0.00000001")
    hub.fill(hub.slices[0], 1)
    assert attempt.average == Decimal(average)


def test_a_pinned_attempt_pauses_after_an_empty_slice_and_goes_on_until_the_budget_is_spent():
    hub = Hub({"A": {"retry_pause_ms": 100}, "B": {}})
    attempt = hub.send(order(quantity=300))
    hub.fill(hub.slices[0], 100, final=True)
    for count in range(2, 6):
        hub.cancel(hub.slices[-1])
        hub.wait(99)
        assert len(hub.slices) == count
        hub.wait(1)
    hub.cancel(hub.slices[-1])
    assert {each.venue for each in hub.slices} == {"A"}
    assert (attempt.outcome, attempt.filled) == ("part_filled", 100)


def test_only_rejects_use_up_a_pinned_venues_tries():
    hub = Hub({"A": {"max_retries": 2, "retry_pause_ms": 0}, "B": {}})
    attempt = hub.send(order(quantity=300))
    hub.fill(hub.slices[0], 100, final=True)
    for answer in (hub.cancel, hub.reject, hub.cancel, hub.cancel, hub.reject):
        assert attempt.outcome == "working"
        answer(hub.slices[-1])
    assert (hub.kinds(attempt), len(hub.slices)) == (["ack", "trade"], 6)


def test_an_attempt_whose_pinned_venue_goes_away_ends_with_what_it_has():
    hub = Hub()
    attempt = hub.send(order(quantity=300))
    hub.fill(hub.slices[0], 100)
    hub.command("venue", "A", "close")
    hub.cancel(hub.slices[0])
    assert (attempt.outcome, attempt.filled, len(hub.slices)) == ("part_filled", 100, 1)


def test_a_slice_is_sent_only_if_the_venues_sla_fits_the_budget_left():
    hub = Hub({"A": {}, "B": {"sla_ms": 301, "timeout_ms": 400}, "C": {"sla_ms": 300}})
    attempt = hub.send(order())
    hub.wait(200)
    hub.reject(hub.slices[0])
    hub.reject(hub.slices[1])
    assert [each.venue for each in hub.slices] == ["A", "C"]
    assert (hub.kinds(attempt), attempt.reason) == (["ack", "no_trade"], "timeout")


def test_a_fill_that_comes_twice_counts_once_and_one_exec_id_may_serve_two_slices():
    hub = Hub({"A": {"max_size": 100}})
    attempt = hub.send(order(quantity=200))
    hub.fill(hub.slices[0], exec_id="E")
    hub.fill(hub.slices[0], exec_id="E")
    assert attempt.outcome == "working"
    hub.fill(hub.slices[1], exec_id="E")
    hub.fill(hub.slices[1], exec_id="E")
    assert (hub.kinds(attempt), attempt.filled, len(attempt.fills)) == (["ack", "trade"], 200, 2)


def test_no_report_reopens_a_finished_slice():
    hub = Hub()
    attempt = hub.send(order())
    hub.reject(hub.slices[0])
    hub.report(hub.slices[0], Accepted)
    hub.cancel(hub.slices[0])
    hub.fill(hub.slices[1])
    hub.reject(hub.slices[1])
    assert [each.state for each in attempt.slices] == ["rejected", "filled"]
    assert hub.kinds(attempt) == ["ack", "trade"]


def test_a_cancel_ahead_of_its_fill_pins_the_attempt_and_waits():
    hub = Hub()
    attempt = hub.send(order(quantity=300))
    hub.cancel(hub.slices[0], cum=100)
    assert (len(hub.slices), attempt.venue) == (1, "A")
    hub.fill(hub.slices[0], 100)
    assert (hub.slices[1].venue, hub.slices[1].request.quantity) == ("A", 200)


def test_a_promised_fill_that_does_not_come_ends_the_attempt_at_the_timeout():
    hub = Hub()
    attempt = hub.send(order())
    hub.cancel(hub.slices[0], cum=100)
    hub.wait(250)
    assert (attempt.reason, len(hub.slices), hub.status("A").timeouts) == ("timeout", 1, 0)
    assert len(hub.alerted("missing_fill")) == 1
    hub.fill(hub.slices[0])
    assert hub.kinds(attempt) == ["ack", "no_trade", "late_fill"]
    assert not attempt.follow_up


def test_a_final_fill_ahead_of_an_earlier_one_waits_for_it():
    hub = Hub()
    attempt = hub.send(order())
    hub.fill(hub.slices[0], 40, cum_quantity=Decimal(100), final=True)
    assert attempt.outcome == "working"
    hub.fill(hub.slices[0], 60, cum_quantity=Decimal(60))
    assert (attempt.outcome, len(hub.slices)) == ("filled", 1)


def test_a_slice_that_could_not_be_sent_moves_the_attempt_on_and_blames_nobody():
    hub = Hub()
    hub.holding = True
    attempt = hub.send(order())
    hub.disconnect("A")
    hub.handle(events.SliceNotSent, attempt.id, 1, "not connected")
    assert [each.venue for each in hub.slices] == ["A", "B"]
    assert (hub.status("A").timeouts, hub.requests(CancelSlice)) == (0, [])


def test_a_slice_that_a_slow_commit_kept_back_ends_in_a_timeout():
    hub = Hub({"A": {}})
    hub.holding = True
    attempt = hub.send(order())
    hub.wait(451)
    hub.handle(events.SliceNotSent, attempt.id, 1, "too late")
    assert (hub.kinds(attempt), attempt.reason) == (["ack", "no_trade"], "timeout")


def test_an_attempt_finishes_under_the_configuration_that_it_began_with():
    hub = Hub({"A": {"max_size": 100}})
    attempt = hub.send(order(quantity=200))
    hub.configure({"A": {"max_size": 10}})
    hub.fill(hub.slices[0])
    hub.fill(hub.slices[1])
    assert (attempt.outcome, attempt.config_version) == ("filled", 1)
    hub.send(order())
    assert hub.slices[-1].request.quantity == 10


@pytest.mark.parametrize(("step", "quantity", "first"), [(1000, 3000, 1000), (40, 3000, 1400)])
def test_a_slice_in_round_lots_is_in_whole_quantity_steps_too(step, quantity, first):
    venues = {"A": {"odd_lots": False, "max_size": 1500}}
    hub = Hub(venues, instruments={"ABC": {"round_lot": 100, "quantity_step": step}})
    assert hub.send(order(quantity=quantity)).slices[0].quantity == first
