"""Operations hear of a service that should be trading and has no venue."""

import pytest

from sor_hub.model import events
from tests.support.core_harness import Hub


def subjects(hub):
    hub.wait(5000)
    return [alert.subject for alert in hub.alerted("no_venue")]


def lose_all(hub):
    for venue in hub.core.state.config.venues:
        hub.disconnect(venue)


def test_each_loss_of_the_last_venue_is_one_alert_that_says_why():
    hub = Hub()
    hub.command("venue", "A", "close")
    assert subjects(hub) == []
    hub.disconnect("B")
    assert subjects(hub) == ["No venue is left for cross, leg_in, ping"]
    assert hub.alerts[-1].body.splitlines()[-2:] == [
        "A: closed by an operator",
        "B: not connected (the connection ended)",
    ]
    hub.disconnect("A")
    assert len(subjects(hub)) == 1
    hub.connect("B")
    hub.disconnect("B")
    assert len(subjects(hub)) == 2


def test_only_the_service_that_lost_its_venues_is_named():
    hub = Hub(venues={"A": {}, "B": {}, "C": {"enabled": False}})
    tiers = {"ping": [["A"]], "leg_in": [["A", "B"]], "cross": [["C"]]}
    config = hub.configs[1]
    hub.configs[2] = config.model_validate(config.model_dump() | {"tiers": tiers})
    hub.handle(events.ConfigChanged, 2)
    hub.disconnect("A")
    assert subjects(hub) == ["No venue is left for ping"]


def test_a_quick_return_or_an_ordinary_restart_is_no_alert():
    hub = Hub()
    lose_all(hub)
    hub.wait(4000)
    hub.connect("A")
    assert subjects(hub) == []
    hub.restart()
    assert subjects(hub) == []


def test_a_venue_that_keeps_dropping_does_not_put_the_alert_off():
    hub = Hub(venues={"A": {}})
    for _ in range(2):
        hub.connect("A")
        hub.disconnect("A")
        hub.wait(3000)
    assert len(hub.alerted("no_venue")) == 1


def test_a_start_or_an_opening_with_no_venue_is_an_alert():
    hub = Hub()
    hub.restart(connect=False)
    assert len(subjects(hub)) == 1
    hub.handle(events.HoursChanged, False)
    assert len(subjects(hub)) == 1
    hub.handle(events.HoursChanged, True)
    assert len(subjects(hub)) == 2


@pytest.mark.parametrize("closing", [(events.HoursChanged, False), (events.Draining,)])
def test_a_hub_that_is_not_meant_to_trade_needs_no_venue(closing):
    hub = Hub()
    hub.handle(*closing)
    lose_all(hub)
    assert subjects(hub) == []


def test_a_service_that_is_held_open_needs_a_venue_and_a_closed_one_does_not():
    hub = Hub()
    hub.command("service", "cross", "close")
    hub.command("service", "ping", "open")
    lose_all(hub)
    assert subjects(hub) == ["No venue is left for leg_in, ping"]
