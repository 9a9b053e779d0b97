from decimal import Decimal

import pytest

from sor_hub.model import events
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.orders import Side
from sor_hub.model.outputs import CancelRejected, OrderStatus, UnknownOrder
from sor_hub.model.venue_messages import CancelSlice
from tests.support.core_harness import Hub, cross, order

SESSIONS = {"ME1": {}, "DESK": {"role": "application"}, "COPY": {"role": "drop_copy"}}
INSTRUMENTS = {"ABC": {}, "FAR": {"partition": 2}, "BTC": {"quantity_step": "0.001"}}


@pytest.mark.parametrize(
    ("asked", "flags", "reason", "words"),
    [
        (order(quantity=0), {}, "invalid_order", "(38)"),
        (order(quantity="1.5"), {}, "invalid_order", "(38)"),
        (order(quantity="0.0005", symbol="BTC"), {}, "invalid_order", "0.001"),
        (order(price="-1"), {}, "invalid_order", "(44)"),
        (order(), {"fault": "OrdType (40) must be 2"}, "invalid_order", "(40)"),
        (order(session="DESK"), {}, "invalid_order", "crosses only"),
        (order(session="COPY"), {}, "invalid_order", "drop-copy"),
        (cross(named_venue="A"), {}, "invalid_order", "(100)"),
        (order(symbol="NOPE"), {}, "unknown_symbol", "NOPE"),
        (order(symbol="FAR"), {}, "wrong_partition", "partition 2"),
        (order(), {"age_ms": 5001}, "stale_order", "5000 ms"),
        (order(), {"shed": True}, "overloaded", "behind"),
    ],
)
def test_a_bad_order_gets_one_nak_that_names_the_cause(asked, flags, reason, words):
    hub = Hub(sessions=SESSIONS, instruments=INSTRUMENTS)
    (report,) = hub.reports(hub.send(asked, **flags))
    assert (report.kind, report.reason, hub.slices) == ("nak", reason, [])
    assert words in report.text


def test_a_session_cannot_reach_a_partition_that_its_pair_does_not_hold():
    hub = Hub(sessions={"ME1": {"partitions": [1, 2]}}, instruments=INSTRUMENTS)
    assert hub.send(order(symbol="FAR")).reason == "wrong_partition"


def test_a_fractional_instrument_trades_in_its_step():
    hub = Hub({"A": {"max_size": "0.0015"}}, instruments=INSTRUMENTS)
    hub.run(order(quantity="0.002", symbol="BTC"), fills_at="A")
    assert [each.request.quantity for each in hub.slices] == [Decimal("0.001")] * 2


@pytest.mark.parametrize("asked", [order(), cross()])
def test_an_unflagged_repeat_is_refused_and_leaves_the_first_attempt_alone(asked):
    hub = Hub()
    first, second = hub.send(asked), hub.send(asked)
    hub.fill(hub.slices[0])
    assert (hub.kinds(first), len(hub.slices)) == (["ack", "trade"], 1)
    assert (hub.kinds(second), second.reason) == (["nak"], "duplicate_order")
    hub.send(asked, repeat=True)
    assert hub.upstream[-1].attempt_id == first.id


def test_a_flagged_repeat_gets_the_latest_report_again_however_old_it_is():
    hub, asked = Hub(), order()
    attempt = hub.send(asked)
    assert hub.send(asked, repeat=True) is None
    hub.fill(hub.slices[0])
    hub.send(asked, repeat=True, age_ms=60_000)
    assert hub.kinds(attempt) == ["ack", "ack", "trade", "trade"]
    assert [each.repeat for each in hub.upstream] == [False, True, False, True]


def test_a_flagged_order_that_never_arrived_is_new():
    assert Hub().send(order(), repeat=True).outcome == "working"


def test_an_id_is_unique_per_session_and_trading_day():
    hub = Hub()
    hub.run(order(cl_ord_id="1"), fills_at="A")
    assert hub.send(order(cl_ord_id="1", session="ME2")).outcome == "working"
    hub.roll_day()
    assert hub.send(order(cl_ord_id="1")).outcome == "working"
    assert hub.send(order(cl_ord_id="1")).reason == "duplicate_order"


def test_a_flagged_copy_of_an_order_from_just_before_the_roll_does_not_trade_again():
    hub, asked = Hub(), order()
    hub.run(asked, fills_at="A")
    hub.roll_day()
    assert hub.send(asked, repeat=True) is None
    assert len(hub.slices) == 1


def test_a_session_at_its_limit_is_overloaded_and_the_others_carry_on():
    hub = Hub(sessions={"ME1": {"max_in_flight": 2}, "ME2": {}})
    assert [hub.send(order()).reason for _ in range(3)] == [None, None, "overloaded"]
    assert hub.send(order(session="ME2")).reason is None
    hub.fill(hub.slices[0])
    assert hub.send(order()).reason is None


def test_a_cancel_stops_further_slices_and_cancels_the_live_one():
    hub = Hub()
    attempt = hub.send(order())
    hub.ask_cancel(attempt)
    hub.ask_cancel(attempt)
    assert [each.slice for each in hub.requests(CancelSlice)] == [hub.slices[0].request]
    hub.cancel(hub.slices[0])
    final = hub.reports(attempt)[-1]
    assert (final.kind, final.reason, final.cancel_id) == ("no_trade", "cancelled", "C1")
    assert (len(hub.slices), hub.sent(CancelRejected)) == (1, [])


