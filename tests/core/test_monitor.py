import pytest

from sor_hub.model import events
from sor_hub.model.outputs import ServiceAnnounced
from sor_hub.model.venue_messages import CancelSlice, QuerySlice
from tests.support.core_harness import Hub, order


def time_out(hub, times=1):
    for _ in range(times):
        hub.send(order())
        hub.wait(250)


def announced(hub):
    """Since the last call."""
    said = {str(each.service): each.open for each in hub.sent(ServiceAnnounced)}
    hub.upstream.clear()
    return said


def all_three(is_open):
    return dict.fromkeys(["cross", "leg_in", "ping"], is_open)


def test_a_slice_that_times_out_is_cancelled_and_never_rerouted():
    hub = Hub()
    attempt = hub.send(order())
    hub.wait(249)
    assert attempt.outcome == "working"
    hub.wait(1)
    assert (hub.kinds(attempt), attempt.reason) == (["ack", "no_trade"], "timeout")
    assert (attempt.slices[0].state, len(hub.requests(CancelSlice))) == ("unknown", 1)
    hub.cancel(hub.slices[0], cum=0)
    assert (len(hub.slices), hub.status("A").timeouts, attempt.follow_up) == (1, 1, False)


def test_a_timeout_after_a_part_fill_gives_a_trade_report():
    hub = Hub()
    attempt = hub.send(order())
    hub.fill(hub.slices[0], 40)
    hub.wait(250)
    assert (hub.kinds(attempt), attempt.filled) == (["ack", "trade"], 40)


def test_the_budget_ends_an_attempt_without_blaming_a_venue_that_is_still_in_time():
    hub = Hub(sessions={"ME1": {"budget_ms": {"single": 100}}})
    attempt = hub.send(order())
    hub.wait(100)
    assert (attempt.reason, len(hub.requests(CancelSlice))) == ("timeout", 1)
    hub.wait(100)
    hub.fill(hub.slices[0])
    hub.wait(100)
    assert (hub.kinds(attempt)[-1], hub.status("A").timeouts) == ("late_fill", 0)


def test_a_venues_clock_starts_when_its_slice_has_left():
    hub = Hub()
    hub.holding = True
    attempt = hub.send(order())
    hub.wait(300)
    hub.release()
    hub.wait(10)
    hub.fill(hub.slices[0])
    assert attempt.outcome == "filled"
    assert (hub.status("A").timeouts, hub.status("A").slow_answers) == (0, 0)


def test_a_slice_that_times_out_and_fills_late_counts_once_as_slow():
    hub = Hub()
    hub.send(order())
    hub.wait(300)
    hub.fill(hub.slices[0])
    assert (hub.status("A").timeouts, hub.status("A").slow_answers) == (1, 1)


def test_slow_answers_are_counted_and_shut_nothing_off():
    hub = Hub()
    for delay_ms in (50, 51, 100, 200, 249):
        hub.send(order())
        hub.wait(delay_ms)
        hub.fill(hub.slices[-1])
    assert (hub.status("A").slow_answers, hub.status("A").shut_off) == (4, False)


def test_a_disconnect_with_a_live_slice_is_a_timeout_and_is_queried_at_the_next_logon():
    hub = Hub()
    attempt = hub.send(order())
    hub.disconnect("A")
    hub.wait(500)
    assert (attempt.reason, len(hub.slices), hub.status("A").timeouts) == ("timeout", 1, 1)
    assert hub.to_venues == []
    hub.connect("A")
    assert [type(each.request) for each in hub.to_venues] == [CancelSlice, QuerySlice]


def test_a_venue_at_its_limit_is_shut_off_and_its_reports_are_still_processed():
    hub = Hub()
    time_out(hub, 2)
    assert not hub.alerts
    time_out(hub)
    (alert,) = hub.alerted("venue_shut_off")
    assert (alert.venue, alert.recipients) == ("A", ("ops@example.com",))
    assert hub.run(order()) == ["B"]
    hub.fill(hub.slices[0])
    assert hub.upstream[-1].report.kind == "late_fill"


def test_reopen_clears_the_shutoff_and_the_count():
    hub = Hub()
    time_out(hub, 3)
    assert hub.command("venue", "A", "reopen").text == "A is open"
    time_out(hub, 2)
    assert hub.run(order())[0] == "A"


