"""What operators see and set: the state of venues and services, alerts and commands."""

from datetime import date
from decimal import Decimal
from enum import StrEnum

from msgspec import Struct

from sor_hub.model.orders import Service


class VenueOverride(StrEnum):
    NONE = "none"
    FORCE_OPEN = "force_open"
    CLOSED = "closed"


OUTSIDE_HOURS = "it is outside its session hours"
"""The `fault` of a venue that is down by its own schedule, which is no cause for an alert."""


class VenueStatus(Struct, array_like=True, gc=False):
    """One venue as one pair sees it. The counts are for the trading day."""

    pair: int
    venue: str
    day: date
    connected: bool = False
    fault: str = ""  # why it is not connected
    override: VenueOverride = VenueOverride.NONE
    shut_off: bool = False
    shutoff_reason: str = ""
    timeouts: int = 0
    slow_answers: int = 0
    slices: int = 0
    slices_filled: int = 0  # wholly or in part
    rejects: int = 0


class ServiceOverride(StrEnum):
    AUTO = "auto"
    OPEN = "open"
    CLOSE = "close"


class ServiceStatus(Struct, array_like=True, gc=False):
    pair: int
    service: Service
    override: ServiceOverride = ServiceOverride.AUTO
    open: bool = False


class AlertKind(StrEnum):
    VENUE_SHUT_OFF = "venue_shut_off"
    VENUE_FAULT = "venue_fault"
    BREAK = "break"
    BREAK_REQUEST = "break_request"  # to a venue's desk; never merged into a digest
    LATE_FILL = "late_fill"
    MISSING_FILL = "missing_fill"
    VENUE_REVISION = "venue_revision"
    UNREADABLE_REPORT = "unreadable_report"
    UNMATCHED_REPORT = "unmatched_report"
    UNCONFIRMED_TRADE = "unconfirmed_trade"
    UNDELIVERED_REPORT = "undelivered_report"
    REFUSED_MESSAGE = "refused_message"
    ALLOCATION_TIMEOUT = "allocation_timeout"
    RECOVERY = "recovery"
    INVARIANT = "invariant"
    KILL_SWITCH = "kill_switch"
    CONTRADICTION = "contradiction"  # a venue's reports do not add up
    ALLOCATION_UNDONE = "allocation_undone"
    HUB_FAULT = "hub_fault"  # A fault in the hub cost one order or request. Routing goes on.
    TABLES_BEHIND = "tables_behind"
    CLOCK_OFFSET = "clock_offset"
    UNSTORABLE_MESSAGE = "unstorable_message"
    SEQUENCE_NUMBERS = "sequence_numbers"
    NO_VENUE = "no_venue"  # a service has lost its last venue


class Alert(Struct, array_like=True, gc=False):
    pair: int
    at_us: int
    kind: AlertKind
    subject: str
    body: str
    recipients: tuple[str, ...]
    venue: str | None = None
    attempt_id: int | None = None


class CommandKind(StrEnum):
    VENUE = "venue"  # target: a venue; action: reopen, force_open or close
    SERVICE = "service"  # target: a service; action: open, close or auto
    BREAK = "break"  # target: "<order id>/<fill number>"; action: close or stand
    KILL_SWITCH = "kill_switch"  # target: a member, or "" for the whole hub; action: engage or lift
    # target: a session, or "venue:<name>"; action: set_sequence, reset, logout, disable or enable
    SESSION = "session"
    SLICE = "slice"  # target: a slice's id; action: settle
    SYMBOL = "symbol"  # target: a symbol; action: halt or lift


class Command(Struct, frozen=True, gc=False):
    id: int
    kind: CommandKind
    target: str
    action: str
    reason: str
    author: str
    next_in: int | None = None  # for set_sequence
    next_out: int | None = None
    quantity: Decimal | None = None  # for settle: what traded that the venue has sent no fill for
    price: Decimal | None = None


class CommandResult(Struct, array_like=True, gc=False):
    id: int
    applied: bool
    text: str
    at_us: int


class KillSwitch(Struct, array_like=True, gc=False):
    pair: int
    business_unit: str  # "" for the whole hub
    engaged: bool
    reason: str
    author: str
    at_us: int
