import itertools
from datetime import timedelta
from decimal import Decimal

import pytest

from sor_hub.model import events
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.orders import Side
from sor_hub.model.outputs import AllocationResult, Declined
from sor_hub.model.venue_messages import Allocate, AllocationAnswered
from tests.support.core_harness import DAY, Hub, cross, order

NEW, REPLACE, CANCEL = AllocationAction
_ids = itertools.count(5000)


@pytest.fixture
def hub():
    hub = Hub({"A": {"allocations": True, "allocation_timeout_ms": 100}, "B": {}})
    hub.run(order(cl_ord_id="T"), fills_at="A")
    return hub


def allocate(hub, alloc_id="AL1", action=NEW, of="T", shares=(60, 40), session="ME1", **more):
    accounts = tuple(Share(f"ACC{n}", Decimal(size)) for n, size in enumerate(shares))
    found = {"new_id": next(_ids), "candidates": tuple(hub.attempts)}
    hub.handle(events.AllocationRequested, session, alloc_id, action, of, accounts, **found, **more)


def answer(hub, accepted=True, text=""):
    alloc_id = hub.requests(Allocate)[-1].alloc_id
    hub.handle(events.VenueReported, "A", AllocationAnswered(alloc_id, accepted, text))


def results(hub):
    return [(each.alloc_id, str(each.state)) for each in hub.sent(AllocationResult)]


def test_an_allocation_goes_to_the_venue_with_its_executions_and_the_answer_comes_back(hub):
    allocate(hub)
    (request,) = hub.requests(Allocate)
    assert (request.quantity, request.average_price, request.mpid) == (
        100,
        Decimal("10.25"),
        "BU1A",
    )
    assert [each.slice_id for each in request.executions] == [hub.slices[0].request.slice_id]
    assert results(hub) == []
    answer(hub)
    answer(hub)
    assert results(hub) == [("AL1", "accepted")]


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"of": "NOPE"}, "unknown order"),
        ({"session": "ME2"}, "unknown order"),
        ({"trade_date": DAY - timedelta(days=5)}, "unknown order"),
        ({"shares": (60, 30)}, "add up to 90"),
        ({"shares": (110, -10)}, "above zero"),
        ({"of": "NOTHING"}, "no trade"),
        ({"of": "AT_B"}, "B does not take allocations"),
        ({"action": REPLACE, "ref_alloc_id": "NOPE"}, "NOPE names no allocation"),
        ({"action": CANCEL}, "(72) is missing"),
    ],
)
def test_an_allocation_that_cannot_be_sent_is_refused_in_words(hub, asked, words):
    hub.run(order(cl_ord_id="NOTHING"))
    hub.run(order(cl_ord_id="AT_B"), fills_at="B")
    allocate(hub, **asked)
    assert (results(hub), hub.requests(Allocate)) == ([("AL1", "refused")], [])
    assert words in hub.upstream[-1].text


def test_a_venues_rejection_comes_back_with_its_text_and_can_be_put_right(hub):
    allocate(hub)
    answer(hub, False, "no such account")
    assert hub.upstream[-1].text == "A rejected it: no such account"
    allocate(hub, "AL2")
    assert [each.action for each in hub.requests(Allocate)] == [NEW, NEW]


def test_replace_and_cancel_name_the_allocation_that_the_venue_holds(hub):
    for alloc_id, action, ref in (("1", NEW, None), ("2", REPLACE, "1"), ("3", CANCEL, "2")):
        allocate(hub, alloc_id, action, ref_alloc_id=ref)
        answer(hub)
    first, second, third = hub.requests(Allocate)
    assert (second.action, second.ref_alloc_id) == (REPLACE, first.alloc_id)
    assert (third.action, third.ref_alloc_id, third.quantity) == (CANCEL, second.alloc_id, 100)
    allocate(hub, "4", REPLACE, ref_alloc_id="1")
    assert "replaced or cancelled" in hub.upstream[-1].text


def test_a_trade_is_not_allocated_twice(hub):
    allocate(hub)
    allocate(hub)
    allocate(hub, "AL2")
    answer(hub)
    allocate(hub)
    allocate(hub, "AL3")
    allocate(hub, shares=(100,))
    assert len(hub.requests(Allocate)) == 1
    states = ["refused", "accepted", "accepted", "refused", "refused"]
    assert results(hub) == list(zip(["AL2", "AL1", "AL1", "AL3", "AL1"], states, strict=True))


def test_an_answer_after_the_timeout_still_reaches_the_requester(hub):
    allocate(hub)
    hub.wait(100)
    answer(hub)
    assert results(hub) == [("AL1", "timed_out"), ("AL1", "accepted")]
    assert len(hub.alerted("allocation_timeout")) == 1


@pytest.mark.parametrize(("answered", "last"), [(False, NEW), (True, CANCEL)])
def test_an_allocation_that_never_arrived_can_be_sent_anew_after_a_cancel(hub, answered, last):
    allocate(hub)
    if answered:
        answer(hub)
    hub.wait(100)
    allocate(hub, "AL2", CANCEL, ref_alloc_id="AL1")
    answer(hub, False, "unknown AllocID")
    allocate(hub, "AL3")
    assert hub.requests(Allocate)[-1].action == last


