"""Making the reports that go upstream, and keeping an order's totals in step with them.

An engine books a trade report whole, and stops holding it the moment that it refuses it. A drop
copy holds a refused trade until its breaks have closed. So the two may be sent different totals,
and each one's reports add up by themselves.
"""

from decimal import Decimal

from msgspec.structs import replace

from sor_hub.core.quantities import fills_in, totals
from sor_hub.core.state import InvariantBroken, State
from sor_hub.core.timers import Timer
from sor_hub.model.attempts import (
    Attempt,
    Booking,
    BreakCause,
    Fill,
    FillState,
    Outcome,
    Report,
    ReportKind,
)
from sor_hub.model.events import CancelRequested
from sor_hub.model.numbers import EXACT, ZERO, average_price
from sor_hub.model.operations import AlertKind
from sor_hub.model.orders import Reason
from sor_hub.model.outputs import Reported

MAX_TEXT_CHARACTERS = 4000
_TRADES = (ReportKind.TRADE, ReportKind.LATE_FILL)


def latest_for_sender(attempt: Attempt) -> Report:
    return next(report for report in reversed(attempt.reports) if not report.copy_only)


def restate(attempt: Attempt) -> None:
    """Recompute the order's totals from its fills that are reported and still stand."""
    attempt.filled, attempt.average = totals(fills_in(attempt, FillState.REPORTED))
    if attempt.filled == attempt.order.quantity:
        attempt.outcome = Outcome.FILLED
    else:
        attempt.outcome = Outcome.PART_FILLED if attempt.filled else Outcome.NO_TRADE


class Reporter:
    def __init__(self, state: State) -> None:
        self._state = state
        self._confirmation = Timer(self._awaited, self._unconfirmed)

    def acknowledge(self, attempt: Attempt) -> None:
        self._send(attempt, Report(0, ReportKind.ACK, self._state.now_us))

    def no_fill(
        self,
        attempt: Attempt,
        kind: ReportKind,
        reason: Reason,
        text: str,
        cancel: CancelRequested | None = None,
    ) -> None:
        """Send a final report with no fill: a reject or a No Trade."""
        attempt.outcome = Outcome.REJECTED if kind is ReportKind.NAK else Outcome.NO_TRADE
        attempt.reason = reason
        report = Report(len(attempt.reports), kind, self._state.now_us, reason=reason)
        report.text = text[:MAX_TEXT_CHARACTERS]
        if cancel is not None:
            report.cancel_id, report.reply_to = cancel.cl_ord_id, cancel.reply_to
        self._send(attempt, report)

    def trade(
        self,
        attempt: Attempt,
        kind: ReportKind,
        held: list[Fill],
        cancel: CancelRequested | None = None,
    ) -> None:
        """Report these fills, as the final report or as a late fill."""
        number = len(attempt.reports)
        for fill in held:
            fill.state, fill.report_number = FillState.REPORTED, number
            self._state.effects.store_fill(fill)
        restate(attempt)
        if attempt.filled > attempt.order.quantity:
            raise InvariantBroken(f"attempt {attempt.id} would report more than its quantity")
        report = self._of_fills(attempt, kind, [fill for fill in held if not fill.mirror])
        if cancel is not None and attempt.outcome is not Outcome.FILLED:
            report.cancel_id, report.reply_to = cancel.cl_ord_id, cancel.reply_to
        if self._state.session(attempt.order.session).confirms_trades:
            report.booking = Booking.AWAITED
            self._await_confirmation(attempt, report)
        self._send(attempt, report)
        self._copy(attempt, report)

    def revise(self, attempt: Attempt) -> None:
        """Correct or bust each trade report that no longer agrees with the fills behind it."""
        for trade in [each for each in attempt.reports if each.kind in _TRADES]:
            told, left = _latest_about(attempt, trade), _behind(attempt, trade)
            if left is None or told.kind is ReportKind.BUST:
                continue
            if totals(left) == (told.quantity, told.price):
                continue
            restate(attempt)
            if left:
                report = self._of_fills(attempt, ReportKind.CORRECTION, left)
            else:
                number, now_us = len(attempt.reports), self._state.now_us
                terms = (told.quantity, told.price, attempt.filled, attempt.average)
                report = Report(number, ReportKind.BUST, now_us, *terms, told.venue, told.venues)
            report.refers_to, report.copy_only = trade.number, trade.booking is Booking.REFUSED
            if report.copy_only:
                attempt.reports.append(report)
            else:
                self._send(attempt, report)
            self._copy(attempt, report)

    def resume(self, attempt: Attempt) -> None:
        for report in attempt.reports:
            if report.booking is Booking.AWAITED:
                self._await_confirmation(attempt, report)

    def _await_confirmation(self, attempt: Attempt, report: Report) -> None:
        wait_us = self._state.session(attempt.order.session).confirm_timeout_ms * 1000
        self._state.timers.hold(wait_us, self._confirmation, attempt.id, report.number)

    def _of_fills(self, attempt: Attempt, kind: ReportKind, fills: list[Fill]) -> Report:
        if kind is ReportKind.TRADE:
            quantity, price = attempt.filled, attempt.average
        else:
            quantity, price = totals(fills)
        report = Report(
            len(attempt.reports),
            kind,
            self._state.now_us,
            quantity,
            price,
            attempt.filled,
            attempt.average,
            fills[0].venue,
        )
        if len(fills) > 1 or self._state.takes_several_venues(attempt):
            by_venue: dict[str, Decimal] = {}
            for fill in fills:
                by_venue[fill.venue] = by_venue.get(fill.venue, ZERO) + fill.quantity
            report.venue = max(by_venue, key=by_venue.__getitem__)
            if self._state.takes_several_venues(attempt):
                report.venues = tuple(by_venue.items())
        return report

    def _send(self, attempt: Attempt, report: Report) -> None:
        attempt.reports.append(report)
        order = attempt.order
        self._state.effects.upstream.append(Reported(order.session, attempt.id, order, report))

    def _copy(self, attempt: Attempt, report: Report) -> None:
        if self._state.drop_copies and attempt.breaks:
            report = _with_copys_totals(attempt, report)
        for name in self._state.drop_copies:
            session = self._state.session(name)
            if attempt.partition in session.partitions and any(
                map(session.acts_for, attempt.order.business_units)
            ):
                copy = Reported(name, attempt.id, attempt.order, report, copy=True)
                self._state.effects.upstream.append(copy)

    def _awaited(self, attempt_id: int, number: int) -> bool:
        attempt = self._state.ledger.get(attempt_id)
        return attempt is not None and attempt.reports[number].booking is Booking.AWAITED

    def _unconfirmed(self, attempt_id: int, number: int) -> None:
        attempt = self._state.attempt(attempt_id)
        attempt.reports[number].booking = Booking.UNANSWERED
        self._state.changed(attempt)
        order = attempt.order
        self._state.alert(
            AlertKind.UNCONFIRMED_TRADE,
            f"{order.session} has not confirmed a trade",
            f"{order.session} neither booked nor refused the trade report for {order.reference} "
            f"(attempt {attempt.id}). The trade stands: check that the engine has it.",
            venue=attempt.venue,
            attempt=attempt,
        )


