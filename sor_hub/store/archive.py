"""Moving old trading days to files, and back.

The hubs keep writing meanwhile, now and then to an old day. So a trigger notes any write to the
day from before it is copied, and the drop goes ahead only if there was none. No lock that a hub
could want is waited for, or held, for more than a moment.
"""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import psycopg
from psycopg.sql import SQL, Composable, Identifier, Literal
from sqlalchemy import Engine

from sor_hub.model.errors import HubError
from sor_hub.model.orders import REPEAT_ACROSS_ROLL_US
from sor_hub.store import archive_files as files
from sor_hub.store import schema
from sor_hub.store.database import first_line
from sor_hub.store.log.follow import catch_up_durably
from sor_hub.store.tables import metadata
from sor_hub.store.tables.base import day_suffix, is_daily

LOCK_TIMEOUT_MS = 20
LOCK_TRIES, LOCK_PAUSE_S = 40, 0.25

Connection = psycopg.Connection[Any]

# Turn every timeout off, since the job waits for other jobs, runs long copies, and is idle while it
# works on files. Not every version of the server has all of these settings.
_NO_TIMEOUTS = """SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN (
    'statement_timeout', 'lock_timeout', 'transaction_timeout', 'idle_session_timeout',
    'idle_in_transaction_session_timeout')"""

# The reasons to keep a day. These are checked again under the lock, so they read no big table. A
# change to `attempts` since the slow checks shows up as a note in `day_notes`.
_QUICK_HOLDS = {
    # Only a pair's own lease counts, because the lease of a partition that it has given up keeps
    # its last day for ever.
    "a pair is still in that day": "SELECT FROM leases WHERE day = {day} AND partition = pair",
    "it has an open break": "SELECT FROM breaks WHERE closed_at IS NULL AND day = {day}",
    "it has a pending allocation": """
        SELECT FROM allocations WHERE state = 'pending' AND (day = {day} OR EXISTS (
            SELECT FROM attempts WHERE attempts.id = attempt_id AND attempts.day = {day}))""",
    "it changed during the copy": "SELECT FROM day_notes WHERE day = {day} AND note = 'written'",
    # Its tables would be gone when these rows reached them.
    "the commit log still has a change to it": """
        SELECT FROM commit_log WHERE day = {day}
            OR position(convert_to('"day":"' || {day} || '"', 'UTF8') IN data) > 0""",
    # The job may outlive a hub that is stopped for an upgrade, and would then leave the new columns
    # out.
    "the schema has changed": "SELECT FROM alembic_version WHERE version_num <> {schema}",
}
_SLOW_HOLDS = {
    "it has a working order": "SELECT FROM attempts WHERE day = {day} AND outcome = 'working'",
    "it has an order to follow up": "SELECT FROM attempts WHERE day = {day} AND follow_up",
    # Intake looks for the first copy of a resent order, and would otherwise route it again.
    # The test of the date spares older days the scan.
    "it has an order from the last hour, which an engine may send again": """
        SELECT FROM orders WHERE day = {day} AND {day} >= current_date - 3
            AND received_at > now() - {repeat_us} * interval '1 microsecond'""",
    # Once archived, such reports would be gap-filled and not resent. Drop copies are left out, so
    # that one which never logs on cannot keep every day.
    "it has a report that an engine has not received": r"""
        SELECT FROM fix_sessions JOIN messages USING (pair, peer, generation),
            (SELECT document::json->'sessions' FROM config_versions ORDER BY version DESC LIMIT 1)
                AS config (sessions)
        WHERE messages.day = {day} AND last_out > written AND pair IN (SELECT pair FROM leases)
            AND sessions->peer IS NOT NULL AND sessions->peer->>'role' IS DISTINCT FROM 'drop_copy'
            AND encode(sent, 'escape') ~ '\u000135=[8P]\u0001'""",
}


class DayResult(NamedTuple):
    day: date
    kept_because: str = ""  # empty if the day was dropped
    rows: int = 0
    folder: Path | None = None


class _KeptError(Exception):
    pass


