"""What passes between the core and the tables: records to store, and records to read back."""

from dataclasses import dataclass, field
from datetime import date

from sor_hub.model.allocations import Allocation
from sor_hub.model.attempts import Attempt, Break, Fill, Slice
from sor_hub.model.measures import Lesson, Position, RoundTrip
from sor_hub.model.operations import Alert, CommandResult, KillSwitch, ServiceStatus, VenueStatus
from sor_hub.model.orders import RouteKey


@dataclass(slots=True)
class Changes:
    """Each record once, by its key. They are the core's own objects: encode them at once."""

    orders: list[Attempt] = field(default_factory=list)  # the attempts that are new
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
    lessons: dict[str, Lesson] = field(default_factory=dict)


@dataclass(slots=True)
class Batch:
    """One commit's worth of the core's work."""

    day: date
    changes: Changes
    inputs: bytes  # the journal's two MessagePack arrays; empty if there were no events
    outputs: bytes
    starts_core: bool
    working: tuple[int, int]  # the lowest and highest ids of the attempts still working


@dataclass(slots=True)
class Wanted:
    """What some events need that the core does not hold."""

    ids: set[int] = field(default_factory=set)
    references: set[tuple[str, str]] = field(default_factory=set)  # today's or yesterday's
    keys: set[RouteKey] = field(default_factory=set)  # for today's cursors
    cl_ord_ids: set[str] = field(default_factory=set)  # of any session, side or day
    alloc_ids: set[tuple[str, str]] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.ids or self.references or self.keys or self.cl_ord_ids or self.alloc_ids)
