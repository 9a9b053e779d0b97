"""What is still open with a venue or for a session, which decides when it can be let go."""

from collections.abc import Container, Iterator

from sor_hub.core.quantities import unresolved
from sor_hub.core.state import State
from sor_hub.model.ids import slice_id
from sor_hub.model.operations import AlertKind

_MOST_LISTED = 50


def open_with_venues(state: State) -> Iterator[tuple[str, str]]:
    """Each slice, break and allocation that awaits an answer: its venue, and what it is."""
    for attempt in state.ledger.open.values():
        for each in attempt.slices:
            if unresolved(each):
                yield each.venue, f"slice {slice_id(attempt.id, each.number)}"
        for asked in attempt.breaks:
            if asked.closed_us is None:
                yield asked.venue, f"break {attempt.id}/{asked.fill_number}"
        for allocation in attempt.allocations:
            if allocation.answered_us is None:
                for part in allocation.parts:
                    yield part.venue, f"allocation {part.venue_alloc_id}"


def awaits_report_from(state: State, venue: str) -> bool:
    """Whether a slice there is live or is owed a fill, and has not timed out."""
    return any(
        each.venue == venue and unresolved(each) and not each.overdue
        for attempt in state.ledger.open.values()
        for each in attempt.slices
    )


def may_fill_for(state: State, session: str) -> bool:
    return any(
        attempt.order.session == session and any(map(unresolved, attempt.slices))
        for attempt in state.ledger.open.values()
    )


def alert_removed_venues(state: State, known: Container[str]) -> None:
    """Alert on business that is open with a removed venue whose settings this core lacks."""
    left: dict[str, list[str]] = {}
    for venue, what in open_with_venues(state):
        if venue not in known:
            left.setdefault(venue, []).append(what)
    for venue, items in left.items():
        state.alert(
            AlertKind.RECOVERY,
            f"{venue} has been removed with business open",
            f"The hub no longer has {venue}'s settings. Put it back in the configuration with "
            f"enabled = false, or settle these {len(items)} with its desk.\n\n"
            + "\n".join(items[:_MOST_LISTED]),
            venue=venue,
        )
