"""Where a replayed batch's outputs differ from the stored ones, in words."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import zip_longest

import msgspec

from sor_hub.pipeline import journal
from sor_hub.store.journal import JournalRow

_MOST_INPUTS_SHOWN = 20
_MOST_CHARACTERS_SHOWN = 600


@dataclass(frozen=True)
class Difference:
    batch: int
    summary: str
    details: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "\n".join((f"Batch {self.batch}: {self.summary}", *self.details))


def first_difference(row: JournalRow, outputs: bytes) -> Difference | None:
    """Compare values and not bytes, since a later release may have added a field."""
    try:
        stored = journal.decode_outputs(row.outputs)
    except msgspec.DecodeError as error:
        return Difference(row.batch, f"its outputs cannot be read: {error}")
    for place, (was, now) in enumerate(zip_longest(stored, journal.decode_outputs(outputs)), 1):
        if was == now:
            continue
        if was is None or was != _as_stored(now, msgspec.msgpack.decode(row.outputs)[place - 1]):
            details = (
                *_unlike(was, now, type(was).__name__),
                f"Stored:   {_shown(was)}",
                f"Replayed: {_shown(now)}",
                *_inputs_shown(row, (was, now)),
            )
            return Difference(row.batch, f"output {place} differs", details)
    return None


def _as_stored(now: object, raw: object) -> object:
    """An output, with defaults in the last fields that the stored one, `raw`, did not have."""
    if not (isinstance(now, msgspec.Struct) and isinstance(raw, list)):
        return now
    stored = raw if now.__struct_config__.tag is None else raw[1:]
    try:
        return type(now)(*map(_as_stored, msgspec.structs.astuple(now), stored))
    except TypeError:  # it is another kind of output, with fewer fields
        return now


def _unlike(was: object, now: object, path: str) -> list[str]:
    if isinstance(was, msgspec.Struct) and type(was) is type(now):
        lines = []
        for name in was.__struct_fields__:
            old, new = getattr(was, name), getattr(now, name)
            if old != new:
                inside = _unlike(old, new, f"{path}.{name}")
                lines += inside or [f"  {path}.{name}: stored {old}, replayed {new}"]
        return lines
    return []


def _inputs_shown(row: JournalRow, outputs: Iterable[object]) -> list[str]:
    """Describe the inputs that name the outputs' orders, or else the batch's first inputs."""
    # Decode them again, because the core changes what it is given.
    inputs = journal.decode_inputs(row.inputs)
    ids = [str(number) for each in outputs if (number := getattr(each, "attempt_id", None))]
    named = [event for event in inputs if any(each in repr(event) for each in ids)]
    shown = (named or inputs)[:_MOST_INPUTS_SHOWN]
    lines = [f"  {_clock_time(event.at_us)} {_shown(event)}" for event in shown]
    return [f"{len(shown)} of the batch's {len(inputs)} inputs:", *lines]


def _clock_time(at_us: int) -> str:
    return f"{datetime.fromtimestamp(at_us // 10**6 % 86_400, UTC):%H:%M:%S}.{at_us % 10**6:06}Z"


def _shown(value: object) -> str:
    text = _in_words(value) if value is not None else "nothing"
    return text if len(text) <= _MOST_CHARACTERS_SHOWN else f"{text[:_MOST_CHARACTERS_SHOWN]}..."


def _in_words(value: object) -> str:
    if isinstance(value, msgspec.Struct):
        fields = ((name, getattr(value, name)) for name in value.__struct_fields__)
        said = (f"{n}={_in_words(v)}" for n, v in fields if v not in (None, "", (), [], False))
        return f"{type(value).__name__}({' '.join(said)})"
    text = str(value)
    return text if text.isprintable() else repr(text)
