"""Answering the orders that a fault in the core has cut off half way."""

from contextlib import suppress

from sor_hub.core.breaks import Breaks
from sor_hub.core.lifecycle import Lifecycle
from sor_hub.core.quantities import unresolved
from sor_hub.core.reporting import Reporter, restate
from sor_hub.core.state import State
from sor_hub.model.attempts import Attempt, BreakCause, FillState, Outcome, ReportKind
from sor_hub.model.orders import Reason
from sor_hub.routing.policy import Ending

_HALTED = Ending(Reason.SERVICE_CLOSED, "the hub has found a fault in itself and stopped routing")
_HALTED_IN_DOUBT = Ending(Reason.TIMEOUT, _HALTED.text)  # tells the engine that a fill may follow


def wind_up(state: State, lifecycle: Lifecycle, reporter: Reporter, breaks: Breaks) -> None:
    """Stop the working orders, and give a final report to any that would otherwise get none."""
    lifecycle.halt(_HALTED)
    for attempt in list(state.ledger.open.values()):
        if attempt.finished_us is not None or attempt.id in lifecycle.working:
            continue
        if not attempt.reports:
            reporter.no_fill(attempt, ReportKind.NAK, _HALTED.reason, _HALTED.text)
        ending = _HALTED_IN_DOUBT if any(map(unresolved, attempt.slices)) else _HALTED
        # The same fault may be raised again here. It has had its alert, so it is suppressed.
        if _lacks_final_report(attempt):
            with suppress(Exception):
                _take_back_unsent(state, attempt)
                lifecycle.conclude(attempt, ending)
        if _lacks_final_report(attempt):
            with suppress(Exception):
                _take_back_unsent(state, attempt)
                held = [fill for fill in attempt.fills if fill.state is FillState.HELD]
                breaks.break_fills(attempt, held, BreakCause.RECOVERY)
            reporter.no_fill(attempt, ReportKind.NO_TRADE, ending.reason, ending.text)
        _finish(state, attempt)


def _finish(state: State, attempt: Attempt) -> None:
    if attempt.finished_us is None:
        attempt.finished_us = state.now_us
        state.changed(attempt)
        state.effects.finished.append(attempt)


def _lacks_final_report(attempt: Attempt) -> bool:
    return attempt.reports[-1].kind is ReportKind.ACK


def _take_back_unsent(state: State, attempt: Attempt) -> None:
    """Undo a final report that the fault interrupted before it was sent."""
    for fill in attempt.fills:
        if fill.state is FillState.REPORTED:
            fill.state, fill.report_number = FillState.HELD, None
            state.effects.store_fill(fill)
    restate(attempt)
    attempt.outcome = Outcome.WORKING
