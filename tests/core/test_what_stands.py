"""Whatever follows a trade, each session's own reports add up to what stands."""

from decimal import Decimal
from itertools import permutations

import pytest

from sor_hub.core.follow_up import LATE_FILL_WAIT_US
from sor_hub.model import events
from sor_hub.model.allocations import AllocationAction
from sor_hub.model.operations import Command, CommandKind
from sor_hub.model.orders import Service, Side
from sor_hub.model.venue_messages import Allocate, BreakFill
from tests.core.test_allocations import REPLACE, allocate, answer, results
from tests.support.best_price import Market
from tests.support.core_harness import Hub, cross, order
from tests.support.venue_talk import booked, tell
from tests.support.venues import on_the_wire

D = Decimal
WITH_COPY = {"ME1": {}, "COPY": {"role": "drop_copy"}}
ALLOCATES = {"A": {"allocations": True}}


def timed_out(hub, sent=None):
    attempt = hub.send(sent or order())
    hub.wait(1000)
    assert hub.kinds(attempt) == ["ack", "no_trade"]
    return attempt


def settle(hub, quantity=None, price=None, target=None):
    terms = {"quantity": quantity and D(quantity), "price": price and D(price)}
    target = target or hub.slices[0].request.slice_id
    command = Command(1, CommandKind.SLICE, target, "settle", "by phone", "operator", **terms)
    hub.handle(events.CommandReceived, command)
    return hub.results[-1]


REVISIONS = ["17=F|32=100|14=100|39=2", "17=C1|150=G|19=F|32=90", "17=C2|150=G|19=C1|32=80"]


@pytest.mark.parametrize(("last", "left"), [([], 80), (["17=B|150=H|19=C2"], 0)])
def test_revisions_may_come_in_any_order_and_name_each_other(last, left):
    for texts in permutations(REVISIONS + last):
        hub = Hub(sessions=WITH_COPY)
        attempt = hub.send(order())
        tell(hub, *texts, *texts)
        hub.wait(1000)
        assert (booked(hub, attempt), booked(hub, attempt, "COPY")) == (left, left), texts


def test_an_order_sent_again_gets_its_senders_own_latest_report():
    hub = Hub(sessions=WITH_COPY)
    attempt = hub.send(order())
    exec_id = hub.fill(hub.slices[0])
    hub.answer_trade(attempt, booked=False)
    hub.bust(hub.slices[0], exec_id)
    hub.send(attempt.order, repeat=True)
    assert "bust" not in hub.kinds(attempt)
    assert hub.kinds(attempt, "COPY") == ["trade", "bust"]


def test_a_drop_copys_totals_hold_a_refused_trade_until_it_is_busted():
    hub = Hub(sessions=WITH_COPY)
    attempt = timed_out(hub)
    tell(hub, "17=E1|32=40|14=40")
    hub.wait(200)
    hub.answer_trade(attempt, booked=False)
    tell(hub, "17=E2|32=60|14=100|39=2", "17=B|150=H|19=E1")
    assert [each.total for each in hub.reports(attempt)[2:]] == [40, 60]
    assert [each.total for each in hub.reports(attempt, "COPY")] == [40, 100, 60]


def test_the_venues_in_a_correction_add_up_to_its_quantity():
    hub = Market()
    hub.asks(A="10.25x100", B="10.25x100")
    attempt = hub.send(order(200))
    exec_id = hub.fill(hub.at("A"))
    hub.fill(hub.at("B"))
    hub.correct(hub.at("A"), exec_id, 60, "10.25")
    hub.bust(hub.at("A"), exec_id)
    told = [(each.quantity, dict(each.venues)) for each in hub.reports(attempt)[2:]]
    assert told == [(160, {"A": 60, "B": 100}), (100, {"B": 100})]


def test_late_fills_that_come_together_go_in_one_report():
    hub = Hub()
    attempt = timed_out(hub)
    tell(hub, "17=E1|32=40|14=40", "17=E2|32=30|14=70", "17=E3|32=30|14=100|39=2")
    assert [(str(r.kind), r.quantity) for r in hub.reports(attempt)[2:]] == [("late_fill", 100)]


