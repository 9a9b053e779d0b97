"""Losing the database: no new order, no lost fill, and a return by itself."""

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from sor_hub.runtime.embedded import EmbeddedPostgres
from sor_hub.store import schema
from sor_hub.store.database import connect, open_engine
from tests.support import fix_peer
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.pairs import assert_unbroken, copy_cluster, take_over
from tests.support.waiting import wait_until


class Standby(EmbeddedPostgres):
    def _answers(self):
        try:
            self.ask("SELECT 1")
        except psycopg.OperationalError:
            return False
        return True

    def ask(self, query):
        with connect(f"{self.url}&target_session_attrs=any") as connection:
            return connection.execute(query).fetchone()[0]


def make_synchronous(primary):
    with connect(primary.url) as connection:
        connection.execute("ALTER SYSTEM SET synchronous_standby_names = '*'")
        connection.execute("SELECT pg_reload_conf()")
        query = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'"
        wait_until(lambda: connection.execute(query).rowcount, "a synchronous standby")


def test_a_url_with_several_hosts_follows_a_promoted_standby(start_hub, tmp_path):
    standby = Standby(tmp_path / "standby")
    with EmbeddedPostgres(tmp_path / "primary") as primary, Venue() as venue:
        with open_engine(primary.url) as database:
            schema.upgrade(database)
        copy_cluster(primary, standby)
        with standby:
            make_synchronous(primary)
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

            assert standby.ask("SELECT pg_promote()")
            take_over(hub, engine, times=2)
            assert engine.report(in_flight, "F")[14] == "100"
            assert engine.final(unstored)[150] == "F"
            assert engine.status(before[11])[14] == "100"
            assert {row.exec_id for row in hub.query("SELECT exec_id FROM fills")} == {*venue.fills}
            assert_unbroken(engine, venue)
            engine.close()
            hub.close()
