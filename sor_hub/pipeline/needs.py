"""What an event needs from the database, and which earlier events it may not overtake."""

from collections.abc import Hashable

from sor_hub.core.hub import Core
from sor_hub.model import events
from sor_hub.model.batch import Wanted
from sor_hub.model.events import Event
from sor_hub.model.ids import split_id
from sor_hub.model.operations import CommandKind
from sor_hub.model.venue_messages import AllocationAnswered
from sor_hub.model.wire import VENUE_PEER
from sor_hub.pipeline.seen import Seen

HUB = ""  # the source of the events that come from no peer
ABOUT_ALLOCATIONS = (events.AllocationRequested, events.DealItemReceived)
_FROM_SESSIONS = (
    events.CancelRequested,
    events.StatusRequested,
    events.TradeAnswered,
    *ABOUT_ALLOCATIONS,
)

Topics = tuple[Hashable, ...]
_ANYTHING, _EVERYTHING, _NEW_ORDERS = ("anything",), ("everything",), ("new orders",)


def source_of(event: Event) -> str:
    """The peer whose message it is, by the name of its link."""
    if isinstance(event, events.VenueReported):
        return VENUE_PEER + event.venue
    if isinstance(event, events.OrderReceived):
        return event.order.session
    return event.session if isinstance(event, _FROM_SESSIONS) else HUB


def topics_of(event: Event) -> tuple[Topics, Topics]:
    """The topics on which the event must follow its peer's earlier events, and those it holds up.

    The topics are the orders that it names. An allocation may be for any order, so it neither
    overtakes nor is overtaken. New orders keep their sequence among themselves, unless they have
    been shed and so cannot trade.
    """
    names: Topics
    match event:
        case events.OrderReceived():
            names = event.order.names if event.shed else (*event.order.names, _NEW_ORDERS)
        case events.CancelRequested():
            names = (event.orig_cl_ord_id, event.cl_ord_id)
        case events.StatusRequested():
            names = (event.cl_ord_id,)
        case events.AllocationRequested() | events.DealItemReceived():
            return (_ANYTHING,), (_ANYTHING, _EVERYTHING)
        case _:
            names = () if (attempt_id := _attempt_named(event)) is None else (attempt_id,)
    return (*names, _EVERYTHING), (*names, _ANYTHING)


def lacking(event: Event, core: Core, seen: Seen) -> Wanted | None:
    """What the event needs that the core does not hold, if there is anything."""
    match event:
        case events.OrderReceived():
            order = event.order
            reference, key = (order.session, order.reference), order.key
            doubtful = event.repeat or reference in seen
            lacks_first = doubtful and not _holds_order(reference, core, seen)
            lacks_cursor = not event.shed and key in seen and key not in core.round_robin.cursors
            if not (lacks_first or lacks_cursor):
                return None
            return Wanted(
                references={reference} if lacks_first else set(),
                keys={key} if lacks_cursor else set(),
            )
        case events.VenueReported() | events.TradeAnswered() | events.CommandReceived():
            attempt_id = _attempt_named(event)
            if attempt_id is None or core.state.ledger.get(attempt_id) is not None:
                return None
            return Wanted(ids={attempt_id})
        case events.CancelRequested(orig_cl_ord_id=name) | events.StatusRequested(cl_ord_id=name):
            reference = (event.session, name)
            return None if _holds_named(reference, core, seen) else Wanted(references={reference})
        case events.AllocationRequested():
            names = {(event.session, event.alloc_id), (event.session, event.ref_alloc_id or "")}
            return Wanted(cl_ord_ids={event.cl_ord_id}, alloc_ids=names)
        case events.DealItemReceived():
            return Wanted(alloc_ids={(event.session, event.alloc_id)})
    return None


def _attempt_named(event: Event) -> int | None:
    child = None
    if isinstance(event, events.VenueReported):
        report = event.report
        if isinstance(report, AllocationAnswered):
            child = split_id(report.alloc_id, "A")
        else:
            child = split_id(report.slice_id, "S")
    elif isinstance(event, events.TradeAnswered):
        child = split_id(event.exec_id, "R")
    elif isinstance(event, events.CommandReceived) and event.command.kind is CommandKind.SLICE:
        child = split_id(event.command.target, "S")
    return child[0] if child else None


def _holds_order(reference: tuple[str, str], core: Core, seen: Seen) -> bool:
    held = core.state.ledger.find(*reference)
    if held is None:
        return False
    # Holding yesterday's order of this name is enough only if today is sure to have none. One from
    # an earlier day says nothing of either.
    days_old = (core.state.day - held.day).days
    return days_old == 0 or (days_old == 1 and reference not in seen)


def _holds_named(reference: tuple[str, str], core: Core, seen: Seen) -> bool:
    """Whether the core holds the order that has this id as its own, a side's or a cancel's."""
    if _holds_order(reference, core, seen):
        return True
    held = core.state.ledger.find_named(*reference)
    return held is not None and held.day == core.state.day and reference not in seen
