"""An order from its acknowledgement to its one final report.

- Quantity is routed only while no slice can account for it: what is filled, live, unknown or
  promised by a venue is never sent again.
- Once an order is stopped it sends no more, and ends when none of its slices is live.
- At the end of its budget it ends whatever is live. Fills that follow are late fills.
"""

from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

from msgspec.structs import replace

from sor_hub.core.account import is_short
from sor_hub.core.breaks import Breaks
from sor_hub.core.describe import slice_order
from sor_hub.core.market import Market
from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.quantities import committed, open_quantity
from sor_hub.core.reporting import Reporter
from sor_hub.core.risk import Risk
from sor_hub.core.state import InvariantBroken, State
from sor_hub.core.timers import Timer
from sor_hub.model.attempts import (
    Attempt,
    FillState,
    Outcome,
    ReportKind,
    Slice,
    SliceState,
)
from sor_hub.model.events import CancelRequested
from sor_hub.model.ids import MAX_CANCELS, MAX_SLICES
from sor_hub.model.orders import Reason
from sor_hub.model.outputs import CancelRejected, Placement, ToVenue
from sor_hub.model.venue_messages import CancelSlice
from sor_hub.routing.policy import Ending, Place, Route, Step, Wait

PART_BROKEN = Ending(Reason.PARTIAL_BROKEN, "only part of it filled, and that is being broken")
_BUDGET_SPENT = Ending(Reason.TIMEOUT, "the budget ran out")
_TOO_MANY_SLICES = Ending(Reason.VENUES_EXHAUSTED, f"it has had {MAX_SLICES} slices")
TAKEN_BACK = Ending(Reason.VENUES_EXHAUSTED, "the venue took back what it had filled")
OWN_FAULT = Ending(Reason.HUB_FAULT, "the hub met a fault of its own while deciding it")


@dataclass(slots=True)
class Work:
    """An order that has been acknowledged and has not yet had its final report."""

    attempt: Attempt
    route: Route
    ending: Ending | None = None
    abandoned: bool = False
    cancel: CancelRequested | None = None  # the request that the final report will answer
    # Until then the order is neither routed nor ended, unless its budget runs out.
    hold_until_us: int = 0


