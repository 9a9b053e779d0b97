"""Post-trade allocation: sending it to each venue that traded, and passing the answers back."""

from decimal import Decimal

from sor_hub.core.allocation_checks import (
    FAILED,
    Refusal,
    check,
    find_repeat,
    find_trade,
    standing_part,
)
from sor_hub.core.describe import execution
from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.quantities import fills_in, totals
from sor_hub.core.state import State
from sor_hub.core.timers import Timer
from sor_hub.model.allocations import (
    Allocation,
    AllocationAction,
    AllocationPart,
    AllocationState,
    Share,
)
from sor_hub.model.attempts import Attempt, Fill, FillState
from sor_hub.model.events import AllocationRequested, DealItemReceived
from sor_hub.model.ids import split_id, venue_allocation_id
from sor_hub.model.numbers import ZERO
from sor_hub.model.operations import AlertKind
from sor_hub.model.outputs import AllocationResult, Declined, ToVenue
from sor_hub.model.venue_messages import Allocate, AllocationAnswered

_UNANSWERED = (AllocationState.PENDING, AllocationState.TIMED_OUT)


class Allocations:
    def __init__(self, state: State, monitor: VenueMonitor) -> None:
        self._state = state
        self._monitor = monitor
        self._timeout = Timer(self._is_pending, self._timed_out)

    def request(self, event: AllocationRequested) -> None:
        state = self._state
        candidates = self._held(event.candidates)
        allocation = Allocation(
            state.day,
            event.new_id,
            state.pair,
            event.session,
            event.alloc_id,
            event.action,
            event.cl_ord_id,
            event.shares,
            event.at_us,
            AllocationState.PENDING,
            event.ref_alloc_id,
            reply_to=event.reply_to,
        )
        attempt = None
        try:
            if repeated := find_repeat(state, event, candidates):
                if repeated.state is not AllocationState.PENDING:
                    self._tell(repeated, state.attempt(repeated.attempt_id or 0))
                return
            attempt, allocation.sell_side = find_trade(state, event, candidates)
            allocation.attempt_id = attempt.id
            check(state, attempt, allocation)
            allocation.parts = _parts(attempt, allocation)
        except Exception as error:
            text = str(error)
            if not isinstance(error, Refusal):
                text = "the hub met a fault of its own while checking it"
                state.own_fault(error, f"checking {event!r}")
            allocation.state, allocation.text = AllocationState.REFUSED, text
            allocation.answered_us = state.now_us
            self._tell(allocation, attempt)
        state.effects.store_allocation(allocation)
        if attempt is None:
            return
        attempt.allocations.append(allocation)
        state.changed(attempt)
        if allocation.state is AllocationState.PENDING:
            self._start_clock(attempt, len(attempt.allocations) - 1)
            self.send_waiting(attempt)

    def answered(self, venue: str, answer: AllocationAnswered) -> bool:
        """Returns whether it matches an allocation."""
        attempt_id, _ = split_id(answer.alloc_id, "A") or (0, 0)
        attempt = self._state.ledger.get(attempt_id)
        for allocation in attempt.allocations if attempt else ():
            for part in allocation.parts:
                if attempt and (part.venue, part.venue_alloc_id) == (venue, answer.alloc_id):
                    self._take_answer(attempt, allocation, part, answer)
                    return True
        return False

    def deal_item(self, event: DealItemReceived) -> None:
        named = [
            allocation
            for attempt in self._held(event.candidates)
            for allocation in attempt.allocations
            if (allocation.session, allocation.alloc_id) == (event.session, event.alloc_id)
            and allocation.state is not AllocationState.REFUSED
        ]
        if not named:
            text = f"no allocation from {event.session} has the AllocID {event.alloc_id}"
            self._state.effects.upstream.append(
                Declined(event.session, "deal_item", event.alloc_id, text, reply_to=event.reply_to)
            )
            return
        latest = max(named, key=lambda allocation: allocation.id)
        latest.deal_item_id = event.deal_item_id
        self._state.effects.store_allocation(latest)

    def outdate(self, attempt: Attempt, fill: Fill) -> None:
        """Mark the allocations of a fill as outdated, since it has changed or is broken."""
        if not attempt.allocations:
            return
        per_side = any(each.mirror for each in attempt.fills)
        for sell_side in (fill.sell_side,) if per_side else (False, True):
            # Mark every one, because an earlier allocation stands again if its replacement or
            # cancel fails.
            for allocation, part in _parts_at(attempt, fill.venue, sell_side):
                if part.outdated or part.action is AllocationAction.CANCEL:
                    continue
                part.outdated = True
                self._state.effects.store_allocation(allocation)
                if part.state is AllocationState.PENDING and not part.sent:
                    self._refuse_changed(attempt, allocation, part)
            self._review_standing(attempt, fill.venue, sell_side)

    def send_waiting(self, attempt: Attempt) -> None:
        """Send the parts whose venues are connected. The others wait for a logon."""
        for allocation in attempt.allocations:
            for part in allocation.parts:
                waiting = part.state is AllocationState.PENDING and not part.sent
                if not (waiting and self._monitor.status(part.venue).connected):
                    continue
                request = _request(attempt, allocation, part)
                traded = sum((each.quantity for each in request.executions), ZERO)
                if traded > request.quantity and part.action is not AllocationAction.CANCEL:
                    # A late fill has added to the trade.
                    self._refuse_changed(attempt, allocation, part)
                    continue
                part.sent = True
                self._state.effects.store_allocation(allocation)
                self._state.effects.to_venues.append(ToVenue(part.venue, request))

    def resume(self, attempt: Attempt) -> None:
        for index, allocation in enumerate(attempt.allocations):
            if allocation.state is AllocationState.PENDING:
                self._start_clock(attempt, index)

    def _held(self, ids: tuple[int, ...]) -> list[Attempt]:
        return [attempt for attempt in map(self._state.ledger.get, ids) if attempt]

    def _take_answer(
        self,
        attempt: Attempt,
        allocation: Allocation,
        part: AllocationPart,
        answer: AllocationAnswered,
    ) -> None:
        was = part.state
        part.state = AllocationState.ACCEPTED if answer.accepted else AllocationState.REJECTED
        if part.state is was:
            return
        part.text = f"{part.venue} {part.state} it" + (answer.text and f": {answer.text}")
        if was not in _UNANSWERED:
            self._state.alert(
                AlertKind.CONTRADICTION,
                f"{part.venue} has changed its answer to an allocation",
                f"AllocID {allocation.alloc_id} from {allocation.session}, for attempt "
                f"{attempt.id}, had been {was}. Now {part.text}. Check with the venue which "
                "allocations of the trade it holds.",
                venue=part.venue,
                attempt=attempt,
            )
        self._review(attempt, allocation)

    def _refuse_changed(
        self, attempt: Attempt, allocation: Allocation, part: AllocationPart
    ) -> None:
        part.state = AllocationState.REFUSED
        part.text = f"the trade changed before it could be sent to {part.venue}"
        self._review(attempt, allocation)

    def _review_standing(self, attempt: Attempt, venue: str, sell_side: bool) -> None:
        standing = standing_part(attempt, venue, sell_side)
        for allocation, part in _parts_at(attempt, venue, sell_side):
            if part is standing and part.outdated:
                self._review(attempt, allocation)

    def _start_clock(self, attempt: Attempt, index: int) -> None:
        parts = attempt.allocations[index].parts
        wait_ms = max(self._state.venue(part.venue).allocation_timeout_ms for part in parts)
        self._state.timers.hold(wait_ms * 1000, self._timeout, attempt.id, index)

    def _is_pending(self, attempt_id: int, index: int) -> bool:
        attempt = self._state.ledger.open.get(attempt_id)
        return attempt is not None and attempt.allocations[index].state is AllocationState.PENDING

    def _timed_out(self, attempt_id: int, index: int) -> None:
        attempt = self._state.attempt(attempt_id)
        allocation = attempt.allocations[index]
        for part in allocation.parts:
            if part.state is AllocationState.PENDING and part.sent:
                part.state = AllocationState.TIMED_OUT
                part.text = f"{part.venue} has not answered yet; its answer will follow if it comes"
            elif part.state is AllocationState.PENDING:
                part.state = AllocationState.REFUSED
                part.text = f"{part.venue} is not connected; send it again when it is"
        self._review(attempt, allocation)
        self._state.alert(
            AlertKind.ALLOCATION_TIMEOUT,
            f"An allocation from {allocation.session} has no answer",
            f"AllocID {allocation.alloc_id}, for attempt {attempt.id}: {allocation.text}.",
            venue=allocation.parts[0].venue,
            attempt=attempt,
        )

    def _review(self, attempt: Attempt, allocation: Allocation) -> None:
        """Give the allocation the state of its worst part, and tell the sender of a change."""
        states = {part.state for part in allocation.parts}
        worst_first = (*_UNANSWERED, AllocationState.REJECTED, AllocationState.REFUSED)
        state = next((each for each in worst_first if each in states), AllocationState.ACCEPTED)
        allocation.text = "; ".join(part.text for part in allocation.parts if part.text)
        outdated = [
            p for p in allocation.parts if p.outdated and p.state is AllocationState.ACCEPTED
        ]
        if outdated and state not in _UNANSWERED:
            state = AllocationState.UNDONE
            allocation.text = (
                f"a fill at {outdated[0].venue} has been busted, corrected or broken since this "
                "was sent: replace the allocation, or cancel it"
            )
        if state is not allocation.state:
            allocation.state = state
            allocation.answered_us = None if state in _UNANSWERED else self._state.now_us
            self._tell(allocation, attempt)
            if state is AllocationState.UNDONE:
                self._state.alert(
                    AlertKind.ALLOCATION_UNDONE,
                    f"An allocation from {allocation.session} no longer matches its trade",
                    f"AllocID {allocation.alloc_id}, for attempt {attempt.id}: {allocation.text}.",
                    venue=outdated[0].venue,
                    attempt=attempt,
                )
            for part in allocation.parts:
                # The allocation that it would have replaced or cancelled stands again.
                if part.state in FAILED:
                    self._review_standing(attempt, part.venue, allocation.sell_side)
        self._state.effects.store_allocation(allocation)
        self._state.changed(attempt)

    def _tell(self, allocation: Allocation, attempt: Attempt | None) -> None:
        self._state.effects.upstream.append(
            AllocationResult(
                allocation.session,
                self._state.now_us,
                allocation.alloc_id,
                allocation.state,
                allocation.text,
                attempt.day if attempt else None,
                allocation.reply_to,
            )
        )


