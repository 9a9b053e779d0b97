"""Having a venue undo a fill.

    REQUESTED --no bust in time--> MANUAL --an operator closes it--> CLOSED
        |                             |
        +------ the venue's bust report ------> BUSTED

A venue with `bust = "email"` starts at MANUAL.
"""

from bisect import insort
from collections.abc import Iterable
from decimal import Decimal
from operator import attrgetter

from sor_hub.core.describe import execution, fill_in_words, slice_order
from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.reporting import Reporter, restate
from sor_hub.core.state import State
from sor_hub.core.timers import Timer
from sor_hub.model.attempts import (
    Attempt,
    Booking,
    Break,
    BreakCause,
    BreakState,
    Fill,
    FillState,
    Report,
    ReportKind,
)
from sor_hub.model.events import TradeAnswered
from sor_hub.model.ids import split_id
from sor_hub.model.numbers import ZERO, decimal_text
from sor_hub.model.operations import AlertKind
from sor_hub.model.outputs import Declined, ToVenue
from sor_hub.model.venue_messages import BreakFill

CAUSES = {
    BreakCause.REFUSED: "the engine refused the trade",
    BreakCause.PARTIAL: "only part of an order that must trade whole was filled",
    BreakCause.SECOND_VENUE: "the order had gone to another venue",
    BreakCause.OVERFILL: "the fill is beyond the order's quantity",
    BreakCause.WORSE_THAN_LIMIT: "the fill is worse than the order's limit price",
    BreakCause.RECOVERY: "a restart, failover or fault interrupted the order",
}
STANDING = (FillState.HELD, FillState.REPORTED)


class Breaks:
    def __init__(self, state: State, monitor: VenueMonitor, reporter: Reporter) -> None:
        self._state = state
        self._monitor = monitor
        self._reporter = reporter
        self._timeout = Timer(self._requested, self._unanswered)

    def break_fills(self, attempt: Attempt, fills: Iterable[Fill], cause: BreakCause) -> None:
        for fill in fills:
            self._open(attempt, fill, cause)
        # The other side of a cross goes when none of the side that counts is left.
        left = {f.slice_number for f in attempt.fills if f.state in STANDING and not f.mirror}
        for fill in attempt.fills:
            if fill.mirror and fill.state in STANDING and fill.slice_number not in left:
                self._open(attempt, fill, cause)
        self.break_twins(attempt)

    def break_twins(self, attempt: Attempt) -> None:
        """Where some of a cross stands, a broken fill takes a spare mirror of its terms with it."""
        for opened in list(attempt.breaks) if attempt.order.seller else ():
            broken = attempt.fills[opened.fill_number - 1]
            if not broken.mirror and (twin := _spare_twin(attempt, broken)):
                self._open(attempt, twin, opened.cause)
        self._state.changed(attempt)

    def answer_trade(self, answer: TradeAnswered) -> None:
        found = self._trade_report(answer)
        if found is None:
            text = f"ExecID {answer.exec_id} is not a trade report sent to {answer.session}"
            self._decline(answer, text, unknown_id=True)
            return
        attempt, report = found
        if answer.booked:
            if report.booking is not Booking.REFUSED:
                report.booking = Booking.CONFIRMED
                self._state.changed(attempt)
        elif self._state.session(answer.session).role != "engine":
            self._decline(answer, "only an engine can refuse a trade", unknown_id=False)
        elif report.booking is not Booking.REFUSED:
            report.booking = Booking.REFUSED
            fills = [
                fill
                for fill in attempt.fills
                if fill.report_number == report.number and fill.state is FillState.REPORTED
            ]
            self.break_fills(attempt, fills, BreakCause.REFUSED)
            restate(attempt)

    def close(self, attempt: Attempt, fill: Fill, by: str | None = None, note: str = "") -> None:
        """The fill is undone: by the venue's bust report, or as the operator `by` says."""
        closed = _break_of(attempt, fill.number)
        closed.state = BreakState.CLOSED if by else BreakState.BUSTED
        closed.closed_us, closed.closed_by, closed.note = self._state.now_us, by, note
        fill.state = FillState.BUSTED
        self._state.positions.add(attempt, fill, self._state.effects, undo=True)
        self._state.effects.store_break(closed)
        self._state.effects.store_fill(fill)
        number = fill.report_number
        if number is not None:
            behind = [each for each in attempt.fills if each.report_number == number]
            refused = {b.fill_number for b in attempt.breaks if b.cause is BreakCause.REFUSED}
            still_booked = any(each.number in refused and not each.mirror for each in behind)
            if still_booked and all(each.state is FillState.BUSTED for each in behind):
                # The engine never booked it, but the drop copies did.
                self._reporter.revise(attempt, number, fill, to_sender=False)
        self._state.changed(attempt)

    def resume(self, attempt: Attempt) -> None:
        for each in attempt.breaks:
            if each.state is BreakState.REQUESTED:
                self._start_clock(each)

    def venue_up(self, attempt: Attempt, venue: str) -> None:
        """Ask again: a request may have been lost with the connection, and two do no harm."""
        for each in attempt.breaks:
            if each.venue == venue and each.state is BreakState.REQUESTED:
                self._request(attempt, each)

    def _decline(self, answer: TradeAnswered, text: str, *, unknown_id: bool) -> None:
        subject = "confirmation" if answer.booked else "refusal"
        self._state.effects.upstream.append(
            Declined(answer.session, subject, answer.exec_id, text, unknown_id, answer.reply_to)
        )

    def _trade_report(self, answer: TradeAnswered) -> tuple[Attempt, Report] | None:
        attempt_id, number = split_id(answer.exec_id, "R") or (0, 0)
        attempt = self._state.ledger.get(attempt_id)
        if not attempt or attempt.order.session != answer.session or number >= len(attempt.reports):
            return None
        report = attempt.reports[number]
        if report.refers_to is not None and (answer.booked or report.kind is not ReportKind.BUST):
            report = attempt.reports[report.refers_to]
        is_trade = report.kind in (ReportKind.TRADE, ReportKind.LATE_FILL)
        return (attempt, report) if is_trade else None

    def _open(self, attempt: Attempt, fill: Fill, cause: BreakCause) -> None:
        state = self._state
        fill.state = FillState.BREAKING
        opened = Break(
            attempt.day,
            attempt.id,
            fill.number,
            state.pair,
            fill.venue,
            cause,
            BreakState.REQUESTED,
            state.now_us,
        )
        # In the order that recall gives, so that a recalled attempt behaves as a kept one does.
        insort(attempt.breaks, opened, key=attrgetter("fill_number"))
        state.effects.store_fill(fill)
        state.effects.store_break(opened)
        state.alert(
            AlertKind.BREAK,
            f"Breaking {_trade(attempt, fill)} at {fill.venue}",
            f"The hub is breaking this fill because {CAUSES[cause]}.\n\n"
            f"{fill_in_words(attempt, fill)}",
            venue=fill.venue,
            attempt=attempt,
        )
        if state.venue(fill.venue).bust == "email":
            self._make_manual(attempt, opened, "it takes break requests by e-mail")
            return
        self._start_clock(opened)
        if self._monitor.status(fill.venue).connected:
            self._request(attempt, opened)

    def _request(self, attempt: Attempt, opened: Break) -> None:
        fill = attempt.fills[opened.fill_number - 1]
        sent = slice_order(attempt, attempt.slices[fill.slice_number - 1])
        request = BreakFill(sent, execution(fill), CAUSES[opened.cause], fill.sell_side)
        self._state.effects.to_venues.append(ToVenue(fill.venue, request))

    def _start_clock(self, opened: Break) -> None:
        wait_us = self._state.venue(opened.venue).bust_timeout_ms * 1000
        self._state.timers.hold(wait_us, self._timeout, opened.attempt_id, opened.fill_number)

    def _requested(self, attempt_id: int, fill_number: int) -> bool:
        attempt = self._state.ledger.get(attempt_id)
        return attempt is not None and _break_of(attempt, fill_number).state is BreakState.REQUESTED

    def _unanswered(self, attempt_id: int, fill_number: int) -> None:
        attempt = self._state.attempt(attempt_id)
        self._make_manual(attempt, _break_of(attempt, fill_number), "no bust report came in time")

    def _make_manual(self, attempt: Attempt, opened: Break, why: str) -> None:
        fill, venue = attempt.fills[opened.fill_number - 1], self._state.venue(opened.venue)
        opened.state = BreakState.MANUAL
        self._state.effects.store_break(opened)
        self._state.alert(
            AlertKind.BREAK_REQUEST,
            f"Please break {_trade(attempt, fill)} (ExecID {fill.exec_id})",
            f"{self._state.config.hub.comp_id} asks {fill.venue} to break this trade, because "
            f"{CAUSES[opened.cause]}. Please confirm by reply.\n\n{fill_in_words(attempt, fill)}\n"
            f"{'Break:':<12}{attempt.id}/{fill.number}",
            venue=fill.venue,
            attempt=attempt,
            also_to=venue.desk_email,
        )
        if venue.shutoff_on_manual_bust:
            self._monitor.shut_off(fill.venue, f"a break has to be done by hand, as {why}")