def archive_old_days(
    engine: Engine, directory: Path, keep_days: int | None, today: date
) -> list[DayResult]:
    """Archives the days that are more than `keep_days` before today, but no restored day."""
    if keep_days is None:
        return []
    with _alone(engine, directory) as connection:
        notes = connection.execute("SELECT day FROM day_notes WHERE note = 'restored'")
        restored = {day for (day,) in notes}
        return [
            DayResult(day, f"it was restored (`sor-hub db archive --day {day}` drops it again)")
            if day in restored
            else _archive(connection, directory, day)
            for day in _stored_days(connection)
            if (today - day).days > keep_days
        ]


def archive_day(engine: Engine, directory: Path, day: date) -> DayResult:
    with _alone(engine, directory) as connection:
        if day not in _stored_days(connection):
            raise HubError(f"the database does not hold {day}")
        return _archive(connection, directory, day)


def restore_day(engine: Engine, directory: Path, day: date) -> int:
    """Load a day back, whole or not at all. Rows that exist are kept. Returns the rows added."""
    with _alone(engine, directory) as connection:
        manifests = {folder: files.verify(folder) for folder in files.editions(directory, day)}
        if not manifests:
            raise HubError(f"there is no archive of {day} in {directory}")
        for folder, manifest in manifests.items():
            if manifest.day != day:
                raise HubError(f"{folder} holds {manifest.day}, not {day}")
            if manifest.schema not in schema.known_revisions():
                raise HubError(f"{folder} has schema {manifest.schema}, from a newer release")
        connection.execute("SELECT open_day(%s)", [day])
        with connection.transaction():
            connection.execute("DELETE FROM day_notes WHERE day = %s AND note = 'archived'", [day])
            connection.execute("INSERT INTO day_notes VALUES (%s, 'restored')", [day])
            return sum(
                _load(connection, folder, manifest, table)
                for folder, manifest in reversed(manifests.items())
                for table in manifest.tables
            )


@contextmanager
def _alone(engine: Engine, directory: Path) -> Iterator[Connection]:
    """A connection of its own, which waits its turn behind any other pair's archive job."""
    catch_up_durably(engine)
    pooled = engine.raw_connection()
    connection = pooled.driver_connection
    assert isinstance(connection, psycopg.Connection)
    try:
        connection.autocommit = True
        connection.execute(_NO_TIMEOUTS)
        connection.execute("SELECT pg_advisory_lock(hashtext('sor_hub.archive'))")
        yield connection
    except OSError as error:
        raise HubError(f"cannot use the archive in {directory}: {error}") from error
    except (psycopg.ProgrammingError, psycopg.DataError, psycopg.IntegrityError) as error:
        raise HubError(f"the database refused: {first_line(error)}") from error
    finally:
        pooled.invalidate()


def _daily_tables() -> list[str]:
    return sorted(str(name) for name, table in metadata.tables.items() if is_daily(table))


def _stored_days(connection: Connection) -> list[date]:
    rows = connection.execute(
        r"""SELECT DISTINCT to_date(right(relname, 8), 'YYYYMMDD')
            FROM pg_inherits JOIN pg_class ON oid = inhrelid
            WHERE inhparent = ANY(%s::regclass[]) AND relname ~ '_\d{8}$' ORDER BY 1""",
        [_daily_tables()],
    )
    return [day for (day,) in rows]


def _partition(table: str, day: date) -> Identifier:
    return Identifier(table + day_suffix(day))


def _list(names: list[str]) -> Composable:
    return SQL(", ").join(map(Identifier, names))


def _archive(connection: Connection, directory: Path, day: date) -> DayResult:
    draft = directory / "draft"
    shutil.rmtree(draft, ignore_errors=True)
    try:
        # A table that is newer than the day has no partition for it yet.
        connection.execute("SELECT open_day(%s)", [day])
        _watch_writes(connection, day)
        _run_briefly(connection, _checks(_QUICK_HOLDS | _SLOW_HOLDS, day))
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.mkdir(mode=0o700)
        manifest = _copy_out(connection, draft, day)
        rows = sum(table.rows for table in manifest.tables.values())
        files.seal(draft, manifest)
        folder = files.publish(draft, manifest) if rows else None
        _drop(connection, day, archived=bool(rows))
        return DayResult(day, "", rows, folder)
    except _KeptError as reason:
        return DayResult(day, str(reason))
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _watch_writes(connection: Connection, day: date) -> None:
    trigger = SQL(
        "CREATE OR REPLACE TRIGGER note_write AFTER INSERT OR UPDATE OR DELETE ON {} "
        "FOR EACH ROW EXECUTE FUNCTION note_write()"
    )
    # Making a trigger waits for the table's writers, so every write is either over or noted.
    for table in _daily_tables():
        _run_briefly(connection, [trigger.format(_partition(table, day))])
    connection.execute("DELETE FROM day_notes WHERE day = %s AND note = 'written'", [day])


