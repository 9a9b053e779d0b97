"""Making the reports that go upstream, and keeping an attempt's totals in step with them."""

from collections.abc import Sequence
from decimal import Decimal

from sor_hub.core.state import InvariantBroken, State
from sor_hub.core.timers import Timer
from sor_hub.model.attempts import Attempt, Booking, Fill, FillState, Outcome, Report, ReportKind
from sor_hub.model.events import CancelRequested
from sor_hub.model.numbers import EXACT, ZERO, average_price
from sor_hub.model.operations import AlertKind
from sor_hub.model.orders import Reason
from sor_hub.model.outputs import Reported

MAX_TEXT_CHARACTERS = 4000


def totals(fills: Sequence[Fill]) -> tuple[Decimal, Decimal]:
    """The quantity of some fills, and their average price."""
    quantity = value = ZERO
    for fill in fills:
        quantity += fill.quantity
        value = EXACT.fma(fill.quantity, fill.price, value)
    return quantity, average_price(value, quantity)


def fills_in(attempt: Attempt, state: FillState) -> list[Fill]:
    return [fill for fill in attempt.fills if fill.state is state and not fill.mirror]


def restate(attempt: Attempt) -> None:
    """Make the attempt's totals those of its fills that are reported and still stand."""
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
        """A NAK or a No Trade."""
        attempt.outcome = Outcome.REJECTED if kind is ReportKind.NAK else Outcome.NO_TRADE
        attempt.reason = reason
        report = Report(len(attempt.reports), kind, self._state.now_us, reason=reason)
        report.text = text[:MAX_TEXT_CHARACTERS]
        if cancel is not None:
            report.cancel_id, report.reply_to = cancel.cl_ord_id, cancel.reply_to
        self._send(attempt, report)

    def trade(
        self, attempt: Attempt, kind: ReportKind, cancel: CancelRequested | None = None
    ) -> Report:
        """Report the fills that are held, as the final report or as a late fill."""
        number = len(attempt.reports)
        fills = []
        for fill in attempt.fills:
            if fill.state is FillState.HELD:
                fill.state, fill.report_number = FillState.REPORTED, number
                self._state.effects.store_fill(fill)
                if not fill.mirror:
                    fills.append(fill)
        restate(attempt)
        if attempt.filled > attempt.order.quantity:
            raise InvariantBroken(f"attempt {attempt.id} would report more than its quantity")
        report = self._of_fills(attempt, kind, fills)
        if cancel is not None and attempt.outcome is not Outcome.FILLED:
            report.cancel_id, report.reply_to = cancel.cl_ord_id, cancel.reply_to
        session = self._state.session(attempt.order.session)
        if session.confirms_trades and session.role == "engine":
            report.booking = Booking.AWAITED
            self._await_confirmation(attempt, report)
        self._send(attempt, report)
        self._copy(attempt, report)
        return report

    def revise(self, attempt: Attempt, number: int, gone: Fill, *, to_sender: bool = True) -> None:
        """Restate the trade report `number`, now that the fill `gone` has changed or gone.

        An engine books a report whole, so it is a bust only when none of the report is left.
        """
        restate(attempt)
        left = [f for f in fills_in(attempt, FillState.REPORTED) if f.report_number == number]
        kind = ReportKind.CORRECTION if left else ReportKind.BUST
        report = self._of_fills(attempt, kind, left or [gone])
        report.refers_to = number
        if not left:
            latest = [r for r in attempt.reports if number in (r.number, r.refers_to)][-1]
            report.quantity, report.price = latest.quantity, latest.price
        if to_sender:
            self._send(attempt, report)
        else:
            attempt.reports.append(report)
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
