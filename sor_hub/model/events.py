"""The core's inputs.

The journal stores an event by its class name and its fields by position. So rename no class, and
add fields only at the end, with a default.
"""

from datetime import date

from msgspec import Struct, field

from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.attempts import Attempt
from sor_hub.model.market import MarketStatus, Restriction
from sor_hub.model.measures import Estimate, Position, RoundTrip, Windows
from sor_hub.model.operations import AlertKind, Command, KillSwitch, ServiceStatus, VenueStatus
from sor_hub.model.orders import Order, ReplyTo, RouteKey, Service, Side
from sor_hub.model.quotes import Book
from sor_hub.model.venue_messages import VenueReport


class _Event(Struct, array_like=True, tag=True):
    at_us: int


# From upstream sessions


class OrderReceived(_Event):
    order: Order
    sent_us: int  # OrigSendingTime, else SendingTime
    repeat: bool = False  # flagged PossDup or PossResend
    fault: str | None = None  # why it is invalid, naming the tag
    new_id: int = 0  # set by the pipeline
    shed: bool = False  # set by the pipeline: the hub is too far behind to work it


class CancelRequested(_Event):
    session: str
    cl_ord_id: str
    orig_cl_ord_id: str
    repeat: bool = False
    reply_to: ReplyTo = ""
    replace: bool = False  # it asks to change the order, which the hub never does


class StatusRequested(_Event):
    session: str
    cl_ord_id: str
    symbol: str
    side: Side
    request_id: str | None = None
    reply_to: ReplyTo = ""


class TradeAnswered(_Event):
    """The engine has booked a trade report, or refuses it."""

    session: str
    order_id: str
    exec_id: str
    booked: bool
    text: str = ""
    reply_to: ReplyTo = ""


class AllocationRequested(_Event):
    session: str
    alloc_id: str
    action: AllocationAction
    cl_ord_id: str  # "" if a cancel leaves it out
    shares: tuple[Share, ...]
    ref_alloc_id: str | None = None
    trade_date: date | None = None
    side: Side | None = None
    order_id: str | None = None
    fault: str | None = None
    new_id: int = 0  # set by the pipeline
    # The ids of the orders that it may refer to. The pipeline sets them.
    candidates: tuple[int, ...] = ()
    reply_to: ReplyTo = ""


class DealItemReceived(_Event):
    session: str
    alloc_id: str
    deal_item_id: str
    candidates: tuple[int, ...] = ()
    reply_to: ReplyTo = ""


class ServicesRequested(_Event):
    session: str
    service: Service | None = None
    request_id: str | None = None
    reply_to: ReplyTo = ""


class SessionUp(_Event):
    session: str


class SessionDown(_Event):
    session: str


# From venues


class VenueUp(_Event):
    venue: str
    all_or_none: bool = True  # whether it takes AON and FOK orders


class VenueDown(_Event):
    venue: str
    why: str
    fault: bool = False  # its plugin failed, which is worth an alert
    planned: bool = False  # it gets no new slices, but is still there to finish the live ones


class VenueReported(_Event):
    venue: str
    report: VenueReport


class SlicesSent(_Event):
    """These slices, as (order id, number), have left the hub, so their timeouts start."""

    slices: list[tuple[int, int]]


class CancelsSent(_Event):
    """The cancels of these resting slices have left the hub, so their timeouts start."""

    slices: list[tuple[int, int]]


class BatchSent(_Event):
    """A batch's outputs have been sent, or could not be.

    Some timeouts do not start until their message has left. The oldest `clocks` of them start now.
    """

    clocks: int


class SliceNotSent(_Event):
    attempt_id: int
    number: int
    why: str


# From the instance


class Tick(_Event):
    """Everything that arrived before `at_us` has been read, so deadlines up to it have passed."""


class Recovered(_Event):
    """The core's whole starting state, and the first event that it takes.

    With `checkpoint`, a running core wrote it so that a replay can start here: nothing was
    interrupted, and the connections that it lists are up.
    """

    day: date
    partitions: tuple[int, ...]
    config_version: int
    seed: bytes
    trading_hours: bool = True
    attempts: list[Attempt] = []
    venues: list[VenueStatus] = []
    services: list[ServiceStatus] = []
    kill_switches: list[KillSwitch] = []
    unplanned: bool = False  # the last hot instance did not hand over
    checkpoint: bool = False
    sessions_up: list[str] = []
    venues_without_aon: list[str] = []
    positions: list[Position] = []
    round_trips: list[RoundTrip] = []
    estimates: list[Estimate] = []  # oldest first
    windows: Windows = field(default_factory=Windows)
    # Earlier versions of the configuration, oldest first, that have venues which were since
    # removed.
    earlier_versions: list[int] = []
    restrictions: list[Restriction] = []
    bands: list[MarketStatus] = []


class MarketChanged(_Event):
    statuses: list[MarketStatus]


class Recalled(_Event):
    """Stored state that the next events need and the core no longer holds."""

    attempts: list[Attempt]
    cursors: list[tuple[RouteKey, str]]
    references: list[tuple[str, str]] = []  # the sessions and ClOrdIDs that were looked up


class ConfigChanged(_Event):
    version: int


class DayRolled(_Event):
    day: date


class HoursChanged(_Event):
    open: bool


class Draining(_Event):
    """A planned shutdown has begun."""


class CommandReceived(_Event):
    command: Command


class AlertRaised(_Event):
    """Something outside the core that operations should hear of."""

    kind: AlertKind
    subject: str
    body: str


class Learned(_Event):
    """New estimates from the learner. Each replaces the previous estimate for its key."""

    estimates: list[Estimate]


class BookSeen(_Event):
    """Only in the journal: a book that the next event's decision read."""

    book: Book


UpstreamEvent = (
    OrderReceived
    | CancelRequested
    | StatusRequested
    | TradeAnswered
    | AllocationRequested
    | DealItemReceived
    | ServicesRequested
    | SessionUp
    | SessionDown
)
Event = (
    UpstreamEvent
    | VenueUp
    | VenueDown
    | VenueReported
    | SlicesSent
    | CancelsSent
    | BatchSent
    | SliceNotSent
    | Tick
    | Recovered
    | Recalled
    | ConfigChanged
    | DayRolled
    | HoursChanged
    | Draining
    | CommandReceived
    | AlertRaised
    | Learned
    | MarketChanged
)