def standing_quantity(attempt: Attempt, like: Fill) -> Decimal:
    """What stands of the slice and the side of a cross that `like` belongs to."""
    side = (like.slice_number, like.mirror)
    fills = (f for f in attempt.fills if f.state in STANDING and (f.slice_number, f.mirror) == side)
    return sum((each.quantity for each in fills), ZERO)


def twin_broken_for(attempt: Attempt, fill: Fill) -> BreakCause | None:
    """Why the mirror of this fill was broken, if it came first and was."""
    gone = [each for each in _alike(attempt, fill) if each.state not in STANDING]
    mirrors = {each.number for each in gone if each.mirror}
    if len(mirrors) <= len(gone) - len(mirrors):
        return None
    return next((b.cause for b in reversed(attempt.breaks) if b.fill_number in mirrors), None)


def _spare_twin(attempt: Attempt, broken: Fill) -> Fill | None:
    """The latest mirror with the terms of `broken`, unless the fills that stand need it."""
    for fill in reversed(_alike(attempt, broken)):
        if fill.mirror and fill.state in STANDING:
            spare = standing_quantity(attempt, fill) - standing_quantity(attempt, broken)
            return fill if spare >= fill.quantity else None
    return None


def _alike(attempt: Attempt, fill: Fill) -> list[Fill]:
    terms = (fill.slice_number, fill.quantity, fill.price)
    return [f for f in attempt.fills if (f.slice_number, f.quantity, f.price) == terms]


def _break_of(attempt: Attempt, fill_number: int) -> Break:
    return next(each for each in attempt.breaks if each.fill_number == fill_number)


def _trade(attempt: Attempt, fill: Fill) -> str:
    return f"{decimal_text(fill.quantity)} {attempt.order.symbol} at {decimal_text(fill.price)}"