def _parts_at(
    attempt: Attempt, venue: str, sell_side: bool
) -> list[tuple[Allocation, AllocationPart]]:
    return [
        (allocation, part)
        for allocation in attempt.allocations
        for part in allocation.parts
        if (part.venue, allocation.sell_side) == (venue, sell_side)
    ]


def _parts(attempt: Attempt, allocation: Allocation) -> tuple[AllocationPart, ...]:
    """Split the accounts over the venues that traded, in order.

    A venue that holds an earlier allocation and no longer has a trade is sent a cancel.
    """
    traded: dict[str, Decimal] = {}
    if allocation.action is not AllocationAction.CANCEL:
        for fill in fills_in(attempt, FillState.REPORTED):
            traded[fill.venue] = traded.get(fill.venue, ZERO) + fill.quantity
    number = sum(len(each.parts) for each in attempt.allocations)
    left = list(allocation.shares)
    parts = []
    for venue in dict.fromkeys(fill.venue for fill in attempt.fills):
        standing = standing_part(attempt, venue, allocation.sell_side)
        if venue in traded:
            action = AllocationAction.REPLACE if standing else AllocationAction.NEW
            shares = _take(left, traded[venue])
        elif standing:
            action, shares = AllocationAction.CANCEL, standing.shares
        else:
            continue
        number += 1
        ref = standing.venue_alloc_id if standing else None
        parts.append(
            AllocationPart(venue, venue_allocation_id(attempt.id, number), action, ref, shares)
        )
    return tuple(parts)


