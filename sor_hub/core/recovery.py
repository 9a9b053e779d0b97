"""Closing the orders that a restart or failover interrupted."""

from sor_hub.core.breaks import Breaks
from sor_hub.core.lifecycle import Lifecycle
from sor_hub.core.state import State
from sor_hub.model.attempts import Attempt, BreakCause, FillState
from sor_hub.model.operations import AlertKind
from sor_hub.model.orders import Reason
from sor_hub.routing.policy import Ending

_INTERRUPTED = Ending(Reason.RECOVERY, "a restart or failover interrupted it")
_MOST_LISTED = 50


def close_interrupted(
    state: State, lifecycle: Lifecycle, breaks: Breaks, attempts: list[Attempt], unplanned: bool
) -> None:
    """Give each order its final report. Its slices are cancelled and queried at the next logon."""
    breaking = state.config.hub.recovery == "break"
    for attempt in attempts:
        held = [fill for fill in attempt.fills if fill.state is FillState.HELD]
        for each in attempt.slices:
            # The order is ending, so stop waiting for the rest of this slice.
            if each.short_us is not None:
                each.short_us = None
                state.effects.store_slice(each)
        if breaking:
            breaks.break_fills(attempt, held, BreakCause.RECOVERY)
        elif held:
            attempt.venue = attempt.venue or held[0].venue
        lifecycle.conclude(attempt, _INTERRUPTED)
    if not (attempts or unplanned):
        return
    listed = [f"{each.id}  {each.order.session}  {each.order.reference}" for each in attempts]
    state.alert(
        AlertKind.RECOVERY,
        f"Pair {state.pair} has recovered from an unplanned stop",
        f"Attempts interrupted and now closed: {len(attempts)}. Their fills, known and still to "
        f"come, are {'broken' if breaking else 'reported'}.\n\n" + "\n".join(listed[:_MOST_LISTED]),
    )
