import gzip
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest
from sqlalchemy import JSON, insert, select, text
from typer.testing import CliRunner

from sor_hub.cli import report
from sor_hub.cli.db import app
from sor_hub.config.versions import apply_document
from sor_hub.model.errors import HubError
from sor_hub.model.orders import REPEAT_ACROSS_ROLL_US
from sor_hub.schedule.retention import run_retention
from sor_hub.store import archive, archive_files
from sor_hub.store.archive import archive_day, archive_old_days, restore_day
from sor_hub.store.tables import metadata
from tests.support.databases import ODD_SETTINGS, prefer
from tests.support.waiting import wait_until

OLD, RECENT, TODAY = date(2020, 1, 2), date(2020, 1, 3), date(2020, 1, 10)
DAILY = [t for t in metadata.sorted_tables if "partition_by" in str(dict(t.dialect_kwargs))]
AWKWARD = "é\t\\N\r\n\\.\n'"
VALUES = {
    int: 1,
    bool: False,
    str: AWKWARD,
    bytes: bytes(range(256)),
    Decimal: Decimal("123456789012.123456789010"),
    datetime: datetime(2020, 1, 2, 3, 4, 5, 678901, UTC),
}


def add(engine, name, day=OLD, **values):
    table = metadata.tables[name]
    row = {
        column.name: [AWKWARD] if isinstance(column.type, JSON) else VALUES[column.type.python_type]
        for column in table.columns
        if not column.nullable and column.name != "day"
    }
    with engine.begin() as connection:
        connection.execute(insert(table), row | {"day": day} | values)


def run(engine, statement):
    with engine.begin() as connection:
        connection.execute(text(statement))


def stored(engine, day=OLD):
    with engine.connect() as connection:
        return {
            table.name: rows
            for table in DAILY
            if (rows := connection.execute(select(table).where(table.c.day == day)).all())
        }


@pytest.fixture(autouse=True)
def two_days(engine):
    for day in (OLD, RECENT):
        run(engine, f"SELECT open_day('{day}')")
        for table in DAILY:
            add(engine, table.name, day)


def sweep(engine, directory):
    return archive_old_days(engine, directory, 7, TODAY)


def test_old_day_goes_to_files_comes_back_the_same_and_then_stays(engine, tmp_path):
    before = stored(engine)
    assert {"orders", "fills", "journal"} <= before.keys()
    assert archive_old_days(engine, tmp_path, None, TODAY) == []
    with ThreadPoolExecutor() as pairs:
        results = sorted(pairs.map(sweep, [engine] * 2, [tmp_path] * 2))
    assert results == [[], [(OLD, "", len(DAILY), tmp_path / "2020-01-02")]]
    assert stored(engine) == {}
    assert stored(engine, RECENT).keys() == before.keys()
    assert [restore_day(engine, tmp_path, OLD) for _ in range(2)] == [len(DAILY), 0]
    assert "it was restored" in sweep(engine, tmp_path)[0].kept_because
    assert stored(engine) == before
    assert archive_day(engine, tmp_path, OLD).folder == tmp_path / "2020-01-02"
    assert stored(engine) == {}


def test_day_with_unfinished_business_stays(engine, tmp_path):
    for table, values, reason in [
        ("breaks", {}, "it has an open break"),
        ("leases", {}, "a pair is still in that day"),
        ("allocations", {"state": "pending"}, "it has a pending allocation"),
        (
            "allocations",
            {"state": "pending", "day": TODAY, "attempt_id": 1},
            "it has a pending allocation",
        ),
        ("attempts", {"id": 2, "outcome": "working"}, "it has a working order"),
        ("attempts", {"id": 2, "follow_up": True}, "it has an order to follow up"),
    ]:
        add(engine, table, **values)
        assert [result.kept_because for result in sweep(engine, tmp_path)] == [reason]
        run(engine, f"DELETE FROM {table}")
    assert sweep(engine, tmp_path)[0].folder is not None


def test_day_stays_while_one_of_its_orders_could_be_resent(engine, tmp_path):
    now, window = datetime.now(UTC), timedelta(microseconds=REPEAT_ACROSS_ROLL_US)
    day = now.date() - timedelta(days=1)
    run(engine, f"SELECT open_day('{day}')")
    add(engine, "orders", day, received_at=now - window + timedelta(minutes=10))
    assert "an order from the last hour" in archive_day(engine, tmp_path, day).kept_because
    run(engine, "UPDATE orders SET received_at = received_at - interval '11 minutes'")
    assert archive_day(engine, tmp_path, day).kept_because == ""