@pytest.mark.parametrize(("wait_ms", "sent", "told"), [(99, 1, []), (100, 0, [("AL1", "refused")])])
def test_an_allocation_waits_for_its_venue_until_the_timeout(hub, wait_ms, sent, told):
    hub.disconnect("A")
    allocate(hub)
    hub.restart(connect=False)
    hub.wait(wait_ms)
    hub.connect("A", "A")
    assert (len(hub.requests(Allocate)), results(hub)) == (sent, told)


def test_the_trade_date_tells_two_days_orders_apart(hub):
    hub.roll_day()
    hub.run(order(cl_ord_id="T", quantity=200), fills_at="A")
    allocate(hub)
    assert "2 trades" in hub.upstream[-1].text
    allocate(hub, trade_date=DAY)
    assert [(each.trade_date, each.quantity) for each in hub.requests(Allocate)] == [(DAY, 100)]


def test_the_order_id_of_an_archived_trade_allocates_no_other_days_trade(hub):
    hub.roll_day()
    hub.run(order(cl_ord_id="T"), fills_at="A")
    del hub.attempts[1000]
    allocate(hub, order_id="1000", trade_date=DAY)
    assert (results(hub), hub.requests(Allocate)) == ([("AL1", "refused")], [])
    assert "OrderID (37) 1000" in hub.upstream[-1].text


@pytest.mark.parametrize("asked", [{"order_id": "1999"}, {"trade_date": DAY - timedelta(days=5)}])
def test_a_cancel_for_an_archived_trade_cancels_no_other_days_allocation(hub, asked):
    allocate(hub)
    answer(hub)
    allocate(hub, "AL2", CANCEL, ref_alloc_id="AL1", **asked)
    assert (results(hub)[-1], len(hub.requests(Allocate))) == (("AL2", "refused"), 1)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"order_id": "1000"}, {"order_id": "1001"}),
        ({"trade_date": DAY}, {"trade_date": DAY + timedelta(days=1)}),
    ],
)
def test_the_same_request_for_another_days_trade_is_not_taken_for_a_copy(hub, first, second):
    hub.roll_day()
    hub.run(order(cl_ord_id="T"), fills_at="A")
    allocate(hub, **first)
    answer(hub)
    allocate(hub, **first)
    allocate(hub, **second)
    assert [state for _, state in results(hub)] == ["accepted", "accepted", "refused"]
    assert "used today" in hub.upstream[-1].text


@pytest.mark.parametrize("order_id", ["NONE", "0", "T"])
def test_an_order_id_that_cannot_be_the_hubs_is_ignored(hub, order_id):
    allocate(hub, order_id=order_id)
    assert len(hub.requests(Allocate)) == 1


@pytest.mark.parametrize("action", [REPLACE, CANCEL])
@pytest.mark.parametrize(
    ("asked", "meant"),
    [
        ({"order_id": "1000"}, 0),
        ({"trade_date": DAY}, 0),
        ({"trade_date": DAY + timedelta(days=1)}, 1),
        ({"trade_date": DAY + timedelta(days=2)}, 1),
        ({}, 1),
    ],
)
def test_a_replace_or_cancel_finds_its_day_when_the_ids_have_come_round(hub, action, asked, meant):
    allocate(hub)
    answer(hub)
    hub.roll_day()
    hub.run(order(cl_ord_id="T"), fills_at="A")
    allocate(hub, order_id="1001")
    answer(hub)
    allocate(hub, "AL2", action, ref_alloc_id="AL1", **asked)
    *made, last = hub.requests(Allocate)
    assert (len(made), last.action, last.ref_alloc_id) == (2, action, made[meant].alloc_id)


@pytest.mark.parametrize(
    ("asked", "meant"),
    [({"order_id": "1000"}, 1000), ({"trade_date": DAY}, 1000), ({}, 1001)],
)
def test_an_applications_own_order_does_not_hide_an_engines_that_has_its_id(hub, asked, meant):
    hub.roll_day()
    hub.roll_day()
    hub.run(cross(session="DESK", cl_ord_id="T"), fills_at="A")
    allocate(hub, session="DESK", **asked)
    assert [each.alloc_id for each in hub.requests(Allocate)] == [f"{meant}A1"]


def test_an_application_may_allocate_an_engines_trade(hub):
    allocate(hub, session="DESK")
    answer(hub)
    assert [each.session for each in hub.sent(AllocationResult)] == ["DESK"]


def test_each_side_of_a_cross_is_allocated_under_its_own_mpid(hub):
    asked = cross()
    hub.run(asked, fills_at="A")
    allocate(hub, "BUY", of=asked.cl_ord_id)
    allocate(hub, "SELL", of=asked.seller.cl_ord_id)
    sides = [(each.side, each.mpid) for each in hub.requests(Allocate)]
    assert sides == [(Side.BUY, "BU1A"), (Side.SELL, "BU2A")]


def test_the_deal_item_id_is_stored_with_its_allocation(hub):
    allocate(hub)
    answer(hub)
    for alloc_id in ("AL1", "NOPE"):
        hub.handle(events.DealItemReceived, "ME1", alloc_id, "DEAL7", tuple(hub.attempts))
    assert hub.attempts[1000].allocations[0].deal_item_id == "DEAL7"
    assert [each.ref_id for each in hub.sent(Declined)] == ["NOPE"]


def test_an_allocation_is_timed_from_when_it_has_left(hub):
    hub.holding = True
    allocate(hub)
    hub.wait(300)
    hub.release()
    hub.wait(99)
    assert results(hub) == []
    hub.wait(1)
    assert results(hub) == [("AL1", "timed_out")]
