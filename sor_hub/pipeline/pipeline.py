"""From events to batches, with no I/O: the hub and its simulation both run this.

An event goes through the core at once, unless it needs something that only the database has.
Then it waits, and so do its peer's later events about the same order, and after a new order its
peer's later new orders. Everything else goes on.
The caller runs each of `look_ups`, beside its commits, and gives what it finds to `resume`.
"""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import count, islice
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
from sor_hub.model.venue_messages import CancelSlice
from sor_hub.pipeline import journal, unstorable
from sor_hub.pipeline.evicted import MAX_EVICTED, Evicted
from sor_hub.pipeline.lanes import Lane, LookUp, Waiter
from sor_hub.pipeline.needs import ABOUT_ALLOCATIONS, lacking, source_of, topics_of
from sor_hub.pipeline.seen import Seen
from sor_hub.routing.round_robin import MAX_CURSORS, START

# The most events in one look-up. They then go through the core in one turn of the loop.
MAX_RECALL_EVENTS = 500
MAX_LOOK_UPS = 4  # The most look-ups at once. Each is for a different peer, on its own connection.
# The most waiting events of one peer. A FIX peer is left unread long before this, so only a plugin
# that does not use FIX can reach it.
MAX_WAITING = 40_000
_NEEDS_ID = (events.OrderReceived, events.AllocationRequested)