def test_a_slice_that_had_not_left_is_cancelled_once_it_has():
    hub = Hub()
    hub.holding = True
    hub.ask_cancel(hub.send(order()))
    assert hub.requests(CancelSlice) == []
    hub.release()
    assert len(hub.requests(CancelSlice)) == 1


@pytest.mark.parametrize(("filled", "rejects"), [(40, 0), (100, 1)])
def test_fills_that_win_the_race_with_a_cancel_stand(filled, rejects):
    hub = Hub()
    attempt = hub.send(order())
    hub.ask_cancel(attempt)
    hub.fill(hub.slices[0], filled, final=True)
    assert (hub.kinds(attempt), attempt.filled) == (["ack", "trade"], filled)
    assert (len(hub.sent(CancelRejected)), len(hub.slices)) == (rejects, 1)


def test_a_cancel_that_is_too_late_or_for_another_sessions_order_is_rejected():
    hub, asked = Hub(), order()
    hub.run(asked, fills_at="A")
    for session in ("ME1", "ME2"):
        hub.handle(events.CancelRequested, session, "C1", asked.cl_ord_id)
    assert [each.outcome for each in hub.sent(CancelRejected)] == ["filled", None]


def test_a_status_request_shows_no_intermediate_state():
    hub = Hub()
    attempt = hub.send(order())
    for quantity in (40, 60):
        hub.fill(hub.slices[0], quantity)
        hub.handle(events.StatusRequested, "ME1", attempt.order.cl_ord_id, "ABC", Side.BUY)
    hub.handle(events.StatusRequested, "ME1", "NOPE", "ABC", Side.BUY)
    answers = [(each.outcome, each.report.total) for each in hub.sent(OrderStatus)]
    assert answers == [("working", 0), ("filled", 100)]
    assert [each.cl_ord_id for each in hub.sent(UnknownOrder)] == ["NOPE"]


def asked_about(hub, name, symbol="ABC", side=Side.BUY):
    hub.handle(events.StatusRequested, "ME1", name, symbol, side)
    return getattr(hub.upstream[-1], "attempt_id", None)


def test_a_cross_goes_by_either_sides_cl_ord_id_which_stays_free_for_an_order():
    hub = Hub()
    crossed = hub.send(cross(cl_ord_id="B"))
    seller = crossed.order.seller.cl_ord_id
    assert [asked_about(hub, name) for name in ("B", seller)] == [crossed.id] * 2
    hub.handle(events.CancelRequested, "ME1", "C1", seller)
    assert len(hub.requests(CancelSlice)) == 1
    single = hub.send(order(cl_ord_id="B"))
    assert (single.outcome, asked_about(hub, "B")) == ("working", single.id)


def test_a_cross_of_the_day_before_is_found_by_a_side_once_it_is_recalled():
    hub = Hub()
    crossed = hub.send(cross(cl_ord_id="B"))
    hub.fill(hub.slices[0])
    hub.roll_day()
    hub.core.trim()
    assert asked_about(hub, "B") is None
    hub.handle(events.Recalled, [crossed], [], [("ME1", "B")])
    assert asked_about(hub, "B", side=Side.SELL) == crossed.id


def test_the_day_befores_order_does_not_answer_for_another_with_its_id():
    hub = Hub()
    before = hub.send(order(cl_ord_id="1"))
    hub.fill(hub.slices[0])
    hub.roll_day()
    assert asked_about(hub, "1") == before.id
    assert asked_about(hub, "1", symbol="XYZ") is asked_about(hub, "1", side=Side.SELL) is None


def test_a_session_trades_allocates_and_is_copied_for_its_own_business_units_alone():
    only = {"business_units": ["BU1"]}
    sessions = {"ME1": only, "ME2": {}, "COPY": {"role": "drop_copy", **only}}
    hub = Hub(
        {"A": {"allocations": True}}, sessions=sessions | {"DESK": {"role": "application", **only}}
    )
    refused = [hub.send(order(business_unit="BU2")), hub.send(cross(seller="BU2"))]
    assert [each.reason for each in refused] == ["not_entitled"] * 2
    assert not hub.slices

    orders = (order(), order(session="ME2", business_unit="BU2"), cross(session="ME2"))
    own, other, shared = attempts = [hub.send(each) for each in orders]
    for placed in hub.slices:
        hub.fill(placed)
    assert [hub.kinds(each, "COPY") for each in attempts] == [["trade"], [], ["trade"]]

    shares = (Share("FUND", Decimal(100)),)
    for number, (attempt, side) in enumerate(((own, None), (other, None), (shared, Side.SELL))):
        request = ("DESK", f"L{number}", AllocationAction.NEW, attempt.order.reference, shares)
        hub.handle(events.AllocationRequested, *request, side=side, candidates=(attempt.id,))
    assert [each.allocations[0].state for each in attempts] == ["pending", "refused", "refused"]


def test_a_request_to_change_an_order_is_refused_and_leaves_it_working():
    hub = Hub()
    attempt = hub.send(order())
    hub.handle(events.CancelRequested, "ME1", "R1", attempt.order.cl_ord_id, replace=True)
    (refusal,) = hub.sent(CancelRejected)
    assert (refusal.replace, refusal.outcome, hub.to_venues) == (True, "working", [])
    hub.fill(hub.slices[0])
    assert hub.kinds(attempt) == ["ack", "trade"]