@pytest.mark.parametrize("end", [Hub.roll_day, lambda hub: hub.command("venue", "A", "reopen")])
def test_force_open_holds_until_the_day_ends_or_a_reopen(end):
    hub = Hub()
    hub.command("venue", "A", "force_open")
    time_out(hub, 5)
    assert not hub.status("A").shut_off
    end(hub)
    time_out(hub, 2)
    assert not hub.status("A").shut_off
    time_out(hub)
    assert hub.status("A").shut_off


def test_a_shutoff_and_overrides_outlast_a_restart_and_the_day():
    hub = Hub()
    time_out(hub, 3)
    hub.command("venue", "B", "close")
    hub.command("service", "ping", "close")
    hub.restart()
    assert hub.status("A").timeouts == 3
    hub.roll_day()
    assert hub.status("A").timeouts == 0
    assert hub.send(order()).reports[0].text == "A: shut off; B: closed by an operator"
    assert hub.send(order(service="ping")).reason == "service_closed"


@pytest.mark.parametrize(
    "command",
    [
        ("venue", "NOPE", "close"),
        ("venue", "A", "explode"),
        ("service", "nope", "open"),
        ("break", "1/1", "close"),
        ("kill_switch", "NOBODY", "engage"),
    ],
)
def test_a_command_for_something_unknown_is_refused(command):
    result = Hub().command(*command)
    assert not result.applied
    assert result.text.startswith("there is no")


def test_services_are_announced_at_logon_and_when_their_last_venue_goes():
    hub = Hub()
    hub.configure()
    hub.configs[2].tiers["ping"] = (("A",),)
    hub.handle(events.SessionUp, "ME1")
    assert announced(hub) == all_three(True)
    hub.disconnect("B")
    hub.connect("B")
    assert announced(hub) == {}
    time_out(hub, 3)
    assert announced(hub) == {"cross": True, "leg_in": True, "ping": False}
    hub.command("venue", "A", "reopen")
    assert len(hub.sent(ServiceAnnounced)) == 3
    assert announced(hub) == all_three(True)


def test_an_override_is_announced_even_if_it_changes_nothing():
    hub = Hub()
    hub.handle(events.SessionUp, "ME1")
    announced(hub)
    hub.command("service", "cross", "open")
    assert announced(hub) == all_three(True)


def test_only_engines_that_want_them_get_announcements_but_anyone_may_ask():
    hub = Hub(sessions={"ME1": {"announce_status": False}, "DESK": {"role": "application"}})
    hub.handle(events.SessionUp, "ME1")
    hub.handle(events.SessionUp, "DESK")
    assert announced(hub) == {}
    hub.handle(events.ServicesRequested, "DESK", request_id="R")
    assert {each.request_id for each in hub.upstream} == {"R"}
    assert announced(hub) == all_three(True)


def test_the_schedule_closes_every_service_unless_an_operator_opens_one():
    hub = Hub()
    hub.handle(events.SessionUp, "ME1")
    hub.handle(events.HoursChanged, False)
    assert announced(hub) == all_three(False)
    assert hub.send(order()).reason == "service_closed"
    hub.command("service", "leg_in", "open")
    assert hub.run(order(), fills_at="A") == ["A"]
    hub.command("service", "leg_in", "auto")
    assert announced(hub) == all_three(False)


def test_a_planned_stop_announces_closed_and_finishes_what_is_in_flight():
    hub = Hub()
    hub.handle(events.SessionUp, "ME1")
    attempt = hub.send(order())
    hub.handle(events.Draining)
    assert announced(hub) == all_three(False)
    assert hub.send(order()).reason == "service_closed"
    hub.reject(hub.slices[0])
    assert not hub.core.quiet
    hub.fill(hub.slices[1])
    assert (attempt.outcome, hub.core.quiet) == ("filled", True)


def test_a_fault_in_the_core_stops_routing_and_raises_an_alert():
    hub = Hub()
    hub.may_halt = True
    attempt = hub.send(order())
    attempt.outcome = "filled"  # as if it had had its final report
    hub.wait(500)
    assert "second final report" in hub.alerted("invariant")[0].body
    hub.restart()
    assert hub.send(order()).reason == "service_closed"
