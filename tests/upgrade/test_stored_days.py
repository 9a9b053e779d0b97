"""What each release stored still opens, whole. `store_a_day.py` says what is in a day."""

import csv
import gzip
import subprocess
from pathlib import Path

import pytest
from sqlalchemy import text

from control_panel.minutes import count_minutes
from control_panel.queries.day_figures import read_day_figures
from control_panel.queries.lists import list_alerts
from control_panel.queries.reading import reading
from sor_hub.config.reader import read_config
from sor_hub.config.versions import load_config
from sor_hub.embedded.postgres import postgres_program
from sor_hub.model.events import OrderReceived
from sor_hub.pipeline import journal
from sor_hub.store import archive_files as files
from sor_hub.store import schema
from sor_hub.store.archive import restore_day
from sor_hub.store.database import connect, open_engine
from sor_hub.store.log.follow import catch_up_as_stored
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import HubProcess
from tests.support.panel import client_of
from tests.upgrade.store_a_day import configuration

FIRST = "0.1.0"
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/day.sql.gz"))


def test_a_day_is_stored():
    assert RELEASES


def load(release, url):
    dump = gzip.decompress((release / "day.sql.gz").read_bytes())
    restore = [postgres_program("psql"), "--quiet", "--set=ON_ERROR_STOP=1", url]
    subprocess.run(restore, input=dump, check=True, stdout=subprocess.DEVNULL)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_an_archive_with_only_that_releases_columns_is_restored(
    release, new_database, engine, tmp_path
):
    url, draft, tables = new_database(migrated=False), tmp_path / "draft", {}
    load(release, url)
    draft.mkdir()
    if release.name != FIRST:
        with open_engine(url) as stored:
            catch_up_as_stored(stored)
    with connect(url) as old:
        ((day, revision),) = old.execute(
            "SELECT DISTINCT day, version_num FROM orders, alembic_version"
        )
        for (name,) in old.execute("SELECT relname FROM pg_class WHERE relkind = 'p'"):
            rows = old.execute(f"TABLE {name}")
            with old.cursor().copy(f"COPY (TABLE {name}) TO STDOUT") as copy:
                checksum = files.write_table(draft, name, map(bytes, copy))
            columns = [column.name for column in rows.description]
            tables[name] = files.TableFile(columns, rows.rowcount, checksum)
    manifest = files.Manifest(files.FORMAT, revision, day, tables)
    files.seal(draft, manifest)
    files.publish(draft, manifest)
    assert restore_day(engine, tmp_path, day) == sum(each.rows for each in tables.values())
    with open_engine(url) as upgraded:
        schema.upgrade(upgraded)
        with upgraded.connect() as one, engine.connect() as other:
            for name in ("orders", "slices", "fills"):
                query = text(f"SELECT r::text FROM {name} AS r ORDER BY 1")
                assert one.scalars(query).all() == other.scalars(query).all() != []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_stored_day_opens_and_its_business_carries_on(release, new_database, redis_url, tmp_path):
    url = new_database(migrated=False)
    load(release, url)
    with open_engine(url) as database:
        schema.upgrade(database)
        assert load_config(database)[1] == read_config(release / "hub.toml")
        count_minutes(database)
        with reading(database) as connection:
            day = connection.scalar(text("SELECT max(day) FROM orders"))
            assert sum(step.total for step in read_day_figures(connection, day).orders) == 5
            assert {alert["severity"] for alert in list_alerts(connection).items} >= {"warning"}
        client = client_of(database)
        found = client.get("/api/messages?limit=500").json()["items"]
        trading = [each for each in found if each["msg_type"] in ("D", "s", "8")]
        assert len({each["order_id"] for each in trading}) == 5
        assert all(each["order_id"] for each in trading)
        assert client.get("/sessions/ME1").status_code == 200

    with Venue() as venue:
        hub = HubProcess(tmp_path, url, redis_url, configuration(venue.port))
        inputs = [
            event
            for row in hub.query("SELECT inputs, outputs FROM journal ORDER BY batch")
            for event in journal.decode_inputs(row.inputs) + journal.decode_outputs(row.outputs)
        ]
        references = [each.order.reference for each in inputs if isinstance(each, OrderReceived)]
        assert references == ["SLICED", "CROSSED", "CORRECTED", "REFUSED", "REJECTED"]

        engine = Engine(hub.fix_port)
        for peer, name in ((engine, "ME1"), (venue, "venue:ALPHA")):
            (marks,) = hub.query("SELECT * FROM fix_sessions WHERE peer = %s", name)
            peer.next_out, peer.next_in = marks.next_in, marks.next_out
        with hub, engine:
            (day,) = hub.query("SELECT DISTINCT day FROM orders")[0]
            billing = hub.run("report", "billing", "--day", str(day)).stdout.splitlines()
            assert [
                (row["cl_ord_id"], row["billable_quantity"]) for row in csv.DictReader(billing)
            ] == [
                ("SLICED", "200"),
                ("SLICED", "200"),
                ("SLICED", "100"),
                ("CROSSED", "100"),
                ("CORRECTED", "90"),
                ("REFUSED", "0"),
            ]
            for row in csv.DictReader(billing):
                name = f"{row['order_id']}S"
                assert row["venue_cl_ord_id"].startswith(name)
                assert row["fee"] == row["billable_fee"] == ""
                assert row["liquidity"] == ("" if release.name == FIRST else "2")
                if row["side"] == "cross":
                    ids = (row["venue_cl_ord_id"], row["seller_venue_cl_ord_id"])
                    assert ids == (f"{name}1B", f"{name}1X")
            assert "No difference" in hub.run("replay", "--day", str(day)).stdout
            alloc_id = engine.allocate("SLICED", {"ONE": 500}, tags={75: f"{day:%Y%m%d}"})
            assert engine.wait_for("P", {70: alloc_id})[87] == "0"
            (broken,) = hub.query("SELECT attempt_id FROM breaks WHERE state = 'manual'")[0]
            assert hub.run("break", "close", f"{broken}/1", "--reason", "done").returncode == 0
            assert engine.final(engine.order())[150] == "F"


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)
def test_what_the_first_release_could_not_store_opens_too(release, new_database):
    url = new_database(migrated=False)
    load(release, url)
    with open_engine(url) as database, connect(url) as raw:
        assert raw.execute("SELECT FROM orders WHERE cl_ord_id = 'REJECTED'").rowcount == 0
        schema.upgrade(database)
        with reading(database) as connection:
            carried = dict(connection.execute(text("SELECT cl_ord_id, carried FROM orders")).all())
            assert (carried["SLICED"], carried["REJECTED"]) == ([["1", "ACCOUNT"]], None)
            halts = connection.execute(text("SELECT symbol, reason FROM restrictions")).all()
            assert halts == [("XYZ", "news")]
            assert connection.scalars(text("SELECT venue FROM reconciliations")).all() == ["ALPHA"]
