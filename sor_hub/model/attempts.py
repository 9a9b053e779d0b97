"""An attempt and all that hangs from it. These records are what the tables hold.

Times are microseconds since the Unix epoch. Lists are in order of `number`.
"""

from datetime import date
from decimal import Decimal
from enum import StrEnum

from msgspec import Struct, field

from sor_hub.model.allocations import Allocation
from sor_hub.model.numbers import ZERO
from sor_hub.model.orders import Order, Reason, ReplyTo
from sor_hub.model.venue_messages import Busted, Corrected


class Outcome(StrEnum):
    WORKING = "working"
    FILLED = "filled"
    PART_FILLED = "part_filled"
    NO_TRADE = "no_trade"
    REJECTED = "rejected"


class SliceState(StrEnum):
    LIVE = "live"
    UNKNOWN = "unknown"  # timed out or cut off: the venue may yet fill it
    FILLED = "filled"
    CANCELLED = "cancelled"  # perhaps after a part fill
    REJECTED = "rejected"
    NOT_SENT = "not_sent"


class Tally(Struct, frozen=True, omit_defaults=True, gc=False):
    """What a venue has said of a slice, or of one side of a cross."""

    total: Decimal = ZERO  # its running total, less its busts
    filled: Decimal = ZERO  # by the fills that count, as they first came
    ended: bool = False


class Slice(Struct, array_like=True, gc=False):
    day: date
    attempt_id: int
    number: int  # from 1
    venue: str
    quantity: Decimal
    price: Decimal
    mpid: str
    decided_us: int
    seller_mpid: str | None = None
    post_only: bool = False
    state: SliceState = SliceState.LIVE
    filled: Decimal = ZERO  # by the fills received, as they first came
    promised: Decimal = ZERO  # the highest CumQty that the venue has stated
    sent_us: int | None = None
    answered_us: int | None = None  # when the venue's final report came
    violation: bool = False
    cancels: int = 0
    order_id: str = ""  # the venue's
    text: str = ""
    costing: dict[str, str] | None = None  # what a cost-based policy expected of it
    early_revisions: tuple[Busted | Corrected, ...] | None = None  # came ahead of their fills
    timeout_ms: int = 0  # the venue's, in the configuration that the attempt began under
    overdue: bool = False  # the hub has stopped waiting for the venue
    # The venue's name for the instrument, where the configuration gives it one of its own.
    venue_symbol: str | None = None
    venue_suffix: str | None = None
    tally: Tally | None = None  # for a cross, the buy side's
    seller_tally: Tally | None = None
    unread: bool = False  # a report that may have been a fill could not be read
    short_us: int | None = None  # since when only part has stood of what must trade whole


class FillState(StrEnum):
    HELD = "held"  # waits for the attempt's final report
    REPORTED = "reported"
    BREAKING = "breaking"
    BUSTED = "busted"
    DOUBTED = "doubted"  # not counted: the venue's total has no room for it
    STANDS = "stands"  # at the venue, which would not break it; the engine has not booked it


class Revision(Struct, gc=False):
    """A venue's bust or correction, with the terms that it replaced."""

    exec_id: str
    at_us: int
    old_quantity: Decimal
    old_price: Decimal
    bust: bool = False


class Fill(Struct, array_like=True, gc=False):
    day: date
    attempt_id: int
    number: int  # from 1
    slice_number: int
    venue: str
    exec_id: str
    order_id: str
    quantity: Decimal
    price: Decimal
    at_us: int
    state: FillState = FillState.HELD
    market: str = ""  # where the venue says that it traded
    sell_side: bool = False  # of a cross that the venue reports once per side
    mirror: bool = False  # of the side that came second: a cross's shares are counted once
    late: bool = False
    report_number: int | None = None
    revisions: tuple[Revision, ...] = ()
    cum_quantity: Decimal | None = None  # the venue's running total, with this fill
    inferred: bool = False  # worked out from totals, or entered by an operator
    mismatch: str = ""  # what the venue says that it traded, if the slice was for something else


