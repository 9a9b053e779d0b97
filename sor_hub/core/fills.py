"""What venues say of slices: fills, cancels, rejects, busts and corrections.

Every fill is stored, and then either held for a report or broken. Reports may come twice and in
any order.
"""

from decimal import Decimal

from sor_hub.core.breaks import CAUSES, STANDING, Breaks, standing_quantity, twin_broken_for
from sor_hub.core.describe import fill_in_words
from sor_hub.core.lifecycle import TAKEN_BACK, Lifecycle, committed
from sor_hub.core.reporting import Reporter, fills_in, totals
from sor_hub.core.slices import Slices
from sor_hub.core.state import State, may_still_fill, unresolved
from sor_hub.core.timers import Timer
from sor_hub.model.attempts import (
    Attempt,
    BreakCause,
    Fill,
    FillState,
    Outcome,
    ReportKind,
    Revision,
    Slice,
    SliceState,
)
from sor_hub.model.ids import split_id
from sor_hub.model.numbers import decimal_text
from sor_hub.model.operations import AlertKind
from sor_hub.model.orders import Reason, Side
from sor_hub.model.venue_messages import (
    Accepted,
    Busted,
    Corrected,
    Ended,
    Filled,
    Rejected,
    SliceReport,
)
from sor_hub.routing.policy import Stop

MAX_EARLY_REVISIONS = 100  # for one slice


