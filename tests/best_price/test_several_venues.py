"""What follows the trade, for an attempt that filled at several venues."""

from decimal import Decimal

import pytest

from sor_hub.model import events
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.outputs import AllocationResult
from sor_hub.model.venue_messages import Allocate, AllocationAnswered, BreakFill, CancelSlice
from tests.support.best_price import Market
from tests.support.core_harness import order

VENUES = {name: {"allocations": True} for name in "AB"}


def spread(**settings):
    hub = Market(VENUES, **settings)
    hub.asks(A="10x100", B="10.2x300")
    return hub, hub.send(order(400))


@pytest.fixture
def traded():
    hub, attempt = spread()
    return hub, attempt, {venue: hub.fill(hub.at(venue)) for venue in "AB"}


def position(hub):
    return hub.core.state.positions.net("BU1", "ABC")


def test_one_report_lists_each_venue(traded):
    hub, attempt, _ = traded
    _, report = hub.reports(attempt)
    assert (report.quantity, report.price) == (400, Decimal("10.15"))
    assert (report.venue, report.venues) == ("B", (("A", 100), ("B", 300)))


def test_an_attempt_stays_multi_venue_when_its_session_stops_being_so():
    hub, attempt = spread()
    hub.change(VENUES, multi=False)
    hub.fill(hub.at("A"))
    hub.fill(hub.at("B"))
    assert (attempt.filled, attempt.breaks, len(attempt.reports[-1].venues)) == (400, [], 2)


def test_a_refused_trade_is_broken_at_each_venue(traded):
    hub, attempt, exec_ids = traded
    hub.answer_trade(attempt, booked=False)
    asked = [each for each in hub.to_venues if isinstance(each.request, BreakFill)]
    assert {each.venue: each.request.execution.exec_id for each in asked} == exec_ids
    hub.bust(hub.at("B"), exec_ids["B"])
    assert (attempt.follow_up, position(hub)) == (True, 100)
    hub.bust(hub.at("A"), exec_ids["A"])
    assert (attempt.follow_up, position(hub)) == (False, 0)


def test_one_venues_bust_corrects_the_report(traded):
    hub, attempt, exec_ids = traded
    hub.bust(hub.at("B"), exec_ids["B"])
    report = hub.reports(attempt)[-1]
    assert (report.kind, report.venues, report.price) == ("correction", (("A", 100),), 10)


def test_a_late_fill_from_a_second_venue_is_reported_and_not_broken():
    hub, attempt = spread()
    hub.fill(hub.at("A"))
    hub.wait(250)
    hub.fill(hub.at("B"))
    _, trade, late = hub.reports(attempt)
    assert (trade.venues, late.venues, late.total) == ((("A", 100),), (("B", 300),), 400)
    assert (late.kind, attempt.breaks) == ("late_fill", [])


def test_an_allocation_is_dealt_over_the_venues_and_answered_once(traded):
    hub, attempt, _ = traded
    shares = (Share("X", Decimal(250)), Share("Y", Decimal(150)))
    asked = ("ME1", "AL1", AllocationAction.NEW, attempt.order.cl_ord_id, shares)
    hub.handle(events.AllocationRequested, *asked, new_id=5, candidates=(attempt.id,))
    first, second = hub.requests(Allocate)
    assert [(each.account, each.quantity) for each in first.shares] == [("X", 100)]
    assert [(each.account, each.quantity) for each in second.shares] == [("X", 150), ("Y", 150)]
    assert (first.average_price, second.average_price) == (10, Decimal("10.2"))
    for venue, request in (("A", first), ("B", second)):
        assert not hub.sent(AllocationResult)
        hub.handle(events.VenueReported, venue, AllocationAnswered(request.alloc_id, True))
    assert [each.state for each in hub.sent(AllocationResult)] == ["accepted"]


@pytest.mark.parametrize(
    ("recovery", "kinds", "broken"),
    [("break", ["ack", "no_trade"], ["A", "B"]), ("report", ["ack", "trade", "late_fill"], [])],
)
def test_recovery_covers_each_venue(recovery, kinds, broken):
    hub, attempt = spread(more={"hub": {"comp_id": "SOR", "recovery": recovery}})
    hub.fill(hub.at("A"))
    hub.restart()
    assert [each.slice.slice_id for each in hub.requests(CancelSlice)] == [f"{attempt.id}S2"]
    hub.fill(hub.at("B"))
    assert hub.kinds(attempt) == kinds
    assert [each.venue for each in hub.attempts[attempt.id].breaks] == broken
    assert position(hub) == 400


def test_the_kill_switch_cancels_every_live_slice_and_nothing_is_rerouted():
    hub, attempt = spread()
    hub.command("kill_switch", "BU1", "engage")
    assert len(hub.requests(CancelSlice)) == 2
    hub.cancel(hub.at("A"))
    hub.cancel(hub.at("B"))
    assert (len(attempt.slices), attempt.reason) == (2, "kill_switch")
    assert hub.send(order(business_unit="BU2")).slices
