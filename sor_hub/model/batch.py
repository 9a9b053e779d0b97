"""What passes between the core and the tables: records to store, and records to read back."""

from dataclasses import dataclass, field
from datetime import date, timedelta

from sor_hub.model.allocations import Allocation
from sor_hub.model.attempts import Attempt, Break, Fill, Slice
from sor_hub.model.market import Restriction
from sor_hub.model.measures import Estimate, Position, RoundTrip
from sor_hub.model.operations import Alert, CommandResult, KillSwitch, ServiceStatus, VenueStatus
from sor_hub.model.orders import RouteKey


@dataclass(slots=True)
class Changes:
    """The records that a batch has changed, each once.

    They are the core's live objects, so encode them before the core takes another event.
    """

    orders: list[Attempt] = field(default_factory=list)  # The orders that are new in this batch.
    attempts: dict[int, Attempt] = field(default_factory=dict)
    slices: dict[tuple[int, int], Slice] = field(default_factory=dict)
    fills: dict[tuple[int, int], Fill] = field(default_factory=dict)
    breaks: dict[tuple[int, int], Break] = field(default_factory=dict)
    allocations: dict[int, Allocation] = field(default_factory=dict)
    venues: dict[str, VenueStatus] = field(default_factory=dict)
    services: dict[str, ServiceStatus] = field(default_factory=dict)
    kill_switches: dict[str, KillSwitch] = field(default_factory=dict)
    alerts: list[Alert] = field(default_factory=list)
    command_results: list[CommandResult] = field(default_factory=list)
    positions: dict[tuple[str, str], Position] = field(default_factory=dict)
    round_trips: dict[str, RoundTrip] = field(default_factory=dict)
    lessons: dict[str, Estimate] = field(default_factory=dict)
    restrictions: dict[str, Restriction] = field(default_factory=dict)


@dataclass(slots=True)
class Batch:
    """One commit's worth of the core's work."""

    day: date
    changes: Changes
    inputs: bytes  # the journal's two MessagePack arrays; empty if there were no events
    outputs: bytes
    starts_core: bool
    working: tuple[int, int]  # The lowest and highest ids of the orders that are still working.


@dataclass(slots=True)
class Wanted:
    """The stored records that some events need and that the core does not hold in memory."""

    ids: set[int] = field(default_factory=set)
    # Sessions and ClOrdIDs, looked for among today's and yesterday's orders.
    references: set[tuple[str, str]] = field(default_factory=set)
    keys: set[RouteKey] = field(default_factory=set)  # for today's cursors
    cl_ord_ids: set[str] = field(default_factory=set)  # of any session, side or day
    alloc_ids: set[tuple[str, str]] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.ids or self.references or self.keys or self.cl_ord_ids or self.alloc_ids)

    def add(self, other: "Wanted") -> None:
        self.ids |= other.ids
        self.references |= other.references
        self.keys |= other.keys
        self.cl_ord_ids |= other.cl_ord_ids
        self.alloc_ids |= other.alloc_ids

    def covers(self, other: "Wanted") -> bool:
        return (
            other.ids <= self.ids
            and other.references <= self.references
            and other.keys <= self.keys
            and other.cl_ord_ids <= self.cl_ord_ids
            and other.alloc_ids <= self.alloc_ids
        )

    def names(self, attempt: Attempt, today: date) -> bool:
        """Whether the order is one of those wanted."""
        order = attempt.order
        if attempt.id in self.ids or not self.cl_ord_ids.isdisjoint(order.names):
            return True
        if any((each.session, each.alloc_id) in self.alloc_ids for each in attempt.allocations):
            return True
        names = (*order.names, cancel_id_of(attempt))
        named = any((order.session, name) in self.references for name in names)
        return named and attempt.day >= today - timedelta(days=1)


def cancel_id_of(attempt: Attempt) -> str | None:
    """The ClOrdID of the cancel request that the order's final report answered, if any."""
    reports = attempt.reports
    return reports[1].cancel_id if len(reports) > 1 else None
