"""The feed's process: it keeps its sessions in step with the configuration, and says how they are.

Once it has started, it publishes with or without the database.
"""

import asyncio
import gc
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import structlog
import uvloop
from sqlalchemy import Engine, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from sor_hub.clock import now_us
from sor_hub.config.loading import load_config
from sor_hub.config.storage import latest_version
from sor_hub.feed.publisher import Publisher
from sor_hub.feed.session import Session
from sor_hub.feed.states import States
from sor_hub.model.config import Config, Feed
from sor_hub.model.errors import HubError
from sor_hub.model.naming import VenueSymbol, feed_naming
from sor_hub.model.times import to_datetime, to_us
from sor_hub.schedule.hours import session_is_open
from sor_hub.store.database import first_line
from sor_hub.store.log.follow import catch_up
from sor_hub.store.tables.instances import feeds
from sor_hub.store.tables.operations import restrictions
from sor_hub.store.threads import DATABASE_UNFIT, in_thread

READY = "the feed is running"
MAX_SYMBOLS = 20_000  # In one session.
TICK_S = 0.05
REPORT_EVERY_S = 0.5
LONGEST_REPEAT_S = 1  # So that a hub which has just started soon has every book.
STOP_WAIT_S = 2

log = structlog.get_logger()


def run_feed(engine: Engine, redis_url: str) -> None:
    """Run until SIGTERM or SIGINT, and then withdraw every book."""
    catch_up(engine)
    columns = restrictions.c
    with engine.connect() as connection:
        query = select(columns.symbol, columns.halted, columns.short_sale_restricted, columns.at)
        rows = connection.execute(query)
        states = States((symbol, halted, short, to_us(at)) for symbol, halted, short, at in rows)

    async def main() -> None:
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        process = FeedProcess(engine, Publisher(redis_url, states))
        gc.freeze()
        print(READY, flush=True)
        await process.run(stopping)

    uvloop.run(main())


def wanted_names(config: Config, feed: Feed) -> tuple[dict[str, VenueSymbol], str]:
    """The source's name for each symbol to ask for, and why any is left out."""
    naming, fault = feed_naming(config, feed), ""
    names: dict[str, VenueSymbol] = {}
    for symbol in config.instruments if feed.instruments is None else feed.instruments:
        if symbol not in config.instruments:
            fault = f"{symbol} is not an instrument"
        elif refusal := naming.refusal(symbol):
            fault = refusal
        elif len(names) == MAX_SYMBOLS:
            return names, f"it asks only for the first {MAX_SYMBOLS:,} instruments"
        else:
            names[symbol] = naming.name(symbol)
    return names, fault


def _session_terms(feed: Feed) -> Feed:
    """What cannot change without a new session."""
    return feed.model_copy(update={"instruments": None, "symbols": {}, "hours": None})


