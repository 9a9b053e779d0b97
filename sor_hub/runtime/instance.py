"""One instance of a pair: warm until it wins the lease, hot until it stops or loses it."""

import asyncio
import gc
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from socket import socket
from typing import Any

import psycopg
import structlog
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from sor_hub.clock import now_us
from sor_hub.config.versions import latest_version, load_config
from sor_hub.fix.transport.acceptor import listen_for_fix
from sor_hub.model.attempts import FillState
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.events import MarketChanged, Recovered
from sor_hub.model.market import MarketStatus
from sor_hub.model.operations import Command, CommandKind
from sor_hub.monitoring.mail import Mailer
from sor_hub.monitoring.metrics import Metrics, serve_metrics
from sor_hub.quotes.books import QuoteFeed
from sor_hub.runtime.clock_offset import ClockOffset
from sor_hub.runtime.hot import Hot, Surroundings
from sor_hub.runtime.inbox import Inbox
from sor_hub.runtime.peers.removed_venues import read_earlier_configs
from sor_hub.runtime.warm import Warm
from sor_hub.runtime.watchdog.keeper import Watchdog
from sor_hub.schedule.hours import trading_day, within_hours
from sor_hub.schedule.retention import run_retention
from sor_hub.schedule.timers import Schedules
from sor_hub.settings import Settings
from sor_hub.store import duties
from sor_hub.store.database import at_once, first_line
from sor_hub.store.lease import Lease, LeaseLost
from sor_hub.store.log.follow import TablesBehind, catch_up_durably
from sor_hub.store.log.writer import Writer
from sor_hub.store.takeover import read_takeover, take_waiting_commands
from sor_hub.store.threads import DATABASE_UNFIT, in_thread
from sor_hub.store.watch import Watch
from sor_hub.venues.loader import PluginError, load_plugin

POLL_S = 0.1  # for commands and new versions of the configuration
POLLS_PER_REPORT = 5
RETRY_S = 0.2
SILENCE_S = 5  # a poll that waits this long counts as a database that is down

log = structlog.get_logger()


