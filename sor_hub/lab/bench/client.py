"""The benchmark's client: drives whatever listens on a port, and times each order."""

import asyncio
import itertools
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from sor_hub.lab.counterparties.engine import Engine
from sor_hub.lab.counterparties.orders import Request
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.session import Message
from sor_hub.model.errors import HubError
from sor_hub.model.orders import Service, Side

BUSINESS_UNIT = "BU1"
FILLED = "filled"
STALL_S = 60
_KEPT_MESSAGES = 1000  # no line is ever cut here
# Orders due closer together than this leave together, and the wait counts. A write for each would
# cost the client a good part of a core.
_MIN_GAP_S = 0.002


@dataclass
class Run:
    """Each order's seconds to its final report, by its result: FILLED, or the hub's reason."""

    count: int
    seconds: float = 0
    times_s: dict[str, list[float]] = field(default_factory=dict)

    @property
    def rate(self) -> float:
        return self.count / self.seconds

    @property
    def results(self) -> Counter[str]:
        return Counter({result: len(times) for result, times in self.times_s.items()})

    def all_filled(self) -> "Run":
        results = self.results
        if results[FILLED] != self.count:
            others = ", ".join(f"{n} {result}" for result, n in results.items() if result != FILLED)
            raise HubError(f"only {results[FILLED]} of {self.count} orders filled: {others}")
        return self


class Client:
    def __init__(
        self, port: int, comp_id: str, sessions: Sequence[str], symbols: Sequence[str]
    ) -> None:
        # With no heartbeat, because the loop stands still while the next scenario is set up.
        self._engines = [
            Engine(name, comp_id, [(LOOPBACK, port)], heartbeat_s=3600, keep=_KEPT_MESSAGES)
            for name in sessions
        ]
        self.account = ""  # If set, each order has it.
        self._symbols = itertools.cycle(symbols)
        self._references = map(f"{secrets.token_hex(3)}-{{}}".format, itertools.count(1))
        self._started_s: dict[str, float] = {}

    async def connect(self) -> None:
        for engine in self._engines:
            await engine.connect(engine.addresses[0])

    async def close(self) -> None:
        for engine in self._engines:
            await engine.stop()

    async def closed_loop(self, count: int, in_flight: int) -> Run:
        """Each final report lets the next order go."""
        unsent = count

        def send_next(engine: Engine) -> None:
            nonlocal unsent
            if unsent:
                unsent -= 1
                self._send(engine, time.perf_counter())

        def begin() -> None:
            for engine in itertools.islice(itertools.cycle(self._engines), in_flight):
                send_next(engine)

        return await self._collect(count, begin, send_next)

    async def open_loop(self, count: int, rate: float) -> Run:
        """At a fixed rate whatever comes back, with each order timed from when it was due."""
        loop = asyncio.get_running_loop()
        engines = itertools.cycle(self._engines)
        over = threading.Event()
        sent = 0
        first_s = time.perf_counter()

        def send_due() -> None:
            nonlocal sent
            due = min(count, int((time.perf_counter() - first_s) * rate) + 1)
            with ExitStack() as writes:
                for engine in self._engines:
                    writes.enter_context(engine.session.batch())
                for number in range(sent, due):
                    self._send(next(engines), first_s + number / rate)
            sent = max(sent, due)

        def keep_time() -> None:
            # The loop's own timers are good only to a millisecond.
            step = max(1, int(rate * _MIN_GAP_S))
            for number in range(0, count + step, step):
                if over.wait(max(0, first_s + number / rate - time.perf_counter())):
                    return
                loop.call_soon_threadsafe(send_due)

        try:
            timer = threading.Thread(target=keep_time, daemon=True)
            return await self._collect(count, timer.start, lambda engine: None)
        finally:
            over.set()

    def _send(self, engine: Engine, started_s: float) -> None:
        reference, symbol = next(self._references), next(self._symbols)
        self._started_s[reference] = started_s
        engine.submit(
            Request(
                reference,
                Service.LEG_IN,
                symbol,
                Side.BUY,
                "100",
                "10.25",
                BUSINESS_UNIT,
                account=self.account,
            )
        )

    async def _collect(
        self, count: int, begin: Callable[[], None], after_each: Callable[[Engine], None]
    ) -> Run:
        run, done, left = Run(count), asyncio.Event(), count

        def listen(engine: Engine) -> None:
            def on_final(request: Request, report: Message) -> None:
                nonlocal left
                now_s = time.perf_counter()
                whole = report["150"] == "F" and report["14"] == request.quantity
                result = FILLED if whole else report.get("20010", "part_filled")
                took_s = now_s - self._started_s.pop(request.reference)
                run.times_s.setdefault(result, []).append(took_s)
                left -= 1
                if not left:
                    run.seconds = now_s - began_s
                    done.set()
                after_each(engine)

            engine.on_final = on_final

        for engine in self._engines:
            listen(engine)
        began_s = time.perf_counter()
        begin()
        idle_s, seen = 0, left
        while not done.is_set():
            try:
                await asyncio.wait_for(done.wait(), 1)
            except TimeoutError:
                idle_s, seen = (idle_s + 1 if left == seen else 0), left
                self._check_progress(idle_s, f"{left} of {count} orders have no final report")
        return run

    def _check_progress(self, idle_s: int, state: str) -> None:
        for session in (engine.session for engine in self._engines):
            if not session.logged_on:
                why = session.ending or "no reason given"
                raise HubError(f"session {session.sender} was cut ({why}), and {state}")
        if idle_s >= STALL_S:
            raise HubError(f"nothing came for {STALL_S} s, and {state}")
