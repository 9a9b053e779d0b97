"""Whether an upstream message is well formed. Every fault raises Malformed, naming the tag.

Fields that the layout does not list are ignored wherever they stand, and may repeat: they may
belong to a group that the hub does not know.

An engine writes its tags in the same order each time, so what follows from that order alone is
worked out once, as a `_Shape`.
"""

from collections.abc import Sequence
from functools import lru_cache

from msgspec import Struct

from sor_hub.fix.codec import Fields, Tags, whole_number
from sor_hub.fix.faults import Flaw, Malformed, number_in, quoted
from sor_hub.fix.names import label
from sor_hub.fix.upstream.layouts import Layout

MAX_SHAPES = 256
MAX_SHAPE_FIELDS = 200  # The shape of a longer message is not cached.


class Part(Struct, gc=False):
    """A message or a group's entry, with its own groups by the tag that counts them."""

    tags: Tags
    groups: dict[str, list["Part"]]


class _Shape(Struct, frozen=True):
    places: tuple[int, ...]  # The positions of its fields in the message.
    coded: tuple[tuple[str, frozenset[str]], ...]
    groups: tuple[tuple[str, tuple["_Shape", ...]], ...]


def check_message(layout: Layout, fields: Fields, tags: Tags) -> Part:
    repeats = len(tags) != len(fields)
    order = tuple([tag for tag, _ in fields] if repeats else tags)
    if repeats or not all(tags.values()):
        _check_tag_numbers(order)
        for tag, value in fields:
            if not value:
                flaw = Flaw.EMPTY if len(tag) < 10 else Flaw.INVALID_TAG
                raise Malformed(flaw, tag[:20], "has no value")
    find_shape = _kept_shape if len(order) <= MAX_SHAPE_FIELDS else _message_shape
    return _check_values(find_shape(layout, order), fields, tags)


def _check_values(shape: _Shape, fields: Fields, tags: Tags) -> Part:
    for tag, values in shape.coded:
        if tags[tag] not in values:
            raise Malformed(Flaw.BAD_VALUE, tag, f"has an unknown value: {quoted(tags[tag])}")
    groups: dict[str, list[Part]] = {}
    for tag, entries in shape.groups:
        if whole_number(tags.get(tag)) != len(entries):
            problem = f"is {number_in(tags, tag)}, but the group has {len(entries)}"
            raise Malformed(Flaw.GROUP_COUNT, tag, problem)
        parts = groups[tag] = []
        for entry in entries:
            parts.append(_check_values(entry, fields, dict(map(fields.__getitem__, entry.places))))
    return Part(tags, groups)


def _check_tag_numbers(order: tuple[str, ...]) -> None:
    for tag in order:
        if tag < "1" or not tag.isdecimal():
            raise Malformed(Flaw.INVALID_TAG, quoted(tag), "is not a tag number")


def _message_shape(layout: Layout, order: tuple[str, ...]) -> _Shape:
    _check_tag_numbers(order)
    return _shape(layout, order, range(len(order)))


_kept_shape = lru_cache(maxsize=MAX_SHAPES)(_message_shape)


def _shape(layout: Layout, order: tuple[str, ...], places: Sequence[int]) -> _Shape:
    present: set[str] = set()
    for place in places:
        tag = order[place]
        if tag in present and tag in layout.own_tags:
            raise Malformed(Flaw.REPEATED, tag, "appears more than once")
        present.add(tag)
    if not present >= layout.required_tags:
        tag = next(f.tag for f in layout.fields if f.required and f.tag not in present)
        raise Malformed(Flaw.MISSING, tag, "is required")
    groups = tuple(
        (tag, tuple(_shape(group, order, entry) for entry in _entries(group, order, places)))
        for tag, group in layout.groups
        if tag in present or group.fields[0].tag in present
    )
    return _Shape(tuple(places), tuple(each for each in layout.coded if each[0] in present), groups)


def _entries(group: Layout, order: tuple[str, ...], places: Sequence[int]) -> list[list[int]]:
    first = group.fields[0].tag
    entries: list[list[int]] = []
    for place in places:
        if order[place] == first:
            entries.append([place])
        elif order[place] not in group.all_tags:
            continue
        elif entries:
            entries[-1].append(place)
        else:
            problem = f"comes before {label(first)}, which must begin each entry of its group"
            raise Malformed(Flaw.GROUP_ORDER, order[place], problem)
    return entries