def _latest_about(attempt: Attempt, trade: Report) -> Report:
    return next(r for r in reversed(attempt.reports) if trade.number in (r.number, r.refers_to))


def _behind(attempt: Attempt, trade: Report) -> list[Fill] | None:
    """The fills that a trade report should now stand for. None while that is not yet known."""
    fills = [fill for fill in attempt.fills if fill.report_number == trade.number]
    if trade.booking is Booking.REFUSED:
        refused = {each.fill_number for each in attempt.breaks if each.cause is BreakCause.REFUSED}
        fills = [fill for fill in fills if fill.number in refused]
        if any(fill.state is FillState.BREAKING for fill in fills):
            return None
        return [fill for fill in fills if fill.state is FillState.STANDS and not fill.mirror]
    fills = [fill for fill in fills if fill.state is FillState.REPORTED]
    if any(attempt.slices[fill.slice_number - 1].short_us is not None for fill in fills):
        return None
    return [fill for fill in fills if not fill.mirror]


def _with_copys_totals(attempt: Attempt, report: Report) -> Report:
    """The report with a drop copy's totals, which still include trades that the engine refused."""
    refused = (each for each in attempt.reports if each.booking is Booking.REFUSED)
    latest = (_latest_about(attempt, trade) for trade in refused)
    held = [each for each in latest if each.kind is not ReportKind.BUST]
    if not held:
        return report
    total, value = attempt.filled, EXACT.multiply(attempt.filled, attempt.average)
    for each in held:
        total, value = total + each.quantity, EXACT.fma(each.quantity, each.price, value)
    return replace(report, total=total, average=average_price(value, total))
