"""Post-trade allocation: what was asked for, and what became of it."""

from datetime import date
from decimal import Decimal
from enum import StrEnum

from msgspec import Struct

from sor_hub.model.orders import ReplyTo


class AllocationAction(StrEnum):
    NEW = "new"
    REPLACE = "replace"
    CANCEL = "cancel"


class AllocationState(StrEnum):
    PENDING = "pending"
    TIMED_OUT = "timed_out"  # the venue's answer is still passed on if it comes
    ACCEPTED = "accepted"
    REJECTED = "rejected"  # The venue rejected it.
    REFUSED = "refused"  # The hub rejected it.
    UNDONE = "undone"  # accepted, for a trade that has since been busted, corrected or broken


class Share(Struct, frozen=True, gc=False):
    """One account's part of a trade."""

    account: str
    quantity: Decimal


class AllocationPart(Struct, gc=False):
    """What one venue was asked. A trade done at several venues has several parts."""

    venue: str
    venue_alloc_id: str
    action: AllocationAction
    ref_alloc_id: str | None
    shares: tuple[Share, ...]
    sent: bool = False
    state: AllocationState = AllocationState.PENDING
    text: str = ""
    outdated: bool = False  # one of the fills that it was for has changed or gone


class Allocation(Struct, array_like=True, gc=False):
    day: date  # of the request, which may be later than the trade's
    id: int
    pair: int
    session: str
    alloc_id: str  # the requester's
    action: AllocationAction
    cl_ord_id: str
    shares: tuple[Share, ...]
    requested_us: int
    state: AllocationState
    ref_alloc_id: str | None = None
    attempt_id: int | None = None
    sell_side: bool = False  # Whether it allocates the sell side of a cross.
    parts: tuple[AllocationPart, ...] = ()
    text: str = ""
    answered_us: int | None = None
    deal_item_id: str | None = None
    reply_to: ReplyTo = ""