class FeedProcess:
    def __init__(self, engine: Engine, publisher: Publisher) -> None:
        self._engine, self._publisher = engine, publisher
        self._version = 0
        self._config: Config | None = None
        self._sessions: dict[str, Session] = {}
        self._faults: dict[str, str] = {}  # Of each feed's configuration.
        self._since: dict[str, tuple[str, int]] = {}

    async def run(self, stopping: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as group:
            writing = group.create_task(self._publisher.run())
            chores = [group.create_task(each) for each in (self._keep_time(), self._keep_in_step())]
            await stopping.wait()
            for chore in chores:
                chore.cancel()
            await self._stop(list(self._sessions))
            await _wait_briefly(lambda: self._publisher.idle or bool(self._publisher.fault))
            writing.cancel()
        with suppress(TimeoutError, *DATABASE_UNFIT):
            await asyncio.wait_for(in_thread(self._report, []), STOP_WAIT_S)

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            if (config := self._config) is None:
                continue
            age_ms = config.hub.max_quote_age_ms
            for name, session in self._sessions.items():
                session.link.outside_hours = not _is_open(config, config.feeds[name])
                session.tick(probe_after_us=age_ms * 1000 // 4)
            self._publisher.repeat(min(age_ms / 3000, LONGEST_REPEAT_S))

    async def _keep_in_step(self) -> None:
        last_fault = ""
        while True:
            self._publisher.probe()
            try:
                if await in_thread(self._report, self._rows()) != self._version:
                    version, config = await in_thread(load_config, self._engine)
                    await self._follow(config)
                    self._version = version
                last_fault = ""
            except DATABASE_UNFIT as error:
                if (fault := first_line(error)) != last_fault:
                    log.warning("the database is out of reach", cause=fault)
                last_fault = fault
            await asyncio.sleep(REPORT_EVERY_S)

    async def _follow(self, config: Config) -> None:
        wanted = {name: feed for name, feed in config.feeds.items() if feed.enabled}
        names = {name: await in_thread(wanted_names, config, wanted[name]) for name in wanted}

        def stands(name: str, session: Session) -> bool:
            same_terms = name in wanted and _session_terms(wanted[name]) == session.settings
            return same_terms and session.comp_id == config.hub.comp_id

        await self._stop([name for name, each in self._sessions.items() if not stands(name, each)])
        self._config, self._faults = config, {}
        for name, feed in wanted.items():
            symbols, self._faults[name] = names[name]
            if name not in self._sessions:
                try:
                    session = Session(
                        name, _session_terms(feed), config.hub.comp_id, self._publisher
                    )
                except HubError as error:
                    self._faults[name] = str(error)
                    continue
                self._sessions[name] = session
                session.link.outside_hours = not _is_open(config, feed)
                session.start()
            self._sessions[name].listings.follow(symbols)
        for name, fault in self._faults.items():
            if fault:
                log.warning("a fault in a feed's configuration", feed=name, cause=fault)
        if not wanted:
            log.info("the configuration has no feed to run")

    async def _stop(self, names: list[str]) -> None:
        leaving = [self._sessions.pop(name) for name in names]
        for session in leaving:
            session.stop()
        await _wait_briefly(lambda: not any(session.link.connected for session in leaving))
        for session in leaving:
            session.link.close()

    def _rows(self) -> list[dict[str, Any]]:
        rows, before, self._since = [], self._since, {}
        for name, feed in self._config.feeds.items() if self._config else ():
            session = self._sessions.get(name)
            listings = session.listings.by_symbol.values() if session else ()
            live = [listing for listing in listings if listing.live]
            state, why = self._state(name, feed, bool(live))
            was = before.get(name)
            self._since[name] = was if was and was[0] == state else (state, now_us())
            rows.append(
                {
                    "name": name,
                    "state": state,
                    "why": why,
                    "since": to_datetime(self._since[name][1]),
                    "symbols": len(listings),
                    "live_symbols": len(live),
                    "books": sum(len(listing.books) for listing in live),
                    "dropped": session.dropped if session else 0,
                }
            )
        return rows

    def _state(self, name: str, feed: Feed, has_books: bool) -> tuple[str, str]:
        session = self._sessions.get(name)
        if not feed.enabled:
            return "closed", "it is disabled"
        if session is None:
            return "disconnected", self._faults[name]
        if session.link.outside_hours:
            return "closed", "it is outside its hours"
        if not session.link.active:
            return "disconnected", session.why or "it is logging out"
        if self._publisher.fault:
            return "disconnected", self._publisher.fault
        lacking = (f"{each.symbol}: {each.why}" for each in session.listings.waiting if each.why)
        why = next(lacking, "") or self._faults[name] or session.status_refusal
        if not has_books:
            return "waiting", why or "no snapshot has come"
        assert self._config is not None
        if now_us() - session.confirmed_us > self._config.hub.max_quote_age_ms * 1000:
            return (
                "waiting",
                "its books are stale: the source is silent or late, or its clock is slow",
            )
        return "publishing", why

    def _report(self, rows: list[dict[str, Any]]) -> int:
        """It blocks. Returns the latest version of the configuration."""
        with self._engine.begin() as connection:
            connection.exec_driver_sql("SET LOCAL synchronous_commit = off")
            connection.execute(
                delete(feeds).where(feeds.c.name.not_in([row["name"] for row in rows]))
            )
            for row in rows:
                values = row | {"seen_at": func.clock_timestamp()}
                connection.execute(
                    insert(feeds)
                    .values(values)
                    .on_conflict_do_update(index_elements=["name"], set_=values)
                )
            return latest_version(connection) or 0


def _is_open(config: Config, feed: Feed) -> bool:
    return feed.hours is None or session_is_open(feed.hours, config.hub.timezone, now_us())


async def _wait_briefly(done: Callable[[], bool]) -> None:
    for _ in range(round(STOP_WAIT_S / TICK_S)):
        if done():
            return
        await asyncio.sleep(TICK_S)
