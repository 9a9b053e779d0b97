"""What an engine gets from a takeover before all is in place: the port, and earlier reports."""

import socket
from contextlib import contextmanager

from sor_hub.store.database import connect
from tests.support.fix_peer import Engine
from tests.support.hub_process import hub_config
from tests.support.pairs import assert_unbroken
from tests.support.waiting import wait_until

FOLLOW_LOCK = "SELECT pg_advisory_{}(hashtext('sor_hub.follow'), 1)"


@contextmanager
def stalled_takeover(hub):
    """Start the hub, and hold it up once it has the lease."""
    with connect(hub.database_url) as database, database.transaction():
        database.execute("LOCK TABLE fix_sessions")
        hub.start(role=None)
        waiting = """SELECT FROM pg_locks WHERE relation = 'fix_sessions'::regclass AND NOT granted
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""
        wait_until(lambda: database.execute(waiting).rowcount, "the takeover to stall", 60)
        yield


def test_an_early_logon_is_answered_and_no_resend_waits_for_the_tables(start_hub):
    hub = start_hub(hub_config({}))
    with Engine(hub.fix_port) as engine, connect(hub.database_url) as database:
        earlier = engine.final(engine.order())
        hub.kill()
        engine.wait_disconnected()
        hub.query("SELECT")  # This empties the log, so that the takeover has nothing to move.
        with stalled_takeover(hub):
            engine.connect()
            engine.send("A", {98: 0, 108: 30})
            # From here on the tables get nothing of the new term, not even its Logon.
            database.execute(FOLLOW_LOCK.format("lock"))
        engine.wait_logged_on()
        later = engine.final(engine.order())
        engine.send("2", {7: earlier[34], 16: 0})

        def resent(report):
            return [m for m in engine.received if m.matches("8", {34: report[34], 43: "Y"})]

        engine.timeout_s = 10  # The hub steps down once its tables are 20 s behind.
        engine.wait(lambda: resent(earlier), "the earlier term's report")
        engine.wait(lambda: resent(later), "this term's report")
        database.execute(FOLLOW_LOCK.format("unlock"))
        engine.ping()
        assert len(resent(earlier)) == len(resent(later)) == 1
        assert_unbroken(engine)


def test_a_takeover_waits_for_a_port_that_the_last_hot_instance_still_holds(start_hub):
    hub = start_hub(hub_config({}))
    hub.kill()
    with socket.create_server(("127.0.0.1", hub.fix_port)):
        hub.start(role=None)
        hub.wait_for("waiting for the FIX port")
    hub.wait_for("is hot")
    with Engine(hub.fix_port) as engine:
        engine.ping()


def test_a_hub_takes_no_lease_while_a_partner_that_cannot_read_the_log_runs(start_hub):
    hub = start_hub(hub_config({}))
    hub.stop()
    hub.query(
        "INSERT INTO instances (name, pair, partitions, role, version, config_version, started_at,"
        " seen_at) VALUES ('old', 1, '{1}', 'warm', '0.1.0', 1, now(), now() + interval '1 hour')"
    )
    hub.start(role=None)
    logged = hub.data_dir / "logs" / "hub.log"
    wait_until(lambda: "release 0.1.0 to stop" in logged.read_text(), "the hub to say why", 60)
    assert hub.query("SELECT released FROM leases") == [(True,)]
    hub.query("UPDATE instances SET seen_at = now() - interval '1 minute' WHERE name = 'old'")
    hub.wait_for("is hot")
