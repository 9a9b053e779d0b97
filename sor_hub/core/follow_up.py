"""What an engine is told once a venue's report has changed the fills.

- Late fills wait for their slice's end, or `LATE_FILL_WAIT_US`, and go in one report.
- A cross, AON or FOK stands whole or not at all. While only part of it stands, the engine is told
  nothing. If the rest has not come within the venue's timeout, that part is broken.
"""

from sor_hub.core.account import has_ended_short, is_short
from sor_hub.core.breaks import Breaks
from sor_hub.core.describe import fill_in_words
from sor_hub.core.lifecycle import PART_BROKEN, Lifecycle
from sor_hub.core.quantities import may_still_fill, standing_fills
from sor_hub.core.reporting import Reporter
from sor_hub.core.slices import Slices
from sor_hub.core.state import State
from sor_hub.core.timers import Timer
from sor_hub.model.attempts import Attempt, Fill, FillState, Outcome, ReportKind, Slice
from sor_hub.model.operations import AlertKind

LATE_FILL_WAIT_US = 100_000


class FollowUp:
    def __init__(
        self, state: State, reporter: Reporter, breaks: Breaks, lifecycle: Lifecycle, slices: Slices
    ) -> None:
        self._state = state
        self._reporter = reporter
        self._breaks = breaks
        self._lifecycle = lifecycle
        self._slices = slices
        self._late_overdue = Timer(self._holds_late_fills, self._report_overdue)
        self._rest_overdue = Timer(self._is_still_short, self._break_overdue)

    def review(self, attempt: Attempt, sent: Slice, *, more_may_come: bool) -> None:
        if attempt.order.indivisible:
            self._review_whole(attempt, sent)
        if attempt.outcome is Outcome.WORKING:
            return
        self._reporter.revise(attempt)
        if attempt.order.indivisible or not more_may_come:
            self._report_late_fills(attempt)
        elif _late_fills(attempt):
            due_us = self._state.now_us + LATE_FILL_WAIT_US
            self._state.timers.set(due_us, self._late_overdue, attempt.id)

    def resume(self, attempt: Attempt) -> None:
        """After a restart, each wait begins again."""
        if attempt.outcome is Outcome.WORKING:
            return
        for sent in attempt.slices if attempt.order.indivisible else ():
            held = any(fill.state is FillState.HELD for fill in standing_fills(attempt, sent))
            if sent.short_us is not None or held:
                sent.short_us = None
                self._review_whole(attempt, sent)
                self._state.effects.store_slice(sent)
        self._report_late_fills(attempt)

    def _review_whole(self, attempt: Attempt, sent: Slice) -> None:
        if not is_short(attempt, sent):
            if sent.short_us is not None:
                sent.short_us = None
                self._lifecycle.hold(attempt, 0)
            self._join_report(standing_fills(attempt, sent))
        elif has_ended_short(attempt, sent):
            self._break_part(attempt, sent)
        elif sent.short_us is None and not (
            attempt.outcome is Outcome.WORKING and may_still_fill(sent)
        ):
            sent.short_us = self._state.now_us
            due_us = sent.short_us + sent.timeout_ms * 1000
            self._state.timers.set(due_us, self._rest_overdue, attempt.id, sent.number)
            self._lifecycle.hold(attempt, due_us)

    def _join_report(self, fills: list[Fill]) -> None:
        """A cross's other side, or a fill that replaces a busted one, is part of the same trade."""
        number = next((f.report_number for f in fills if f.state is FillState.REPORTED), None)
        for fill in fills:
            if number is not None and fill.state is FillState.HELD:
                fill.state, fill.report_number = FillState.REPORTED, number
                self._state.effects.store_fill(fill)

    def _break_part(self, attempt: Attempt, sent: Slice) -> None:
        self._breaks.break_part(attempt, sent)
        self._lifecycle.stop(attempt, PART_BROKEN)
        self._lifecycle.hold(attempt, 0)

    def _is_still_short(self, attempt_id: int, number: int) -> bool:
        attempt = self._state.ledger.open.get(attempt_id)
        sent = attempt.slices[number - 1] if attempt else None
        if sent is None or sent.short_us is None:
            return False
        return sent.short_us + sent.timeout_ms * 1000 <= self._state.now_us

    def _break_overdue(self, attempt_id: int, number: int) -> None:
        attempt = self._state.attempt(attempt_id)
        sent = attempt.slices[number - 1]
        self._break_part(attempt, sent)
        self._reporter.revise(attempt)
        self._slices.changed(attempt, sent)

    def _holds_late_fills(self, attempt_id: int, _: int) -> bool:
        attempt = self._state.ledger.open.get(attempt_id)
        return attempt is not None and bool(_late_fills(attempt))

    def _report_overdue(self, attempt_id: int, _: int) -> None:
        attempt = self._state.attempt(attempt_id)
        self._report_late_fills(attempt)
        self._state.changed(attempt)

    def _report_late_fills(self, attempt: Attempt) -> None:
        held, order = _late_fills(attempt), attempt.order
        if not held:
            return
        self._reporter.trade(attempt, ReportKind.LATE_FILL, held)
        self._state.alert(
            AlertKind.LATE_FILL,
            f"Late fill from {held[0].venue}",
            f"This came after the final report for {order.reference}, and has gone to "
            f"{order.session} to book or refuse.\n\n"
            + "\n\n".join(fill_in_words(attempt, fill) for fill in held),
            venue=held[0].venue,
            attempt=attempt,
        )


def _late_fills(attempt: Attempt) -> list[Fill]:
    return [
        fill
        for fill in attempt.fills
        if fill.state is FillState.HELD and attempt.slices[fill.slice_number - 1].short_us is None
    ]
