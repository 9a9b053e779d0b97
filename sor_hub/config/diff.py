"""What differs between two versions, as lines of `- key = old` and `+ key = new`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgspec

from sor_hub.config.faults import Place, dotted
from sor_hub.config.refdata import Cells, Entries, Kind
from sor_hub.config.snapshot import Snapshot, instrument_table
from sor_hub.config.syntax import to_json

MAX_KEYS_LISTED = 2000
MAX_ENTRIES_LISTED = 100  # of each kind, for each of added, changed and removed
_MAX_NAMES_IN_SUMMARY = 5


@dataclass(frozen=True)
class Diff:
    summary: str
    """One line. It and the text are empty when nothing differs."""
    text: str


def compare(old: Snapshot, new: Snapshot) -> Diff:
    before, after = dict(_flatten(old.document)), dict(_flatten(new.document))
    places = [place for place in after | before if before.get(place) != after.get(place)]
    # Leave out a table that has only gained its first key or lost its last, since the key is
    # listed.
    parents = {place[:length] for place in places for length in range(len(place))}
    places = [place for place in places if place not in parents]
    lines = [
        line
        for place in places[:MAX_KEYS_LISTED]
        for line in _lines(place, before.get(place), after.get(place))
    ]
    lines += _rest(len(places) - MAX_KEYS_LISTED, "keys")
    summary = [_names(places)] if places else []
    for kind in Kind:
        counts, listed = _compare_entries(kind, old.refdata[kind], new.refdata[kind])
        if counts:
            summary.append(f"{kind}: {counts}")
            lines += [f"# {summary[-1]}", *listed]
    return Diff("; ".join(summary), "".join(f"{line}\n" for line in lines))


def _flatten(value: Any, place: Place = ()) -> Iterator[tuple[Place, str]]:
    if isinstance(value, dict) and (value or not place):
        for key, item in value.items():
            yield from _flatten(item, (*place, key))
    else:
        yield place, _inline(value)


def _inline(value: Any) -> str:
    return msgspec.json.format(to_json(value), indent=0)


def _lines(place: Place, old: str | None, new: str | None) -> list[str]:
    return [f"{sign} {dotted(place)} = {text}" for sign, text in (("-", old), ("+", new)) if text]


def _rest(count: int, what: str) -> list[str]:
    return [f"# and {count:,} more {what}"] if count > 0 else []


def _names(places: list[Place]) -> str:
    names = list(dict.fromkeys(dotted(place[:2]) for place in places))
    more = len(names) - _MAX_NAMES_IN_SUMMARY
    return ", ".join(names[:_MAX_NAMES_IN_SUMMARY]) + (f" and {more} more" if more > 0 else "")


def _compare_entries(kind: Kind, old: Entries, new: Entries) -> tuple[str, list[str]]:
    before, after = old.values, new.values
    groups = {
        "added": after.keys() - before.keys(),
        "changed": {key for key, cells in after.items() if before.get(key, cells) != cells},
        "removed": before.keys() - after.keys(),
    }
    lines = []
    for verb, keys in groups.items():
        for key in sorted(keys)[:MAX_ENTRIES_LISTED]:
            lines += _entry_lines(kind, key, before.get(key), after.get(key))
        lines += _rest(len(keys) - MAX_ENTRIES_LISTED, verb)
    counts = [f"{len(keys):,} {verb}" for verb, keys in groups.items() if keys]
    if marked := len((old.imported ^ new.imported) - groups["added"] - groups["removed"]):
        now = "now" if new.imported - old.imported else "no longer"
        counts.append(f"{marked:,} {now} marked as imported")
    return ", ".join(counts), lines


def _entry_lines(kind: Kind, key: Cells, *versions: Cells | None) -> list[str]:
    if kind is Kind.INSTRUMENTS:
        old, new = (_inline(instrument_table(cells)) if cells else None for cells in versions)
        return _lines(("instruments", *key), old, new)
    old, new = (_inline(cells[0]) if cells else None for cells in versions)
    return _lines(("business_units", key[0], "mpids", key[1]), old, new)
