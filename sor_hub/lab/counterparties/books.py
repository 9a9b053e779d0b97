"""What each simulated party saw, for reconciling with the hub's tables.

Repeats are kept as they came, since finding them is the point.
"""

import sys
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Generic, NamedTuple, TypeVar

from sor_hub.lab.counterparties.orders import Request
from sor_hub.lab.counterparties.session import Message
from sor_hub.model.errors import HubError

MAX_ENTRIES = 5_000_000
# Of a report, only these are kept: a long drill hears a million.
_KEPT_TAGS = tuple(map(str, (6, 14, 17, 19, 31, 32, 37, 39, 43, 97, 150, 382, 20010, 20011)))
Entry = TypeVar("Entry")


class BoundedList(Generic[Entry]):
    """A list with a limit. One that overflowed refuses to be read, so it cannot mislead."""

    def __init__(self, limit: int = MAX_ENTRIES) -> None:
        self._entries: list[Entry] = []
        self._limit = limit
        self._overflowed = False

    def add(self, entry: Entry) -> None:
        if len(self._entries) < self._limit:
            self._entries.append(entry)
        else:
            self._overflowed = True

    @property
    def entries(self) -> list[Entry]:
        if self._overflowed:
            raise HubError(f"a simulator's book holds at most {self._limit} entries")
        return self._entries


class Received(NamedTuple):
    slice_id: str
    symbol: str
    side: str
    quantity: Decimal
    price: Decimal


class VenueFill(NamedTuple):
    slice_id: str
    exec_id: str
    quantity: Decimal
    price: Decimal
    mirror: bool  # the seller's report of a cross: the buyer's counts the same shares


@dataclass
class VenueBook:
    received: BoundedList[Received] = field(default_factory=BoundedList)
    filled: BoundedList[VenueFill] = field(default_factory=BoundedList)
    busted: BoundedList[VenueFill] = field(default_factory=BoundedList)

    def standing(self) -> list[VenueFill]:
        """The fills that were not busted, each share counted once."""
        busted = set(self.busted.entries)
        return [fill for fill in self.filled.entries if not fill.mirror and fill not in busted]


class Sent(NamedTuple):
    request: Request
    at_s: float  # on time.monotonic


class Told(NamedTuple):
    reference: str
    report: Message
    at_s: float


@dataclass
class EngineBook:
    sent: BoundedList[Sent] = field(default_factory=BoundedList)
    told: BoundedList[Told] = field(default_factory=BoundedList)

    def hear(self, reference: str, report: Message, at_s: float) -> None:
        kept = {tag: sys.intern(report[tag]) for tag in _KEPT_TAGS if tag in report}
        self.told.add(Told(reference, kept, at_s))

    def reports(self) -> dict[str, list[Message]]:
        """Each order's reports in the order of arrival, with repeats of an ExecID left out."""
        found: dict[str, dict[str, Message]] = {s.request.reference: {} for s in self.sent.entries}
        for reference, report, _ in self.told.entries:
            found.setdefault(reference, {}).setdefault(report.get("17", ""), report)
        return {reference: list(reports.values()) for reference, reports in found.items()}