class Limits(NamedTuple):
    """How much the core keeps that it could recall, and how much may wait for the database."""

    settled: int = MAX_SETTLED
    cursors: int = MAX_CURSORS
    recall_events: int = MAX_RECALL_EVENTS
    evicted: int = MAX_EVICTED
    waiting: int = MAX_WAITING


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
        self.lanes: dict[str, Lane] = {}  # by peer; none is empty
        self.expiry_us: int | None = None  # when to call `expire`
        self.ids: deque[int] = deque()
        self._configs = configs
        self._books = books
        self._seen = seen
        self._new_seen = new_seen
        self._limits = limits or Limits()
        self._under_way: dict[str, LookUp] = {}
        self._evicted = Evicted(self._limits.evicted)
        self._rolls: deque[tuple[int, events.DayRolled]] = deque()
        self._numbers = count()
        self._sealed = self._committed = self._followed = 0  # These count batches.
        self._checkpoint_due = False
        self._entries: list[bytes] = []
        self._start(start)

    @property
    def backlog(self) -> int:
        """The events that the core has taken since the last seal."""
        return len(self._entries)

    @property
    def waiting(self) -> int:
        return sum(len(lane.waiters) for lane in self.lanes.values())

    @property
    def pressing(self) -> bool:
        return self._starts_core or self.core.state.effects.pressing

    def submit(self, event: Event) -> None:
        if (self.lanes and self._must_follow(event)) or lacking(
            event, self.core, self._seen
        ) is not None:
            self._wait(event)
        elif self._has_id(event):
            self._apply(event)
        else:
            self._wait(event)

    def add_ids(self, ids: Iterable[int]) -> None:
        had_none = not self.ids
        self.ids += ids
        if had_none:
            for source in list(self.lanes):
                self._release(source)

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
        self._sealed += 1
        if entries:
            self._evict(self._limits.settled, self._limits.cursors)
        self._entries, self._starts_core = [], False
        return batch, effects

    def checkpoint_if_due(self, at_us: int) -> None:
        """At a day's first quiet moment, start a new core, so that a replay can start there."""
        idle = not (self._entries or self.lanes or self._under_way or self.core.services.draining)
        if self._checkpoint_due and idle and not self.pressing and self.core.quiet:
            self._checkpoint_due = False
            old = self.core
            # The new core starts without the settled orders, and does not index an earlier day's
            # open ones by name. The tables may have neither yet.
            self._evict(settled=0, cursors=0)
            self._evicted.add(self._sealed, old.state.day, [*old.state.ledger.open.values()], [])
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

    def note_committed(self) -> None:
        """Call it when the batch last sealed is in the log."""
        self._committed = self._sealed

    def note_followed(self, batches: int) -> None:
        """Call it when so many more of the committed batches are in the tables."""
        self._followed += batches
        self._prune()

    @property
    def awaits_commit(self) -> bool:
        """Whether an event's look-up must wait until another batch has been committed."""
        return any(
            not self._can_look_up(lane.waiters[0], self._sealed) for lane in self.lanes.values()
        )

    def look_ups(self) -> list[LookUp]:
        """The look-ups to begin now.

        Call it after each commit, each look-up, and each `submit` that leaves an event waiting.
        """
        begun = []
        for source in sorted(self.lanes.keys() - self._under_way.keys(), key=self._turn):
            if len(self._under_way) < MAX_LOOK_UPS and (look_up := self._plan(source)):
                self._under_way[source] = look_up
                begun.append(look_up)
        return begun

    def resume(
        self, look_up: LookUp, attempts: list[Attempt], cursors: dict[RouteKey, str]
    ) -> None:
        wanted, state = look_up.wanted, self.core.state
        lane = self.lanes.get(look_up.source)
        if lane and look_up.day == state.day and look_up.sees_batch >= self._evicted.complete_after:
            found = {attempt.id: attempt for attempt in attempts}
            self._evicted.amend(wanted, state.day, found, cursors)
            attempts = [state.ledger.get(each) or found[each] for each in sorted(found)]
            places = [(key, cursors.get(key, START)) for key in sorted(wanted.keys)]
            at_us = lane.waiters[0].event.at_us
            self._apply(events.Recalled(at_us, attempts, places, sorted(wanted.references)))
            self._release(look_up.source, look_up, tuple(sorted(found)))
        self._end(look_up)

    def give_up(self, look_up: LookUp, why: str) -> None:
        """The look-up can never succeed. Find the event at fault, and set that one aside."""
        if lane := self.lanes.get(look_up.source):
            if len(look_up.waiters) > 1:
                lane.suspects = len(look_up.waiters)
            elif (culprit := look_up.waiters[0]) in lane.waiters:
                lane.waiters.remove(culprit)
                why = f"The order that it names could not be looked up: {why}"
                self._apply(unstorable.set_aside(culprit.event, why))
                self._release(look_up.source)
        self._end(look_up)

    def expire(self, now_us: int) -> None:
        """Shed the orders that have spent their whole budget waiting, so that they are rejected.

        One that may be a repeat still waits, since only the database can say what its answer is.
        """
        self.expiry_us = None
        for source, lane in list(self.lanes.items()):
            for waiter in lane.waiters:
                if isinstance(event := waiter.event, events.OrderReceived) and not event.shed:
                    self._watch_budget(event, now_us)
                    waiter.follows, waiter.holds_up = topics_of(event)
            self._release(source)

    def _watch_budget(self, event: events.OrderReceived, now_us: int) -> None:
        budget = self.core.state.session(event.order.session).budget_ms
        due_us = event.at_us + budget.micros_for(event.order)
        if due_us <= now_us:
            event.shed = True
        elif self.expiry_us is None or due_us < self.expiry_us:
            self.expiry_us = due_us

    def _has_id(self, event: Event) -> bool:
        return bool(self.ids) or not isinstance(event, _NEEDS_ID)

    def _must_follow(self, event: Event) -> bool:
        if isinstance(event, events.DayRolled):
            return True
        lane = self.lanes.get(source_of(event))
        return lane is not None and lane.holds_up(topics_of(event)[0])

    def _wait(self, event: Event) -> None:
        if isinstance(event, events.DayRolled):
            self._rolls.append((next(self._numbers), event))
            self._roll_if_due()
            return
        if self._encode(event) is None:
            return
        source, number = source_of(event), next(self._numbers)
        lane = self.lanes.get(source) or self.lanes.setdefault(source, Lane(number))
        if len(lane.waiters) >= self._limits.waiting:
            why = f"{len(lane.waiters)} of its messages are waiting for the database already."
            self._apply(unstorable.set_aside(event, why))
            return
        lane.add(Waiter(event, *topics_of(event), number, self._sealed + 1))
        if isinstance(event, events.OrderReceived):
            self._watch_budget(event, event.at_us)

    def _roll_if_due(self) -> None:
        """Roll the day once every order and allocation that came before the roll has been handled.

        Ids may be used again on a new day, so those must be checked against the old day's.
        """
        while self._rolls and not any(
            waiter.number < self._rolls[0][0] and isinstance(waiter.event, _NEEDS_ID)
            for lane in self.lanes.values()
            for waiter in lane.waiters
        ):
            self._apply(self._rolls.popleft()[1])

    def _turn(self, source: str) -> int:
        return self.lanes[source].turn

    def _can_look_up(self, waiter: Waiter, committed: int) -> bool:
        """An allocation's trade is found in the tables, so earlier events must commit first."""
        return waiter.batch <= committed or not isinstance(waiter.event, ABOUT_ALLOCATIONS)

    def _plan(self, source: str) -> LookUp | None:
        lane = self.lanes.get(source)
        if lane and lacking(lane.waiters[0].event, self.core, self._seen) is None:
            self._release(source)  # another peer's events have brought what it lacked
            lane = self.lanes.get(source)
        if lane is None:
            return None
        look_up = LookUp(source, Wanted(), self.core.state.day, self._followed, [])
        for waiter in islice(lane.waiters, 1 if lane.suspects else self._limits.recall_events):
            is_allocation = isinstance(waiter.event, ABOUT_ALLOCATIONS)
            is_first = waiter is lane.waiters[0]
            if is_allocation and not (is_first and self._can_look_up(waiter, self._committed)):
                break
            if self._has_id(waiter.event) and (
                wanted := lacking(waiter.event, self.core, self._seen)
            ):
                look_up.wanted.add(wanted)
                look_up.waiters.append(waiter)
            if is_allocation:
                break
        if not look_up.waiters:
            return None
        lane.suspects = max(0, lane.suspects - 1)
        return look_up

    def _release(
        self, source: str, look_up: LookUp | None = None, candidates: tuple[int, ...] = ()
    ) -> None:
        """Put through the core whatever in the lane has no more reason to wait."""
        lane, moved = self.lanes[source], False
        for waiter in lane.take_all():
            event = waiter.event
            if lane.holds_up(waiter.follows) or not self._is_ready(waiter, look_up):
                if moved:
                    waiter.batch = self._sealed + 1
                lane.add(waiter)
                continue
            if isinstance(event, ABOUT_ALLOCATIONS):
                event.candidates = candidates
            self._apply(event)
            moved = True
        if not lane.waiters:
            del self.lanes[source]
        self._roll_if_due()

    def _is_ready(self, waiter: Waiter, look_up: LookUp | None) -> bool:
        event = waiter.event
        if not self._has_id(event):
            return False
        if isinstance(event, ABOUT_ALLOCATIONS):
            return look_up is not None and waiter is look_up.waiters[0]
        wanted = lacking(event, self.core, self._seen)
        return wanted is None or (look_up is not None and look_up.wanted.covers(wanted))

    def _end(self, look_up: LookUp) -> None:
        del self._under_way[look_up.source]
        if lane := self.lanes.get(look_up.source):
            lane.turn = next(self._numbers)
        self._prune()

    def _evict(self, settled: int, cursors: int) -> None:
        """Trim the core as a replay does, and keep what it forgets for look-ups."""
        state, places = self.core.state, self.core.round_robin.cursors
        attempts = state.ledger.trim(state.day, settled)
        excess = max(0, len(places) - cursors)
        self._evicted.add(self._sealed, state.day, attempts, list(islice(places.items(), excess)))
        self.core.trim(settled, cursors)

    def _prune(self) -> None:
        seen_by_all = (each.sees_batch for each in self._under_way.values())
        self._evicted.prune(self._followed, min(seen_by_all, default=self._followed))

    def _start(self, start: events.Recovered) -> None:
        self._entries.append(journal.encode(start))
        self._starts_core = True
        self._known_books: dict[str, dict[str, Book]] = {}
        self.core = Core(start, self._configs, self._read_books)

    def _apply(self, event: Event) -> None:
        if isinstance(event, _NEEDS_ID):
            event.new_id = self.ids.popleft()
        if (entry := self._encode(event)) is None:
            return
        if isinstance(event, events.OrderReceived):
            self._seen.add((event.order.session, event.order.reference))
        elif isinstance(event, events.DayRolled):
            self._seen, self._checkpoint_due = self._new_seen(), True
        self.core.handle(event)
        # The event is journalled after the books that it read, so a replay has them first.
        self._entries.append(entry)

    def _encode(self, event: Event) -> bytes | None:
        """Encode the event for the journal. One that cannot be encoded is repaired or set aside."""
        try:
            return journal.encode(event)
        except unstorable.CANNOT_ENCODE as error:
            mended = unstorable.escaped(event)
            why = f"It cannot be stored: {error!s:.200}"
        self._apply(unstorable.set_aside(event, why, had_effect=mended is not None))
        if mended is not None:
            self.submit(mended)
        return None

    def _read_books(self, symbol: str) -> Books:
        """Journal the books that have changed, so that a replay sees what the core sees."""
        known = self._known_books.setdefault(symbol, {})
        current = self._books(symbol)
        for exchange, book in current.items():
            if known.get(exchange) is not book:
                known[exchange] = book
                self._entries.append(journal.encode(events.BookSeen(book.at_us, book)))
        if len(known) > len(current):
            for exchange in sorted(known.keys() - current.keys()):
                # The feed has withdrawn this book. The journal records that as a book with time 0.
                gone = Book(symbol, exchange, 0, (), ())
                del known[exchange]
                self._entries.append(journal.encode(events.BookSeen(0, gone)))
        return known
