"""The drill as it runs: flow, one blow after another, and the wait for things to settle."""

import asyncio
import random
import signal
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from sqlalchemy import Engine

from sor_hub.embedded import EmbeddedPostgres, EmbeddedValkey
from sor_hub.lab.counterparties.connection import Connection
from sor_hub.lab.counterparties.orders import Request
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.session import Message
from sor_hub.lab.counterparties.world import World
from sor_hub.lab.drill import stored
from sor_hub.lab.drill.pair import Seat
from sor_hub.lab.drill.replicated import Cluster
from sor_hub.lab.drill.setup import MOVING_VENUE, Blow, Plan
from sor_hub.model.errors import HubError
from sor_hub.model.orders import Reason

PATIENCE_S = 120
CALM_S = (0.2, 0.7)  # of undisturbed flow before each blow
LONGEST_OUTAGE_S = 1.5  # of a killed server, before it is started again
LOGON_WAIT_S = 0.5
FLOW_WHILE_STARTING = 0.1  # of the full rate, while a killed instance is replaced
_POLL_S = 0.02

Found = TypeVar("Found")


class Stage:
    def __init__(
        self,
        world: World,
        seats: list[Seat],
        servers: tuple[EmbeddedPostgres | Cluster, EmbeddedValkey],
        database: Engine,
        say: Callable[[str], None],
    ) -> None:
        assert world.engine is not None and world.engine.book is not None
        self.faults: list[str] = []
        self.times_s: dict[Blow, list[float]] = {Blow.KILL: [], Blow.FREEZE: [], Blow.SUSPEND: []}
        self._world, self._engine, self._book = world, world.engine, world.engine.book
        self._seats, self._database, self._say = seats, database, say
        self._postgres, self._valkey = servers
        self._chance = random.Random()
        self._interrupted = 0
        self._sent_before = 0
        self._filled_s: float | None = None
        self._engine.on_final = self._note_final

    async def play(self, plan: Plan) -> None:
        self._chance.seed(f"moments {plan.seed}")
        await self._world.listen()
        chores = [asyncio.create_task(each) for each in (self._world.run(), self._watch_logons())]
        try:
            for seat in self._seats:
                seat.start()
            await self._paired()
            self._world.flow.rate = plan.rate
            await self._next_fill()
            await self._strike_all(plan.blows())
            await self._settle()
        except HubError as error:
            self.faults.append(f"the drill was cut short: {error}")
        finally:
            for chore in chores:
                chore.cancel()
            await asyncio.wait(chores)

    async def _strike_all(self, blows: list[Blow]) -> None:
        strikes: dict[Blow, Callable[[Seat, Seat], Awaitable[None]]] = {
            Blow.KILL: self._kill,
            Blow.FREEZE: self._freeze,
            Blow.SUSPEND: self._suspend,
            Blow.STOP: self._stop,
            Blow.WARM_KILL: self._kill_warm,
            Blow.REDIS_KILL: lambda *_: self._kill_server(self._valkey),
            Blow.DATABASE_KILL: lambda *_: self._kill_server(self._postgres),
            Blow.VENUE_MOVE: self._move_venue,
            Blow.DATABASE_FAILOVER: self._fail_database_over,
        }
        for number, blow in enumerate(blows, 1):
            await asyncio.sleep(self._chance.uniform(*CALM_S))
            hot, warm = await self._paired()
            interrupted = self._interrupted
            await strikes[blow](hot, warm)
            await self._paired()
            await self._next_fill()
            lost = self._interrupted - interrupted
            if lost and blow in (Blow.STOP, Blow.WARM_KILL, Blow.REDIS_KILL):
                self.faults.append(f"a {blow.words} interrupted {lost} orders")
            times_s = self.times_s.get(blow)
            took = f", next fill after {times_s[-1]:.2f} s" if times_s else ""
            self._say(f"{number} of {len(blows)}: {blow.words}, {lost} interrupted{took}")

    async def _kill(self, hot: Seat, _: Seat) -> None:
        hot.signal(signal.SIGKILL)
        self.times_s[Blow.KILL].append(await self._next_fill())
        hot.start()
        # A new instance first reads the day's orders. At full flow each start would add more of
        # them than the last, and a long drill would grow out of all proportion.
        flow = self._world.flow
        rate, flow.rate = flow.rate, flow.rate * FLOW_WHILE_STARTING
        await self._paired()
        flow.rate = rate

    async def _freeze(self, hot: Seat, _: Seat) -> None:
        hot.signal(signal.SIGSTOP)
        self.times_s[Blow.FREEZE].append(await self._next_fill())
        await _until(lambda: not hot.running, "the watchdog to end the frozen instance")
        hot.start()

    async def _suspend(self, hot: Seat, _: Seat) -> None:
        """The watchdog stops too, so the instance wakes with its sockets and without its lease."""
        hot.signal_all(signal.SIGSTOP)
        self.times_s[Blow.SUSPEND].append(await self._next_fill())
        await _until(self._venues_logged_on, "the venues to be logged on")
        epoch, refused = await asyncio.to_thread(stored.epoch, self._database), self._refused()
        hot.signal_all(signal.SIGCONT)
        await _until(lambda: hot.role == "warm", "the instance that woke to go warm")
        if self._refused() != refused:
            self.faults.append("an instance that woke from a freeze sent a venue a Logon")
        if await asyncio.to_thread(stored.epoch, self._database) != epoch:
            self.faults.append("the lease changed hands when a frozen instance woke")

    async def _stop(self, hot: Seat, _: Seat) -> None:
        hot.signal(signal.SIGTERM)
        await _until(lambda: not hot.running, "a planned stop")
        hot.start()

    async def _kill_warm(self, _: Seat, warm: Seat) -> None:
        warm.start()

    async def _kill_server(self, server: EmbeddedPostgres | Cluster | EmbeddedValkey) -> None:
        await asyncio.to_thread(server.kill)
        await asyncio.sleep(self._chance.uniform(0, LONGEST_OUTAGE_S))
        await asyncio.to_thread(server.start)

    async def _fail_database_over(self, *_: Seat) -> None:
        assert isinstance(self._postgres, Cluster)
        await asyncio.to_thread(self._postgres.kill)
        took_s, _none = await asyncio.gather(
            self._next_fill(), asyncio.to_thread(self._postgres.fail_over)
        )
        self.times_s.setdefault(Blow.DATABASE_FAILOVER, []).append(took_s)

    async def _move_venue(self, *_: Seat) -> None:
        """To its backup port, or back again. It keeps its session and its orders."""
        venue = self._world.venues[MOVING_VENUE]
        options = self._world.config.venues[MOVING_VENUE].options
        primary, backup = int(options["port"]), int(options["backups"][0].rpartition(":")[2])
        venue.stop()
        await venue.start(LOOPBACK, backup if venue.port == primary else primary)
        fills = venue.counts["fills"]
        await _until(
            lambda: venue.counts["fills"] > fills and self._venues_logged_on(),
            f"{MOVING_VENUE} to trade at its other port",
        )

    async def _settle(self) -> None:
        """Let the last fills and busts come, and then stop the pair, warm instance first."""
        self._world.flow.rate = 0
        deadline_s = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline_s:  # past it, the reconciliation says what is open
            quiet = not self._engine.in_flight and self._engine.session.logged_on
            if quiet and not await asyncio.to_thread(stored.any_open, self._database):
                break
            await asyncio.sleep(5 * _POLL_S)
        hot, warm = await self._paired()
        warm.clear()
        hot.signal(signal.SIGTERM)
        await _until(lambda: not hot.running, "the last stop")

    async def _paired(self) -> tuple[Seat, Seat]:
        """The hot seat and the warm one, once there is one of each."""

        def pair() -> tuple[Seat, Seat] | None:
            roles = {seat.role: seat for seat in self._seats}
            return (roles["hot"], roles["warm"]) if roles.keys() == {"hot", "warm"} else None

        return await _until(pair, "one hot and one warm instance")

    async def _next_fill(self) -> float:
        """The seconds from now to the first trade report for an order that is sent after now."""
        struck_s, self._filled_s = time.monotonic(), None
        self._sent_before = len(self._book.sent.entries)
        return await _until(lambda: self._filled_s, "the next fill") - struck_s

    def _note_final(self, request: Request, report: Message) -> None:
        self._interrupted += report.get("20010") == Reason.RECOVERY
        if self._filled_s is None and report["150"] == "F":
            later = self._book.sent.entries[self._sent_before :]
            if any(sent.request is request for sent in later):
                self._filled_s = time.monotonic()

    def _venues_logged_on(self) -> bool:
        venues = self._world.venues.values()
        return all(session.logged_on for venue in venues for session in venue.sessions.values())

    def _refused(self) -> int:
        return sum(venue.counts["second_logons"] for venue in self._world.venues.values())

    async def _watch_logons(self) -> None:
        """A frozen hub's port still takes connections, so the engine must not wait long there."""
        session = self._engine.session
        while True:
            wire, logons = session.wire, session.logons
            if isinstance(wire, Connection) and not session.logged_on:
                with suppress(TimeoutError):
                    await asyncio.wait_for(wire.closed.wait(), LOGON_WAIT_S)
                if session.wire is wire and session.logons == logons:
                    wire.abort("no answer to the Logon")
            await asyncio.sleep(_POLL_S)


async def _until(find: Callable[[], Found | None], what: str) -> Found:
    """The first true value that `find` gives."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (found := find()):
        if time.monotonic() > deadline_s:
            raise HubError(f"it waited {PATIENCE_S} s for {what}")
        await asyncio.sleep(_POLL_S)
    return found
