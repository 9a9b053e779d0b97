"""Losing the database: no new order, no lost fill, and a return by itself."""

from contextlib import closing, contextmanager
from http.client import HTTPConnection

import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from sor_hub.embedded import EmbeddedPostgres
from sor_hub.lab.drill.replicated import Member
from sor_hub.store import schema
from sor_hub.store.database import connect, open_engine
from tests.support import fix_peer
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.pairs import assert_unbroken, take_over
from tests.support.waiting import wait_until


def promote(standby):
    with standby.connect() as connection:
        assert connection.execute("SELECT pg_promote()").fetchone() == (True,)


def make_synchronous(primary):
    with connect(primary.url) as connection:
        connection.execute("ALTER SYSTEM SET synchronous_standby_names = '*'")
        connection.execute("SELECT pg_reload_conf()")
        query = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'"
        wait_until(lambda: connection.execute(query).rowcount, "a synchronous standby")


@contextmanager
def replicated(directory):
    """A primary with the schema, and its synchronous standby."""
    standby = Member(directory / "standby")
    with EmbeddedPostgres(directory / "primary") as primary:
        with open_engine(primary.url) as database:
            schema.upgrade(database)
        standby.copy_from(primary)
        with standby:
            make_synchronous(primary)
            yield primary, standby


def test_a_url_with_several_hosts_follows_a_promoted_standby(start_hub, tmp_path):
    with replicated(tmp_path) as (primary, standby), Venue() as venue:
        hosts = ",".join(conninfo_to_dict(each.url)["host"] for each in (standby, primary))
        url = make_conninfo(primary.url, host=hosts)
        config = hub_config({"ALPHA": venue_settings(venue.port)})
        config["hub"]["recovery"] = "report"
        hub = start_hub(config, database_url=url)
        hub.wait_for_venues("ALPHA")
        engine = Engine(hub.fix_port)
        engine.logon()
        before = engine.final(engine.order())
        venue.behaviour = fix_peer.silent
        in_flight = engine.order()
        live = venue.wait_for("D", count=2)

        primary.kill()
        venue.fill(live)
        venue.behaviour = fix_peer.fill
        unstored = engine.order()
        engine.wait_disconnected()  # it steps down
        assert (len(venue.slices), engine.reports(unstored)) == (2, [])

        promote(standby)
        take_over(hub, engine, times=2)
        assert engine.report(in_flight, "F")[14] == "100"
        assert engine.final(unstored)[150] == "F"
        assert engine.status(before[11])[14] == "100"
        assert {row.exec_id for row in hub.query("SELECT exec_id FROM fills")} == {*venue.fills}
        assert_unbroken(engine, venue)
        engine.close()
        hub.close()


def configure(primary, name, value):
    with connect(f"{primary.url}&target_session_attrs=any") as connection:
        connection.execute(f"ALTER SYSTEM SET {name} = '{value}'")
        connection.execute("SELECT pg_reload_conf()")


def database_up(hub):
    with closing(HTTPConnection("127.0.0.1", hub.metrics_port, timeout=30)) as probe:
        probe.request("GET", "/metrics")
        return b"\nsor_database_up 1" in probe.getresponse().read()


@pytest.mark.parametrize(
    ("setting", "trouble", "usual"),
    [("default_transaction_read_only", "on", "off"), ("synchronous_standby_names", "gone", "")],
)
def test_a_database_that_takes_no_writes_is_shown_down_and_waited_for(
    start_hub, tmp_path, setting, trouble, usual
):
    with EmbeddedPostgres(tmp_path / "primary") as primary, Venue() as venue:
        with open_engine(primary.url) as database:
            schema.upgrade(database)
        config = hub_config({"ALPHA": venue_settings(venue.port)})
        hub = start_hub(config, database_url=primary.url)
        leaving = start_hub(role="warm", database_url=primary.url)
        hub.wait_for_venues("ALPHA")
        with Engine(hub.fix_port) as engine:
            configure(primary, setting, trouble)
            wait_until(lambda: not database_up(leaving), "the warm instance to notice")
            assert leaving.stop() == 0, leaving.output
            engine.wait_disconnected()
            wait_until(lambda: not database_up(hub), "the hot instance to notice")
            configure(primary, setting, usual)
            take_over(hub, engine, times=2)
            hub.wait_for_venues("ALPHA")
            assert engine.final(engine.order())[150] == "F"
            wait_until(lambda: database_up(hub), "the database to count as up")
            assert_unbroken(engine, venue)
        hub.close()


def test_a_database_that_reads_but_cannot_write_stays_down(start_hub):
    hub = start_hub(hub_config({}))
    wait_until(lambda: hub.query("SELECT 1 FROM instances WHERE role = 'hot'"), "its report")
    hub.query(
        """CREATE SEQUENCE refusals;
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM nextval(''refusals''); RAISE disk_full; END';
        CREATE TRIGGER refuse BEFORE INSERT ON instances EXECUTE FUNCTION refuse()"""
    )
    wait_until(lambda: hub.query("SELECT 1 FROM refusals WHERE last_value > 3"), "failed writes")
    assert not database_up(hub)
    assert hub.output.count("out of reach") == 1


def test_no_connection_stays_with_a_primary_that_was_turned_read_only(start_hub, tmp_path):
    with replicated(tmp_path) as (primary, standby), Venue() as venue:
        hosts = ",".join(conninfo_to_dict(each.url)["host"] for each in (primary, standby))
        config = hub_config({"ALPHA": venue_settings(venue.port)})
        hub = start_hub(config, database_url=make_conninfo(primary.url, host=hosts))
        hub.wait_for_venues("ALPHA")
        with Engine(hub.fix_port) as engine:
            configure(primary, "default_transaction_read_only", "on")
            engine.wait_disconnected()
            promote(standby)
            take_over(hub, engine, times=2)
            hub.wait_for_venues("ALPHA")
            order = engine.order()
            assert engine.final(order)[150] == "F"
            assert engine.status(order)[14] == "100"
        hub.close()
