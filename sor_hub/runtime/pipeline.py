"""From events to batches, with no I/O: the hub and its simulation both run this.

An event goes through the core at once, unless it needs something that only the database has.
Then it waits, and so does every event behind it, until the caller has committed what came
before, looked up what is `wanted`, and called `resume`.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from sor_hub.core.effects import Effects
from sor_hub.core.hub import Core
from sor_hub.core.ledger import MAX_SETTLED
from sor_hub.model import events
from sor_hub.model.attempts import Attempt
from sor_hub.model.batch import Batch, Wanted
from sor_hub.model.config import Config
from sor_hub.model.events import Event
from sor_hub.model.ids import split_id
from sor_hub.model.orders import RouteKey
from sor_hub.model.outputs import Placement, VenueOutput
from sor_hub.model.quotes import Book, Books, BookSource
from sor_hub.model.venue_messages import AllocationAnswered, CancelSlice, Unreadable
from sor_hub.routing.round_robin import MAX_CURSORS, START
from sor_hub.runtime import journal
from sor_hub.runtime.seen import Seen

MAX_RECALL_EVENTS = 2000  # looked up at once; well below what the core keeps
_NEEDS_ID = (events.OrderReceived, events.AllocationRequested)


class Limits(NamedTuple):
    """How much the core keeps that it could recall, and how many events share one look-up."""

    settled: int = MAX_SETTLED
    cursors: int = MAX_CURSORS
    recall_events: int = MAX_RECALL_EVENTS


class Pipeline:
    core: Core
    _starts_core: bool

    def __init__(
        self,
        start: events.Recovered,
        configs: Callable[[int], Config],
        books: BookSource,
        seen: Seen,
        new_seen: Callable[[], Seen] = Seen,
        limits: Limits | None = None,
    ) -> None:
        """`seen` holds the references and keys of the day's stored orders."""
        self.waiting: deque[Event] = deque()
        self.ids: deque[int] = deque()
        self._configs = configs
        self._books = books
        self._seen = seen
        self._new_seen = new_seen
        self._limits = limits or Limits()
        self._looked_up = 0
        self._checkpoint_due = False
        self._entries: list[bytes] = []
        self._start(start)

    @property
    def backlog(self) -> int:
        """The events taken since the last seal."""
        return len(self._entries) + len(self.waiting)

    @property
    def pressing(self) -> bool:
        return self._starts_core or self.core.state.effects.pressing

    def submit(self, event: Event) -> None:
        if self.waiting or self._lacks(event, None):
            self.waiting.append(event)
        else:
            self._apply(event)

    def seal(self) -> tuple[Batch, Effects]:
        """End the batch. Its records are the core's own, so encode them before the next event."""
        core, entries = self.core, self._entries
        effects = core.take_effects()
        for attempt in effects.finished:
            if attempt.cursor_after is not None:
                self._seen.add(attempt.order.key)
        working = core.lifecycle.working
        batch = Batch(
            core.state.day,
            effects,
            journal.join_inputs(entries) if entries else b"",
            journal.encode_outputs(effects),
            self._starts_core,
            (next(iter(working)), next(reversed(working))) if working else (0, 0),
        )
        if entries:
            core.trim(self._limits.settled, self._limits.cursors)
        self._entries, self._starts_core = [], False
        return batch, effects

    def checkpoint_if_due(self, at_us: int) -> None:
        """At the first quiet moment of a day, start a core that a replay can start from too."""
        idle = not (self._entries or self.waiting or self.core.services.draining)
        if self._checkpoint_due and idle and not self.pressing and self.core.quiet:
            self._checkpoint_due = False
            old = self.core
            self._start(old.checkpoint(at_us))
            self.core.halted = old.halted
            old.retire()

    def withheld(self, placement: Placement, now_us: int) -> str | None:
        """Why a slice that has been committed should not be sent after all, if it should not."""
        if now_us > placement.send_by_us:
            return "too little of the budget was left once it was stored"
        if self.core.lifecycle.wants_cancelled(placement.attempt_id):
            return "the attempt was stopped before it left"
        return self.core.monitor.unusable(placement.venue)

    def note_cancels(self, sent: list[VenueOutput], now_us: int) -> None:
        """Call it when these have been sent: a resting slice's timeout runs from its cancel."""
        resting = [
            key
            for each in sent
            if type(request := each.request) is CancelSlice
            and request.slice.post_only
            and (key := split_id(request.slice.slice_id, "S"))
        ]
        if resting:
            self.submit(events.CancelsSent(now_us, resting))

    def note_sent(self, effects: Effects, now_us: int) -> None:
        """Call it after each commit: breaks, allocations and confirmations are timed from now."""
        if effects.clocks:
            self.submit(events.BatchSent(now_us, effects.clocks))

    def wanted(self) -> Wanted:
        wanted = Wanted()
        self._looked_up = min(len(self.waiting), self._limits.recall_events)
        for index in range(self._looked_up):
            event = self.waiting[index]
            self._lacks(event, wanted)
            # What follows a day roll, or an allocation, may need what that has just made.
            if isinstance(event, events.DayRolled | events.AllocationRequested):
                self._looked_up = index + 1
                break
        return wanted

    def resume(self, wanted: Wanted, attempts: list[Attempt], cursors: dict[RouteKey, str]) -> None:
        if wanted:
            found = [(key, cursors.get(key, START)) for key in sorted(wanted.keys)]
            at_us = self.waiting[0].at_us
            self._apply(events.Recalled(at_us, attempts, found, sorted(wanted.references)))
        candidates = tuple(attempt.id for attempt in attempts)
        while self.waiting:
            event = self.waiting[0]
            if isinstance(event, _NEEDS_ID) and not self.ids:
                return
            if self._looked_up:
                self._looked_up -= 1
            elif self._lacks(event, None):
                return
            if isinstance(event, events.AllocationRequested | events.DealItemReceived):
                event.candidates = candidates
            self._apply(self.waiting.popleft())

    def _start(self, start: events.Recovered) -> None:
        self._entries.append(journal.encode(start))
        self._starts_core = True
        self._known_books: dict[str, dict[str, Book]] = {}
        self.core = Core(start, self._configs, self._read_books)

    def _apply(self, event: Event) -> None:
        if isinstance(event, _NEEDS_ID):
            event.new_id = self.ids.popleft()
            if isinstance(event, events.OrderReceived):
                self._seen.add((event.order.session, event.order.reference))
        elif isinstance(event, events.DayRolled):
            self._seen, self._checkpoint_due = self._new_seen(), True
        entry = journal.encode(event)
        self.core.handle(event)
        self._entries.append(entry)  # after the books that it read

    def _read_books(self, symbol: str) -> Books:
        """The core sees just what a replay will: the books as last journalled."""
        known = self._known_books.setdefault(symbol, {})
        current = self._books(symbol)
        for exchange, book in current.items():
            if known.get(exchange) is not book:
                known[exchange] = book
                self._entries.append(journal.encode(events.BookSeen(book.at_us, book)))
        if len(known) > len(current):
            for exchange in sorted(known.keys() - current.keys()):
                # The feed has withdrawn it, which a book from the start of time says.
                gone = Book(symbol, exchange, 0, (), ())
                del known[exchange]
                self._entries.append(journal.encode(events.BookSeen(0, gone)))
        return known

    def _lacks(self, event: Event, wanted: Wanted | None) -> bool:
        """Whether the event needs the database. What it needs is added to `wanted`, if given."""
        match event:
            case events.VenueReported(report=report):
                if isinstance(report, Unreadable):
                    return False
                if isinstance(report, AllocationAnswered):
                    return self._lacks_attempt(split_id(report.alloc_id, "A"), wanted)
                return self._lacks_attempt(split_id(report.slice_id, "S"), wanted)
            case events.OrderReceived(order=order):
                reference = (order.session, order.reference)
                doubtful = event.repeat or reference in self._seen
                lacks_first = doubtful and self._lacks_reference(reference, wanted)
                key = order.key
                lacks_cursor = key in self._seen and key not in self.core.round_robin.cursors
                if lacks_cursor and wanted is not None:
                    wanted.keys.add(key)
                return lacks_first or lacks_cursor or not self.ids
            case events.CancelRequested():
                return self._lacks_reference((event.session, event.orig_cl_ord_id), wanted)
            case events.StatusRequested():
                return self._lacks_reference((event.session, event.cl_ord_id), wanted)
            case events.TradeAnswered():
                return self._lacks_attempt(split_id(event.exec_id, "R"), wanted)
            case events.AllocationRequested() | events.DealItemReceived():
                if wanted is not None:
                    wanted.alloc_ids.add((event.session, event.alloc_id))
                    if isinstance(event, events.AllocationRequested):
                        wanted.alloc_ids.add((event.session, event.ref_alloc_id or ""))
                        wanted.cl_ord_ids.add(event.cl_ord_id)
                return True
        return False

    def _lacks_attempt(self, child: tuple[int, int] | None, wanted: Wanted | None) -> bool:
        if child is None or self.core.state.ledger.get(child[0]) is not None:
            return False
        if wanted is not None:
            wanted.ids.add(child[0])
        return True

    def _lacks_reference(self, reference: tuple[str, str], wanted: Wanted | None) -> bool:
        held = self.core.state.ledger.find(*reference)
        # One of yesterday's says nothing about today, unless today is sure to have none.
        if held is not None and (held.day == self.core.state.day or reference not in self._seen):
            return False
        if wanted is not None:
            wanted.references.add(reference)
        return True