def _take(left: list[Share], quantity: Decimal) -> tuple[Share, ...]:
    taken = []
    while quantity:
        share = left.pop(0)
        if share.quantity > quantity:
            left.insert(0, Share(share.account, share.quantity - quantity))
            share = Share(share.account, quantity)
        taken.append(share)
        quantity -= share.quantity
    return tuple(taken)


def _request(attempt: Attempt, allocation: Allocation, part: AllocationPart) -> Allocate:
    order, seller = attempt.order, attempt.order.seller if allocation.sell_side else None
    there = [f for f in attempt.fills if f.venue == part.venue and f.report_number is not None]
    standing = [fill for fill in there if fill.state is FillState.REPORTED]
    fills = _of_side(standing or there, allocation.sell_side)
    sent = attempt.slices[fills[0].slice_number - 1]
    return Allocate(
        part.venue_alloc_id,
        part.action,
        part.ref_alloc_id,
        attempt.day,
        order.symbol,
        seller.side if seller else order.side,
        (sent.seller_mpid if seller else None) or sent.mpid,
        sum((share.quantity for share in part.shares), ZERO),
        totals(fills)[1],
        tuple(map(execution, fills)),
        part.shares,
        sent.venue_symbol,
        sent.venue_suffix,
        cross=order.seller is not None,
    )


def _of_side(fills: list[Fill], sell_side: bool) -> list[Fill]:
    """That side's own executions, if the venue reported a cross once per side."""
    return [fill for fill in fills if fill.sell_side == sell_side] or fills
