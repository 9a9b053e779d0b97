"""Committing batches, on the connection that holds the lease.

It speaks to libpq directly, from the loop: a commit is one prepared statement and no thread.
"""

import asyncio
import select
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import psycopg
import structlog
from psycopg import pq
from psycopg.errors import Diagnostic, error_from_result
from psycopg.pq.abc import PGresult

from sor_hub.store import lease as leases
from sor_hub.store.database import connect, first_line
from sor_hub.store.lease import Lease, LeaseLost
from sor_hub.store.salvage import Salvage, refuses_a_row
from sor_hub.store.statement import Statement
from sor_hub.store.threads import DATABASE_DOWN, in_thread

MAX_PREPARED = 256
_RETRY_S = 0.05
_DRAIN_WAIT_MS = 2
_SET_ASIDE = "SELECT attempt_id FROM set_aside WHERE attempt_id IS NOT NULL"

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
        self._batch = lease.batch
        self._prepared: dict[bytes, bytes] = {}
        self._only_on_primary = False
        self._set_aside: set[int] = {row[0] for row in connection.execute(_SET_ASIDE)}
        connection.add_notice_handler(self._on_notice)

    async def commit(self, statement: Statement) -> None:
        """Store the batch, retrying until it succeeds or the caller cancels.

        When a connection fails, the lease's row says whether the commit went through.
        """
        number, failed = self._batch + 1, False
        while self._batch < number:
            try:
                await self._execute(statement, number)
                self._batch = number
            except DATABASE_DOWN as error:
                # Pause before trying again, since a new connection does not cure a fault such as a
                # full disk.
                if failed:
                    await asyncio.sleep(_RETRY_S)
                else:
                    log.warning("commit failed", cause=first_line(error))
                failed = True
                stored = await self._reconnect()
                if stored < self._batch:
                    raise LeaseLost(
                        f"the database has lost batches {stored + 1} to {self._batch}"
                    ) from error
                self._batch = stored

    async def release(self) -> None:
        await in_thread(leases.release, self._connection, self.lease)

    def close(self) -> None:
        self._connection.close()

    async def _reconnect(self) -> int:
        while True:
            self.close()
            self._prepared.clear()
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

    async def _execute(self, statement: Statement, number: int) -> None:
        has_rows_aside = self._set_aside and statement.touches(self._set_aside)
        if has_rows_aside or not await self._store_whole(statement, number):
            await Salvage(self._run, statement, self.lease, number, self._set_aside).store()
        self._check_replicated()

    async def _store_whole(self, statement: Statement, number: int) -> bool:
        """False if a row is refused, or if the lease is lost, which looks the same from here."""
        name = self._prepared.get(statement.sql) or await self._prepare(statement.sql)
        values = statement.parameters(self.lease, number)
        self._connection.pgconn.send_query_prepared(name, values, statement.formats)
        try:
            await self._finish()
        except psycopg.Error as error:
            if refuses_a_row(error):
                return False
            raise
        return True

    async def _run(
        self, sql: bytes, values: Sequence[bytes | None], formats: Sequence[int]
    ) -> PGresult:
        # The oldest psycopg that the hub allows takes only lists here.
        self._connection.pgconn.send_query_params(sql, list(values), None, list(formats) or None)
        return await self._finish()

    async def _prepare(self, sql: bytes) -> bytes:
        pgconn = self._connection.pgconn
        if len(self._prepared) >= MAX_PREPARED:  # each day has statements of its own
            self._prepared.clear()
            pgconn.send_query(b"DEALLOCATE ALL")
            await self._finish()
        name = b"batch_%d" % len(self._prepared)
        pgconn.send_prepare(name, sql)
        await self._finish()
        self._prepared[sql] = name
        return name

    async def _finish(self) -> PGresult:
        loop, pgconn = asyncio.get_running_loop(), self._connection.pgconn
        while pgconn.flush():
            # A big batch outgrows the socket's buffer. If the loop turned to its other sockets
            # now, the server would stand idle until it came back.
            poller = select.poll()
            poller.register(pgconn.socket, select.POLLOUT)
            if not poller.poll(_DRAIN_WAIT_MS):
                await self._ready(loop.add_writer, loop.remove_writer)
        failure = last = None
        while True:
            while pgconn.is_busy():
                await self._ready(loop.add_reader, loop.remove_reader)
                pgconn.consume_input()
            result = pgconn.get_result()
            if result is None:
                break
            last = result
            if result.status == pq.ExecStatus.FATAL_ERROR:
                failure = failure or error_from_result(result)
        if pgconn.status != pq.ConnStatus.OK:
            raise psycopg.OperationalError(str(failure or "the connection has gone"))
        if failure is not None:
            raise failure
        assert last is not None
        return last

    async def _ready(self, watch: Callable[..., None], unwatch: Callable[[int], object]) -> None:
        """Wait for the socket. Each wait needs a new watch: uvloop drops one that fails."""
        ready = asyncio.get_running_loop().create_future()
        descriptor = self._connection.pgconn.socket
        watch(descriptor, lambda: None if ready.done() else ready.set_result(None))
        try:
            await ready
        finally:
            unwatch(descriptor)
