"""Faults that the seeds found, each as a plain case."""

from decimal import Decimal

import pytest

from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.events import AllocationRequested, Tick, VenueReported
from sor_hub.model.orders import Side
from sor_hub.model.outputs import AllocationResult
from sor_hub.model.venue_messages import Allocate, AllocationAnswered, BreakFill, Corrected
from tests.support.core_harness import Hub, cross, order


@pytest.mark.parametrize("whole", [order(200, all_or_none=True), cross(quantity=200)])
@pytest.mark.parametrize("cancel_first", [False, True])
def test_the_rest_of_an_order_that_must_trade_whole_is_never_sent(whole, cancel_first):
    hub = Hub()
    attempt = hub.send(whole)
    [placed] = hub.slices
    steps = [lambda: hub.fill(placed, 100), lambda: hub.cancel(placed, cum=100)]
    for step in reversed(steps) if cancel_first else steps:
        step()
    assert hub.slices == [placed]
    assert (hub.kinds(attempt), attempt.reason) == (["ack", "no_trade"], "partial_broken")
    assert len(hub.requests(BreakFill)) == 1


def allocate(hub, new_id):
    shares, candidates = (Share("X", Decimal(100)),), tuple(hub.attempts)
    asked = ("ME1", "L1", AllocationAction.NEW, "O", shares)
    day = max(each.day for each in hub.attempts.values())
    hub.handle(AllocationRequested, *asked, trade_date=day, new_id=new_id, candidates=candidates)


def allocated_yesterday():
    hub = Hub({"A": {"allocations": True}})
    hub.run(order(cl_ord_id="O"), fills_at="A")
    allocate(hub, 1)
    hub.handle(VenueReported, "A", AllocationAnswered(hub.requests(Allocate)[0].alloc_id, True))
    hub.roll_day()
    return hub


def test_an_allocation_repeated_across_the_day_roll_has_the_effect_of_one():
    hub = allocated_yesterday()
    allocate(hub, 2)
    assert [each.state for each in hub.sent(AllocationResult)] == ["accepted", "accepted"]
    assert len(hub.requests(Allocate)) == 1


def test_yesterdays_ids_can_allocate_a_new_trade():
    hub = allocated_yesterday()
    hub.run(order(cl_ord_id="O"), fills_at="A")
    allocate(hub, 2)
    assert len(hub.requests(Allocate)) == 2


def test_an_attempt_from_before_the_day_roll_moves_no_cursor():
    hub = Hub(tiers=[["A", "B"]])
    hub.send(order(key="K"))
    hub.roll_day()
    hub.fill(hub.slices[0])
    hub.send(order(key="K"))
    assert hub.slices[1].venue == hub.slices[0].venue


@pytest.mark.parametrize("busted_first", [0, 1])
def test_a_drop_copy_hears_that_a_refused_trade_is_gone_whichever_break_closes_last(busted_first):
    hub = Hub(sessions={"ME1": {}, "COPY": {"role": "drop_copy"}})
    attempt = hub.send(order(100, "10.25"))
    [placed] = hub.slices
    exec_ids = [hub.fill(placed, 40), hub.fill(placed, 60)]
    hub.correct(placed, exec_ids[0], 40, "10.26")
    hub.answer_trade(attempt, booked=False, number=1)
    hub.bust(placed, exec_ids.pop(busted_first))
    hub.bust(placed, exec_ids.pop())
    assert hub.kinds(attempt, "COPY") == ["trade", "correction", "bust"]


def test_one_side_of_a_cross_is_broken_when_the_venue_takes_back_only_the_other():
    hub = Hub()
    attempt = hub.send(cross(quantity=200))
    [placed] = hub.slices
    bought, sold = hub.fill(placed, 100), hub.fill(placed, 100, sell_side=True)
    hub.bust(placed, bought)
    hub.cancel(placed)
    hub.wait(attempt.slices[0].timeout_ms + 1)
    assert [each.execution.exec_id for each in hub.requests(BreakFill)] == [sold]


def test_trades_are_dated_in_the_order_in_which_they_moved_the_cursor():
    """The tables find a key's cursor by that date, and a tick is dated before the last read."""
    hub = Hub({"A": {"timeout_ms": 100}, "B": {}}, tiers=[["A"], ["B"]])
    timed_out = hub.send(order(key="K"))
    hub.fill(hub.slices[0], 40)
    hub.wait(99)
    filled = hub.send(order(key="K"))
    hub.now_us += 3000
    hub.fill(hub.slices[1])
    hub.now_us -= 2000
    hub.handle(Tick)
    assert timed_out.filled == 40
    assert timed_out.finished_us > filled.finished_us


def test_a_refused_trade_makes_no_room_in_a_position_while_it_is_being_broken():
    hub = Hub(business_units={"BU1": {"mpids": {"A": "M"}, "risk": {"max_position": 100}}})
    bought = hub.send(order(100))
    hub.fill(hub.slices[0])
    hub.send(order(100))  # refused, and risk sees that the first has settled
    hub.answer_trade(bought, booked=False)
    assert hub.send(order(200, side=Side.SELL)).reason == "risk_limit"


def test_a_fill_that_comes_after_a_later_fills_correction_still_counts():
    hub = Hub()
    attempt = hub.send(order(300))
    [placed] = hub.slices
    hub.fill(placed, 210, exec_id="E2", cum_quantity=Decimal(300))
    hub.report(placed, Corrected, "E3", "E2", Decimal(200), attempt.order.price, None, Decimal(280))
    hub.fill(placed, 90, exec_id="E1", cum_quantity=Decimal(90))
    hub.wait(1000)
    assert [(fill.quantity, fill.state) for fill in attempt.fills] == [
        (200, "reported"),
        (90, "reported"),
    ]
