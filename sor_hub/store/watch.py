"""What an instance asks and says several times a second: from the loop, on a kept connection."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, LiteralString

import psycopg

from sor_hub.clock import now_us
from sor_hub.model.times import to_us
from sor_hub.store.commands import SEEN_WITHIN
from sor_hub.store.database import connect_on_loop

_NEWS = """SELECT (SELECT max(version) FROM config_versions), EXISTS (SELECT FROM commands
    WHERE pair = %(pair)s AND state = 'pending' AND expires_at > clock_timestamp())"""
# Commands look for the hot row, so a warm process of the same name must not replace it.
_ALIVE = """WITH reported AS (INSERT INTO instances
        (name, pair, partitions, role, version, config_version, started_at, seen_at)
    VALUES (%(name)s, %(pair)s, %(partitions)s::int[], %(role)s, %(version)s, %(config_version)s,
        %(started_at)s, clock_timestamp())
    ON CONFLICT (name) DO UPDATE SET pair = excluded.pair, partitions = excluded.partitions,
        role = excluded.role, version = excluded.version, config_version = excluded.config_version,
        started_at = excluded.started_at, seen_at = excluded.seen_at
    WHERE excluded.role = 'hot' OR instances.role <> 'hot'
        OR instances.started_at = excluded.started_at
        OR instances.seen_at <= excluded.seen_at - %(fresh)s)
    SELECT seen_at FROM instances WHERE name = %(name)s AND started_at <> %(started_at)s"""


class Watch:
    """A call that fails drops the connection, and the next makes a new one."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._cursor: psycopg.AsyncCursor[Any] | None = None
        self._namesake_seen_at: datetime | None = None

    async def news(self, pair: int) -> tuple[int, bool]:
        """The latest version of the configuration, and whether a command awaits the pair."""
        cursor = await self._execute(_NEWS, {"pair": pair})
        ((latest, pending),) = await cursor.fetchall()
        return latest or 0, pending

    async def report_alive(self, row: Mapping[str, Any]) -> bool:
        """Returns whether another process has just reported under the same name."""
        cursor = await self._execute(_ALIVE, {**row, "fresh": SEEN_WITHIN})
        if (found := await cursor.fetchone()) is None:
            return False
        # A row whose time does not advance may be that of a killed predecessor, so only one that
        # advances counts.
        before, self._namesake_seen_at = self._namesake_seen_at, found[0]
        return before not in (None, self._namesake_seen_at)

    async def clock_offset(self) -> tuple[int, int]:
        """The least and the most microseconds by which this host may be ahead of the database."""
        asked_us = now_us()
        cursor = await self._execute("SELECT clock_timestamp()", {})
        ((theirs,),) = await cursor.fetchall()
        return asked_us - to_us(theirs), now_us() - to_us(theirs)

    async def close(self) -> None:
        cursor, self._cursor = self._cursor, None
        if cursor is not None:
            await cursor.connection.close()

    async def _execute(
        self, query: LiteralString, values: Mapping[str, Any]
    ) -> psycopg.AsyncCursor[Any]:
        if self._cursor is None:
            self._cursor = (await connect_on_loop(self._url)).cursor()
        try:
            return await self._cursor.execute(query, values, prepare=True)
        except psycopg.Error:
            await self.close()
            raise