@pytest.mark.parametrize("restart", [False, True])
def test_a_late_fill_whose_slice_does_not_end_waits_a_short_time(restart):
    hub = Hub()
    attempt = timed_out(hub)
    tell(hub, "17=E1|32=40|14=40")
    assert booked(hub, attempt) == 0
    hub.restart() if restart else hub.wait(LATE_FILL_WAIT_US // 1000)
    assert booked(hub, attempt) == 40


def test_an_application_that_confirms_trades_and_says_nothing_raises_an_alert():
    hub = Hub(sessions={"DESK": {"role": "application", "confirms_trades": True}})
    hub.send(cross(session="DESK", named_venue="A"))
    hub.fill(hub.slices[0])
    hub.wait(hub.configs[1].sessions["DESK"].confirm_timeout_ms)
    assert len(hub.alerted("unconfirmed_trade")) == 1


def test_a_service_with_no_tiers_is_closed_to_an_order_that_names_a_venue():
    hub = Hub()
    hub.configs[2] = hub.configs[1].model_copy(update={"tiers": {Service.LEG_IN: (("A",),)}})
    hub.handle(events.ConfigChanged, 2)
    attempt = hub.send(cross(session="DESK", named_venue="A"))
    assert (attempt.reason, hub.slices) == ("service_closed", [])


@pytest.mark.parametrize(("step", "part"), [(100, "50"), (1, "99.5")])
def test_a_part_fill_off_the_quantity_step_is_reported_and_stops_nothing(step, part):
    hub = Market(more={"instruments": {"ABC": {"quantity_step": step}}})
    hub.asks(A="10.24x100", B="10.25x100")
    attempt = hub.send(order())
    tell(hub, f"17=E1|32={part}|31=10.24|14={part}", f"150=4|14={part}")
    hub.wait(1000)
    assert (booked(hub, attempt), hub.alerts) == (D(part), [])
    hub.asks(A="10.24x100")
    assert hub.send(order()).slices


# Allocations


@pytest.mark.parametrize(("side", "ending"), [(Side.BUY, "B"), (Side.SELL, "X")])
def test_a_side_of_a_cross_is_allocated_under_the_cl_ord_id_that_the_venue_got(side, ending):
    hub = Hub(ALLOCATES)
    hub.run(cross(cross_id="T"), fills_at="A")
    allocate(hub, side=side)
    (request,) = hub.requests(Allocate)
    name = hub.slices[0].request.slice_id
    assert ("11", name + ending) in on_the_wire(request)
    assert ("11", name + ending) in on_the_wire(hub.slices[0].request)
    assert ("11", name) in on_the_wire(request, version="FIX.4.2")


def test_the_two_sides_of_a_cross_are_two_allocations():
    hub = Hub(ALLOCATES)
    hub.run(cross(cross_id="T"), fills_at="A")
    allocate(hub, side=Side.BUY)
    answer(hub)
    allocate(hub, side=Side.SELL)
    allocate(hub, "AL2", REPLACE, side=Side.SELL, ref_alloc_id="AL1")
    allocate(hub, "AL3", side=Side.SELL)
    answer(hub)
    assert [state for _, state in results(hub)] == ["accepted", "refused", "refused", "accepted"]


def test_an_allocation_that_waits_for_its_venue_is_refused_with_its_trade():
    hub = Hub(ALLOCATES)
    attempt = hub.send(order(cl_ord_id="T"))
    hub.fill(hub.slices[0])
    hub.disconnect("A")
    allocate(hub)
    hub.answer_trade(attempt, booked=False)
    hub.connect("A")
    assert (len(hub.requests(BreakFill)), hub.requests(Allocate)) == (1, [])
    assert results(hub)[-1] == ("AL1", "refused")


@pytest.mark.parametrize("revision", ["150=H", "150=G|32=90"])
@pytest.mark.parametrize("answered_first", [True, False])
def test_a_revision_undoes_an_accepted_allocation_and_says_so(revision, answered_first):
    hub = Hub(ALLOCATES)
    hub.send(order(cl_ord_id="T"))
    hub.fill(hub.slices[0], exec_id="E1")
    allocate(hub)
    steps = [lambda: answer(hub), lambda: tell(hub, f"17=R|19=E1|{revision}")]
    for step in steps[:: 1 if answered_first else -1]:
        step()
    assert (results(hub)[-1], len(hub.alerted("allocation_undone"))) == (("AL1", "undone"), 1)


@pytest.mark.parametrize("action", [REPLACE, AllocationAction.CANCEL])
@pytest.mark.parametrize("restart", [False, True])
def test_so_it_does_when_the_request_that_would_have_withdrawn_it_fails(action, restart):
    hub = Hub(ALLOCATES)
    hub.send(order(cl_ord_id="T"))
    hub.fill(hub.slices[0], exec_id="E1")
    allocate(hub)
    answer(hub)
    allocate(hub, "AL2", action, ref_alloc_id="AL1")
    tell(hub, "17=R|19=E1|150=H")
    if restart:
        hub.restart()
    answer(hub, accepted=False)
    assert results(hub)[1:] == [("AL2", "rejected"), ("AL1", "undone")]
    assert len(hub.alerted("allocation_undone")) == 1


def test_a_refused_trade_undoes_the_allocation_behind_a_replacement_that_waits():
    hub = Hub(ALLOCATES)
    attempt = hub.send(order(cl_ord_id="T"))
    hub.fill(hub.slices[0])
    allocate(hub)
    answer(hub)
    hub.disconnect("A")
    allocate(hub, "AL2", REPLACE, ref_alloc_id="AL1")
    hub.answer_trade(attempt, booked=False)
    assert results(hub)[1:] == [("AL2", "refused"), ("AL1", "undone")]


def test_an_allocation_that_waits_for_its_venue_is_refused_once_a_late_fill_adds_to_its_trade():
    hub = Hub(ALLOCATES)
    hub.send(order(160, cl_ord_id="T"))
    hub.fill(hub.slices[0], 100)
    hub.disconnect("A")
    allocate(hub)
    settle(hub, 60, "10.25")
    hub.connect("A")
    assert (hub.requests(Allocate), results(hub)) == ([], [("AL1", "refused")])


@pytest.mark.parametrize("step", [1, -1])
def test_a_venue_that_changes_its_answer_to_an_allocation_is_heard(step):
    hub = Hub(ALLOCATES)
    hub.run(order(cl_ord_id="T"), fills_at="A")
    allocate(hub)
    for accepted in (True, True, False, False)[::step]:
        answer(hub, accepted=accepted)
    assert [state for _, state in results(hub)] == ["accepted", "rejected"][::step]
    assert len(hub.alerted("contradiction")) == 1


# Operators


def limited():
    units = {"BU1": {"mpids": {"A": "ONE"}, "risk": {"max_position": 100}}}
    return Hub({"A": {}}, business_units=units)


def test_settling_a_slice_frees_the_limit_that_it_used():
    hub = limited()
    timed_out(hub)
    assert not hub.send(order()).slices
    assert settle(hub).applied
    assert hub.send(order()).slices


def test_shares_that_an_operator_enters_count_once_when_the_venue_reports_them_too():
    hub = limited()
    attempt = timed_out(hub)
    settle(hub, 40, "10.25")
    assert (booked(hub, attempt), hub.core.state.positions.net("BU1", "ABC")) == (40, 40)
    tell(hub, "17=E1|32=40|14=40", "150=4|14=40")
    hub.wait(1000)
    assert booked(hub, attempt) == 40


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"target": "5S1"}, "no slice 5S1"),
        ({"quantity": 40}, "both a quantity and a price"),
        ({"quantity": 101, "price": 10}, "only 100"),
    ],
)
def test_a_settlement_that_cannot_be_right_is_refused(terms, words):
    hub = Hub()
    timed_out(hub)
    result = settle(hub, **terms)
    assert (result.applied, words in result.text) == (False, True)


@pytest.mark.parametrize(("action", "left"), [("stand", 100), ("close", 0)])
def test_a_break_that_is_closed_as_standing_keeps_the_position(action, left):
    hub = Hub(sessions=WITH_COPY)
    attempt = hub.send(order())
    hub.fill(hub.slices[0])
    hub.answer_trade(attempt, booked=False)
    hub.command("break", f"{attempt.id}/1", action)
    assert (hub.core.state.positions.net("BU1", "ABC"), booked(hub, attempt, "COPY")) == (
        left,
        left,
    )
    assert (hub.kinds(attempt), attempt.follow_up) == (["ack", "trade"], False)
