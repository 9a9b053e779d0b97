"""Stores a small day with this release, for later releases to open.

    python -m tests.upgrade.store_a_day

The day has five orders, a correction, an allocation and an open break. Since 0.2.0 it also has a
carried account, liquidity flags, a halt and a reconciliation, and its last order is only in the
commit log.

Run it once for a release that changes what is stored. Never replace an earlier release's files.
"""

import gzip
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

import tomli_w

from sor_hub.embedded import EmbeddedPostgres, EmbeddedValkey
from sor_hub.embedded.postgres import postgres_program
from sor_hub.store import schema
from sor_hub.store.database import connect, open_engine
from tests.support.fix_peer import Engine, Venue, reject
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.waiting import wait_until


def configuration(port):
    settings = {"allocations": True, "bust": "email", "shutoff_on_manual_bust": False}
    venue = venue_settings(port, options={"carry_tags": {"1": 1}}, max_size=200, **settings)
    return hub_config({"ALPHA": venue})


def trade(hub, venue, database, scratch):
    venue.behaviour = lambda venue, order: venue.fill(order, tags={851: 2})
    with Engine(hub.fix_port) as engine:
        engine.final(engine.order("SLICED", quantity=500, tags={1: "ACCOUNT"}))
        engine.final(engine.cross("CROSSED", seller="BU2"))
        engine.final(engine.order("CORRECTED"))
        venue.correct(venue.slices[-1], list(venue.fills)[-1], 90, "10.24")
        engine.report("CORRECTED", "G")
        engine.wait_for("P", {70: engine.allocate("CROSSED", {"ONE": 100})})
        engine.refuse(engine.final(engine.order("REFUSED")))
        wait_until(lambda: hub.query("SELECT 1 FROM breaks"))
        assert hub.run("symbol", "halt", "XYZ", "--reason", "news").returncode == 0
        file = scratch / "fills.csv"
        file.write_text("ExecID,Symbol,Side,Quantity,Price\nUNKNOWN,ABC,Buy,100,10.25\n")
        assert hub.run("reconcile", "ALPHA", str(file)).returncode == 1
        # From here on, nobody can move the log into the tables.
        database.execute("SELECT pg_advisory_lock(hashtext('sor_hub.follow'), 1)")
        venue.behaviour = reject
        engine.final(engine.order("REJECTED"))


def main():
    target = Path(__file__).parent / version("sor-hub")
    with (
        tempfile.TemporaryDirectory() as scratch,
        EmbeddedPostgres(Path(scratch) / "postgres") as postgres,
        EmbeddedValkey(Path(scratch) / "valkey") as valkey,
        Venue() as venue,
        connect(postgres.url) as database,
    ):
        with open_engine(postgres.url) as engine:
            schema.upgrade(engine)
        config, name = configuration(venue.port), {"SOR_INSTANCE": "hub-a", "LOGNAME": "operator"}
        with HubProcess(Path(scratch) / "hub", postgres.url, valkey.url, config, env=name) as hub:
            hub.wait_for_venues("ALPHA")
            trade(hub, venue, database, Path(scratch))
            hub.stop()
        dump = subprocess.check_output([postgres_program("pg_dump"), "--no-owner", postgres.url])
    target.mkdir()
    (target / "day.sql.gz").write_bytes(gzip.compress(dump, mtime=0))
    (target / "hub.toml").write_text(tomli_w.dumps(config))


if __name__ == "__main__":
    main()