class Lifecycle:
    def __init__(
        self,
        state: State,
        monitor: VenueMonitor,
        reporter: Reporter,
        breaks: Breaks,
        risk: Risk,
        market: Market,
    ) -> None:
        self._market = market
        self._risk = risk
        self._state = state
        self._monitor = monitor
        self._reporter = reporter
        self._breaks = breaks
        self.working: dict[int, Work] = {}
        self.in_flight: dict[str, int] = {}
        self._last_trade = (0, 0)
        self._budget = Timer(self._is_working, self._budget_spent)
        self._pause = Timer(self._is_working, lambda attempt_id, _: self.advance(attempt_id))

    def begin(self, attempt: Attempt, route: Route) -> None:
        self.working[attempt.id] = Work(attempt, route)
        session = attempt.order.session
        self.in_flight[session] = self.in_flight.get(session, 0) + 1
        self._reporter.acknowledge(attempt)
        self._state.changed(attempt)
        self._state.timers.set(attempt.deadline_us, self._budget, attempt.id)
        self.advance(attempt.id, on_arrival=True)

    def advance(self, attempt_id: int, *, on_arrival: bool = False) -> None:
        """Send what can be sent, or end the order if there is nothing to wait for."""
        work = self.working.get(attempt_id)
        if work is None:
            return
        attempt = work.attempt
        if work.hold_until_us > self._state.now_us:
            return
        left, live, owed = open_quantity(attempt), False, False
        for each in attempt.slices:
            live = live or each.state is SliceState.LIVE
            owed = owed or (each.promised > each.filled and not each.overdue)
        while work.ending is None and left > 0 and not owed:
            step = self._decide(work, left, on_arrival and not live)
            if isinstance(step, Wait):
                if step.until_us is not None:
                    self._state.timers.set(step.until_us, self._pause, attempt.id)
                return
            if isinstance(step, Ending):
                self.stop(attempt, step)
                break
            self._place(attempt, step)
            left, live = left - step.quantity, True
        if not (live or owed):
            self._finish(work, work.ending or TAKEN_BACK)

    def hold(self, attempt: Attempt, until_us: int) -> None:
        """Pause the order until `until_us` for a venue's next report. Follow with `advance`.

        A time of 0 ends the pause.
        """
        if work := self.working.get(attempt.id):
            work.hold_until_us = until_us
            if until_us:
                self._state.timers.set(until_us, self._pause, attempt.id)

    def stop(self, attempt: Attempt, ending: Ending) -> None:
        """Send no more slices. Follow with `advance`."""
        work = self.working.get(attempt.id)
        # The first reason stands, unless this one is a timeout: the engine must learn that a fill
        # may still come.
        if work is not None and (work.ending is None or ending.reason is Reason.TIMEOUT):
            work.ending = ending

    def abandon(self, attempt: Attempt, ending: Ending) -> None:
        """Send no more slices, and cancel those that are live. Fills that win the race stand."""
        self.working[attempt.id].abandoned = True
        self.stop(attempt, ending)
        self._cancel_live(attempt)
        self.advance(attempt.id)

    def abandon_halted(self) -> None:
        for work in list(self.working.values()):
            if not work.abandoned and (halt := self._market.halt_of(work.attempt.order.symbol)):
                self.abandon(work.attempt, halt)

    def halt(self, ending: Ending) -> None:
        """Stop every order after a fault.

        One stays working only if its budget's timer will end it.
        """
        for work in list(self.working.values()):
            attempt, work.ending = work.attempt, work.ending or ending
            self._state.changed(attempt)
            if attempt.reports and attempt.deadline_us > self._state.now_us:
                self._state.timers.set(attempt.deadline_us, self._budget, attempt.id)
                continue
            del self.working[attempt.id]
            self.in_flight[attempt.order.session] -= 1
            with suppress(Exception):
                self._cancel_live(attempt)

    def wants_cancelled(self, attempt_id: int) -> bool:
        work = self.working.get(attempt_id)
        return work is None or work.abandoned

    def cancel_slice(self, attempt: Attempt, live: Slice) -> None:
        if live.cancels >= MAX_CANCELS or not self._monitor.takes_cancels(live.venue):
            return
        live.cancels += 1
        self._state.effects.store_slice(live)
        sent = slice_order(attempt, live)
        request = CancelSlice(sent, f"{sent.slice_id}C{live.cancels}", live.order_id)
        self._state.effects.to_venues.append(ToVenue(live.venue, request))

    def conclude(
        self, attempt: Attempt, ending: Ending, cancel: CancelRequested | None = None
    ) -> None:
        """Give the final report: the fills that are held if there are any, or else `ending`."""
        if attempt.outcome is not Outcome.WORKING:
            raise InvariantBroken(f"attempt {attempt.id} would get a second final report")
        for sent in attempt.slices if attempt.order.indivisible else ():
            if is_short(attempt, sent):
                self._breaks.break_part(attempt, sent)
                ending = ending if ending.reason is Reason.RECOVERY else PART_BROKEN
        if held := [fill for fill in attempt.fills if fill.state is FillState.HELD]:
            self._reporter.trade(attempt, ReportKind.TRADE, held, cancel)
        else:
            exhausted = ending.reason is Reason.VENUES_EXHAUSTED
            kind = ReportKind.NAK if exhausted else ReportKind.NO_TRADE
            self._reporter.no_fill(attempt, kind, ending.reason, ending.text, cancel)
        attempt.finished_us = self._state.now_us
        self._state.changed(attempt)
        self._state.effects.finished.append(attempt)

    def _decide(self, work: Work, left: Decimal, on_arrival: bool) -> Step:
        """Where `left` goes next. Nothing has changed yet, so a fault here ends only this order."""
        attempt = work.attempt
        if attempt.order.indivisible and left < attempt.order.quantity:
            # The order must trade whole, so the rest cannot go in a second slice.
            return PART_BROKEN
        try:
            step = work.route.next_step(left, self._state.now_us)
            if isinstance(step, Place) and self._market.touches(attempt.order.symbol):
                step = self._market.priced(attempt.order, step, on_arrival)
            if not isinstance(step, Place):
                return step
            if not 0 < step.quantity <= left:
                raise ValueError(f"the policy chose a slice of {step.quantity}, with {left} open")
            if self._risk.active and (
                refusal := self._risk.slice_refusal(attempt.order, step, on_arrival)
            ):
                return refusal
        except Exception as error:
            self._state.own_fault(error, f"routing {attempt.order!r}", attempt)
            return OWN_FAULT
        return _TOO_MANY_SLICES if len(attempt.slices) >= MAX_SLICES else step

    def _place(self, attempt: Attempt, place: Place) -> None:
        state = self._state
        name, venue, mpid, seller_mpid, naming = place.candidate
        if committed(attempt) + place.quantity > attempt.order.quantity:
            raise InvariantBroken(f"attempt {attempt.id} would be sent for more than its quantity")
        number = len(attempt.slices) + 1
        placed = Slice(
            attempt.day,
            attempt.id,
            number,
            name,
            place.quantity,
            place.price,
            mpid,
            state.now_us,
            seller_mpid,
            place.post_only,
            costing=place.costing,
            timeout_ms=venue.timeout_ms,
        )
        if venue.symbology or venue.symbols:
            placed.venue_symbol, suffix = naming.name(attempt.order.symbol)
            placed.venue_suffix = suffix or None
        attempt.slices.append(placed)
        if self._risk.active:
            self._risk.placed(attempt, placed)
        state.effects.store_slice(placed)
        send_by_us = attempt.deadline_us - venue.sla_ms * 1000
        request = slice_order(attempt, placed)
        if venue.day_order_ms and not place.post_only:
            request = replace(request, day_order=True)
        state.effects.to_venues.append(Placement(name, request, attempt.id, number, send_by_us))

    def _finish(self, work: Work, ending: Ending) -> None:
        attempt, order = work.attempt, work.attempt.order
        del self.working[attempt.id]
        self.in_flight[order.session] -= 1
        self.conclude(attempt, ending, work.cancel)
        # An order from before the day rolled moves no cursor, because a cursor is stored under its
        # order's day and a new day starts with none.
        if attempt.filled and attempt.day == self._state.day:
            self._date_after_last_trade(attempt)
            try:
                work.route.traded()
            except Exception as error:
                self._state.own_fault(error, f"moving the cursor of {order!r}")
        if work.cancel is not None and attempt.outcome is Outcome.FILLED:
            self._state.effects.upstream.append(
                cancel_rejected(
                    attempt, work.cancel, "it filled before the cancel reached the venue"
                )
            )

    def _date_after_last_trade(self, attempt: Attempt) -> None:
        """Make sure that this order's finishing time is after that of the last one to trade.

        A cursor is recalled from the order that finished last, and events' times can step back.
        """
        finished_us = self._state.now_us
        if (finished_us, attempt.id) < self._last_trade:
            attempt.finished_us = finished_us = self._last_trade[0] + 1
        self._last_trade = (finished_us, attempt.id)

    def _cancel_live(self, attempt: Attempt) -> None:
        # A slice that has not left yet is cancelled when it has.
        for each in attempt.slices:
            if each.state is SliceState.LIVE and each.sent_us is not None and not each.cancels:
                self.cancel_slice(attempt, each)

    def _is_working(self, attempt_id: int, _: int) -> bool:
        return attempt_id in self.working

    def _budget_spent(self, attempt_id: int, _: int) -> None:
        work = self.working[attempt_id]
        self._cancel_live(work.attempt)
        self._finish(work, _BUDGET_SPENT)


def cancel_rejected(attempt: Attempt | None, request: CancelRequested, text: str) -> CancelRejected:
    return CancelRejected(
        request.session,
        request.cl_ord_id,
        attempt.order.reference if attempt else request.orig_cl_ord_id,
        text,
        attempt.id if attempt else None,
        attempt.outcome if attempt else None,
        request.reply_to,
        request.replace,
    )
