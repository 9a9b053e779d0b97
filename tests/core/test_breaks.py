from decimal import Decimal

import pytest

from sor_hub.model import events
from sor_hub.model.orders import Side
from sor_hub.model.outputs import Declined
from sor_hub.model.venue_messages import BreakFill, CancelSlice, Filled, QuerySlice, Unreadable
from tests.support.core_harness import Hub, cross, order

WITH_COPY = {
    "ME1": {},
    "COPY": {"role": "drop_copy"},
    "FAR": {"role": "drop_copy", "partitions": [2]},
}


def broken(hub):
    return [each.execution.exec_id for each in hub.requests(BreakFill)]


def causes(attempt):
    return [str(each.cause) for each in attempt.breaks]


def traded(hub, *quantities):
    attempt = hub.send(order(quantity=sum(quantities)))
    return attempt, [hub.fill(hub.slices[-1], quantity) for quantity in quantities]


def test_a_fill_after_the_final_report_is_a_late_fill_of_only_what_is_new():
    hub = Hub()
    attempt = hub.send(order())
    hub.fill(hub.slices[0], 40, "10.20")
    hub.wait(250)
    hub.fill(hub.slices[0], 60, "10.25")
    late = hub.reports(attempt)[-1]
    assert (late.kind, late.quantity, late.price) == ("late_fill", 60, Decimal("10.25"))
    assert (late.total, late.average) == (100, Decimal("10.23"))
    assert (len(hub.slices), len(hub.alerted("late_fill"))) == (1, 1)


@pytest.mark.parametrize("asked", [order(all_or_none=True), cross()])
def test_a_part_fill_of_what_must_trade_whole_is_broken(asked):
    hub = Hub()
    attempt = hub.send(asked)
    exec_id = hub.fill(hub.slices[0], 40)
    hub.cancel(hub.slices[0])
    assert (hub.kinds(attempt), attempt.reason) == (["ack", "no_trade"], "partial_broken")
    assert (broken(hub), len(hub.slices), len(hub.alerted("break"))) == ([exec_id], 1, 1)
    hub.bust(hub.slices[0], exec_id)
    assert (attempt.breaks[0].state, attempt.follow_up) == ("busted", False)
    assert hub.kinds(attempt) == ["ack", "no_trade"]


@pytest.mark.parametrize(
    ("parts", "kind", "breaks"), [((60, 40), "late_fill", 0), ((60,), "no_trade", 1)]
)
def test_late_fills_of_what_must_trade_whole_are_reported_whole_or_broken(parts, kind, breaks):
    hub = Hub()
    attempt = hub.send(order(all_or_none=True))
    hub.wait(250)
    for quantity in parts:
        hub.fill(hub.slices[0], quantity)
    hub.wait(250)
    assert (hub.kinds(attempt)[-1], len(broken(hub))) == (kind, breaks)


@pytest.mark.parametrize(
    ("asked", "quantity", "price", "cause"),
    [
        (order(), 101, "10.25", "overfill"),
        (order(), 100, "10.26", "worse_than_limit"),
        (order(side=Side.SELL), 100, "10.24", "worse_than_limit"),
        (cross(), 100, "10.24", "worse_than_limit"),
    ],
)
def test_a_fill_that_cannot_be_reported_is_broken_and_not_routed_again(
    asked, quantity, price, cause
):
    hub = Hub()
    attempt = hub.send(asked)
    exec_id = hub.fill(hub.slices[0], quantity, price)
    assert (causes(attempt), broken(hub)) == ([cause], [exec_id])
    assert (hub.kinds(attempt), len(hub.slices)) == (["ack", "no_trade"], 1)


@pytest.mark.parametrize("stray_first", [True, False])
def test_a_fill_from_a_venue_that_had_cancelled_is_broken_and_the_other_stands(stray_first):
    hub = Hub()
    attempt = hub.send(order())
    hub.cancel(hub.slices[0], cum=0)
    for index in (0, 1) if stray_first else (1, 0):
        hub.fill(hub.slices[index], exec_id=f"E{index}")
    assert (causes(attempt), broken(hub)) == (["second_venue"], ["E0"])
    assert (hub.kinds(attempt), attempt.venue, attempt.filled) == (["ack", "trade"], "B", 100)


def test_a_refused_trade_is_broken_fill_by_fill_and_drop_copies_get_the_bust():
    hub = Hub(sessions=WITH_COPY)
    attempt, exec_ids = traded(hub, 40, 60)
    hub.answer_trade(attempt, booked=False)
    hub.answer_trade(attempt, booked=False, number=1)
    assert (broken(hub), attempt.filled) == (exec_ids, 0)
    for exec_id in exec_ids:
        hub.bust(hub.slices[0], exec_id)
    assert hub.kinds(attempt) == ["ack", "trade"]
    assert (hub.kinds(attempt, "COPY"), hub.kinds(attempt, "FAR")) == (["trade", "bust"], [])
    assert hub.reports(attempt, "COPY")[-1].quantity == 100