class Fills:
    def __init__(
        self, state: State, reporter: Reporter, breaks: Breaks, lifecycle: Lifecycle, slices: Slices
    ) -> None:
        self._state = state
        self._reporter = reporter
        self._breaks = breaks
        self._lifecycle = lifecycle
        self._slices = slices
        self._rest_overdue = Timer(self._holds_late_fills, self._break_late_fills)

    def take(self, venue: str, report: SliceReport) -> None:
        attempt_id, number = split_id(report.slice_id, "S") or (0, 0)
        attempt = self._state.ledger.get(attempt_id)
        if attempt is None or not 0 < number <= len(attempt.slices):
            self.unmatched(venue, report, "no slice has that ClOrdID")
            return
        sent = attempt.slices[number - 1]
        if sent.venue != venue:
            self.unmatched(venue, report, f"that slice went to {sent.venue}")
            return
        match report:
            case Filled():
                self._filled(attempt, sent, report)
            case Accepted():
                sent.order_id = sent.order_id or report.order_id
                return
            case Ended() | Rejected():
                self._ended(attempt, sent, report)
            case Busted() | Corrected():
                self._revised(attempt, sent, report)
        if attempt.outcome is not Outcome.WORKING:
            self._report_late_fills(attempt)
        self._slices.changed(attempt, sent)

    def unmatched(self, venue: str, report: object, why: str) -> None:
        self._state.alert(
            AlertKind.UNMATCHED_REPORT,
            f"{venue} sent a report that matches nothing",
            f"The hub could not place this report: {why}. It is stored with the session's "
            f"messages. If it is a fill, settle it with the venue.\n\n{report!r}",
            venue=venue,
        )

    def resume(self, attempt: Attempt) -> None:
        if attempt.outcome is not Outcome.WORKING:
            self._report_late_fills(attempt)

    def _ended(self, attempt: Attempt, sent: Slice, report: Ended | Rejected) -> None:
        if not may_still_fill(sent):
            return
        sent.text = report.text
        if isinstance(report, Rejected):
            self._slices.end(attempt, sent, None, rejected=True)
        else:
            sent.order_id = sent.order_id or report.order_id
            self._slices.end(attempt, sent, report.cum_quantity)

    def _filled(self, attempt: Attempt, sent: Slice, report: Filled) -> None:
        sell_side = report.sell_side or report.slice_id[-1] == "X"
        sell_side = sell_side and attempt.order.seller is not None
        first = None
        for known in attempt.fills:
            if known.slice_number == sent.number:
                if known.exec_id == report.exec_id:
                    return
                first = first or known
        sent.order_id = sent.order_id or report.order_id
        fill = Fill(
            attempt.day,
            attempt.id,
            len(attempt.fills) + 1,
            sent.number,
            sent.venue,
            report.exec_id,
            report.order_id or sent.order_id,
            report.quantity,
            report.price,
            self._state.now_us,
            market=report.market,
            sell_side=sell_side,
            mirror=first is not None and first.sell_side != sell_side,
            late=attempt.outcome is not Outcome.WORKING,
        )
        attempt.fills.append(fill)
        self._state.positions.add(attempt, fill, self._state.effects)
        self._state.effects.store_fill(fill)
        if fill.mirror:
            self._follow_other_side(attempt, fill)
        else:
            self._count(attempt, sent, fill, report)
        if sent.early_revisions:
            early, sent.early_revisions = sent.early_revisions, None
            for revision in early:
                self._revised(attempt, sent, revision, again=True)

    def _count(self, attempt: Attempt, sent: Slice, fill: Fill, report: Filled) -> None:
        sent.filled += fill.quantity
        if may_still_fill(sent):
            stated = min(report.cum_quantity or sent.filled, sent.quantity)
            sent.promised = max(sent.promised, stated)
            if report.final or max(sent.filled, sent.promised) >= sent.quantity:
                self._slices.end(attempt, sent, None)
        elif sent.filled >= sent.quantity:
            sent.state = SliceState.FILLED
        if not self._break_if_unreportable(attempt, fill):
            attempt.venue = attempt.venue or fill.venue

    def _follow_other_side(self, attempt: Attempt, mirror: Fill) -> None:
        counted = [
            f for f in attempt.fills if f.slice_number == mirror.slice_number and not f.mirror
        ]
        if standing := next((fill for fill in counted if fill.state in STANDING), None):
            mirror.state, mirror.report_number = standing.state, standing.report_number
            if attempt.breaks:
                self._breaks.break_twins(attempt)
            if mirror.state in STANDING:
                self._check_mirror(attempt, mirror)
        else:
            cause = attempt.breaks[-1].cause if attempt.breaks else BreakCause.PARTIAL
            self._breaks.break_fills(attempt, [mirror], cause)

    def _check_mirror(self, attempt: Attempt, mirror: Fill) -> None:
        order = attempt.order
        if mirror.price != order.price:
            fault = f"is not at the order's price of {decimal_text(order.price)}"
        elif standing_quantity(attempt, mirror) > order.quantity:
            fault = f"takes its side past the order's quantity of {decimal_text(order.quantity)}"
        else:
            return
        self._state.alert(
            AlertKind.UNMATCHED_REPORT,
            f"The two sides of a cross at {mirror.venue} do not agree",
            f"This fill {fault}. The hub goes by the other side, which came first. Settle the "
            f"difference with the venue.\n\n{fill_in_words(attempt, mirror)}",
            venue=mirror.venue,
            attempt=attempt,
        )

    def _break_if_unreportable(self, attempt: Attempt, fill: Fill) -> bool:
        cause = self._objection(attempt, fill)
        if cause is None:
            return False
        self._breaks.break_fills(attempt, [fill], cause)
        text = f"a fill at {fill.venue} is being broken: {CAUSES[cause]}"
        self._lifecycle.stop(attempt, Stop(Reason.PARTIAL_BROKEN, text))
        return True

    def _objection(self, attempt: Attempt, fill: Fill) -> BreakCause | None:
        order = attempt.order
        if attempt.reason is Reason.RECOVERY and self._state.config.hub.recovery == "break":
            return BreakCause.RECOVERY
        if fill.price != order.price and (
            order.seller is not None or (fill.price > order.price) == (order.side is Side.BUY)
        ):
            return BreakCause.WORSE_THAN_LIMIT
        if len(attempt.slices) > 1 and not self._state.takes_several_venues(attempt):
            pinned_elsewhere = attempt.venue not in (None, fill.venue)
            if pinned_elsewhere or any(
                each.venue != fill.venue and may_still_fill(each) for each in attempt.slices
            ):
                return BreakCause.SECOND_VENUE
        if committed(attempt) > order.quantity:
            return BreakCause.OVERFILL
        return twin_broken_for(attempt, fill) if attempt.breaks else None

    def _report_late_fills(self, attempt: Attempt) -> None:
        held = fills_in(attempt, FillState.HELD)
        if not held:
            if any(fill.state is FillState.HELD for fill in attempt.fills):
                self._breaks.break_fills(attempt, [], BreakCause.PARTIAL)  # a side left alone
            return
        order = attempt.order
        if order.indivisible and sum(fill.quantity for fill in held) < order.quantity:
            sent = attempt.slices[held[0].slice_number - 1]
            if unresolved(sent):  # the rest may be just behind
                due_us = self._state.now_us + sent.timeout_ms * 1000
                self._state.timers.set(due_us, self._rest_overdue, attempt.id, held[0].number)
            else:
                self._breaks.break_fills(attempt, held, BreakCause.PARTIAL)
            return
        self._reporter.trade(attempt, ReportKind.LATE_FILL)
        self._state.alert(
            AlertKind.LATE_FILL,
            f"Late fill from {held[0].venue}",
            f"This came after the final report for {order.reference}, and has gone to "
            f"{order.session} to book or refuse.\n\n"
            + "\n\n".join(fill_in_words(attempt, fill) for fill in held),
            venue=held[0].venue,
            attempt=attempt,
        )

    def _holds_late_fills(self, attempt_id: int, fill_number: int) -> bool:
        attempt = self._state.ledger.open.get(attempt_id)
        return attempt is not None and attempt.fills[fill_number - 1].state is FillState.HELD

    def _break_late_fills(self, attempt_id: int, _: int) -> None:
        attempt = self._state.attempt(attempt_id)
        self._breaks.break_fills(attempt, fills_in(attempt, FillState.HELD), BreakCause.PARTIAL)

    def _revised(
        self, attempt: Attempt, sent: Slice, report: Busted | Corrected, *, again: bool = False
    ) -> None:
        fill = _fill_named(attempt, sent, report.ref_exec_id)
        if fill is None:
            early = sent.early_revisions or ()
            if report not in early and len(early) < MAX_EARLY_REVISIONS:
                sent.early_revisions = (*early, report)
                if not again:
                    self.unmatched(sent.venue, report, "the fill that it names has not come")
            return
        repeat = any(each.exec_id == report.exec_id for each in fill.revisions)
        if fill.state is FillState.BUSTED or (repeat and isinstance(report, Corrected)):
            return
        before, was = fill_in_words(attempt, fill), fill.state
        bust = isinstance(report, Busted) or not report.quantity
        revision = Revision(report.exec_id, self._state.now_us, fill.quantity, fill.price, bust)
        fill.revisions += (revision,)
        self._state.effects.store_fill(fill)
        if isinstance(report, Corrected) and not bust:
            self._correct(attempt, fill, report.quantity, report.price)
        elif was is FillState.BREAKING:
            self._breaks.close(attempt, fill)
            return
        else:
            fill.state = FillState.BUSTED
            self._state.positions.add(attempt, fill, self._state.effects, undo=True)
        if was is FillState.REPORTED and fill.report_number is not None and not fill.mirror:
            self._reporter.revise(attempt, fill.report_number, fill)
        self._lifecycle.stop(attempt, TAKEN_BACK)
        now = f"{decimal_text(fill.quantity)} at {decimal_text(fill.price)}"
        self._state.alert(
            AlertKind.VENUE_REVISION,
            f"{fill.venue} has {'busted' if bust else 'corrected'} a fill",
            f"{'It is gone' if bust else f'It is now {now}'}. It was:\n\n{before}"
            + _other_side_in_words(attempt, fill),
            venue=fill.venue,
            attempt=attempt,
        )

    def _correct(self, attempt: Attempt, fill: Fill, quantity: Decimal, price: Decimal) -> None:
        self._state.positions.add(attempt, fill, self._state.effects, undo=True)
        fill.quantity, fill.price = quantity, price
        self._state.positions.add(attempt, fill, self._state.effects)
        if fill.mirror:
            self._breaks.break_twins(attempt)
        elif fill.state in STANDING:
            self._break_if_unreportable(attempt, fill)


def _other_side_in_words(attempt: Attempt, revised: Fill) -> str:
    """A warning, if a revision leaves the two sides of a cross at odds."""
    fills = [each for each in attempt.fills if each.slice_number == revised.slice_number]
    ours = [f for f in fills if f.state in STANDING and f.mirror == revised.mirror]
    others = [f for f in fills if f.state in STANDING and f.mirror != revised.mirror]
    if not others or totals(ours) == totals(others):
        return ""
    effect = (
        "The hub goes by the other side, so the engine is told nothing of this and no position "
        "changes."
        if revised.mirror
        else "The hub goes by this side, for both members."
    )
    return (
        f"\n\nThis is one side of a cross, and the other still stands as it was (ExecID "
        f"{', '.join(each.exec_id for each in others)}). {effect} Unless {revised.venue} does "
        "the same to the other side, settle the difference with it."
    )


def _fill_named(attempt: Attempt, sent: Slice, exec_id: str) -> Fill | None:
    """A revision names a fill by its own ExecID, or by that of an earlier correction."""
    for fill in attempt.fills:
        if fill.slice_number == sent.number and (
            fill.exec_id == exec_id or any(each.exec_id == exec_id for each in fill.revisions)
        ):
            return fill
    return None
