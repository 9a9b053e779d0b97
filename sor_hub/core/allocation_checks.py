"""Finding the trade that an allocation is for, and deciding whether it can go to the venue."""

from sor_hub.core.quantities import fills_in
from sor_hub.core.state import NOT_SERVED, State
from sor_hub.model.allocations import Allocation, AllocationAction, AllocationPart, AllocationState
from sor_hub.model.attempts import Attempt, FillState
from sor_hub.model.events import AllocationRequested
from sor_hub.model.numbers import ZERO, decimal_text
from sor_hub.model.orders import REPEAT_ACROSS_ROLL_US, Reason, Side

MAX_ALLOCATIONS = 1000  # for one order, or one side of a cross
FAILED = (AllocationState.REJECTED, AllocationState.REFUSED)


class Refusal(Exception):
    """Why the hub will not send an allocation, in words that a person can act on."""


def find_repeat(
    state: State, event: AllocationRequested, candidates: list[Attempt]
) -> Allocation | None:
    for attempt in candidates:
        for known in attempt.allocations:
            if (known.session, known.alloc_id) != (event.session, event.alloc_id):
                continue
            asked = (event.action, event.cl_ord_id, event.ref_alloc_id, event.shares)
            same = (known.action, known.cl_ord_id, known.ref_alloc_id, known.shares) == asked
            same = same and _side_asked(attempt, event) in (None, known.sell_side)
            if known.state is AllocationState.REFUSED:
                continue
            if known.day == state.day:
                if same and _is_for(attempt, event, candidates):
                    return known
                raise Refusal(f"AllocID {event.alloc_id} has been used today: send a new one")
            if same and _repeats(known, event, candidates):
                return known
    return None


def _is_for(attempt: Attempt, event: AllocationRequested, candidates: list[Attempt]) -> bool:
    """Whether the request can mean this trade, and not another day's with the same ClOrdID."""
    rivals = [
        each
        for each in (candidates if event.action is AllocationAction.NEW else ())
        if each.order.session == attempt.order.session and _is_named(each, event.cl_ord_id)
    ]
    return any(each is attempt for each in _meant([attempt, *rivals], event))


def _repeats(known: Allocation, event: AllocationRequested, candidates: list[Attempt]) -> bool:
    """Whether a request that matches one from before the day rolled is a copy of it.

    It may instead be for a new trade that reuses the ClOrdID.
    """
    if event.at_us - known.requested_us >= REPEAT_ACROSS_ROLL_US:
        return False
    return event.order_id == str(known.attempt_id) or not any(
        each.day > known.day and each.filled and _is_named(each, event.cl_ord_id)
        for each in candidates
    )


def find_trade(
    state: State, event: AllocationRequested, candidates: list[Attempt]
) -> tuple[Attempt, bool]:
    """The order that the request is for, and whether it means the sell side of a cross."""
    if event.session not in state.served:
        raise Refusal(NOT_SERVED)
    role = state.session(event.session).role
    if event.fault or role == "drop_copy":
        raise Refusal(event.fault or "a drop-copy session cannot send allocations")
    if event.action is not AllocationAction.NEW:
        return _find_by_allocation(event, candidates)
    named = [each for each in candidates if _is_named(each, event.cl_ord_id)]
    matches = _meant([each for each in named if each.order.session == event.session], event)
    if role == "application" and not matches:
        partitions = state.session(event.session).partitions
        engines = [
            each
            for each in named
            if each.partition in partitions and state.session(each.order.session).role == "engine"
        ]
        matches = _meant(engines, event)
    attempt = _one_trade(matches, event)
    return attempt, bool(_side_asked(attempt, event))


def _side_asked(attempt: Attempt, event: AllocationRequested) -> bool | None:
    """Whether the request names the sell side of a cross. None if it names neither side."""
    order, seller = attempt.order, attempt.order.seller
    if seller is None:
        return None
    if event.side not in (None, Side.BUY) or event.cl_ord_id == seller.cl_ord_id != order.cl_ord_id:
        return True
    names_buyer = event.cl_ord_id == order.cl_ord_id != seller.cl_ord_id
    return False if names_buyer or event.side is Side.BUY else None


