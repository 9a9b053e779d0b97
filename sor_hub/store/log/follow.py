"""Bringing the tables up to date with the log.

The hot instance does it several times a second. So does anyone else, before they read the tables.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import Any

import psycopg
from psycopg import Connection
from sqlalchemy import Engine, MetaData, Table

from sor_hub.model.errors import HubError
from sor_hub.store.database import connect_on_loop, first_line
from sor_hub.store.log.salvage import Salvage, Span, refuses_a_row
from sor_hub.store.log.steps import ALL_RECORDS, SPAN, STEPS, json_of
from sor_hub.store.threads import in_thread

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
# The smallest commit that waits for all that was written before it. It is apart from the move, so
# that no lock is held while a standby is away, and the panel still answers.
_FLUSH = b"SELECT pg_logical_emit_message(true, 'sor_hub', '')"
_NEXT = f"""SELECT min(batch), max(batch), array_agg(DISTINCT name)
    FROM (SELECT batch, places, sum(length(data)) OVER (ORDER BY batch) - length(data) AS before
        FROM commit_log WHERE pair = {{pair}} AND {{wanted}}
        ORDER BY batch LIMIT {MAX_MOVE_BATCHES}) l,
        jsonb_object_keys(places) AS name
    WHERE before < {MAX_MOVE_BYTES}"""
_TRIM = f"""WITH trimmed AS (DELETE FROM commit_log AS l WHERE {SPAN})
    INSERT INTO moved_batches VALUES ({{pair}}, {{last}})
    ON CONFLICT (pair) DO UPDATE SET batch = excluded.batch"""
_LEFT = "SELECT FROM commit_log WHERE pair = {pair} AND {wanted} LIMIT 1"
# Rows that are set aside must be kept up to date, which is for `Salvage` to do.
_BLOCK = """DO $$ DECLARE sor_first bigint; sor_last bigint; sor_tables text[]; BEGIN
    {next} INTO sor_first, sor_last, sor_tables;
    IF sor_first IS NULL OR EXISTS (
        SELECT FROM set_aside WHERE attempt_id IS NOT NULL AND table_name = ANY (sor_tables))
    THEN RETURN; END IF;
    {steps} {trim};
END $$"""


class TablesBehind(HubError):
    """The log holds changes that the tables would not take just now."""


def catch_up(engine: Engine, pair: int | None = None, steps: Mapping[str, str] = STEPS) -> None:
    """Return once the tables hold all that any pair, or `pair`, had committed before the call."""
    with _connection(engine) as connection:
        _catch_up(connection, pair, steps)


def catch_up_durably(engine: Engine, pair: int | None = None) -> None:
    """As `catch_up`, for a caller who will act on what the tables hold or lack.

    A crash or a failover can undo a move, and the caller's next connection would not notice. So
    this also waits until every move so far, whoever made it, is on disk and on the standby.
    """
    with _connection(engine) as connection:
        _catch_up(connection, pair, STEPS)
        connection.execute(_FLUSH)


def _catch_up(connection: Connection[Any], pair: int | None, steps: Mapping[str, str]) -> None:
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


class Mover:
    """The hot instance's moves. They are made from its loop, since a thread would keep taking the
    interpreter's lock from the orders."""

    def __init__(self, url: str, engine: Engine, pair: int) -> None:
        self._url, self._engine, self._pair = url, engine, pair
        self._connection: psycopg.AsyncConnection[Any] | None = None
        # Starting after this batch spares reading the dead rows that a long query keeps around.
        self._moved = 0

    async def move(self, last: int) -> None:
        """Durably, as `catch_up_durably` does, because look-ups will rely on it."""
        try:
            is_done = not await self._rows_of(_quick_move(self._pair, _up_to(last, self._moved)))
        except psycopg.Error as error:
            if not refuses_a_row(error):
                raise
            is_done = False
        if is_done:
            await self._rows_of(_FLUSH)
        else:
            await in_thread(catch_up_durably, self._engine, self._pair)
        self._moved = last

    async def vacuum(self) -> None:
        """Autovacuum comes once a minute at best, when the log could have grown by a gigabyte."""
        await self._rows_of(b"VACUUM (SKIP_LOCKED) commit_log")

    def close(self) -> None:
        if self._connection is not None:
            self._connection.pgconn.finish()

    async def _rows_of(self, sql: bytes) -> int:
        if self._connection is None or self._connection.closed:
            self._connection = await connect_on_loop(self._url)
        try:
            cursor = await self._connection.execute(sql, prepare=False)
        except psycopg.Error:
            self.close()  # Its server may be the primary no longer.
            raise
        while cursor.nextset():
            pass
        return cursor.rowcount


def store_results(engine: Engine) -> None:
    """Store the commands' results ahead of the rest, which a lock on another table may hold up.

    The move stores them again, to no effect.
    """
    every_row = {"pair": "l.pair", "first": 0, "last": "l.batch"}
    sql = STEPS["commands"].format(rows=json_of("commands"), **every_row)
    with _connection(engine) as connection:
        connection.execute(f"{sql} AND l.places ? 'commands' AND state = 'taken'".encode())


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
    for _ in range(round(LOCK_WAIT_S / _READER_WAIT_S)):
        if not connection.execute(_LEFT.format(pair=pair, wanted=_up_to(last)).encode()).rowcount:
            return True
        time.sleep(_READER_WAIT_S)
    return False


def _move(connection: Connection[Any], pair: int, last: int, steps: Mapping[str, str]) -> bool:
    """Move the oldest batches into the tables. Returns whether any up to `last` may be left."""
    try:
        cursor = connection.execute(_quick_move(pair, _up_to(last), steps), prepare=False)
        while cursor.nextset():
            pass
        if not cursor.rowcount:
            return False
    except psycopg.Error as error:
        if not refuses_a_row(error):
            raise
    with connection.transaction():
        connection.execute(_BEGIN.format(pair=pair).encode(), prepare=False)
        ((first, end, tables),) = connection.execute(
            _NEXT.format(pair=pair, wanted=_up_to(last)).encode()
        )
        if first is None:
            return False
        span = Span(pair, first, end)
        Salvage(connection, span).store({name: steps[name] for name in steps if name in tables})
        connection.execute(_TRIM.format(**span._asdict()).encode())
    return bool(end < last)


def _up_to(last: int, after: int = 0) -> str:
    return f"batch > {after} AND batch <= {last}"


def _quick_move(pair: int, wanted: str, steps: Mapping[str, str] = STEPS) -> bytes:
    """The usual move, as one round trip. Its last result has a row if it has left anything."""
    block = _block(pair, tuple(steps.items())).replace("{wanted}", wanted)
    return f"{_BEGIN.format(pair=pair)}; {block}; {_LEFT.format(pair=pair, wanted=wanted)}".encode()


@lru_cache(maxsize=64)
def _block(pair: int, steps: tuple[tuple[str, str], ...]) -> str:
    span = {"pair": pair, "first": "sor_first", "last": "sor_last"}
    each_step = (
        f"IF '{table}' = ANY (sor_tables) THEN {sql.format(rows=json_of(table), **span)}; END IF;"
        for table, sql in steps
    )
    look = _NEXT.format(pair=pair, wanted="{wanted}")
    return _BLOCK.format(next=look, steps="\n".join(each_step), trim=_TRIM.format(**span))
