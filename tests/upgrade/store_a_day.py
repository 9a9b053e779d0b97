"""Stores a small day with this release, for later releases to open.

    python -m tests.upgrade.store_a_day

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
from sor_hub.store.database import open_engine
from tests.support.fix_peer import Engine, Venue, fill, reject
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.waiting import wait_until


def configuration(port):
    venue = venue_settings(port, allocations=True, bust="email", shutoff_on_manual_bust=False)
    return hub_config({"ALPHA": venue | {"max_size": 200}})


def trade(hub, venue):
    with Engine(hub.fix_port) as engine:
        engine.final(engine.order("SLICED", quantity=500))
        engine.final(engine.cross("CROSSED", seller="BU2"))
        engine.final(engine.order("CORRECTED"))
        venue.correct(venue.slices[-1], list(venue.fills)[-1], 90, "10.24")
        engine.report("CORRECTED", "G")
        engine.wait_for("P", {70: engine.allocate("CROSSED", {"ONE": 100})})
        engine.refuse(engine.final(engine.order("REFUSED")))
        venue.behaviour = reject
        engine.final(engine.order("REJECTED"))
        venue.behaviour = fill
        wait_until(lambda: hub.query("SELECT 1 FROM breaks"))


def main():
    target = Path(__file__).parent / version("sor-hub")
    target.mkdir()
    with (
        tempfile.TemporaryDirectory() as scratch,
        EmbeddedPostgres(Path(scratch) / "postgres") as postgres,
        EmbeddedValkey(Path(scratch) / "valkey") as valkey,
        Venue() as venue,
    ):
        with open_engine(postgres.url) as engine:
            schema.upgrade(engine)
        config, name = configuration(venue.port), {"SOR_INSTANCE": "hub-a"}
        with HubProcess(Path(scratch) / "hub", postgres.url, valkey.url, config, env=name) as hub:
            hub.wait_for_venues("ALPHA")
            trade(hub, venue)
            hub.stop()
        dump = subprocess.check_output([postgres_program("pg_dump"), "--no-owner", postgres.url])
    (target / "day.sql.gz").write_bytes(gzip.compress(dump, mtime=0))
    (target / "hub.toml").write_text(tomli_w.dumps(config))


if __name__ == "__main__":
    main()
