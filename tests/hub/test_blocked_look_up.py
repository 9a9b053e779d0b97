"""A real hub whose look-ups wait for a lock, and what a session that changes is still owed."""

import threading
from contextlib import contextmanager

import pytest

from sor_hub.runtime.peers.link_hosts import MAX_MESSAGES_AHEAD
from sor_hub.runtime.peers.peers import MAX_VENUE_WAITING
from sor_hub.store.database import connect
from tests.support.fix_peer import Engine, fill, silent
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until

BLOCKED = "SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND objid = 7 AND NOT granted"
# Every look-up reads `set_aside`. So does a move from the log, which alone waits for no disk.
GATE = """CREATE FUNCTION gate() RETURNS boolean LANGUAGE sql AS $$
    SELECT CASE current_setting('synchronous_commit') WHEN 'off' THEN true
        ELSE pg_advisory_xact_lock_shared(7)::text = '' END $$;
    ALTER TABLE set_aside RENAME TO behind_the_gate;
    CREATE VIEW set_aside AS SELECT * FROM behind_the_gate WHERE (SELECT gate())"""


@contextmanager
def look_ups_blocked(hub):
    hub.query(GATE)
    with connect(hub.database_url) as connection, connection.transaction():
        connection.execute("SELECT pg_advisory_xact_lock(7)")
        yield


def stored_number(hub, peer):
    return hub.query("SELECT next_in FROM fix_sessions WHERE peer = %s", peer)[0].next_in


def ask(engine, name):
    return engine.send("H", {11: name, 790: name, 55: "ABC", 54: 1})


def test_a_blocked_look_up_holds_up_nothing_else_and_a_crash_then_loses_nothing(start_hub, alpha):
    config = hub_config({"ALPHA": venue_settings(alpha.port, sla_ms=50, timeout_ms=60_000)})
    config["sessions"]["ME1"]["budget_ms"] = {"single": 1500}
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    with Engine(hub.fix_port) as me, Engine(hub.fix_port, "ME2") as other:
        with look_ups_blocked(hub):
            first = ask(me, "unknown")
            wait_until(lambda: hub.query(BLOCKED))
            alpha.send("8", {37: "V", 11: "12345S1", 17: "E", 150: "F", 39: 2, 32: 100, 31: 1})
            assert other.final(other.order())[39] == "2"
            alpha.behaviour = silent
            unanswered = me.order()
            for number in range(300):
                ask(me, f"unknown{number}")
            assert me.final(unanswered)[20010] == "timeout"
            assert not me.find("8", {150: "I"})
            assert stored_number(hub, "ME1") <= first
            assert stored_number(hub, "ME2") == other.next_out
            assert stored_number(hub, "venue:ALPHA") < alpha.next_out - 1
            hub.kill()
        me.wait_disconnected()
        hub.start()
        me.logon()
        me.wait_for("8", {150: "I"}, count=301)
        wait_until(lambda: stored_number(hub, "ME1") == me.next_out)
        wait_until(lambda: hub.query("SELECT 1 FROM alerts WHERE kind = 'unmatched_report'"))
    assert len(alpha.slices) == len(hub.query("SELECT 1 FROM orders")) == 2
    assert hub.run("replay").returncode == 0


def test_a_session_too_far_ahead_is_left_unread_and_then_answered(start_hub, alpha):
    hub = start_hub(hub_config({"ALPHA": venue_settings(alpha.port)}))
    hub.wait_for_venues("ALPHA")
    many = MAX_MESSAGES_AHEAD + 500
    taken = "SELECT sum(length(received)) AS size FROM messages WHERE peer = 'ME1'"
    with Engine(hub.fix_port) as me, Engine(hub.fix_port, "ME2") as other:
        with look_ups_blocked(hub):
            for number in range(many):
                ask(me, f"unknown{number}")
            behind = me.order()
            wait_until(lambda: hub.query(taken)[0].size > MAX_MESSAGES_AHEAD * 100)
            for _ in range(20):
                assert other.final(other.order())[39] == "2"
            assert not me.reports(behind)
        assert me.final(behind)[39] == "2"
        me.wait_for("8", {790: f"unknown{many - 1}"})
        assert len(me.find("8", {150: "I"})) == many


def test_a_cancels_id_finds_its_order_after_a_restart(start_hub, alpha):
    hub = start_hub(hub_config({"ALPHA": venue_settings(alpha.port)}))
    hub.wait_for_venues("ALPHA")
    alpha.behaviour = silent
    with Engine(hub.fix_port) as me:
        name = me.order()
        alpha.wait_for("D")
        request = me.cancel(name)
        final = me.final(name)
        held = me.status(request)
        hub.stop()
        hub.start()
        me.logon()
        for answer in (held, me.status(request)):
            assert (answer[37], answer[39]) == (final[37], "4")


@pytest.mark.parametrize("change", ["comp_id", "version", "removal"])
def test_a_fill_that_a_changed_session_missed_is_sent_or_alerted(start_hub, alpha, change):
    config = hub_config({"ALPHA": venue_settings(alpha.port, options={"sender_comp_id": "SOR"})})
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    alpha.behaviour = silent
    with Engine(hub.fix_port) as me:
        name = me.order()
        me.report(name)
        me.ping()
    fill(alpha, alpha.wait_for("D"))
    wait_until(lambda: hub.query("SELECT 1 FROM fills"))
    alerts = "SELECT body FROM alerts WHERE kind = 'undelivered_report'"
    if change == "comp_id":
        config["hub"]["comp_id"] = "NEW"
        hub.apply(config)
        with Engine(hub.fix_port, target="NEW", reset=True) as me:
            assert me.final(name)[32] == "100"
        assert not hub.query(alerts)
        return
    config["sessions"]["ME1"]["version"] = "FIX.4.2"
    if change == "removal":
        del config["sessions"]["ME1"]
    hub.apply(config)
    (alert,) = wait_until(lambda: hub.query(alerts))
    assert name in alert.body and "100 at 10.25" in alert.body


def test_a_venue_with_too_many_reports_waiting_is_left_unread_and_loses_none(start_hub, alpha):
    hub = start_hub(hub_config({"ALPHA": venue_settings(alpha.port)}))
    hub.wait_for_venues("ALPHA")
    taken = "SELECT sum(length(received)) AS size FROM messages WHERE peer = 'venue:ALPHA'"
    with Engine(hub.fix_port) as me:
        me.final(me.order())
    hub.stop()
    alpha.wait_disconnected()
    hub.start()
    hub.wait_for_venues("ALPHA")
    alpha.ping()
    accepted = {37: "V", 11: alpha.wait_for("D")[11], 17: "0", 150: 0, 39: 0}
    with alpha.lock:
        flood = [alpha.prepare("8", accepted) for _ in range(MAX_VENUE_WAITING + 5000)]
    with look_ups_blocked(hub):
        sending = threading.Thread(target=alpha.sock.sendall, args=(b"".join(flood),))
        sending.start()
        wait_until(lambda: hub.query(taken)[0].size > sum(map(len, flood[:MAX_VENUE_WAITING])))
        with Engine(hub.fix_port, "ME2") as other:
            for _ in range(20):
                other.final(other.order(symbol="NOPE"))
        assert hub.query(taken)[0].size < sum(map(len, flood))
    sending.join()
    wait_until(lambda: stored_number(hub, "venue:ALPHA") == alpha.next_out)
