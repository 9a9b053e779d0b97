"""Committing batches to the log, on the connection that holds the lease.

It speaks to libpq directly, from the loop: a commit is one prepared statement and no thread.
"""

import asyncio
import select
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import psycopg
import structlog
from psycopg import pq
from psycopg.errors import Diagnostic, DivisionByZero, error_from_result

from sor_hub.store import lease as leases
from sor_hub.store.database import connect, first_line
from sor_hub.store.lease import LEASE_S, LEFT_AFTER_COMMIT_S, Lease, LeaseLost
from sor_hub.store.log.entry import Entry
from sor_hub.store.log.steps import AT
from sor_hub.store.threads import DATABASE_DOWN, in_thread

_RETRY_S = 0.05
_DRAIN_WAIT_MS = 2
_IDS_AHEAD = 5000  # The lease's range of working orders has room for this many new ones.
_INSERT = f"""INSERT INTO commit_log (pair, batch, epoch, day, at, places, data)
    SELECT $3::int, $4::bigint, $2::bigint, $7::date, {AT.format("$8::bigint")},
        $9::jsonb, $10::bytea"""
_STATEMENTS = {
    # The usual commit only reads the lease. It inserts nothing if that row needs any change.
    b"append": f"""{_INSERT} FROM leases
        WHERE partition = $3 AND partition = ANY ($1::int[]) AND epoch = $2 AND day = $7
        AND working_from <= $5::bigint AND $6::bigint <= working_to
        AND expires_at > clock_timestamp() + interval '{LEFT_AFTER_COMMIT_S} s'""",
    # This fails as a whole, by a division by zero, if this instance no longer holds every one of
    # its partitions.
    b"renew": f"""WITH fence AS (
        UPDATE leases SET batch = $4::bigint, day = $7::date, pair = $3::int,
            working_from = $5::bigint, working_to = $6::bigint + {_IDS_AHEAD},
            expires_at = clock_timestamp() + interval '{LEASE_S} s'
        WHERE partition = ANY ($1::int[]) AND epoch = $2::bigint RETURNING 1
    ), entry AS ({_INSERT} WHERE length($10) > 0
    ) SELECT 1 / (count(*) = cardinality($1))::int FROM fence""",
}
_FORMATS = [0] * 9 + [1]  # The last parameter is binary.

log = structlog.get_logger()


def connect_writer(url: str) -> psycopg.Connection[Any]:
    connection = connect(url)
    # Whatever the server's default is, a commit must be on disk before anything is sent.
    connection.execute(
        """SELECT set_config('plan_cache_mode', 'force_generic_plan', false),
            set_config('jit', 'off', false), set_config('statement_timeout', '0', false),
            set_config('synchronous_commit', CASE current_setting('synchronous_commit')
                WHEN 'off' THEN 'on' ELSE current_setting('synchronous_commit') END, false)"""
    )
    return connection


