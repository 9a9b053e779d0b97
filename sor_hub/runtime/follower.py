"""Keeping the tables close behind the commit log, and holding commits back if they are not."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import psycopg
import sqlalchemy
import structlog

from sor_hub.clock import now_us
from sor_hub.model.operations import Alert, AlertKind
from sor_hub.model.wire import Traffic
from sor_hub.store import duties
from sor_hub.store.database import first_line
from sor_hub.store.log.follow import Mover, TablesBehind
from sor_hub.store.threads import in_thread

# A move has a fixed cost, so it waits for either of these. More would slow a takeover.
FOLLOW_EVERY_S = 0.25
FOLLOW_EVERY_BYTES = 2 * 2**20
ALERT_LAG_S = 3
# At either bound, no batch is committed until the tables have caught up.
MAX_LAG_S = 20
MAX_LAG_BYTES = 128 * 2**20
VACUUM_EVERY_BYTES = 16 * 2**20

_FAULTS = (TablesBehind, psycopg.Error, sqlalchemy.exc.SQLAlchemyError)

log = structlog.get_logger()


class Follower:
    def __init__(
        self,
        url: str,
        engine: sqlalchemy.Engine,
        pair: int,
        on_followed: Callable[[int], None],
        recipients: Callable[[], tuple[str, ...]],
    ) -> None:
        """`on_followed` gets the number of more batches that the tables now hold."""
        self._engine, self._pair = engine, pair
        self._mover = Mover(url, engine, pair)
        self._on_followed, self._recipients = on_followed, recipients
        # Each batch's time, size and FIX messages.
        self._behind: deque[tuple[float, int, list[Traffic]]] = deque()
        self._followed = self._last = self._bytes = self._unvacuumed = 0
        self._new_bytes = 0  # Those committed since the last move began.
        self._fault, self._alerted = "", False
        self._hurry = asyncio.Event()
        self._moved = asyncio.Event()

    @property
    def lag_s(self) -> float:
        return time.monotonic() - self._behind[0][0] if self._behind else 0

    @property
    def is_full(self) -> bool:
        return self._bytes > MAX_LAG_BYTES or self.lag_s > MAX_LAG_S

    def committed(self, number: int, size: int, traffic: list[Traffic], *, hurry: bool) -> None:
        self._last = number
        self._behind.append((time.monotonic(), size, traffic))
        self._bytes += size
        self._new_bytes += size
        if hurry or self._new_bytes > FOLLOW_EVERY_BYTES:
            self._hurry.set()

    async def read_sent(
        self, peer: str, generation: int, first: int, last: int
    ) -> tuple[bytes, int]:
        """As `duties.read_sent`. What the tables may still lack is read from memory."""
        unfollowed = (
            each
            for _, _, traffic in self._behind
            for each in traffic
            if each.peer == peer and each.generation == generation and each.last_out >= first
        )
        page = list(islice(unfollowed, duties.RESEND_PAGE_ROWS))
        if page and page[0].first_out <= first:
            return b"".join(each.sent for each in page), page[-1].last_out
        if page:
            last = min(last, page[0].first_out - 1)
        engine, pair = self._engine, self._pair
        return await in_thread(duties.read_sent, engine, pair, peer, generation, first, last)

    async def followed(self) -> None:
        """Wait until the tables hold all that has been committed so far."""
        wanted = self._followed + len(self._behind)
        while self._followed < wanted:
            self._moved.clear()
            self._hurry.set()
            await self._moved.wait()

    def close(self) -> None:
        self._mover.close()

    async def run(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(FOLLOW_EVERY_S):
                    await self._hurry.wait()
            self._hurry.clear()
            try:
                await self._follow()
            except _FAULTS as error:
                if (fault := first_line(error)) != self._fault:
                    log.warning("the tables cannot follow the log", cause=fault)
                self._fault = fault
                await asyncio.sleep(FOLLOW_EVERY_S)
            await self._alert_if_late()

    async def _follow(self) -> None:
        count, size, self._new_bytes = len(self._behind), self._bytes, 0
        if size:
            await self._mover.move(self._last)
        for _ in range(count):
            self._behind.popleft()
        self._bytes, self._unvacuumed, self._fault = self._bytes - size, self._unvacuumed + size, ""
        self._followed += count
        self._on_followed(count)
        self._moved.set()
        if self._unvacuumed > VACUUM_EVERY_BYTES:
            self._unvacuumed = 0
            await self._mover.vacuum()

    async def _alert_if_late(self) -> None:
        if self.lag_s < ALERT_LAG_S:
            self._alerted = False
        elif not self._alerted:
            alert = Alert(
                self._pair,
                now_us(),
                AlertKind.TABLES_BEHIND,
                "The tables are falling behind the commit log",
                "Nothing is lost. The panel and reports wait for the tables, and the hub stops "
                f"taking orders once they are {MAX_LAG_S} s behind.\n\n{self._fault}",
                self._recipients(),
            )
            with suppress(*_FAULTS):
                await in_thread(duties.store_alert, self._engine, alert)
                self._alerted = True
