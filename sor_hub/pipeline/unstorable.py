"""Events that cannot go through the core as they are. Each leaves an alert that holds it whole."""

import msgspec

from sor_hub.model.escaping import without_surrogates
from sor_hub.model.events import AlertRaised, Event
from sor_hub.model.operations import AlertKind
from sor_hub.pipeline import journal
from sor_hub.pipeline.needs import source_of

CANNOT_ENCODE = (ValueError, OverflowError, TypeError, msgspec.MsgspecError)


def escaped(event: Event) -> Event | None:
    """The event with escapes in place of its lone surrogates, if the journal takes it then."""
    try:
        mended: Event = msgspec.convert(without_surrogates(msgspec.to_builtins(event)), type(event))
        journal.encode(mended)
    except CANNOT_ENCODE:
        return None
    return mended


def set_aside(event: Event, why: str, *, had_effect: bool = False) -> AlertRaised:
    effect = (
        "The hub has acted on it, with escapes in place of the characters at fault."
        if had_effect
        else "It has had no effect and no answer. If it tells of a trade, settle that by hand."
    )
    return AlertRaised(
        event.at_us,
        AlertKind.UNSTORABLE_MESSAGE,
        without_surrogates(f"A message from {source_of(event) or 'the hub'} has been set aside"),
        without_surrogates(f"{why}\n{effect}\n\n{event!a}"),
    )
