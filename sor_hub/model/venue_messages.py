"""What passes between the hub and a venue's plugin. Published through `sor_hub.plugin`."""

from datetime import date
from decimal import Decimal
from typing import TypeGuard

from msgspec import Struct

from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.orders import Carried, Side


class _Message(Struct, array_like=True, frozen=True, tag=True, gc=False):
    """The journal stores fields by position, so add them only at the end, with a default."""


class SliceOrder(_Message, frozen=True):
    """Trade this, immediate-or-cancel; or, if `post_only`, rest it until it is cancelled.

    A cross has a `seller_side`, and then `side` and `mpid` are the buyer's. `symbol` is the
    hub's. `venue_symbol` is set if the venue has a `symbology` or `symbols`, and is then what to
    send, with `venue_suffix` where its form has the suffix apart. `carried` and
    `seller_carried` have the order's own tags, and not yet the venue's.
    """

    slice_id: str
    symbol: str
    side: Side
    quantity: Decimal
    price: Decimal
    mpid: str
    all_or_none: bool = False
    post_only: bool = False
    qcc: bool = False
    seller_side: Side | None = None
    seller_mpid: str | None = None
    venue_symbol: str | None = None
    venue_suffix: str | None = None
    day_order: bool = False  # The venue takes no IOC. The hub will cancel this order itself.
    carried: Carried = None
    seller_carried: Carried = None

    @property
    def buyer_id(self) -> str:
        """An id for the buy side of a cross, which the hub knows as this slice."""
        return f"{self.slice_id}B"

    @property
    def seller_id(self) -> str:
        """An id for the sell side of a cross. A fill that carries it is that side's."""
        return f"{self.slice_id}X"


class Execution(_Message, frozen=True):
    """A fill as its venue knows it."""

    slice_id: str
    order_id: str
    exec_id: str
    quantity: Decimal
    price: Decimal


class CancelSlice(_Message, frozen=True):
    slice: SliceOrder
    request_id: str
    order_id: str  # the venue's, or "" if it has not given one


class QuerySlice(_Message, frozen=True):
    slice: SliceOrder
    order_id: str


class BreakFill(_Message, frozen=True):
    """Ask the venue to undo a fill. It answers with `Busted`."""

    slice: SliceOrder
    execution: Execution
    text: str
    sell_side: bool = False


class Allocate(_Message, frozen=True):
    alloc_id: str
    action: AllocationAction
    ref_alloc_id: str | None
    trade_date: date
    symbol: str
    side: Side
    mpid: str
    quantity: Decimal
    average_price: Decimal
    executions: tuple[Execution, ...]
    shares: tuple[Share, ...]
    venue_symbol: str | None = None
    venue_suffix: str | None = None
    cross: bool = False  # If so, the allocation is for the side of the cross that `side` gives.


VenueRequest = SliceOrder | CancelSlice | QuerySlice | BreakFill | Allocate


# In a report, `slice_id` may be any id that the hub gave for the slice: its own, a side's or a
# cancel request's. `side`, `symbol` and `suffix` are what the venue says, if it says. The hub
# checks them against the slice, and tells the two sides of a cross apart by the id or else by
# `side`.


class Accepted(_Message, frozen=True):
    """The venue holds the slice. Optional, and not final."""

    slice_id: str
    order_id: str = ""
    cum_quantity: Decimal | None = None  # what has traded so far, if the venue says
    side: Side | None = None


class Filled(_Message, frozen=True):
    """One execution. With `final`, the venue says that nothing of the slice is left live."""

    slice_id: str
    exec_id: str
    quantity: Decimal
    price: Decimal
    order_id: str = ""
    cum_quantity: Decimal | None = None
    final: bool = False
    sell_side: bool = False  # of a cross that the venue reports once per side
    market: str = ""
    side: Side | None = None
    symbol: str = ""
    suffix: str = ""
    resent: bool = False  # the venue says that it may have sent this before
    complete: bool = False  # with `final`: the venue says that the whole slice has traded
    liquidity: str = ""  # The venue's own code for adding, removing or routing.
    fee_code: str = ""
    fee: Decimal | None = None  # For the whole fill. Negative is a rebate.
    cl_ord_id: str = ""  # The order's, as the venue has it, if that is not `slice_id`.


class PossibleFill(_Message, frozen=True):
    """A report that may tell of a fill, and does not say so in full. It never ends a slice.

    It is a trade report that lacks its quantity or price or, if not `is_trade`, a cancel or the
    like that has both. The hub works out from the slice's other fills what is new in it.
    """

    slice_id: str
    exec_id: str
    quantity: Decimal | None = None
    price: Decimal | None = None
    cum_quantity: Decimal | None = None
    average_price: Decimal | None = None
    is_trade: bool = True
    order_id: str = ""
    market: str = ""
    side: Side | None = None
    symbol: str = ""
    suffix: str = ""
    raw: str = ""  # for the alert, if nothing can be worked out
    liquidity: str = ""  # This and the rest are as in `Filled`.
    fee_code: str = ""
    fee: Decimal | None = None
    cl_ord_id: str = ""


class Ended(_Message, frozen=True):
    """Nothing of the slice is left live, and `cum_quantity` of it has traded."""

    slice_id: str
    cum_quantity: Decimal | None = None
    order_id: str = ""
    text: str = ""
    side: Side | None = None
    complete: bool = False  # the venue says that all of it traded


class Rejected(_Message, frozen=True):
    slice_id: str
    text: str = ""
    side: Side | None = None


class NotFound(_Message, frozen=True):
    """The venue has rejected a cancel request because it has no such order."""

    slice_id: str
    text: str = ""


class Busted(_Message, frozen=True):
    slice_id: str
    exec_id: str
    ref_exec_id: str
    side: Side | None = None
    cum_quantity: Decimal | None = None  # what stands of the slice afterwards
    quantity: Decimal | None = None  # the fill's, which tells apart two that share an ExecID


class Corrected(_Message, frozen=True):
    """The fill `ref_exec_id` was in truth this quantity at this price."""

    slice_id: str
    exec_id: str
    ref_exec_id: str
    quantity: Decimal
    price: Decimal
    side: Side | None = None
    cum_quantity: Decimal | None = None  # what stands of the slice afterwards
    liquidity: str = ""  # This and the rest are as in `Filled`, for the fill as corrected.
    fee_code: str = ""
    fee: Decimal | None = None


class AllocationAnswered(_Message, frozen=True):
    alloc_id: str
    accepted: bool
    text: str = ""


class Unreadable(_Message, frozen=True):
    """Something from the venue that could not be understood. It is stored and raises an alert."""

    raw: str
    problem: str
    slice_id: str = ""  # if it may be a fill of that slice


SliceReport = Accepted | Filled | PossibleFill | Ended | Rejected | Busted | Corrected
VenueReport = SliceReport | NotFound | AllocationAnswered | Unreadable

_ENDINGS = (Ended, Rejected)


def ends_slice(report: VenueReport) -> TypeGuard[Ended | Rejected | Filled]:
    """Whether the report says that nothing of its slice is left live."""
    return report.final if isinstance(report, Filled) else isinstance(report, _ENDINGS)