@pytest.mark.parametrize(
    ("peer", "msg_type", "marks", "stays"),
    [
        ("ME1", "8", {}, True),
        ("ME1", "P", {}, True),
        ("ME1", "5", {}, False),
        ("ME1", "8", {"written": 8}, False),
        ("ME1", "8", {"generation": 2}, False),
        ("COPY", "8", {}, False),
        ("REMOVED", "8", {}, False),
    ],
)
def test_day_stays_until_engines_have_its_reports(engine, tmp_path, peer, msg_type, marks, stays):
    sessions = {"ME1": {}, "COPY": {"role": "drop_copy"}}
    apply_document(engine, {"hub": {"comp_id": "SOR"}, "sessions": sessions}, author="operator")
    add(engine, "leases", TODAY)
    add(engine, "fix_sessions", TODAY, **{"peer": peer, "next_out": 9, "written": 7} | marks)
    sent = f"8=FIX.4.4|9=5|35={msg_type}|58=é|".replace("|", "\x01").encode("latin-1")
    add(engine, "messages", peer=peer, sent=sent, first_out=8, last_out=8)
    reason = "it has a report that an engine has not received" if stays else ""
    assert sweep(engine, tmp_path)[0].kept_because == reason


def test_partition_that_a_pair_gave_up_keeps_no_day(engine, tmp_path):
    add(engine, "leases", TODAY)
    add(engine, "leases", partition=2)
    assert sweep(engine, tmp_path)[0].kept_because == ""


def test_day_stays_if_the_schema_is_upgraded_during_the_copy(engine, tmp_path, monkeypatch):
    def upgrade_then_seal(*arguments, seal=archive_files.seal):
        run(engine, "UPDATE alembic_version SET version_num = '9999'")
        seal(*arguments)

    before = stored(engine)
    monkeypatch.setattr(archive_files, "seal", upgrade_then_seal)
    assert sweep(engine, tmp_path)[0].kept_because == "the schema has changed"
    assert stored(engine) == before