class Instance:
    def __init__(
        self, settings: Settings, data_dir: Path, engine: Engine, say: Callable[[str], None]
    ) -> None:
        """`settings` has both URLs. `say` tells whoever started the process what it is doing."""
        assert settings.database_url and settings.redis_url
        self.stopping = asyncio.Event()
        self._settings = settings
        self._url = settings.database_url
        self._engine = engine
        self._say = say
        self._started_at = datetime.now(UTC)
        self._release = version("sor-hub")
        self._quotes = QuoteFeed(settings.redis_url)
        self._quotes.statuses.on_news = self._tell_market
        self._metrics = Metrics()
        self._around = Surroundings(
            settings,
            data_dir,
            engine,
            self._quotes.books,
            self._metrics,
            lambda: self._quotes.tried,
        )
        self._schedules = Schedules(self._look_at_clock, self._retain)
        self._hot: Hot | None = None
        self._inbox: Inbox | None = None
        self._watch = Watch(self._url)
        self._watchdog = Watchdog(self._url, data_dir)
        self._clock = ClockOffset()
        self._has_namesake = False
        self._outdated = asyncio.Event()
        self._latest = 0  # the latest version that the poll has seen
        self._unreadable = 0  # the latest version that could not be loaded
        self._version, self._config = self._load_config()
        _check_partitions(settings, self._config)
        # Build one now, so that a bad SMTP URL fails at the start and not at a takeover.
        self._new_mailer()
        self._watch_metrics()

    async def run(self) -> None:
        settings = self._settings
        probes = None
        if settings.metrics_port is not None:
            probes = await serve_metrics(
                self._metrics, settings.metrics_host, settings.metrics_port
            )
        self._adopt(self._version, self._config)
        poll = asyncio.create_task(self._poll())
        others = (self._serve_terms(), self._keep_config(), self._quotes.run())
        tasks = [poll, *map(asyncio.create_task, others)]
        if settings.watchdog:
            tasks.append(asyncio.create_task(self._watchdog.run()))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            # After one cancel, psycopg still waits for the database to end its query. A second
            # cancel ends that wait.
            asyncio.get_running_loop().call_later(1, poll.cancel)
            await asyncio.gather(*tasks, return_exceptions=True)
            await self._watch.close()
            self._schedules.stop()
            if probes is not None:
                probes.close()
            with suppress(TimeoutError, *DATABASE_UNFIT):
                forget = in_thread(
                    duties.forget_instances, self._engine, settings.instance, self._started_at
                )
                await asyncio.wait_for(forget, 1)

    async def _serve_terms(self) -> None:
        while not self.stopping.is_set():
            warm = Warm(self._settings, self._url, self._engine, lambda: self._config)
            writer = await warm.wait_for_lease(self.stopping, lambda: self._announce("warm"))
            if writer is None:
                return
            try:
                async with self._watchdog.watching(writer.lease):
                    with closing(writer), await self._listen(writer.lease) as port:
                        await self._be_hot(writer, warm, port)
            except (LeaseLost, TablesBehind, TimeoutError, psycopg.Error, SQLAlchemyError) as error:
                log.error("stepped down", cause=first_line(error))
                self._engine.dispose()  # its connections may be to a former primary
            if not self.stopping.is_set():
                await asyncio.sleep(RETRY_S)
                _free_last_term()

    async def _listen(self, lease: Lease) -> AbstractContextManager[socket | None]:
        """Take the port now, since an engine that is refused waits out its reconnect interval."""
        try:
            return await listen_for_fix(self._settings)
        except HubError:
            # A pair on one machine may share the port, and an instance that has lost its lease
            # holds the port until it notices. The term waits, because its commits keep the lease.
            if lease.unplanned:
                return nullcontext()
            raise

    async def _be_hot(self, writer: Writer, warm: Warm, port: socket | None) -> None:
        lease, metrics = writer.lease, self._metrics
        await in_thread(catch_up_durably, self._engine)
        # Take the commands before reading the configuration, so that it has whatever they name.
        waiting = await in_thread(take_waiting_commands, self._engine, lease)
        await self._follow_config(await in_thread(self._read_latest))
        number, config, at_us = self._version, self._config, now_us()
        # The trading day never goes back, even if the clock or a setting does.
        day = max(filter(None, (trading_day(config, at_us), lease.day)))
        await warm.catch_up(day)
        start = Recovered(at_us, day, lease.partitions, number, b"", within_hours(config, at_us))
        takeover = await in_thread(read_takeover, self._engine, lease, start, warm.last_id)
        takeover.earlier.update(await in_thread(read_earlier_configs, self._engine, start, config))
        start.earlier_versions = list(takeover.earlier)
        mailer = self._new_mailer()
        hot = self._hot = Hot(self._around, writer, takeover, config, warm.hand_over())
        inbox = self._inbox = Inbox(lease.epoch, waiting)
        if self._version != number:
            hot.configure(self._version, self._config)
        self._tell_market(self._quotes.statuses.latest.values())
        for command in waiting:
            if command.kind is CommandKind.SESSION:
                # This must wait until the term has started its FIX sessions.
                inbox.taken.append(command)
            else:
                hot.obey(command)
        log.info("took over", epoch=lease.epoch, open_attempts=len(start.attempts))
        mailer.start()
        try:
            await hot.run(port, self.stopping, lambda: self._announce("hot"))
        finally:
            self._hot, self._inbox, metrics.role = None, None, "warm"
            await in_thread(mailer.stop)

    def _new_mailer(self) -> Mailer:
        smtp_url, pair = self._settings.smtp_url, self._settings.pair
        return Mailer(self._url, smtp_url, pair, lambda: self._config.alerts.sender)

    def _announce(self, role: str) -> None:
        settings = self._settings
        self._metrics.role = role
        where = f", taking FIX on {settings.fix_host}:{settings.fix_port}" if role == "hot" else ""
        log.info("role", role=role)
        self._say(f"{settings.instance} is {role}{where}")

    async def _poll(self) -> None:
        loop, polls, reported = asyncio.get_running_loop(), 0, None
        while True:
            standing = (self._hot is None, self._version)
            silence = loop.call_later(SILENCE_S, self._note_down, f"no answer for {SILENCE_S} s")
            try:
                if polls % POLLS_PER_REPORT == 0 or standing != reported:
                    await self._report_alive()
                    await self._compare_clocks()
                await self._look()
                self._metrics.database_up, reported = True, standing
            except DATABASE_UNFIT as error:
                self._note_down(first_line(error))
                # The next poll must write, since only a write proves that the database is back.
                reported = None
                self._engine.dispose()  # its connections may be to a former primary
            finally:
                silence.cancel()
            polls += 1
            await asyncio.sleep(POLL_S)

    def _note_down(self, cause: str) -> None:
        if self._metrics.database_up:
            log.error("the database is out of reach", cause=cause)
        self._metrics.database_up = False

    async def _report_alive(self) -> None:
        if await self._watch.report_alive(self._own_row()) and not self._has_namesake:
            self._has_namesake = True
            log.error("another hub has the same SOR_INSTANCE", name=self._settings.instance)

    async def _compare_clocks(self) -> None:
        """A warm instance can store no alert, so it raises its own when it takes over."""
        limit_ms = self._config.hub.max_clock_offset_ms
        if limit_ms is None:
            self._metrics.clock_offset_s = None
            return
        is_due = self._clock.note(*await self._watch.clock_offset(), limit_ms)
        self._metrics.clock_offset_s = self._clock.proven_us / 1e6
        if is_due and self._hot is not None and self._metrics.role == "hot":
            self._hot.submit(self._clock.alert(now_us(), self._settings.instance, limit_ms))

    def _own_row(self) -> dict[str, Any]:
        return {
            "name": self._settings.instance,
            "pair": self._settings.pair,
            "partitions": list(self._settings.partitions),
            "role": "hot" if self._hot else "warm",
            "version": self._release,
            "config_version": self._version,
            "started_at": self._started_at,
        }

    async def _look(self) -> None:
        self._latest, pending = await self._watch.news(self._settings.pair)
        if (inbox := self._inbox) is not None and (pending or inbox.in_doubt):
            again, inbox.in_doubt = inbox.in_doubt, True
            inbox.add(await in_thread(self._take_commands, inbox.epoch, again=again))
            inbox.in_doubt = False
            self._obey(is_latest=False)
            # Read the version again: a command may name a venue that was added just before it.
            self._latest, _ = await self._watch.news(self._settings.pair)
        if self._latest > max(self._version, self._unreadable):
            self._outdated.set()
        self._obey(is_latest=self._latest <= max(self._version, self._unreadable))

    def _take_commands(self, epoch: int, *, again: bool) -> list[Command]:
        with at_once(self._engine) as connection:
            return duties.take_commands(connection, self._settings.pair, epoch, again=again)

    def _obey(self, *, is_latest: bool) -> None:
        if self._hot is not None and self._inbox is not None:
            for command in self._inbox.due(self._config, is_latest=is_latest):
                self._hot.obey(command)

    def _read_latest(self) -> int | None:
        with at_once(self._engine) as connection:
            return latest_version(connection)

    async def _keep_config(self) -> None:
        """Load new versions in a task of their own, so that a large import delays no command."""
        while True:
            await self._outdated.wait()
            self._outdated.clear()
            with suppress(*DATABASE_UNFIT):  # the next poll asks again
                await self._follow_config(self._latest)

    async def _follow_config(self, latest: int | None) -> None:
        if latest is None or latest <= max(self._version, self._unreadable):
            return
        try:
            number, config = await in_thread(self._load_config)
        except ValueError as error:  # written by a later release, say
            self._unreadable = latest
            log.error("keeping the last good configuration", version=latest, cause=str(error))
            return
        if number > self._version:
            self._adopt(number, config)

    def _load_config(self) -> tuple[int, Config]:
        number, config = load_config(self._engine)
        # Import the plugins now, on this thread, because importing is too slow for a takeover or
        # the event loop. A plugin that fails is reported when its venue starts.
        for plugin in {venue.plugin for venue in config.venues.values()}:
            with suppress(PluginError):
                load_plugin(plugin, self._settings.plugin_path)
        return number, config

    def _adopt(self, number: int, config: Config) -> None:
        before = self._config.instruments
        self._version, self._config, self._metrics.config_version = number, config, number
        self._quotes.set_symbols(config.instruments)
        self._schedules.follow(config)
        log.info("configuration", version=number)
        if self._hot is not None:
            self._hot.configure(number, config)
            latest = self._quotes.statuses.latest.values()
            self._tell_market(each for each in latest if each.symbol not in before)

    def _tell_market(self, statuses: Iterable[MarketStatus]) -> None:
        traded = self._config.instruments
        if self._hot is not None and (news := [each for each in statuses if each.symbol in traded]):
            self._hot.submit(MarketChanged(now_us(), news))

    def _look_at_clock(self) -> None:
        if self._hot is not None:
            self._hot.look_at_clock()

    def _retain(self) -> None:
        if self._hot is not None and self._config.retention.keep_days is not None:
            run_retention(self._url, self._around.data_dir)

    def _watch_metrics(self) -> None:
        metrics = self._metrics
        metrics.quotes = self._quotes
        metrics.queue_depth = lambda: self._hot.pipeline.backlog if self._hot else 0
        metrics.tables_lag_s = lambda: self._hot.follower.lag_s if self._hot else 0
        metrics.halted = lambda: self._hot is not None and self._hot.pipeline.core.halted
        metrics.venues = lambda: (
            map(self._hot.pipeline.core.monitor.status, self._hot.peers.venues) if self._hot else ()
        )
        metrics.services = lambda: (
            self._hot.pipeline.core.services.statuses.values() if self._hot else ()
        )
        metrics.without_venue = lambda: (
            self._hot.pipeline.core.services.without_venue if self._hot else ()
        )
        metrics.sessions = lambda: {
            name: session.link.logged_on
            for name, session in (self._hot.peers.sessions.items() if self._hot else ())
        }
        metrics.open_breaks = lambda: sum(
            fill.state is FillState.BREAKING
            for attempt in (self._hot.pipeline.core.state.ledger.open.values() if self._hot else ())
            for fill in attempt.fills
        )


def _free_last_term() -> None:
    """Free the objects of the term that has ended.

    They hold reference cycles, and loading a configuration calls `gc.freeze`, which hides them from
    the collector.
    """
    gc.unfreeze()
    gc.collect()
    gc.freeze()


def _check_partitions(settings: Settings, config: Config) -> None:
    known = {instrument.partition for instrument in config.instruments.values()} or {1}
    if unknown := sorted(set(settings.partitions) - known):
        raise HubError(
            f"SOR_PARTITIONS: no instrument in the reference data is in partition {unknown[0]}; "
            f"it has {', '.join(map(str, sorted(known)))}"
        )
