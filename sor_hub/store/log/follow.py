"""Bringing the tables up to date with the log.

The hot instance does it ten times a second. So does anyone else, before they read the tables.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cache
from typing import Any

import psycopg
from psycopg import Connection
from sqlalchemy import Engine, MetaData, Table

from sor_hub.model.errors import HubError
from sor_hub.store.database import first_line
from sor_hub.store.log.salvage import Salvage, Span, refuses_a_row
from sor_hub.store.log.steps import ALL_RECORDS, SPAN, STEPS, json_of

MAX_MOVE_BATCHES = 2000
MAX_MOVE_BYTES = 8 * 2**20  # One move ends with the batch that passes this.
LOCK_WAIT_S = 2
_READER_WAIT_S = 0.02

_PLANS = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off"
_HEADS = """SELECT partition, last FROM leases,
    LATERAL (SELECT max(batch) AS last FROM commit_log WHERE pair = partition) l
    WHERE last IS NOT NULL"""
# A move that is lost in a crash is simply made again, so it need not wait for the disk. The server
# ends one whose process has frozen.
_BEGIN = f"""{_PLANS}; SET LOCAL synchronous_commit = off; SET LOCAL statement_timeout = 0;
    SET LOCAL lock_timeout = '{LOCK_WAIT_S}s';
    SET LOCAL idle_in_transaction_session_timeout = '{LOCK_WAIT_S}s';
    SELECT pg_advisory_xact_lock(hashtext('sor_hub.follow'), {{pair}})"""
_NEXT = f"""SELECT min(batch), max(batch), array_agg(DISTINCT name),
        ARRAY(SELECT DISTINCT table_name FROM set_aside WHERE attempt_id IS NOT NULL)
    FROM (SELECT batch, places, sum(length(data)) OVER (ORDER BY batch) - length(data) AS before
        FROM commit_log WHERE pair = %s AND batch <= %s ORDER BY batch LIMIT {MAX_MOVE_BATCHES}) l,
        jsonb_object_keys(places) AS name
    WHERE before < {MAX_MOVE_BYTES}"""
_PARAMETERS = {name: f"%({name})s" for name in Span._fields}
_TRIM = f"DELETE FROM commit_log AS l WHERE {SPAN.format(**_PARAMETERS)}"


class TablesBehind(HubError):
    """The log holds changes that the tables would not take just now."""


def catch_up(engine: Engine, pair: int | None = None, steps: Mapping[str, str] = STEPS) -> None:
    """Return once the tables hold all that any pair, or `pair`, had committed before the call."""
    with _connection(engine) as connection:
        for each, last in _heads(connection, pair).items():
            try:
                while _move(connection, each, last, steps):
                    pass
            except psycopg.Error as error:
                if connection.broken:
                    raise
                if not _moved_by_another(connection, each, last, error):
                    raise TablesBehind(
                        f"the tables are behind the commit log: {first_line(error)}"
                    ) from error


def catch_up_as_stored(engine: Engine) -> None:
    """As `catch_up`, for a database whose tables are those of an earlier release."""
    stored = MetaData()
    stored.reflect(engine, only=lambda name, _: name in STEPS)
    tables: Mapping[str, Table] = stored.tables
    steps = STEPS | {
        name: each._replace(table=tables[name]).sql()
        for each in ALL_RECORDS
        if (name := str(each.table.name)) in tables
    }
    catch_up(engine, steps=steps)


def vacuum(engine: Engine) -> None:
    """Autovacuum comes once a minute at best, by when the log could have grown by a gigabyte."""
    with _connection(engine) as connection:
        connection.execute("VACUUM (SKIP_LOCKED) commit_log")


@contextmanager
def _connection(engine: Engine) -> Iterator[Connection[Any]]:
    with closing(engine.raw_connection()) as pooled:
        connection = pooled.driver_connection
        assert isinstance(connection, Connection)
        connection.autocommit = True
        try:
            yield connection
        finally:
            if connection.broken:
                pooled.invalidate()
            else:
                connection.autocommit = False


def _heads(connection: Connection[Any], pair: int | None) -> dict[int, int]:
    """The last batch in the log of each pair that has any there."""
    return {key: last for key, last in connection.execute(_HEADS) if pair in (None, key)}


def _moved_by_another(
    connection: Connection[Any], pair: int, last: int, error: psycopg.Error
) -> bool:
    """A user who may only read waits for the hot instance to make the move."""
    if not isinstance(
        error, psycopg.errors.InsufficientPrivilege | psycopg.errors.ReadOnlySqlTransaction
    ):
        return False
    waiting = "SELECT FROM commit_log WHERE pair = %s AND batch <= %s LIMIT 1"
    for _ in range(round(LOCK_WAIT_S / _READER_WAIT_S)):
        if not connection.execute(waiting, (pair, last)).rowcount:
            return True
        time.sleep(_READER_WAIT_S)
    return False


def _move(connection: Connection[Any], pair: int, last: int, steps: Mapping[str, str]) -> bool:
    """Move the oldest batches into the tables. Returns whether any up to `last` are left."""
    try:
        return _try_move(connection, pair, last, steps, careful=False)
    except psycopg.Error as error:
        if not refuses_a_row(error):
            raise
    return _try_move(connection, pair, last, steps, careful=True)


def _try_move(
    connection: Connection[Any], pair: int, last: int, steps: Mapping[str, str], *, careful: bool
) -> bool:
    with connection.transaction():
        connection.execute(_BEGIN.format(pair=pair).encode(), prepare=False)
        ((first, end, tables, with_rows_aside),) = connection.execute(_NEXT.encode(), (pair, last))
        if first is None:
            return False
        span = Span(pair, first, end)
        wanted = {table: sql for table, sql in steps.items() if table in tables}
        if careful or set(tables) & set(with_rows_aside):
            Salvage(connection, span).store(wanted)
        else:
            for table, sql in wanted.items():
                connection.execute(_whole(table, sql), span._asdict(), prepare=True)
        connection.execute(_TRIM.encode(), span._asdict())
    return bool(end < last)


@cache
def _whole(table: str, sql: str) -> bytes:
    return sql.format(rows=json_of(table), **_PARAMETERS).encode()
