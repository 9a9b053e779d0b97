"""The log and the tables: copies of what committed batches held, and nothing else.

The hub reads `Database.tables`, which follow the log and answer as `store.recall` and
`store.takeover` do. The checkers read the `Database` itself, which has every commit at once.
"""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from sor_hub.lab.seeded.violation import Violation
from sor_hub.model.allocations import Allocation
from sor_hub.model.attempts import Attempt, Outcome
from sor_hub.model.batch import Batch, Changes, Wanted
from sor_hub.model.config import Config
from sor_hub.model.events import Recovered
from sor_hub.model.market import Restriction
from sor_hub.model.measures import Estimate, Position, RoundTrip
from sor_hub.model.operations import Alert, Command, KillSwitch, ServiceStatus, VenueStatus
from sor_hub.model.orders import RouteKey
from sor_hub.model.outputs import UpstreamOutput
from sor_hub.store.journal import JournalRow

_FIRST_ID = 1_000
_FLAT_TABLES = ("slices", "fills", "breaks", "venues", "services", "kill_switches", "restrictions")
_MEASURES = ("positions", "round_trips", "lessons")


@dataclass(frozen=True)
class Statement:
    """A batch as it was when it was sealed, with its sessions' numbers and messages."""

    batch: Batch
    numbers: dict[str, int]
    sent: list[UpstreamOutput]

    @classmethod
    def of(cls, batch: Batch, numbers: dict[str, int], sent: list[UpstreamOutput]) -> "Statement":
        return cls(replace(batch, changes=_copied(batch.changes)), dict(numbers), list(sent))


class Tables:
    def __init__(self) -> None:
        self.attempts: dict[int, Attempt] = {}  # each with its rows of the other tables
        self.allocations: dict[int, Allocation] = {}
        self.venues: dict[str, VenueStatus] = {}
        self.services: dict[str, ServiceStatus] = {}
        self.kill_switches: dict[str, KillSwitch] = {}
        self.restrictions: dict[str, Restriction] = {}
        self.positions: dict[tuple[str, str], Position] = {}
        self.round_trips: dict[str, RoundTrip] = {}
        self.lessons: dict[str, Estimate] = {}

    def store(self, changes: Changes) -> None:
        self._store_attempts(changes)
        for name in ("venues", "services", "kill_switches", "restrictions", *_MEASURES):
            getattr(self, name).update(getattr(changes, name))

    def fill_in(self, start: Recovered, working: tuple[int, int]) -> None:
        first, last = working
        start.attempts = self._read(
            key
            for key, each in self.attempts.items()
            if each.follow_up or (each.outcome is Outcome.WORKING and first <= key <= last)
        )
        start.venues, start.services = _in_key_order(self.venues), _in_key_order(self.services)
        start.kill_switches = _in_key_order(self.kill_switches)
        start.restrictions = _in_key_order(self.restrictions)
        start.positions = [each for each in _in_key_order(self.positions) if each.day == start.day]
        start.round_trips = _in_key_order(self.round_trips)
        start.estimates = _in_key_order(self.lessons)

    def recall(self, today: date, wanted: Wanted) -> tuple[list[Attempt], dict[RouteKey, str]]:
        ids, moved = set(), []
        for each in self.attempts.values():
            order = each.order
            if wanted.names(each, today):
                ids.add(each.id)
            if each.cursor_after is not None and each.day == today and order.key in wanted.keys:
                moved.append((each.finished_us, each.id, order.key, each.cursor_after))
        return self._read(ids), {key: cursor for _, _, key, cursor in sorted(moved)}

    def _store_attempts(self, changes: Changes) -> None:
        for new in changes.orders:
            if new.id in self.attempts or new.id not in changes.attempts:
                raise Violation("stored", f"order {new.id} is stored twice, or with no attempt")
            self.attempts[new.id] = new
        for key, row in changes.attempts.items():
            old = self.attempts[key]
            row.slices, row.fills, row.breaks = old.slices, old.fills, old.breaks
            row.allocations, row.routing = old.allocations, old.routing
            self.attempts[key] = row
        for (key, _), part in changes.slices.items():
            _upsert(self.attempts[key].slices, part, "number")
        for (key, _), fill in changes.fills.items():
            _upsert(self.attempts[key].fills, fill, "number")
        for (key, _), opened in changes.breaks.items():
            _upsert(self.attempts[key].breaks, opened, "fill_number")
        self.allocations |= changes.allocations
        for allocation in changes.allocations.values():
            if allocation.attempt_id is not None:
                _upsert(self.attempts[allocation.attempt_id].allocations, allocation, "id")

    def _read(self, ids: Iterable[int]) -> list[Attempt]:
        found = []
        for key in sorted(ids):
            stored = self.attempts[key]
            whole = _row(stored)
            whole.slices = [copy(each) for each in stored.slices]
            whole.fills = [copy(each) for each in stored.fills]
            whole.breaks = [copy(each) for each in stored.breaks]
            whole.allocations = [_allocation(each) for each in stored.allocations]
            found.append(whole)
        return found