class Writer:
    def __init__(self, url: str, connection: psycopg.Connection[Any], lease: Lease) -> None:
        self.lease = lease
        self._url = url
        self._connection = connection
        self.batch = lease.batch  # The last that was committed.
        self._prepared = False
        self._last_id = 0  # The highest that any working order has had.
        partitions = "{" + ",".join(map(str, lease.partitions)) + "}"
        self._holder = [str(value).encode() for value in (partitions, lease.epoch, lease.pair)]
        self._only_on_primary = False
        connection.add_notice_handler(self._on_notice)

    async def commit(self, entry: Entry) -> None:
        """Store the batch, retrying until it succeeds or the caller cancels.

        When a connection fails, the number of the last stored batch says whether this one is in.
        """
        number, failed = self.batch + 1, False
        while self.batch < number:
            try:
                await self._execute(entry, number)
                self.batch = number
            except DATABASE_DOWN as error:
                # Pause before trying again, since a new connection does not cure a fault such as a
                # full disk.
                if failed:
                    await asyncio.sleep(_RETRY_S)
                else:
                    log.warning("commit failed", cause=first_line(error))
                failed = True
                stored = await self._reconnect()
                if stored < self.batch:
                    raise LeaseLost(
                        f"the database has lost batches {stored + 1} to {self.batch}"
                    ) from error
                self.batch = stored

    async def release(self) -> None:
        await in_thread(leases.release, self._connection, self.lease)

    def close(self) -> None:
        self._connection.close()

    async def _reconnect(self) -> int:
        while True:
            self.close()
            self._prepared = False
            with suppress(*DATABASE_DOWN):
                self._connection, stored = await in_thread(self._regain)
                if stored is not None:
                    return stored
            await asyncio.sleep(_RETRY_S)

    def _regain(self) -> tuple[psycopg.Connection[Any], int | None]:
        connection = connect_writer(self._url)
        connection.add_notice_handler(self._on_notice)
        try:
            stored = leases.regain(connection, self.lease)
            self._check_replicated()
            return connection, stored
        except BaseException:
            connection.close()
            raise

    def _on_notice(self, notice: Diagnostic) -> None:
        """A commit whose wait for the standby is cancelled succeeds, with only this warning."""
        if notice.source_function == "SyncRepWaitForLSN":
            self._only_on_primary = True

    def _check_replicated(self) -> None:
        if self._only_on_primary:
            self._only_on_primary = False
            raise psycopg.OperationalError("the wait for the synchronous standby was cancelled")

    async def _execute(self, entry: Entry, number: int) -> None:
        pgconn = self._connection.pgconn
        if not self._prepared:
            for name, statement in _STATEMENTS.items():
                pgconn.send_prepare(name, statement.encode())
                await self._finish()
            self._prepared = True
        # With no order working, the range stays where the next one will be.
        lowest, highest = entry.working
        self._last_id = max(self._last_id, highest)
        heading = (number, lowest or self._last_id, self._last_id, entry.day, entry.at_us)
        values = [*self._holder, *map(str.encode, map(str, heading)), entry.places, entry.data]
        if not (entry.data and await self._run(b"append", values)):
            try:
                await self._run(b"renew", values)
            except DivisionByZero:
                raise LeaseLost("another instance has taken over") from None
        self._check_replicated()

    def _run(self, statement: bytes, values: list[bytes]) -> Awaitable[int]:
        self._connection.pgconn.send_query_prepared(statement, values, _FORMATS)
        return self._finish()

    async def _finish(self) -> int:
        """Wait for the statement that was sent, and return its count of rows."""
        loop, pgconn = asyncio.get_running_loop(), self._connection.pgconn
        while pgconn.flush():
            # A big batch outgrows the socket's buffer. If the loop turned to its other sockets
            # now, the server would stand idle until it came back.
            poller = select.poll()
            poller.register(pgconn.socket, select.POLLOUT)
            if not poller.poll(_DRAIN_WAIT_MS):
                await self._ready(loop.add_writer, loop.remove_writer)
        failure, rows = None, 0
        while True:
            while pgconn.is_busy():
                await self._ready(loop.add_reader, loop.remove_reader)
                pgconn.consume_input()
            result = pgconn.get_result()
            if result is None:
                break
            if result.status == pq.ExecStatus.FATAL_ERROR:
                failure = failure or error_from_result(result)
            rows += result.command_tuples or 0
        if pgconn.status != pq.ConnStatus.OK:
            raise psycopg.OperationalError(str(failure or "the connection has gone"))
        if failure is not None:
            raise failure
        return rows

    async def _ready(self, watch: Callable[..., None], unwatch: Callable[[int], object]) -> None:
        """Wait for the socket. Each wait needs a new watch: uvloop drops one that fails."""
        ready = asyncio.get_running_loop().create_future()
        descriptor = self._connection.pgconn.socket
        watch(descriptor, lambda: None if ready.done() else ready.set_result(None))
        try:
            await ready
        finally:
            unwatch(descriptor)
