"""Venues with no status query, cross or IOC, and venues that are outside their hours."""

import pytest

from sor_hub.model import events
from sor_hub.model.attempts import SliceState
from sor_hub.model.ids import short_id
from sor_hub.model.operations import OUTSIDE_HOURS, AlertKind
from sor_hub.model.orders import Service
from sor_hub.model.venue_messages import CancelSlice, NotFound, QuerySlice
from tests.support.core_harness import Hub, cross, order


def unknown_slice(**venue):
    hub = Hub({"A": venue, "B": {}})
    attempt = hub.send(order())
    hub.disconnect("A")
    hub.connect("A")
    return hub, attempt


def state(hub, attempt):
    return hub.attempts[attempt.id].slices[0].state


def test_with_no_status_query_a_cancel_is_the_question_and_nothing_is_routed_again():
    hub, attempt = unknown_slice(status_query=False)
    assert (len(hub.requests(CancelSlice)), hub.requests(QuerySlice)) == (1, [])
    hub.report(hub.slices[0], NotFound)
    assert (state(hub, attempt), len(hub.slices)) == (SliceState.CANCELLED, 1)


def test_a_venue_that_can_be_asked_is_not_believed_when_it_has_forgotten_an_order():
    hub, attempt = unknown_slice()
    hub.report(hub.slices[0], NotFound)
    assert (state(hub, attempt), len(hub.requests(QuerySlice))) == (SliceState.UNKNOWN, 1)


def test_an_unknown_order_does_not_end_a_live_slice_or_an_earlier_days():
    hub = Hub({"A": {"status_query": False}, "B": {}})
    attempt = hub.send(order())
    hub.report(hub.slices[0], NotFound)
    assert state(hub, attempt) is SliceState.LIVE
    hub.disconnect("A")
    hub.roll_day()
    hub.connect("A")
    hub.report(hub.slices[0], NotFound)
    assert state(hub, attempt) is SliceState.UNKNOWN


@pytest.mark.parametrize(
    ("lack", "wanted"),
    [({"crosses": False}, cross()), ({"day_order_ms": 5}, order(all_or_none=True))],
)
def test_an_order_passes_over_a_venue_that_cannot_take_it(lack, wanted):
    hub = Hub({"A": lack, "B": {}})
    hub.send(wanted)
    assert [each.venue for each in hub.slices] == ["B"]


def test_a_day_order_is_cancelled_after_its_rest_and_only_then_is_the_rest_routed():
    hub = Hub({"A": {"day_order_ms": 5}, "B": {}})
    hub.send(order())
    hub.wait(4)
    assert (hub.slices[0].request.day_order, hub.requests(CancelSlice)) == (True, [])
    hub.wait(1)
    assert (len(hub.requests(CancelSlice)), len(hub.slices)) == (1, 1)
    hub.cancel(hub.slices[0])
    assert (hub.slices[1].venue, hub.slices[1].request.day_order) == ("B", False)


def test_a_day_order_that_has_filled_is_not_cancelled_and_a_silent_one_is_cancelled_again():
    hub = Hub({"A": {"day_order_ms": 5}})
    hub.send(order())
    hub.fill(hub.slices[0])
    hub.send(order())
    hub.wait(5)
    hub.wait(250)
    assert [each.slice for each in hub.requests(CancelSlice)] == [
        hub.requests(CancelSlice)[0].slice
    ] * 2
    assert hub.requests(CancelSlice)[0].slice.slice_id == hub.slices[1].request.slice_id


def test_a_day_order_is_still_cancelled_while_its_venue_is_closing():
    hub = Hub({"A": {"day_order_ms": 5}})
    hub.send(order())
    hub.handle(events.VenueDown, "A", OUTSIDE_HOURS, planned=True)
    hub.wait(5)
    assert len(hub.requests(CancelSlice)) == 1


def test_venues_outside_their_hours_raise_no_alert_unless_one_should_be_open():
    hub = Hub()
    for venue in "AB":
        hub.handle(events.VenueDown, venue, OUTSIDE_HOURS)
    hub.wait(60_000)
    assert (hub.alerts, hub.core.services.without_venue) == ([], set())
    assert "A: outside its hours" in hub.reports(hub.send(order()))[-1].text
    hub.handle(events.VenueDown, "B", "cannot connect")
    hub.wait(60_000)
    assert len(hub.alerted(AlertKind.NO_VENUE)) == 1
    assert hub.core.services.without_venue == set(Service)


def test_a_desk_is_asked_to_break_a_fill_by_the_id_that_it_knows():
    hub = Hub({"A": {"bust": "email"}})
    hub.send(order())
    known_as = short_id(hub.slices[0].request.slice_id)
    hub.fill(hub.slices[0], price=1000, cl_ord_id=known_as)
    (mail,) = hub.alerted(AlertKind.BREAK_REQUEST)
    assert f"ClOrdID:    {known_as}\n" in mail.body


def test_a_missing_fill_is_named_by_the_id_that_its_venue_knows():
    hub = Hub({"A": {"options": {"host": "127.0.0.1", "port": 1, "short_ids": True}}})
    hub.send(order())
    hub.cancel(hub.slices[0], cum=40)
    hub.wait(1000)
    (alert,) = hub.alerted(AlertKind.MISSING_FILL)
    assert f"ClOrdID {short_id(hub.slices[0].request.slice_id)} " in alert.body
