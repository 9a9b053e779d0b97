"""One term as the hot instance, from winning the lease to handing it over or losing it."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from socket import socket

import structlog
from sqlalchemy import Engine

from sor_hub.clock import now_us
from sor_hub.core.monitor import NOT_TRIED_YET
from sor_hub.fix.session.link import Link
from sor_hub.fix.transport.acceptor import Acceptor, listen_for_fix
from sor_hub.learning.learner import Learner
from sor_hub.model import events
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.operations import Command, CommandKind
from sor_hub.model.quotes import BookSource
from sor_hub.model.session_events import Happening, SessionEvent
from sor_hub.monitoring.batch_log import BatchLog
from sor_hub.monitoring.metrics import Metrics
from sor_hub.pipeline.pipeline import Pipeline
from sor_hub.pipeline.seen import Seen
from sor_hub.pipeline.shedding import Shedder
from sor_hub.runtime.committer import Committer
from sor_hub.runtime.contained import contained, kept_going
from sor_hub.runtime.follower import Follower
from sor_hub.runtime.learning import keep_learning, keep_mark_outs
from sor_hub.runtime.loop_delay import LoopDelay
from sor_hub.runtime.peers.logouts import LOGOUT_S
from sor_hub.runtime.peers.peers import Peers
from sor_hub.runtime.peers.session_commands import administer
from sor_hub.runtime.reader import Reader
from sor_hub.schedule.hours import trading_day, within_hours
from sor_hub.settings import Settings
from sor_hub.store.lease import LeaseLost
from sor_hub.store.log.writer import Writer
from sor_hub.store.takeover import Takeover, open_days
from sor_hub.store.threads import patiently

MAX_BACKLOG_EVENTS = 5000  # past this, upstream sockets are not read until the next commit
STEP_DOWN_US = 5_000_000  # with no commit for this long, drop every connection and go warm
ROUTINE_US = 200_000
VENUES_WAIT_S = 0.5
DRAIN_S = 30
PORT_WAIT_S = 10  # This is time for the last hot instance to step down, or for its watchdog to act.
_PORT_EVERY_S = 0.01

log = structlog.get_logger()


@dataclass(frozen=True)
class Surroundings:
    """The parts of the process that outlast one term as the hot instance."""

    settings: Settings
    data_dir: Path
    engine: Engine
    books: BookSource
    metrics: Metrics
    knows_market: Callable[[], bool]  # Whether Redis has been asked which symbols are halted.


class Hot:
    """Runs one term. It is also the `SharedHost` of every FIX session."""

    def __init__(
        self, around: Surroundings, writer: Writer, takeover: Takeover, config: Config, seen: Seen
    ) -> None:
        self.lease = writer.lease
        self._around = around
        self._writer = writer
        self._config = config
        self._configs = takeover.earlier | {takeover.start.config_version: config}
        self._peers_in_step = False
        self._closed = False
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._clock_moved = asyncio.Event()
        self._batch_log = BatchLog(around.data_dir)
        self.pipeline = Pipeline(takeover.start, self._configs.__getitem__, around.books, seen)
        self.peers = Peers(around.settings, takeover, self, self.submit, around.books)
        self._acceptor = Acceptor(
            around.settings, self.peers.find_session, self.peers.histories.note
        )
        self._learner = Learner(
            self.lease.pair, takeover.start.estimates, around.books, config.hub.max_quote_age_ms
        )
        self.follower = Follower(
            around.settings.database_url or "",
            around.engine,
            self.lease.pair,
            self.pipeline.note_followed,
            lambda: self._config.alerts.email,
        )
        self._committer = Committer(
            writer,
            self.follower,
            self.pipeline,
            self.peers,
            self._batch_log,
            around.metrics,
            self._between_commits,
            self._learner.observe,
        )
        self._reader = Reader(
            around.engine, self.pipeline, self.follower, self._committer.wake, self._fail
        )
        self._shedder = Shedder()
        self._loop_delay = LoopDelay(self._beat)
        self.arrival_us = self._loop_delay.arrival_us
        self.wake = self._committer.wake
        self.read_sent = self.follower.read_sent
        self._routine_us = self._progress_us = self._commits_seen = 0

    # As the links' host

    def waiting_from(self, peer: str) -> int:
        lane = self.pipeline.lanes.get(peer)
        return len(lane.waiters) if lane else 0

    @property
    def failed(self) -> bool:
        return self._failure.done()

    @property
    def congested(self) -> bool:
        return self.pipeline.backlog > MAX_BACKLOG_EVENTS

    def submit(self, event: events.Event) -> None:
        if self._closed:
            return
        pipeline = self.pipeline
        if type(event) is events.OrderReceived:
            commit = self._committer
            event.shed = self._shedder.refuses(
                event, self._config, now_us(), pipeline.backlog, commit.took_us, commit.began_us
            )
        try:
            pipeline.submit(event)
        except Exception as error:
            self._fail(error)
        if pipeline.lanes:
            self._reader.wake()
        if pipeline.pressing:
            self._committer.wake()

    # From the instance

    def configure(self, version: int, config: Config) -> None:
        self._config = self._configs[version] = config
        self._learner.max_quote_age_ms = config.hub.max_quote_age_ms
        self._peers_in_step = False
        self.submit(events.ConfigChanged(now_us(), version))
        self.look_at_clock()
        self._committer.wake()

    def look_at_clock(self) -> None:
        self._clock_moved.set()

    def obey(self, command: Command) -> None:
        log.info("command", action=command.action, target=command.target, by=command.author)
        if command.kind is CommandKind.SESSION:
            link = next((each for each in self.peers.links() if each.peer == command.target), None)
            applied, text = administer(link, command, self._log_out)
            if link is not None and applied:
                said = f"{text} ({command.author}: {command.reason})"
                link.events.append(SessionEvent(now_us(), Happening.COMMAND, said))
            self.pipeline.core.commands.record(command, applied, text, now_us())
            self._committer.wake()
            return
        venue = self.peers.venues.get(command.target) if command.kind is CommandKind.VENUE else None
        if venue is not None and command.action != "close":
            venue.recover()
            self.peers.keep_time()
        self.submit(events.CommandReceived(now_us(), command))

    async def run(
        self, port: socket | None, stopping: asyncio.Event, on_open: Callable[[], None]
    ) -> None:
        """Run the term. `port` is the FIX port, unless it was still in use.

        Returns after a planned shutdown, and raises LeaseLost if it is cut short.
        """
        serving = asyncio.create_task(self._serve(port, stopping, on_open))
        engine, pair = self._around.engine, self.lease.pair
        chores = (
            self._committer.run(),
            self.follower.run(),
            self._reader.keep_ids(),
            self._reader.keep_looking_up(),
            self._keep_time(),
            kept_going("learning", lambda: keep_learning(self._learner, self.submit)),
            kept_going("storing mark-outs", lambda: keep_mark_outs(self._learner, engine, pair)),
        )
        tasks = [serving, *map(asyncio.create_task, chores)]
        try:
            self._peers_in_step = self.peers.follow(self._config, self.pipeline.core)
            done, _ = await asyncio.wait(
                [*tasks, self._failure], return_when=asyncio.FIRST_COMPLETED
            )
            for task in done:
                task.result()
        finally:
            self._closed = True
            self._loop_delay.stop()
            self._acceptor.close()
            # Write the traffic that was never committed to the local log, so that there is a record
            # of it. The peers will resend their part of it.
            _, traffic = self.peers.seal([])
            with contained("writing the logs"):
                self._batch_log.add([], [*self._committer.unstored, *traffic])
                self._batch_log.close()
            self.peers.close()
            for task in tasks:
                task.cancel()
                # After one cancel, psycopg still waits for the end of the follower's query.
                asyncio.get_running_loop().call_later(0.2, task.cancel)
            await asyncio.gather(*tasks, return_exceptions=True)
            self.follower.close()
        await asyncio.wait_for(self._writer.release(), STEP_DOWN_US / 1e6)

    async def _serve(
        self, port: socket | None, stopping: asyncio.Event, on_open: Callable[[], None]
    ) -> None:
        await self._committer.stored()
        # Wait for the venues first. An engine that logged on before them would have its first
        # orders rejected.
        await _until(self._venues_tried, VENUES_WAIT_S)
        await _until(self._around.knows_market, VENUES_WAIT_S)
        await self._acceptor.open(port or await self._wait_for_port())
        on_open()
        await stopping.wait()
        self._acceptor.close()
        self.submit(events.Draining(now_us()))
        await _until(lambda: not self.pipeline.lanes and self.pipeline.core.quiet, DRAIN_S)
        await self._committer.stored()
        self._peers_in_step = True
        self.peers.log_out()
        await _until(lambda: self.peers.logged_out and not self.pipeline.lanes, LOGOUT_S)
        for link in self.peers.links():
            link.detach("the hub has shut down")
        self.pipeline.core.monitor.store_counts()
        await self._committer.finish()
        with suppress(TimeoutError):  # What is left waits in the log for the next reader.
            await asyncio.wait_for(self.follower.followed(), LOGOUT_S)

    async def _wait_for_port(self) -> socket:
        log.warning("waiting for the FIX port", port=self._around.settings.fix_port)
        with suppress(TimeoutError):
            async with asyncio.timeout(PORT_WAIT_S):
                while True:
                    with suppress(HubError):
                        return await listen_for_fix(self._around.settings)
                    await asyncio.sleep(_PORT_EVERY_S)
        return await listen_for_fix(self._around.settings)

    def _log_out(self, link: Link, why: str) -> None:
        self.peers.logouts.begin(link, why)
        self.peers.advance_logouts(self.pipeline.core)

    def _venues_tried(self) -> bool:
        statuses = map(self.pipeline.core.monitor.status, self.peers.venues)
        return all(status.fault != NOT_TRIED_YET for status in statuses)

    def _beat(self, read_until_us: int) -> None:
        pipeline = self.pipeline
        if pipeline.core.state.timers.any_due(read_until_us):
            self.submit(events.Tick(read_until_us))
        if pipeline.expiry_us is not None and pipeline.expiry_us <= read_until_us:
            try:
                pipeline.expire(read_until_us)
            except Exception as error:
                self._fail(error)
            self._reader.wake()
        self.peers.pace_venues(any_waiting=bool(pipeline.lanes))
        awake_us = self._loop_delay.awake_us
        if awake_us - self._routine_us < ROUTINE_US:
            return
        self._routine_us = awake_us
        if self._commits_seen != self._committer.commits:
            self._commits_seen, self._progress_us = self._committer.commits, awake_us
        elif awake_us - self._progress_us > STEP_DOWN_US:
            self._fail(LeaseLost(f"the database has taken no commit for {STEP_DOWN_US / 1e6:g} s"))
        with contained("keeping the sessions' hours"):
            self.peers.keep_time()
        for link in self.peers.links():
            with contained(f"keeping {link.peer} alive"):
                link.tick()
        with contained("writing the logs"):
            self._batch_log.flush()
        self.pipeline.core.monitor.store_counts()
        self._committer.wake()  # Commits keep the lease renewed.

    def _between_commits(self) -> None:
        pipeline = self.pipeline
        if not self._peers_in_step and not self.failed and not pipeline.core.services.draining:
            self._peers_in_step = self.peers.follow(self._config, pipeline.core)
            for version in sorted(self._configs)[:-1]:
                del self._configs[version]
        if self.peers.logouts.under_way:
            self.peers.advance_logouts(pipeline.core)
        if pipeline.lanes:
            self._reader.wake()
        pipeline.checkpoint_if_due(now_us())

    async def _keep_time(self) -> None:
        day, is_open = self.pipeline.core.state.day, self.pipeline.core.services.trading_hours
        while True:
            at_us = now_us()
            if (today := trading_day(self._config, at_us)) > day:
                await self._roll_day(day := today)
            if within_hours(self._config, at_us) != is_open:
                is_open = not is_open
                self.submit(events.HoursChanged(now_us(), is_open))
            await self._clock_moved.wait()
            self._clock_moved.clear()

    async def _roll_day(self, day: date) -> None:
        await patiently(lambda: open_days(self._around.engine, day))
        self.submit(events.DayRolled(now_us(), day))
        # The day rolls only after the orders that are waiting for a look-up, and sequence numbers
        # must not be reset before it has.
        await _until(lambda: self.pipeline.core.state.day >= day, math.inf)
        self.peers.keep_time(day)
        self._committer.wake()
        log.info("day rolled", day=str(day))

    def _fail(self, error: Exception) -> None:
        if not self._failure.done():
            self._failure.set_exception(error)


async def _until(condition: Callable[[], bool], limit_s: float) -> None:
    loop = asyncio.get_running_loop()
    deadline = loop.time() + limit_s
    while not condition() and loop.time() < deadline:
        await asyncio.sleep(0.002)
