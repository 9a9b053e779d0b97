"""Standing by: keeping up with the day's orders, and trying for the lease."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import date
from typing import Any

import psycopg
import structlog
from sqlalchemy import Engine

from sor_hub.clock import now_us
from sor_hub.model.batch import Wanted
from sor_hub.model.config import Config
from sor_hub.model.events import Recovered
from sor_hub.model.orders import Service
from sor_hub.pipeline.seen import Seen
from sor_hub.schedule.hours import trading_day
from sor_hub.settings import Settings
from sor_hub.store.database import first_line
from sor_hub.store.duties import read_sent
from sor_hub.store.lease import Lease, try_acquire
from sor_hub.store.log.follow import TablesBehind, catch_up
from sor_hub.store.log.writer import Writer, connect_writer
from sor_hub.store.recall import recall
from sor_hub.store.takeover import (
    ORDERS_PAGE,
    open_days,
    read_orders_after,
    read_pairs,
    read_partner_without_log,
    read_takeover,
)
from sor_hub.store.threads import DATABASE_UNFIT, in_thread

TRY_EVERY_S = 0.025
TRIES_PER_CATCH_UP = 10
READY_CONNECTIONS = 5  # as many as the pool keeps

log = structlog.get_logger()


class Warm:
    def __init__(
        self, settings: Settings, url: str, engine: Engine, config: Callable[[], Config]
    ) -> None:
        self._settings = settings
        self._url = url
        self._engine = engine
        self._config = config
        self._connection: psycopg.Connection[Any] | None = None
        self._day: date | None = None
        self._seen = Seen(1)
        # The latest order id is kept for each pair, because ids rise only within a pair and this
        # instance may take over the partitions of several.
        self._last_ids: dict[int, int] = {}
        self._pairs: set[int] = set()

    @property
    def last_id(self) -> int:
        """The id of the latest order of this instance's own pair."""
        return self._last_ids[self._settings.pair]

    async def wait_for_lease(
        self, stopping: asyncio.Event, on_warm: Callable[[], None]
    ) -> Writer | None:
        """A writer that holds the lease, or None if the instance is to stop."""
        winning = asyncio.create_task(self._win(on_warm))
        stopped = asyncio.create_task(stopping.wait())
        try:
            await asyncio.wait([winning, stopped], return_when=asyncio.FIRST_COMPLETED)
            return winning.result() if winning.done() else None
        finally:
            winning.cancel()
            stopped.cancel()

    async def catch_up(self, day: date) -> None:
        """Read the ids and keys of the day's new orders, so that a takeover has few to read."""
        await in_thread(self._catch_up, day)

    def hand_over(self) -> Seen:
        """Give `Seen` to the term and keep no reference, so that the day roll can free it."""
        seen, self._seen, self._day = self._seen, Seen(1), None
        return seen

    async def _win(self, on_warm: Callable[[], None]) -> Writer:
        tries, logged = 0, ""
        while True:
            try:
                if tries == 0:
                    await self._outlast_old_partner()
                if tries % TRIES_PER_CATCH_UP == 0:
                    today = trading_day(self._config(), now_us())
                    await self.catch_up(max(today, self._day or today))
                if writer := await in_thread(self._try):
                    return writer
                if tries == 0:
                    await in_thread(self._rehearse)
                    on_warm()
                tries += 1
            except DATABASE_UNFIT as error:
                if (cause := first_line(error)) != logged:
                    log.warning("cannot try for the lease", cause=cause)
                    logged = cause
            await asyncio.sleep(TRY_EVERY_S)

    async def _outlast_old_partner(self) -> None:
        """If it took over from this instance, it would miss orders and fills, so none is logged
        while it runs. No such instance can start on this schema, so one look is enough."""
        settings, told = self._settings, False
        while partner := await in_thread(
            read_partner_without_log, self._engine, settings.partitions, settings.instance
        ):
            if not told:
                log.error("waiting for an instance of release 0.1.0 to stop", name=partner)
                told = True
            await asyncio.sleep(TRIES_PER_CATCH_UP * TRY_EVERY_S)

    def _rehearse(self) -> None:
        """Run a takeover's queries in advance, since connecting and planning are most of their
        cost."""
        assert self._day is not None
        engine, partitions, day = self._engine, self._settings.partitions, self._day
        lease = Lease(partitions, 0, 0, [(0, 0)], day, False)
        wanted = Wanted({0}, {("", "")}, {(Service.LEG_IN, "", "", "")})
        # The venues ask for resends all at once, so several connections are readied. Holding each
        # makes the pool give another.
        with ExitStack() as stack:
            for _ in range(READY_CONNECTIONS):
                recall(engine, partitions, day, wanted)
                read_sent(engine, lease.pair, "", 0, 1, 1)
                stack.enter_context(engine.connect())
        with suppress(TablesBehind):  # The rest runs on the connection that the pool gives next.
            catch_up(engine, lease.pair)
        read_takeover(engine, lease, Recovered(0, day, partitions, 0, b""))

    def _try(self) -> Writer | None:
        if self._connection is None or self._connection.closed:
            self._connection = connect_writer(self._url)
        try:
            lease = try_acquire(
                self._connection, self._settings.partitions, self._settings.instance
            )
        except DATABASE_UNFIT:
            self._connection.close()
            raise
        return Writer(self._url, self._connection, lease) if lease else None

    def _catch_up(self, day: date) -> None:
        partitions = self._settings.partitions
        if day != self._day:
            open_days(self._engine, day)
            self._day, self._seen, self._pairs = day, Seen(), set(partitions)
            self._last_ids = dict.fromkeys(partitions, 0)
        pairs = read_pairs(self._engine, partitions)
        # Include a pair that has just gone, since its last orders may not have been read.
        for pair in pairs | self._pairs:
            self._follow(pair, day)
        self._pairs = pairs

    def _follow(self, pair: int, day: date) -> None:
        while True:
            rows = read_orders_after(self._engine, pair, day, self._last_ids[pair])
            for row in rows:
                self._seen.add(row[1:3])
                self._seen.add(row[3:])
            if rows:
                self._last_ids[pair] = rows[-1][0]
            if len(rows) < ORDERS_PAGE:
                return
