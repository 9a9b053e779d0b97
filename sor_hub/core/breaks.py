"""Having a venue undo a fill.

    REQUESTED --no bust in time--> MANUAL --an operator closes it--> CLOSED, or STANDS
        |                             |
        +------ the venue's bust report ------> BUSTED

A venue with `bust = "email"` starts at MANUAL. STANDS is for a trade that the venue would not undo.
"""

from bisect import insort
from collections.abc import Iterable
from operator import attrgetter

from sor_hub.core.allocations import Allocations
from sor_hub.core.describe import execution, fill_in_words, slice_order
from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.positions import holdings
from sor_hub.core.quantities import standing_fills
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
    Slice,
)
from sor_hub.model.events import TradeAnswered
from sor_hub.model.ids import split_id
from sor_hub.model.numbers import decimal_text
from sor_hub.model.operations import AlertKind, Command
from sor_hub.model.outputs import Declined, ToVenue
from sor_hub.model.venue_messages import BreakFill

CAUSES = {
    BreakCause.REFUSED: "the engine refused the trade",
    BreakCause.PARTIAL: "only part of an order that must trade whole was filled",
    BreakCause.SECOND_VENUE: "the order had gone to another venue",
    BreakCause.OVERFILL: "the fill is beyond the order's quantity",
    BreakCause.WORSE_THAN_LIMIT: "the fill is worse than the order's limit price",
    BreakCause.RECOVERY: "a restart, failover or fault interrupted the order",
    BreakCause.MISMATCH: "the fill is for another instrument or side than the order",
}


class Breaks:
    def __init__(
        self, state: State, monitor: VenueMonitor, reporter: Reporter, allocations: Allocations
    ) -> None:
        self._allocations = allocations
        self._state = state
        self._monitor = monitor
        self._reporter = reporter
        self._timeout = Timer(self._requested, self._unanswered)

    def break_fills(self, attempt: Attempt, fills: Iterable[Fill], cause: BreakCause) -> None:
        for fill in fills:
            self._open(attempt, fill, cause)
        self._state.changed(attempt)

    def break_part(self, attempt: Attempt, sent: Slice) -> None:
        """Break what stands of a slice that had to trade whole. Follow with `Reporter.revise`."""
        sent.short_us = None
        self._state.effects.store_slice(sent)
        # If one side of a cross is being broken already, the other is broken for the same cause.
        earlier = [
            b
            for b in attempt.breaks
            if attempt.fills[b.fill_number - 1].slice_number == sent.number
        ]
        cause = earlier[-1].cause if earlier and attempt.order.seller else BreakCause.PARTIAL
        self.break_fills(attempt, standing_fills(attempt, sent), cause)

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
            self._reporter.revise(attempt)

    def busted(self, attempt: Attempt, fill: Fill) -> None:
        """The venue has undone the fill. Follow with `Reporter.revise`."""
        self._close(attempt, fill, BreakState.BUSTED, FillState.BUSTED)

    def close(self, attempt: Attempt, fill: Fill, command: Command, *, stands: bool) -> None:
        """An operator says that the venue has undone the fill, or that it never will."""
        before = holdings(attempt)
        if stands:
            closed = self._close(attempt, fill, BreakState.STANDS, FillState.STANDS)
        else:
            closed = self._close(attempt, fill, BreakState.CLOSED, FillState.BUSTED)
        closed.closed_by, closed.note = command.author, command.reason
        self._state.positions.move(attempt, before, self._state.effects)
        self._reporter.revise(attempt)
        self._state.changed(attempt)

    def _close(self, attempt: Attempt, fill: Fill, state: BreakState, outcome: FillState) -> Break:
        closed = _break_of(attempt, fill.number)
        closed.state, closed.closed_us, fill.state = state, self._state.now_us, outcome
        self._state.effects.store_break(closed)
        self._state.effects.store_fill(fill)
        return closed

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
        if fill.state is FillState.REPORTED:
            self._allocations.outdate(attempt, fill)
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
        # Keep breaks in the order in which the database returns them, so that an order behaves the
        # same whether it was recalled or stayed in memory.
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


def _break_of(attempt: Attempt, fill_number: int) -> Break:
    return next(each for each in attempt.breaks if each.fill_number == fill_number)


def _trade(attempt: Attempt, fill: Fill) -> str:
    return f"{decimal_text(fill.quantity)} {attempt.order.symbol} at {decimal_text(fill.price)}"