def _copy_out(connection: Connection, draft: Path, day: date) -> files.Manifest:
    tables = {}
    with connection.transaction(), connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        for name in _daily_tables():
            table, partition = metadata.tables[name], _partition(name, day)
            columns, key = [str(c.name) for c in table.columns], [c.name for c in table.primary_key]
            query = SQL("COPY (SELECT {} FROM {} ORDER BY {}) TO STDOUT")
            with cursor.copy(query.format(_list(columns), partition, _list(key))) as copy:
                checksum = files.write_table(draft, name, map(bytes, copy))
            [(rows,)] = cursor.execute(SQL("SELECT count(*) FROM {}").format(partition))
            tables[name] = files.TableFile(columns, rows, checksum)
    return files.Manifest(files.FORMAT, schema.current_revision(), day, tables)


def _drop(connection: Connection, day: date, *, archived: bool) -> None:
    tables = _daily_tables()
    partitions = SQL(", ").join(_partition(table, day) for table in tables)
    statements = [
        *(SQL("LOCK TABLE ONLY {}").format(Identifier(table)) for table in tables),
        SQL("LOCK TABLE {}").format(partitions),
        *_checks(_QUICK_HOLDS, day),
        SQL("DROP TABLE {}").format(partitions),
        SQL("DELETE FROM day_notes WHERE day = {} AND note <> 'archived'").format(day),
    ]
    if archived:
        statements.append(SQL("INSERT INTO day_notes VALUES ({}, 'archived')").format(day))
    _run_briefly(connection, statements)


def _checks(holds: dict[str, str], day: date) -> list[Composable]:
    check = SQL("IF EXISTS ({}) THEN RAISE EXCEPTION {}; END IF")
    values = {"day": day, "schema": schema.current_revision(), "repeat_us": REPEAT_ACROSS_ROLL_US}
    return [check.format(SQL(query).format(**values), reason) for reason, query in holds.items()]


def _run_briefly(connection: Connection, statements: list[Composable]) -> None:
    """Run one transaction in one message, so that a pause in this process cannot hold a lock."""
    timeout = SQL("SET LOCAL lock_timeout = {}").format(LOCK_TIMEOUT_MS)
    body = SQL("BEGIN {}; END").format(SQL("; ").join([timeout, *statements]))
    block = SQL("DO {}").format(Literal(body.as_string(connection)))
    for _ in range(LOCK_TRIES):
        try:
            connection.execute(block)
            return
        except (psycopg.errors.LockNotAvailable, psycopg.errors.DeadlockDetected):
            time.sleep(LOCK_PAUSE_S)
        except psycopg.errors.RaiseException as error:
            raise _KeptError(first_line(error)) from None
    raise _KeptError("the tables are busy")


def _load(connection: Connection, folder: Path, manifest: files.Manifest, table: str) -> int:
    expected = manifest.tables[table]
    names = {"columns": _list(expected.columns), "table": Identifier(table)}
    stage = "CREATE TEMPORARY TABLE loaded AS SELECT {columns} FROM {table} WITH NO DATA"
    # Through the parent, which alone has the defaults of columns that an older archive lacks.
    merge = "INSERT INTO {table} ({columns}) SELECT * FROM loaded ON CONFLICT DO NOTHING"
    with connection.cursor() as cursor:
        cursor.execute(SQL(stage).format(**names))
        with cursor.copy("COPY loaded FROM STDIN") as copy:
            for chunk in files.read_table(folder, table, expected):
                copy.write(chunk)
        added = cursor.execute(SQL(merge).format(**names)).rowcount
        cursor.execute("DROP TABLE loaded")
    return added