def test_breaks_stand_in_the_order_of_their_fills_as_they_do_when_recalled():
    hub = Hub()
    attempt, _ = traded(hub, 100)
    hub.fill(hub.slices[0], 1)
    hub.answer_trade(attempt, booked=False)
    assert causes(attempt) == ["refused", "overfill"]


def test_refusing_a_late_fill_leaves_the_first_trade_standing():
    hub = Hub()
    attempt = hub.send(order())
    hub.fill(hub.slices[0], 40)
    hub.wait(250)
    late = hub.fill(hub.slices[0], 60)
    hub.answer_trade(attempt, booked=False)
    assert (broken(hub), attempt.filled) == ([late], 40)


def test_an_application_or_another_session_cannot_have_a_trade_broken():
    hub = Hub()
    attempt = hub.send(cross(session="DESK"))
    hub.fill(hub.slices[0])
    hub.answer_trade(attempt, booked=False)
    hub.answer_trade(attempt, booked=False, session="ME1")
    assert ([each.unknown_id for each in hub.sent(Declined)], broken(hub)) == ([False, True], [])


@pytest.mark.parametrize(("confirms", "alerts"), [(True, 0), (False, 1)])
def test_a_trade_that_is_not_confirmed_stands_and_raises_an_alert(confirms, alerts):
    hub = Hub(sessions={"ME1": {"confirms_trades": True, "confirm_timeout_ms": 100}})
    attempt, _ = traded(hub, 100)
    hub.restart()
    if confirms:
        hub.answer_trade(attempt, booked=True)
    hub.wait(100)
    assert (len(hub.alerted("unconfirmed_trade")), broken(hub)) == (alerts, [])
    assert not hub.attempts[attempt.id].follow_up


@pytest.mark.parametrize(
    ("venue", "wait_ms"), [({"bust": "email"}, 0), ({"bust_timeout_ms": 100}, 100)]
)
def test_a_manual_break_mails_the_desk_shuts_the_venue_off_and_waits_for_an_operator(
    venue, wait_ms
):
    hub = Hub({"A": venue | {"desk_email": ["desk@example.com"]}})
    attempt, (exec_id,) = traded(hub, 100)
    hub.answer_trade(attempt, booked=False)
    hub.wait(wait_ms)
    (request,) = hub.alerted("break_request")
    assert request.recipients == ("desk@example.com", "ops@example.com")
    for fact in (exec_id, "V1", hub.slices[0].request.slice_id, "ABC", "100", "10.25", "BU1A"):
        assert fact in request.body
    assert (hub.status("A").shut_off, len(broken(hub))) == (True, bool(wait_ms))
    hub.restart()
    assert hub.command("break", f"{attempt.id}/1", "close").applied
    (closed,) = hub.attempts[attempt.id].breaks
    assert (closed.state, closed.closed_by, closed.note) == ("closed", "operator", "a test")
    assert not hub.command("break", f"{attempt.id}/1", "close").applied


def test_a_manual_break_need_not_shut_the_venue_off():
    hub = Hub({"A": {"bust": "email", "shutoff_on_manual_bust": False}})
    hub.answer_trade(traded(hub, 100)[0], booked=False)
    assert (len(hub.alerted("break_request")), hub.status("A").shut_off) == (1, False)


def test_a_break_waits_for_its_venue_even_one_that_has_been_removed():
    hub = Hub()
    attempt, exec_ids = traded(hub, 100)
    hub.disconnect("A")
    hub.answer_trade(attempt, booked=False)
    hub.configure({"B": {}})
    assert (broken(hub), hub.core.has_business_with("A")) == ([], True)
    hub.connect("A")
    assert broken(hub) == exec_ids
    hub.bust(hub.slices[0], exec_ids[0])
    assert not hub.core.has_business_with("A")


def test_a_correction_replaces_a_fill_and_a_repeat_of_it_changes_nothing():
    hub = Hub(sessions=WITH_COPY)
    attempt, (exec_id,) = traded(hub, 100)
    hub.correct(hub.slices[0], exec_id, 80, "10.20")
    hub.correct(hub.slices[0], exec_id, 80, "10.20")
    hub.fill(hub.slices[0], exec_id=exec_id)
    report = hub.reports(attempt)[-1]
    assert hub.kinds(attempt, "COPY") == ["trade", "correction"]
    assert (report.refers_to, report.quantity, report.total) == (1, 80, 80)
    assert (report.price, len(attempt.fills)) == (Decimal("10.20"), 1)
    hub.bust(hub.slices[0], f"C-{exec_id}")
    assert (hub.kinds(attempt)[-1], hub.reports(attempt)[-1].quantity) == ("bust", 80)