class ReportKind(StrEnum):
    ACK = "ack"
    NAK = "nak"
    TRADE = "trade"
    NO_TRADE = "no_trade"
    LATE_FILL = "late_fill"
    BUST = "bust"
    CORRECTION = "correction"


class Booking(StrEnum):
    """What a session that confirms trades has said of a trade report."""

    AWAITED = "awaited"
    CONFIRMED = "confirmed"
    UNANSWERED = "unanswered"
    REFUSED = "refused"


class Report(Struct, omit_defaults=True, gc=False):
    """What the hub told the engine. A correction restates the whole report that it names."""

    number: int  # from 0
    kind: ReportKind
    at_us: int
    quantity: Decimal = ZERO
    price: Decimal = ZERO
    total: Decimal = ZERO
    average: Decimal = ZERO
    venue: str | None = None  # of several, the one that filled most
    venues: tuple[tuple[str, Decimal], ...] = ()  # each one's quantity, on multi-venue sessions
    reason: Reason | None = None
    text: str = ""
    refers_to: int | None = None
    cancel_id: str | None = None  # the ClOrdID of the cancel request that it answers
    booking: Booking | None = None
    reply_to: ReplyTo = ""  # that cancel request's
    copy_only: bool = False  # it revises a trade that the engine refused and the drop copies hold


class BreakCause(StrEnum):
    REFUSED = "refused"
    PARTIAL = "partial"
    SECOND_VENUE = "second_venue"
    OVERFILL = "overfill"
    WORSE_THAN_LIMIT = "worse_than_limit"
    RECOVERY = "recovery"
    MISMATCH = "mismatch"


class BreakState(StrEnum):
    REQUESTED = "requested"  # the venue has a DontKnowTrade
    MANUAL = "manual"  # the venue's desk has an e-mail
    BUSTED = "busted"  # closed by the venue's bust report
    CLOSED = "closed"  # closed by an operator
    STANDS = "stands"  # closed by an operator, with the trade not undone


class Break(Struct, array_like=True, gc=False):
    day: date
    attempt_id: int
    fill_number: int
    pair: int
    venue: str
    cause: BreakCause
    state: BreakState
    opened_us: int
    closed_us: int | None = None
    closed_by: str | None = None
    note: str = ""


class Routing(Struct, omit_defaults=True, gc=False):
    """Why an attempt went where it did, as things stood when it arrived."""

    policy: str
    standing: tuple[tuple[str, ...], ...] = ()  # the venues left, by tier, in walking order
    removed: tuple[tuple[str, Reason, str], ...] = ()  # venue, reason, and the reason in words
    cursor: str | None = None  # the venue that the cursor pointed at
    costs: dict[str, dict[str, str]] | None = None  # venue, term, value
    several_venues: bool = False  # the policy may spread it, whatever its session has become since


class Attempt(Struct, array_like=True):
    day: date
    id: int
    pair: int  # the lowest partition of the pair that took it
    order: Order
    received_us: int
    deadline_us: int
    config_version: int
    partition: int | None = None  # the instrument's, when the symbol is known
    routing: Routing | None = None
    outcome: Outcome = Outcome.WORKING
    reason: Reason | None = None
    venue: str | None = None  # where it is pinned
    filled: Decimal = ZERO  # reported upstream, and still standing
    average: Decimal = ZERO
    finished_us: int | None = None
    cursor_after: str | None = None  # where it moved the key's cursor; "" is the start
    follow_up: bool = False  # finished, with a slice, break, booking or allocation still open
    reports: list[Report] = field(default_factory=list)
    slices: list[Slice] = field(default_factory=list)
    fills: list[Fill] = field(default_factory=list)
    breaks: list[Break] = field(default_factory=list)
    allocations: list[Allocation] = field(default_factory=list)
