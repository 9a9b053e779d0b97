"""Sequence numbers that the two sides disagree on: the hub stops, says so, and can be mended."""

import shlex

import pytest
import quickfix

from sor_hub.fix.session.alerts import venue_alert
from sor_hub.model.operations import Command, CommandKind
from sor_hub.runtime.peers.session_commands import administer
from tests.support.fix_peer import Engine, Venue, silent
from tests.support.hub_process import hub_config, venue_settings
from tests.support.stock_quickfix import ReturningStockVenue, stock_dictionary
from tests.support.waiting import wait_until

ALERTS = "SELECT subject, body FROM alerts WHERE kind = 'sequence_numbers'"
DOWN = "SELECT fault FROM venue_status WHERE NOT connected AND fault ~ 'until its sequence'"


def mend(hub):
    """Run the command in the one alert, as it is written there."""
    [alert] = wait_until(lambda: hub.query(ALERTS), "the alert")
    [line] = [line for line in alert.body.splitlines() if line.startswith("sor-hub ")]
    result = hub.run(*shlex.split(line)[1:])
    assert result.returncode == 0, result.stderr
    assert "connects again" in result.stdout
    return alert.body


def test_a_venue_that_starts_again_is_stopped_over_a_failover_and_its_bust_arrives(start_hub):
    with Venue() as venue:
        settings = venue_settings(venue.port, options={"reconnect_s": 0.01}, allocations=True)
        first = start_hub(hub_config({"ALPHA": settings}))
        first.wait_for_venues("ALPHA")
        with Engine(first.fix_port) as engine:
            engine.final(order_id := engine.order())
            engine.wait_for("P", {70: engine.allocate(order_id, {"FUND": 100})})
            with venue.lock:
                expected = venue.next_out
                venue.disconnect()
                venue.reset_numbers()
                venue.bust(venue.slices[0], next(iter(venue.fills)))
            wait_until(lambda: first.query(DOWN), "the stop")
            first.kill()
            engine.wait_disconnected()
            second = start_hub()
            engine.port = second.fix_port
            engine.logon()
            assert engine.final(engine.order())[39] == "8"
            assert len(venue.find("A")) == 2
            assert f"expecting {expected} but received 2" in mend(second)
            assert engine.report(order_id, "H")[14] == "0"
            second.wait_for_venues("ALPHA")
            assert engine.final(engine.order())[150] == "F"
        assert {m.type for m in venue.received if m.get(43) == "Y"} == {"4"}
        assert not venue.faults


@pytest.mark.parametrize("side", ["sender", "target"])
def test_the_command_mends_a_stock_quickfix_venue(start_hub, tmp_path, side):
    dictionary, venue = stock_dictionary("FIX.4.4"), ReturningStockVenue()
    hub = start_hub(hub_config({"ALPHA": venue_settings(venue.port, profile="standard")}))
    with venue.start(tmp_path, dictionary), Engine(hub.fix_port) as engine:
        hub.wait_for_venues("ALPHA")
        engine.final(order_id := engine.order())
        session = quickfix.Session.lookupSession(quickfix.SessionID("FIX.4.4", "ALPHA", "SOR"))
        if side == "sender":
            session.setNextSenderMsgSeqNum(1)
        else:
            session.setNextTargetMsgSeqNum(500)
            engine.order()
            wait_until(lambda: hub.query(DOWN), "the stop")
        venue.bust(venue.slices[0], next(iter(venue.fills)))
        wait_until(lambda: hub.query(DOWN), "the stop")
        assert ("--next-in 1 " if side == "sender" else "--next-out 500 ") in mend(hub)
        hub.wait_for_venues("ALPHA")
        assert engine.report(order_id, "H")[14] == "0"
        assert engine.final(engine.order())[150] == "F"


class Refuser(Venue):
    """Answers the next Logons with the given messages, and later ones as usual."""

    def _on_logon(self, message):
        if self.answers:
            self.send(*self.answers.pop(0))
        else:
            super()._on_logon(message)


@pytest.fixture
def redial(host):
    """A link that expects 5, and whose next Logon gets the given answer."""
    with Refuser(behaviour=silent) as venue:
        venue.answers = []
        link = host.venue_link(venue)
        venue.wait_logged_on()
        for _ in range(3):
            venue.ping()

        def redial(*answer):
            venue.answers.append(answer)
            venue.disconnect()
            wait_until(lambda: len(link.listener.logouts) > 1, "the second connection to end")
            return link

        yield redial


@pytest.mark.parametrize(
    ("answer", "flags"),
    [
        (("5", {58: "MsgSeqNum too low, expecting 50 but received 5"}), "--next-out 50"),
        (("5", {58: "Sequence number lower than expected. Got 5, expected: 50"}), "--next-out 50"),
        (("5", {58: "Logon seqnum too high, expecting 1"}, {34: 2}), "--next-in 1 --next-out 1"),
        (("5", {58: "Sequence number too low"}), "--next-out N"),
        (("5", {1409: 9, 789: 50}), "--next-out 50"),
        (("5", {58: "The market is closed"}, {34: 2}), "--next-in 1"),
        (("A", {98: 0, 108: 30, 789: 50}), "--next-out 50"),
        (("A", {98: 0, 108: 30, 789: 1}, {34: 3}), "--next-in 1"),
    ],
)
def test_each_way_of_disagreeing_stops_the_link(host, redial, answer, flags):
    link = redial(*answer)
    wait_until(lambda: host.numbers[link.peer].disabled)
    [mismatch] = link.listener.mismatches
    alert = venue_alert("ALPHA", link.peer, 0, mismatch)
    assert f"set-sequence venue:ALPHA {flags} --reason" in alert.body


@pytest.mark.parametrize("header", [{}, {34: 1}])
def test_a_refusal_for_another_cause_is_tried_again(redial, header):
    link = redial("5", {58: "Sequence reset in progress, expect a delay"}, header)
    wait_until(lambda: link.listener.logons == 2)
    assert not link.listener.mismatches


def test_setting_numbers_does_not_undo_an_operators_disable(host, redial):
    link = redial("5", {58: "Sequence number too low"})
    for action in ("disable", "reset"):
        command = Command(1, CommandKind.SESSION, link.peer, action, "test", "why")
        assert host.call(administer, link, command, lambda *_: None)[0]
    assert link.disabled


def test_an_engine_that_has_lost_its_numbers_raises_one_alert(hub, trader):
    trader.ping()
    trader.logout()
    for _ in range(2):
        trader.reset_numbers()
        assert trader.try_logon() is None
    trader.logon(reset=True)
    trader.final(trader.order())
    [alert] = [each for each in hub.query(ALERTS) if f" {trader.sender}'s" in each.subject]
    assert "expecting 4 but received 1" in alert.body