def test_busting_one_fill_of_a_report_corrects_it_and_busting_the_last_busts_it():
    hub = Hub()
    attempt, exec_ids = traded(hub, 40, 60)
    for exec_id in (*exec_ids, *exec_ids):
        hub.bust(hub.slices[0], exec_id)
    revisions = [(str(r.kind), r.refers_to, r.quantity, r.total) for r in hub.reports(attempt)[2:]]
    assert revisions == [("correction", 1, 60, 60), ("bust", 1, 60, 0)]


def test_a_fill_busted_before_it_was_reported_is_never_reported_or_routed_again():
    hub = Hub()
    attempt = hub.send(order())
    hub.bust(hub.slices[0], hub.fill(hub.slices[0], 40))
    hub.fill(hub.slices[0], 60)
    assert (hub.kinds(attempt), attempt.filled, len(hub.slices)) == (["ack", "trade"], 60, 1)


def test_a_bust_ahead_of_its_fill_takes_effect_when_the_fill_comes():
    hub = Hub()
    attempt = hub.send(order())
    hub.bust(hub.slices[0], "E")
    hub.fill(hub.slices[0], exec_id="E")
    assert (attempt.filled, attempt.fills[0].state, len(hub.slices)) == (0, "busted", 1)


def test_a_correction_past_the_limit_is_broken_and_taken_back_upstream():
    hub = Hub()
    attempt, exec_ids = traded(hub, 100)
    hub.correct(hub.slices[0], exec_ids[0], 100, "10.30")
    assert (hub.kinds(attempt)[-1], broken(hub), attempt.filled) == ("bust", exec_ids, 0)


@pytest.mark.parametrize("sides", [(False, True), (True, False)])
def test_a_cross_reported_once_per_side_counts_once_and_is_broken_on_both(sides):
    hub = Hub()
    attempt = hub.send(cross())
    exec_ids = [hub.fill(hub.slices[0], sell_side=side) for side in sides]
    assert (hub.kinds(attempt), attempt.filled, broken(hub)) == (["ack", "trade"], 100, [])
    hub.answer_trade(attempt, booked=False)
    assert broken(hub) == exec_ids


def crossed(hub, exec_ids):
    """Each ExecID is a fill of the whole cross: the seller's if it starts with S."""
    attempt = hub.send(cross())
    for exec_id in exec_ids.split():
        hub.fill(hub.slices[0], exec_id=exec_id, sell_side=exec_id[0] == "S")
    return attempt


@pytest.mark.parametrize("exec_ids", ["B1 S1 B2 S2", "B1 S1 S2 B2", "B1 B2 S1 S2", "S1 B1 B2 S2"])
def test_a_cross_that_is_filled_twice_has_both_sides_of_the_second_broken(exec_ids):
    hub = Hub()
    attempt = crossed(hub, exec_ids)
    assert (sorted(broken(hub)), causes(attempt)) == (["B2", "S2"], ["overfill"] * 2)
    for exec_id in broken(hub):
        hub.bust(hub.slices[0], exec_id)
    assert (hub.kinds(attempt), attempt.filled, attempt.follow_up) == (["ack", "trade"], 100, False)


@pytest.mark.parametrize(("quantity", "price"), [(100, "10.24"), (101, "10.25")])
def test_a_second_side_that_does_not_fit_the_cross_has_both_broken(quantity, price):
    hub = Hub()
    attempt = crossed(hub, "B1")
    hub.fill(hub.slices[0], quantity, price, "S1", sell_side=True)
    assert (sorted(broken(hub)), hub.kinds(attempt)[-1], attempt.filled) == (
        ["B1", "S1"],
        "bust",
        0,
    )
    assert len(hub.alerted("break")) == 2


@pytest.mark.parametrize(("busted", "other"), [("S1", "B1"), ("B1", "S1")])
def test_a_bust_of_one_side_of_a_cross_has_the_other_broken_after_the_timeout(busted, other):
    hub = Hub()
    attempt = crossed(hub, "B1 S1")
    assert not hub.alerts
    hub.bust(hub.slices[0], busted)
    assert (hub.kinds(attempt), len(hub.alerted("venue_revision"))) == (["ack", "trade"], 1)
    hub.wait(attempt.slices[0].timeout_ms)
    assert (hub.kinds(attempt), broken(hub)) == (["ack", "trade", "bust"], [other])