def test_row_written_during_the_copy_is_neither_blocked_nor_lost(engine, tmp_path, monkeypatch):
    def write_then_seal(*arguments, seal=archive_files.seal):
        run(engine, "UPDATE fills SET state = 'busted'")
        seal(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(archive_files, "seal", write_then_seal)
        assert sweep(engine, tmp_path)[0].kept_because == "it changed during the copy"
    assert sweep(engine, tmp_path)[0].folder == tmp_path / "2020-01-02.2"
    restore_day(engine, tmp_path, OLD)
    assert [fill.state for fill in stored(engine)["fills"]] == ["busted"]


@pytest.mark.parametrize("level", ["read committed", "repeatable read", "serializable"])
def test_row_that_commits_while_the_drop_waits_is_not_lost(engine, tmp_path, monkeypatch, level):
    def write_then_seal(*arguments, seal=archive_files.seal):
        hub.execute(text("UPDATE fills SET state = 'busted'"))
        seal(*arguments)

    def the_drop_waits():
        with engine.connect() as connection:
            return connection.scalar(text("SELECT count(*) FROM pg_locks WHERE NOT granted"))

    prefer(engine, f"default_transaction_isolation = '{level}'")
    monkeypatch.setattr(archive, "LOCK_TIMEOUT_MS", 60_000)
    monkeypatch.setattr(archive_files, "seal", write_then_seal)
    with ThreadPoolExecutor() as job, engine.connect() as hub:
        results = job.submit(sweep, engine, tmp_path)
        wait_until(the_drop_waits)
        hub.commit()
    assert results.result()[0].kept_because == "it changed during the copy"
    assert [fill.state for fill in stored(engine)["fills"]] == ["busted"]


def test_archive_is_the_same_whatever_the_server_prefers_or_publishes(engine, tmp_path):
    before, folder = stored(engine), sweep(engine, tmp_path)[0].folder
    run(engine, "CREATE PUBLICATION everything FOR ALL TABLES")
    prefer(engine, *ODD_SETTINGS)
    restore_day(engine, tmp_path, OLD)
    assert stored(engine) == before
    assert archive_day(engine, tmp_path, OLD).folder == folder
    assert stored(engine) == {}


def test_long_reader_keeps_the_day_and_the_job_does_not_wait_for_it(engine, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, engine.begin() as report:
        patch.setattr(archive, "LOCK_TRIES", 1)
        report.execute(text("SELECT FROM fills"))
        assert sweep(engine, tmp_path)[0].kept_because == "the tables are busy"
    assert sweep(engine, tmp_path)[0].folder == tmp_path / "2020-01-02"
    assert [path.name for path in tmp_path.iterdir()] == ["2020-01-02"]


def test_nothing_is_dropped_unless_the_files_read_back(engine, tmp_path, monkeypatch):
    def lose_the_rows(folder, table, rows, write=archive_files.write_table):
        return write(folder, table, list(rows)[:0])

    before = stored(engine)
    monkeypatch.setattr(archive_files, "write_table", lose_the_rows)
    with pytest.raises(HubError, match="does not match its manifest"):
        sweep(engine, tmp_path)
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "file").touch()
    with pytest.raises(HubError, match="cannot use the archive"):
        sweep(engine, tmp_path / "file")
    assert stored(engine) == before


def test_damaged_or_newer_archive_loads_nothing(engine, tmp_path):
    folder = sweep(engine, tmp_path)[0].folder
    for name, spoil, complaint in [
        ("slices.tsv.gz", lambda data: data[:-5], "slices.tsv.gz is damaged"),
        ("slices.tsv.gz", lambda _: gzip.compress(b"1\n"), "does not match its manifest"),
        ("manifest.json", lambda data: data.replace(b'"format": 1', b'"format": 2'), "format 2"),
        ("manifest.json", lambda data: data.replace(b'"schema": "', b'"schema": "9'), "newer"),
        ("manifest.json", lambda data: data.replace(b'"mpid"', b'"other"'), '"other"'),
    ]:
        good = (folder / name).read_bytes()
        (folder / name).write_bytes(spoil(good))
        with pytest.raises(HubError, match=complaint):
            restore_day(engine, tmp_path, OLD)
        (folder / name).write_bytes(good)
        assert stored(engine) == {}


def test_daily_job_and_the_commands_share_an_archive(engine, database_url, tmp_path, monkeypatch):
    def command(*words):
        words = ["db", *words, "--data-dir", str(tmp_path)]
        return CliRunner().invoke(app, words, catch_exceptions=False).stdout

    monkeypatch.setenv("SOR_DATABASE_URL", database_url)
    document = {"hub": {"comp_id": "SOR"}}
    apply_document(engine, document, author="operator")
    assert command("archive") == "Nothing to archive: retention.keep_days is not set.\n"
    apply_document(engine, document | {"retention": {"keep_days": 30}}, author="operator")
    run_retention(database_url, tmp_path)
    assert stored(engine) == stored(engine, RECENT) == {}
    assert f"{len(DAILY)} rows restored" in command("restore", "2020-01-02")
    assert "rows moved to" in command("archive", "--day", "2020-01-02")
    for words, complaint in [
        (("archive", "--day", "2999-01-01"), "is not over"),
        (("restore", "2019-01-01"), "no archive of 2019-01-01"),
        (("restore", "01/02/2020"), "YYYY-MM-DD"),
    ]:
        with pytest.raises(HubError, match=complaint):
            command(*words)


@pytest.mark.parametrize("name", ["billing", "venues"])
def test_an_archived_day_is_not_reported_as_empty(engine, database_url, tmp_path, name):
    def lines(day):
        words = ["report", name, f"--day={day}", f"--data-dir={tmp_path}"]
        environment = {"SOR_DATABASE_URL": database_url}
        result = CliRunner().invoke(report.app, words, env=environment, catch_exceptions=False)
        return result.stdout.splitlines()

    apply_document(engine, {"hub": {"comp_id": "SOR"}}, author="operator")
    run(engine, "UPDATE fills SET revisions = '[]'")
    before = lines(OLD)
    archive_day(engine, tmp_path / "archive", OLD)
    with pytest.raises(HubError, match="is archived: run `sor-hub db restore 2020-01-02`"):
        lines(OLD)
    assert lines("2019-01-01") == before[:1]
    restore_day(engine, tmp_path / "archive", OLD)
    assert lines(OLD) == before
