"""Running a `VenuePlugin`: the host that it calls, with its faults kept to its own venue."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from sor_hub.clock import now_us
from sor_hub.model.events import VenueReported
from sor_hub.model.quotes import Book, fresh_books
from sor_hub.plugin import VenueOptions, VenuePlugin, VenueReport, VenueRequest
from sor_hub.venues.reports import checked
from sor_hub.venues.state import VenueState

# Past this, a plugin's own thread is made to wait, so that no report is dropped.
MAX_WAITING_REPORTS = 10_000


class GeneralVenue:
    """The `VenueHost` that a plugin is given. The plugin's calls are queued and run in order."""

    def __init__(self, kind: type[VenuePlugin], options: VenueOptions, state: VenueState) -> None:
        self.venue = state.name
        self.partition = state.context.partition
        self._state = state
        self._make = partial(kind, options, self)
        self._plugin: VenuePlugin | None = None
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()
        self._said: deque[Callable[[], None]] = deque()
        self._due = False
        self._tasks: set[asyncio.Task[None]] = set()
        self._goodbyes: set[asyncio.Task[None]] = set()
        self._stopping = False

    # The hub's side

    def start(self) -> None:
        self._plugin = self._make()
        self._plugin.start()

    def send(self, request: VenueRequest) -> bool:
        if self._plugin is None or self._stopping:
            return False
        try:
            # Only False itself means that nothing was sent. If a forgotten `return` counted too, a
            # slice that did leave would be routed again.
            return self._plugin.send(request) is not False
        except BaseException as error:
            self._state.usable = False
            self._say(partial(self._fail, "send", error))
            return True  # it may have left, so its outcome is unknown

    def stop(self) -> None:
        if self._stopping:
            return
        self.deliver()
        before = set(self._tasks)
        if self._plugin is not None:
            self._guarded("stop", self._plugin.stop)
        self.deliver()
        self._stopping = True
        self._goodbyes = self._tasks - before
        self._state.down("it was stopped", asked_for=True)

    @property
    def stopped(self) -> bool:
        return all(task.done() for task in self._goodbyes)

    def close(self) -> None:
        self.stop()
        for task in self._tasks:
            task.cancel()

    # The plugin's side

    def up(self, *, all_or_none: bool = True) -> None:
        self._say(partial(self._unless_stopped, self._state.up, bool(all_or_none)))

    def down(self, why: str) -> None:
        self._say(partial(self._unless_stopped, self._state.down, why))

    def report(self, report: VenueReport) -> None:
        self._say(partial(self._submit, checked(report)))

    def books(self, symbol: str) -> Mapping[str, Book]:
        context = self._state.context
        return fresh_books(context.books(symbol), now_us(), context.max_quote_age_ms)

    def call_later(self, delay_s: float, callback: Callable[[], object]) -> None:
        self._loop.call_later(delay_s, self._unless_stopped, self._guarded, "a callback", callback)

    def spawn(self, coroutine: Coroutine[Any, Any, object]) -> None:
        if self._stopping:
            coroutine.close()
            return
        task = self._loop.create_task(self._watch(coroutine))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        # A task that is cancelled before it starts would leave its coroutine unclosed.
        task.add_done_callback(lambda _: coroutine.close())

    # Between the two

    def _say(self, action: Callable[[], None]) -> None:
        if threading.get_ident() != self._thread:
            while len(self._said) >= MAX_WAITING_REPORTS and self._loop.is_running():
                time.sleep(0.001)
        self._said.append(action)
        if not self._due:
            self._due = True
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self.deliver)

    def deliver(self) -> None:
        """Act on all that the plugin has said so far."""
        self._due = False
        for _ in range(len(self._said)):
            self._said.popleft()()

    def _submit(self, report: VenueReport) -> None:
        context = self._state.context
        context.submit(VenueReported(context.link_host.arrival_us(), self.venue, report))

    def _unless_stopped(self, action: Callable[..., None], *arguments: object) -> None:
        # A stopped plugin's reports still count, but only its replacement may say whether the venue
        # is up.
        if not self._stopping:
            action(*arguments)

    def _fail(self, doing: str, error: BaseException) -> None:
        self._unless_stopped(self._state.fail, doing, error)

    def _guarded(self, doing: str, call: Callable[[], object]) -> None:
        try:
            call()
        except BaseException as error:
            self._say(partial(self._fail, doing, error))

    async def _watch(self, coroutine: Coroutine[Any, Any, object]) -> None:
        try:
            await coroutine
        except (asyncio.CancelledError, GeneratorExit):
            raise
        except BaseException as error:
            self._say(partial(self._fail, "a coroutine", error))