@pytest.mark.parametrize("corrected", [("B2", "S2"), ("S2", "B2")])
def test_a_cross_with_a_part_corrected_off_its_price_is_broken_whole(corrected):
    hub = Hub()
    attempt = hub.send(cross())
    for exec_id in ("B1", "S1", "B2", "S2"):
        hub.fill(hub.slices[0], 50, exec_id=exec_id, sell_side=exec_id[0] == "S")
    for exec_id in corrected:
        hub.correct(hub.slices[0], exec_id, 50, "10.30")
    assert broken(hub) == list(corrected)
    hub.wait(attempt.slices[0].timeout_ms)
    assert sorted(broken(hub)) == ["B1", "B2", "S1", "S2"]
    assert (hub.kinds(attempt), attempt.filled) == (["ack", "trade", "bust"], 0)


@pytest.mark.parametrize("again", [["B2", "S2"], ["S2", "B2"]])
def test_a_cross_that_is_busted_and_filled_again_stands(again):
    hub = Hub()
    attempt = crossed(hub, "B1 S1")
    for exec_id in ("B1", "S1"):
        hub.bust(hub.slices[0], exec_id)
    for exec_id in again:
        hub.fill(hub.slices[0], exec_id=exec_id, sell_side=exec_id[0] == "S")
    hub.wait(1000)
    assert (attempt.filled, broken(hub)) == (100, [])


def test_a_report_that_cannot_be_placed_raises_an_alert_and_touches_nothing():
    hub = Hub()
    attempt = hub.send(order())
    for venue, slice_id in (("A", "nonsense"), ("A", f"{attempt.id}S2"), ("B", f"{attempt.id}S1")):
        hub.handle(events.VenueReported, venue, Filled(slice_id, "E", Decimal(1), Decimal(1)))
    hub.handle(events.VenueReported, "A", Unreadable("35=8\x0132=lots\x01", "32 is no number"))
    assert (len(hub.alerted("unmatched_report")), attempt.fills) == (3, [])
    assert "35=8|32=lots|" in hub.alerted("unreadable_report")[0].body


def test_recovery_closes_an_interrupted_attempt_and_breaks_its_fills_old_and_new():
    hub = Hub()
    attempt_id = hub.send(order()).id
    known = hub.fill(hub.slices[0], 40)
    hub.restart()
    attempt = hub.attempts[attempt_id]
    assert (hub.kinds(attempt), attempt.reason) == (["ack", "no_trade"], "recovery")
    assert (len(hub.requests(CancelSlice)), len(hub.requests(QuerySlice))) == (1, 1)
    turned_up = hub.fill(hub.slices[0], 60)
    assert (broken(hub), causes(attempt)) == ([known, turned_up], ["recovery"] * 2)
    assert (len(hub.alerted("recovery")), hub.status("A").timeouts) == (1, 0)


def test_recovery_can_report_the_fills_instead():
    hub = Hub(hub={"comp_id": "SOR", "recovery": "report"})
    with_fill, without = hub.send(order()), hub.send(order())
    hub.fill(hub.slices[0], 40)
    hub.restart()
    hub.fill(hub.slices[0], 60)
    hub.fill(hub.slices[1])
    assert hub.kinds(with_fill) == ["ack", "trade", "late_fill"]
    assert (hub.kinds(without), broken(hub)) == (["ack", "no_trade", "late_fill"], [])


@pytest.mark.parametrize("connected", [True, False])
def test_a_break_is_timed_from_when_its_batch_has_left(connected):
    hub = Hub({"A": {"bust_timeout_ms": 100}})
    attempt, _ = traded(hub, 100)
    if not connected:
        hub.disconnect("A")
    hub.holding = True
    hub.answer_trade(attempt, booked=False)
    hub.wait(300)
    hub.release()
    hub.wait(99)
    assert (attempt.breaks[0].state, hub.status("A").shut_off) == ("requested", False)
    hub.wait(1)
    assert (attempt.breaks[0].state, hub.status("A").shut_off) == ("manual", True)


def test_a_confirmation_is_timed_from_when_the_trade_report_has_left():
    hub = Hub(sessions={"ME1": {"confirms_trades": True, "confirm_timeout_ms": 100}})
    hub.send(order())
    hub.holding = True
    hub.fill(hub.slices[0])
    hub.wait(300)
    hub.release()
    hub.wait(99)
    assert not hub.alerted("unconfirmed_trade")
    hub.wait(1)
    assert hub.alerted("unconfirmed_trade")