def check(state: State, attempt: Attempt, allocation: Allocation) -> None:
    name = attempt.order.reference
    unit = attempt.order.business_units[allocation.sell_side]
    if not state.session(allocation.session).acts_for(unit):
        raise Refusal(f"order {name} is for a business unit that this session may not act for")
    if (
        sum(each.sell_side == allocation.sell_side for each in attempt.allocations)
        >= MAX_ALLOCATIONS
    ):
        raise Refusal(f"order {name} has had {MAX_ALLOCATIONS} allocations")
    for earlier in attempt.allocations:
        if earlier.state is AllocationState.PENDING and earlier.sell_side == allocation.sell_side:
            raise Refusal(f"allocation {earlier.alloc_id} awaits the venue's answer: wait for it")
    if allocation.action is AllocationAction.CANCEL:
        return
    if not attempt.filled:
        raise Refusal(f"order {name} has no trade to allocate")
    if any(each.short_us is not None for each in attempt.slices):
        raise Refusal(f"the venue is revising the trade of order {name}: send it again in a moment")
    total = sum((share.quantity for share in allocation.shares), ZERO)
    if total != attempt.filled or any(share.quantity <= 0 for share in allocation.shares):
        raise Refusal(
            f"the accounts add up to {decimal_text(total)}, and order {name} traded "
            f"{decimal_text(attempt.filled)}; each account needs a quantity above zero"
        )
    venues = dict.fromkeys(fill.venue for fill in fills_in(attempt, FillState.REPORTED))
    for venue in venues:
        if venue not in state.config.venues or not state.venue(venue).allocations:
            raise Refusal(f"{venue} does not take allocations from the hub: give it to its desk")
    allocated = all(standing_part(attempt, venue, allocation.sell_side) for venue in venues)
    if allocated and allocation.action is AllocationAction.NEW:
        raise Refusal(f"order {name} is allocated already: replace or cancel that allocation")


def standing_part(attempt: Attempt, venue: str, sell_side: bool) -> AllocationPart | None:
    """The allocation that the venue holds, or may hold, for this side of the order."""
    standing = None
    for allocation in attempt.allocations:
        for part in allocation.parts:
            if part.venue != venue or allocation.sell_side != sell_side:
                continue
            cancels = part.action is AllocationAction.CANCEL
            if part.state not in FAILED:
                standing = None if cancels else part
            elif cancels and part.sent and standing and standing.state is AllocationState.TIMED_OUT:
                # The venue never answered the allocation and now cannot cancel it, so it never
                # received it.
                standing = None
    return standing


def _find_by_allocation(
    event: AllocationRequested, candidates: list[Attempt]
) -> tuple[Attempt, bool]:
    named = [
        (allocation, attempt)
        for attempt in candidates
        for allocation in attempt.allocations
        if (allocation.session, allocation.alloc_id) == (event.session, event.ref_alloc_id)
        and allocation.parts
        and (not event.cl_ord_id or _is_named(attempt, event.cl_ord_id))
    ]
    meant = {each.id for each in _meant([attempt for _, attempt in named], event)}
    named = [(allocation, attempt) for allocation, attempt in named if attempt.id in meant]
    if not named:
        raise Refusal(
            f"RefAllocID (72) {event.ref_alloc_id or 'is missing: it'} names no allocation "
            f"that {event.session} has sent for this order{_sought(event)}"
        )
    allocation, attempt = max(named, key=lambda pair: pair[0].id)
    if _side_asked(attempt, event) not in (None, allocation.sell_side):
        raise Refusal(f"allocation {event.ref_alloc_id} is for the other side of the cross")
    if not any(
        standing_part(attempt, p.venue, allocation.sell_side) is p for p in allocation.parts
    ):
        raise Refusal(f"allocation {event.ref_alloc_id} has been rejected, replaced or cancelled")
    return attempt, allocation.sell_side


def _is_named(attempt: Attempt, cl_ord_id: str) -> bool:
    return cl_ord_id in attempt.order.names and attempt.reason is not Reason.DUPLICATE_ORDER


def _hubs_order_id(event: AllocationRequested) -> str | None:
    """The request's OrderID if it looks like the hub's. Some senders put another value there."""
    given = event.order_id or ""
    return given if given.isdecimal() and len(given) == len(str(event.new_id)) else None


def _meant(matches: list[Attempt], event: AllocationRequested) -> list[Attempt]:
    """Narrow the matches by OrderID and TradeDate, since ClOrdIDs may be reused on a later day."""
    by_id = [each for each in matches if str(each.id) == event.order_id]
    if by_id or _hubs_order_id(event):
        matches = by_id
    if (day := event.trade_date) is None:
        return matches
    # A sender's calendar date can be a day off the hub's trading day.
    return [each for each in matches if each.day == day] or [
        each for each in matches if abs((each.day - day).days) == 1
    ]


def _sought(event: AllocationRequested) -> str:
    which = f" with OrderID (37) {event.order_id}" if _hubs_order_id(event) else ""
    return which + (f" on {event.trade_date}" if event.trade_date else "")


def _one_trade(matches: list[Attempt], event: AllocationRequested) -> Attempt:
    if not matches:
        raise Refusal(f"unknown order: none has the ClOrdID {event.cl_ord_id}{_sought(event)}")
    traded = [each for each in matches if each.filled]
    if len(traded) > 1:
        raise Refusal(
            f"{len(traded)} trades have the ClOrdID {event.cl_ord_id}: add its OrderID (37)"
        )
    return (traded or matches)[-1]
