"""Removed sessions and venues, the hub's own logouts, and the daily reset."""

from decimal import Decimal

import pytest

from sor_hub.model import events
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.outputs import AllocationResult
from tests.support.core_harness import Hub, cross, order
from tests.support.fix_peer import Engine, fill, silent
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until

TODAY, TOMORROW = "Etc/GMT+12", "Etc/GMT-12"


@pytest.mark.parametrize("now", [{}, {"DESK": {"role": "application", "partitions": [2]}}])
def test_a_session_that_is_no_longer_served_can_start_nothing(now):
    hub = Hub({"A": {"allocations": True}})
    hub.run(traded := cross(session="DESK"), fills_at="A")
    instruments = {"ABC": {}, "FAR": {"partition": 2}}
    hub.configure({"A": {"allocations": True}}, sessions={"ME1": {}} | now, instruments=instruments)
    for asked in (order(session="DESK"), cross(session="DESK")):
        attempt = hub.send(asked)
        assert (hub.kinds(attempt), attempt.reason) == (["nak"], "service_closed")
    request = ("DESK", "AL1", AllocationAction.NEW, traded.cross_id, (Share("ONE", Decimal(100)),))
    hub.handle(events.AllocationRequested, *request, new_id=9, candidates=tuple(hub.attempts))
    (result,) = hub.sent(AllocationResult)
    assert result.state == "refused" and "removed" in result.text


def test_a_removed_session_keeps_its_settings_for_what_it_has_open():
    hub = Hub(sessions={"ME1": {"confirms_trades": True, "confirm_timeout_ms": 50}})
    hub.send(order())
    hub.configure(sessions={"ME2": {}})
    hub.fill(hub.slices[-1])
    hub.wait(60)
    assert [alert.kind for alert in hub.alerts] == ["unconfirmed_trade"]


def test_a_core_that_lacks_a_removed_venues_settings_names_what_is_open_there():
    hub = Hub()
    hub.send(order())
    hub.configure({"B": {}})
    hub.restart()
    (alert,) = [each for each in hub.alerts if each.venue == "A"]
    assert "removed" in alert.subject and hub.slices[0].request.slice_id in alert.body


def test_a_removed_session_gets_its_late_fill_and_a_later_bust_raises_an_alert(start_hub, alpha):
    config = hub_config({"ALPHA": venue_settings(alpha.port, sla_ms=100, timeout_ms=200)})
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    alpha.behaviour, alpha.answers_cancels = silent, False
    with Engine(hub.fix_port) as engine:
        late = engine.order()
        assert engine.final(late)[20010] == "timeout"
        del config["sessions"]["ME1"]
        hub.apply(config)
        assert engine.final(engine.order())[20010] == "service_closed"
        fill(alpha, alpha.slices[0])
        assert engine.report(late, "F")[14] == "100"
        engine.wait_disconnected()
    alpha.bust(alpha.slices[0], next(iter(alpha.fills)))
    query = "SELECT subject FROM alerts WHERE kind = 'undelivered_report'"
    (alert,) = wait_until(lambda: hub.query(query))
    assert alert.subject == "ME1 was not told of a bust"


def test_a_fill_that_a_session_has_missed_survives_a_change_of_the_hubs_comp_id(start_hub, alpha):
    config = hub_config({"ALPHA": venue_settings(alpha.port)})
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    alpha.behaviour = silent
    with Engine(hub.fix_port) as engine:
        missed = engine.order()
        wait_until(lambda: alpha.slices)
    wait_until(lambda: not hub.query("SELECT 1 FROM fix_sessions WHERE peer = 'ME1' AND logged_on"))
    fill(alpha, alpha.slices[0])
    wait_until(lambda: hub.query("SELECT 1 FROM fills"))
    config["hub"]["comp_id"] = "NEW"
    hub.apply(config)
    with Engine(hub.fix_port, target="NEW", reset=True) as engine:
        assert engine.final(missed)[14] == "100"


@pytest.mark.parametrize("cause", ["roll", "logout", "disable"])
def test_the_hub_logs_a_venue_out_only_once_its_slices_have_ended(start_hub, alpha, cause):
    options = {"reset_daily": True, "reconnect_s": 0.1}
    config = hub_config({"ALPHA": venue_settings(alpha.port, options=options, timeout_ms=50_000)})
    config["hub"]["timezone"] = TODAY
    config["sessions"]["ME1"]["budget_ms"] = {"single": 60_000}
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    alpha.behaviour = silent
    with Engine(hub.fix_port) as engine:
        live = engine.order()
        alpha.wait_for("D")
        if cause == "roll":
            config["hub"]["timezone"] = TOMORROW
            hub.apply(config)
        else:
            said = hub.run("session", cause, "venue:ALPHA", "--reason", "a test").stdout
            assert "once its slices have ended" in said
        engine.wait_open("LEG_IN", False)
        alpha.ping()
        assert not alpha.find("5")
        fill(alpha, alpha.slices[0])
        assert engine.final(live)[150] == "F"
        alpha.wait_for("5")
    if cause != "disable":
        assert (alpha.wait_for("A", count=2)[34] == "1") == (cause == "roll")
    assert hub.query("SELECT sum(timeouts) FROM venue_status")[0].sum == 0


def test_a_venue_that_was_not_running_at_the_roll_is_reset_when_it_starts(start_hub, alpha):
    config = hub_config({"ALPHA": venue_settings(alpha.port, options={"reset_daily": True})})
    config["hub"]["timezone"] = TODAY
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    config["venues"]["ALPHA"]["enabled"] = False
    hub.apply(config)
    alpha.wait_disconnected()
    hub.stop()
    config["hub"]["timezone"] = TOMORROW
    hub.apply(config, wait=False)
    hub.start()
    alpha.reset_numbers()
    config["venues"]["ALPHA"]["enabled"] = True
    hub.apply(config)
    assert alpha.wait_for("A", count=2)[34] == "1"

    hub.wait_for_venues("ALPHA")
    hub.stop()
    hub.start()
    assert alpha.wait_for("A", count=3)[34] != "1"
