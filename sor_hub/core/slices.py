"""A slice from when it leaves the hub to when its venue has answered.

    LIVE ---> FILLED, CANCELLED, REJECTED or NOT_SENT
      |          ^
      v          |      No report reopens a slice that has ended.
    UNKNOWN -----+

A venue's clock starts when its slice has left, so the hub's own delay is not held against it.
For a resting slice it starts when the cancel has left.
"""

from sor_hub.core.describe import slice_order
from sor_hub.core.lifecycle import Lifecycle
from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.quantities import may_still_fill, unresolved
from sor_hub.core.risk import Risk
from sor_hub.core.state import State
from sor_hub.core.timers import Timer
from sor_hub.model.attempts import Attempt, Outcome, Slice, SliceState
from sor_hub.model.events import CancelsSent, SliceNotSent, SlicesSent
from sor_hub.model.ids import short_id, slice_id
from sor_hub.model.numbers import decimal_text
from sor_hub.model.operations import AlertKind
from sor_hub.model.orders import Reason
from sor_hub.model.outputs import ToVenue
from sor_hub.model.venue_messages import QuerySlice
from sor_hub.routing.policy import Ending

# A resting slice whose cancel has not left this long after its budget is given up all the same.
_CANCEL_GRACE_US = 5_000_000


class Slices:
    def __init__(
        self, state: State, monitor: VenueMonitor, lifecycle: Lifecycle, risk: Risk
    ) -> None:
        self._risk = risk
        self._state = state
        self._monitor = monitor
        self._lifecycle = lifecycle
        self._timeout = Timer(self._is_awaited, self._timed_out)
        self._day_order = Timer(self._is_resting, self._cancel_day_order)

    def sent(self, event: SlicesSent) -> None:
        for attempt_id, number in event.slices:
            attempt = self._state.attempt(attempt_id)
            left = attempt.slices[number - 1]
            # The time is stored with the slice's next change, which saves a write.
            left.sent_us = event.at_us
            self._monitor.sent(left.venue)
            if left.post_only:
                self._risk.changed(attempt, left)
                self._start_clock(left, attempt.deadline_us + _CANCEL_GRACE_US)
            else:
                self._start_clock(left)
                if rest_ms := self._state.venue(left.venue).day_order_ms:
                    due_us = event.at_us + rest_ms * 1000
                    self._state.timers.set(due_us, self._day_order, attempt_id, number)
            if left.state is SliceState.LIVE and self._lifecycle.wants_cancelled(attempt_id):
                self._lifecycle.cancel_slice(attempt, left)

    def cancels_sent(self, event: CancelsSent) -> None:
        for attempt_id, number in event.slices:
            if self._is_awaited(attempt_id, number):
                self._start_clock(self._state.attempt(attempt_id).slices[number - 1])

    def not_sent(self, event: SliceNotSent) -> None:
        attempt = self._state.attempt(event.attempt_id)
        kept = attempt.slices[event.number - 1]
        if kept.state is SliceState.LIVE:
            kept.state, kept.text = SliceState.NOT_SENT, event.why
            self.changed(attempt, kept)

    def end(
        self,
        attempt: Attempt,
        ended: Slice,
        *,
        rejected: bool = False,
        by_venue: bool = True,
    ) -> None:
        """Nothing of the slice is left live."""
        if not may_still_fill(ended):
            return
        traded = max(ended.filled, ended.promised)
        if traded >= ended.quantity:
            ended.state = SliceState.FILLED
        else:
            ended.state = SliceState.REJECTED if rejected and not traded else SliceState.CANCELLED
        if by_venue:
            ended.answered_us = max(self._state.now_us, ended.sent_us or 0)
            self._monitor.answered(ended)
        if ended.promised > ended.filled:
            attempt.venue = attempt.venue or ended.venue
            if ended.overdue:
                ended.overdue = False
                self._start_clock(ended)

    def changed(self, attempt: Attempt, changed: Slice) -> None:
        self._state.effects.store_slice(changed)
        if self._risk.active:
            self._risk.changed(attempt, changed)
        if attempt.outcome is Outcome.WORKING:
            self._lifecycle.advance(attempt.id)
        else:
            self._state.changed(attempt)

    def venue_down(self, attempt: Attempt, venue: str) -> None:
        for each in attempt.slices:
            if each.venue == venue and each.state is SliceState.LIVE and each.sent_us is not None:
                self._give_up(attempt, each, f"{venue} disconnected with the order live")

    def venue_up(self, attempt: Attempt, venue: str) -> None:
        for each in attempt.slices:
            if each.venue == venue and each.state is SliceState.UNKNOWN:
                self._lifecycle.cancel_slice(attempt, each)
                if self._state.venue(venue).status_query:
                    query = QuerySlice(slice_order(attempt, each), each.order_id)
                    self._state.effects.to_venues.append(ToVenue(venue, query))

    def resume(self, attempt: Attempt) -> None:
        """After a restart, nobody knows what became of a slice that was live."""
        for each in attempt.slices:
            if each.state is SliceState.LIVE:
                each.state, each.overdue = SliceState.UNKNOWN, True
                self._state.effects.store_slice(each)
            elif unresolved(each) and not each.overdue:
                self._start_clock(each)

    def _start_clock(self, left: Slice, from_us: int = 0) -> None:
        due_us = max(from_us, self._state.now_us) + left.timeout_ms * 1000
        self._state.timers.set(due_us, self._timeout, left.attempt_id, left.number)

    def _is_awaited(self, attempt_id: int, number: int) -> bool:
        attempt = self._state.ledger.open.get(attempt_id)
        if attempt is None:
            return False
        awaited = attempt.slices[number - 1]
        return unresolved(awaited) and not awaited.overdue

    def _is_resting(self, attempt_id: int, number: int) -> bool:
        if not self._is_awaited(attempt_id, number):
            return False
        resting = self._state.attempt(attempt_id).slices[number - 1]
        return resting.state is SliceState.LIVE and not resting.cancels

    def _cancel_day_order(self, attempt_id: int, number: int) -> None:
        attempt = self._state.attempt(attempt_id)
        self._lifecycle.cancel_slice(attempt, attempt.slices[number - 1])

    def _timed_out(self, attempt_id: int, number: int) -> None:
        attempt = self._state.attempt(attempt_id)
        late = attempt.slices[number - 1]
        if late.state is SliceState.LIVE:
            self._give_up(attempt, late, f"{late.venue} did not answer in {late.timeout_ms} ms")
            return
        late.overdue = True
        self._miss_fill(attempt, late)
        self._lifecycle.stop(attempt, Ending(Reason.TIMEOUT, f"{late.venue}'s fill did not come"))
        self.changed(attempt, late)

    def _miss_fill(self, attempt: Attempt, late: Slice) -> None:
        missing = decimal_text(late.promised - late.filled)
        name = slice_id(attempt.id, late.number)
        if self._state.venue(late.venue).options.get("short_ids"):
            name = short_id(name)
        self._state.alert(
            AlertKind.MISSING_FILL,
            f"{late.venue} has not sent a fill that it spoke of",
            f"{late.venue} says that {missing} more {attempt.order.symbol} traded on ClOrdID "
            f"{name} than it has sent fills for. Ask it to send them.",
            venue=late.venue,
            attempt=attempt,
        )

    def _give_up(self, attempt: Attempt, late: Slice, why: str) -> None:
        late.state, late.violation, late.overdue = SliceState.UNKNOWN, True, True
        self._monitor.violation(late.venue)
        if late.promised > late.filled:
            self._miss_fill(attempt, late)
        # A day order stays at the venue until it is cancelled, so a first request is not enough.
        if not late.cancels or self._state.venue(late.venue).day_order_ms:
            self._lifecycle.cancel_slice(attempt, late)
        self._lifecycle.stop(attempt, Ending(Reason.TIMEOUT, why))
        self.changed(attempt, late)