class Database(Tables):
    def __init__(self, config: Config) -> None:
        super().__init__()
        self.log: list[Changes] = []
        self.tables = Tables()
        self.configs = {1: config}
        self.alerts: list[Alert] = []
        self.commands: dict[int, Command] = {}  # those still pending
        self.journal: list[JournalRow] = []
        self.numbers: dict[str, int] = {}  # by peer: how many of its messages are dealt with
        self.sent: dict[str, list[UpstreamOutput]] = {}
        self.interrupted: set[int] = set()  # working when an instance stopped unplanned
        self.watchers: list[Callable[[Changes], None]] = []
        self.day: date | None = None  # of the last batch
        self.epoch = 0
        self.released = True
        self._working = (0, 0)
        self._next_id = _FIRST_ID

    def take_ids(self, how_many: int) -> range:
        self._next_id += how_many
        return range(self._next_id - how_many, self._next_id)

    def catch_up(self) -> None:
        log, self.log = self.log, []
        for changes in log:
            self.tables.store(changes)

    def take_over(self, start: Recovered) -> int:
        """Win the lease and fill `start` in. Returns the epoch."""
        self.catch_up()
        self.tables.fill_in(start, self._working)
        start.unplanned, self.released = not self.released, False
        if start.unplanned:
            self.interrupted |= {
                k for k, a in self.attempts.items() if a.outcome is Outcome.WORKING
            }
        self.epoch += 1
        return self.epoch

    def commit(self, epoch: int, statement: Statement) -> bool:
        """Returns False, having stored nothing, if another instance has taken over."""
        if epoch != self.epoch:
            return False
        batch, changes = statement.batch, statement.batch.changes
        self._working, self.day = batch.working, batch.day
        self.log.append(_copied(changes))
        self.store(changes)
        self.alerts += changes.alerts
        for result in changes.command_results:
            self.commands.pop(result.id, None)
        self.numbers |= statement.numbers
        for output in statement.sent:
            self.sent.setdefault(output.session, []).append(output)
        if batch.inputs:
            number = len(self.journal) + 1
            self.journal.append(JournalRow(number, batch.starts_core, batch.inputs, batch.outputs))
        for watcher in self.watchers:
            watcher(changes)
        return True


def _copied(live: Changes) -> Changes:
    changes = Changes(
        orders=[_row(each) for each in live.orders],
        attempts={key: _row(each) for key, each in live.attempts.items()},
        allocations={key: _allocation(each) for key, each in live.allocations.items()},
        alerts=list(live.alerts),
        command_results=list(live.command_results),
    )
    for table in (*_FLAT_TABLES, *_MEASURES):
        if records := getattr(live, table):
            setattr(changes, table, {key: copy(each) for key, each in records.items()})
    return changes


def _row(attempt: Attempt) -> Attempt:
    """An order without what the other tables hold."""
    row = copy(attempt)
    row.reports = [copy(each) for each in attempt.reports]
    row.slices, row.fills, row.breaks, row.allocations = [], [], [], []
    return row


def _allocation(allocation: Allocation) -> Allocation:
    row = copy(allocation)
    row.parts = tuple(map(copy, allocation.parts))
    return row


def _in_key_order(table: dict[Any, Any]) -> list[Any]:
    return [copy(table[key]) for key in sorted(table)]


def _upsert(rows: list[Any], row: Any, key: str) -> None:
    by_key = {getattr(each, key): each for each in (*rows, row)}
    rows[:] = [by_key[each] for each in sorted(by_key)]
