"""The stored record of an order, with its slices, fills, reports and breaks.

An `Attempt` is one submission of an order. These records are what the tables hold. Times are
microseconds since the Unix epoch. Lists are in order of `number`.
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

    total: Decimal = ZERO  # The venue's running total, less what it has busted.
    filled: Decimal = ZERO  # The sum of the fills that count, before any bust or correction.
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
    filled: Decimal = ZERO  # The sum of the fills received, before any bust or correction.
    promised: Decimal = ZERO  # the highest CumQty that the venue has stated
    sent_us: int | None = None
    answered_us: int | None = None  # when the venue's final report came
    violation: bool = False
    cancels: int = 0
    order_id: str = ""  # The venue's OrderID.
    text: str = ""
    costing: dict[str, str] | None = None  # what a cost-based policy expected of it
    # Busts and corrections that arrived before the fills that they name.
    early_revisions: tuple[Busted | Corrected, ...] | None = None
    timeout_ms: int = 0  # The venue's timeout, in the configuration that the order began under.
    overdue: bool = False  # the hub has stopped waiting for the venue
    # The venue's name for the instrument, where the configuration gives it one of its own.
    venue_symbol: str | None = None
    venue_suffix: str | None = None
    tally: Tally | None = None  # For a cross, this is the buy side's tally.
    seller_tally: Tally | None = None
    unread: bool = False  # a report that may have been a fill could not be read
    # For a slice that must trade whole: the time since which only a part of it has stood.
    short_us: int | None = None


class FillState(StrEnum):
    HELD = "held"  # It will be reported in the order's final report.
    REPORTED = "reported"
    BREAKING = "breaking"
    BUSTED = "busted"
    DOUBTED = "doubted"  # It is not counted, because it would exceed the venue's own total.
    STANDS = "stands"  # The venue would not break it, and the engine has not booked it.


class Revision(Struct, gc=False):
    """A venue's bust or correction, with the terms that it replaced."""

    exec_id: str
    at_us: int
    old_quantity: Decimal
    old_price: Decimal
    bust: bool = False
    old_fee: Decimal | None = None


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
    # Whether it is the sell side of a cross that the venue reports once per side.
    sell_side: bool = False
    # Whether it is the side of a cross that was reported second. Its shares are not counted again.
    mirror: bool = False
    late: bool = False
    report_number: int | None = None
    revisions: tuple[Revision, ...] = ()
    cum_quantity: Decimal | None = None  # the venue's running total, with this fill
    inferred: bool = False  # worked out from totals, or entered by an operator
    mismatch: str = ""  # what the venue says that it traded, if the slice was for something else
    # These are None, and so take no space in a row, where the venue has not given them.
    liquidity: str | None = None
    fee_code: str | None = None
    fee: Decimal | None = None  # For the whole fill, at its present terms. Negative is a rebate.
    cl_ord_id: str | None = None  # The order's, as the venue has it, if that is not the slice's id.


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
    venue: str | None = None  # If there were several venues, this is the one that filled most.
    venues: tuple[tuple[str, Decimal], ...] = ()  # each one's quantity, on multi-venue sessions
    reason: Reason | None = None
    text: str = ""
    refers_to: int | None = None
    cancel_id: str | None = None  # the ClOrdID of the cancel request that it answers
    booking: Booking | None = None
    reply_to: ReplyTo = ""  # The routing fields of that cancel request.
    # It goes only to drop copies, because it revises a trade that they hold and that the engine
    # refused.
    copy_only: bool = False


class BreakCause(StrEnum):
    REFUSED = "refused"
    PARTIAL = "partial"
    SECOND_VENUE = "second_venue"
    OVERFILL = "overfill"
    WORSE_THAN_LIMIT = "worse_than_limit"
    RECOVERY = "recovery"
    MISMATCH = "mismatch"


class BreakState(StrEnum):
    REQUESTED = "requested"  # The venue has been sent a DontKnowTrade.
    MANUAL = "manual"  # The venue's desk has been sent an e-mail.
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
    """Why an order went where it did, as things stood when it arrived."""

    policy: str
    # The venues that passed the filters, by tier, in the order in which they are tried.
    standing: tuple[tuple[str, ...], ...] = ()
    removed: tuple[tuple[str, Reason, str], ...] = ()  # venue, reason, and the reason in words
    cursor: str | None = None  # the venue that the cursor pointed at
    costs: dict[str, dict[str, str]] | None = None  # venue, term, value
    # Whether the policy may spread the order over venues. A later change to its session does not
    # alter this.
    several_venues: bool = False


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
    venue: str | None = None  # The venue that the order is pinned to, if any.
    filled: Decimal = ZERO  # The quantity that has been reported upstream and still stands.
    average: Decimal = ZERO
    finished_us: int | None = None
    # Where the order left the round robin's cursor for its key. "" is the start of the list.
    cursor_after: str | None = None
    # The order has finished, but a slice, break, booking or allocation of it is still open.
    follow_up: bool = False
    reports: list[Report] = field(default_factory=list)
    slices: list[Slice] = field(default_factory=list)
    fills: list[Fill] = field(default_factory=list)
    breaks: list[Break] = field(default_factory=list)
    allocations: list[Allocation] = field(default_factory=list)
