"""What the core asks to have sent, once the batch that caused it is stored."""

from datetime import date

from msgspec import Struct

from sor_hub.model.allocations import AllocationState
from sor_hub.model.attempts import Outcome, Report
from sor_hub.model.orders import Order, ReplyTo, Service, Side
from sor_hub.model.venue_messages import SliceOrder, VenueRequest


class _ToSession(Struct, array_like=True, tag=True, gc=False):
    session: str


class Reported(_ToSession):
    attempt_id: int
    order: Order
    report: Report
    repeat: bool = False  # The report has been sent before, so it is flagged PossResend.
    copy: bool = False  # to a drop-copy session

    @property
    def reply_to(self) -> ReplyTo:
        return "" if self.copy else self.report.reply_to or self.order.reply_to


class OrderStatus(_ToSession):
    """The answer to a status request. `report` has the order's latest totals, reason and text."""

    at_us: int
    attempt_id: int
    order: Order
    outcome: Outcome
    report: Report
    request_id: str | None = None
    reply_to: ReplyTo = ""


class UnknownOrder(_ToSession):
    """The answer to a status request that names no known order."""

    at_us: int
    cl_ord_id: str
    symbol: str
    side: Side
    request_id: str | None = None
    reply_to: ReplyTo = ""


class CancelRejected(_ToSession):
    cl_ord_id: str
    orig_cl_ord_id: str
    text: str
    attempt_id: int | None = None  # None for an unknown order
    # WORKING means that a cancel is pending already. Any other outcome means that it is too late.
    outcome: Outcome | None = None
    reply_to: ReplyTo = ""
    replace: bool = False  # it answers a request to change the order


class ServiceAnnounced(_ToSession):
    service: Service
    open: bool
    request_id: str | None = None
    reply_to: ReplyTo = ""


class AllocationResult(_ToSession):
    at_us: int
    alloc_id: str
    state: AllocationState
    text: str
    trade_date: date | None = None
    reply_to: ReplyTo = ""


class Declined(_ToSession):
    """A well-formed message that the hub will not act on: a BusinessMessageReject."""

    subject: str  # "confirmation", "refusal" or "deal_item"
    ref_id: str
    text: str
    # False means that the id is known, but the session may not ask for this.
    unknown_id: bool = True
    reply_to: ReplyTo = ""


class ToVenue(Struct, array_like=True, tag=True, gc=False):
    venue: str
    request: VenueRequest


class Placement(Struct, array_like=True, tag=True, gc=False):
    """A slice to send, unless the commit has kept it past `send_by_us`."""

    venue: str
    request: SliceOrder
    attempt_id: int
    number: int
    send_by_us: int


UpstreamOutput = (
    Reported
    | OrderStatus
    | UnknownOrder
    | CancelRejected
    | ServiceAnnounced
    | AllocationResult
    | Declined
)
VenueOutput = ToVenue | Placement
