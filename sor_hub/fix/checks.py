"""Whether an upstream message is well formed. Every fault raises Malformed, naming the tag.

Fields that the layout does not list are ignored wherever they stand, and may repeat: they may
belong to a group that the hub does not know.
"""

from typing import NamedTuple

from sor_hub.fix.codec import Fields, Tags, whole_number
from sor_hub.fix.faults import Flaw, Malformed, number_in, quoted
from sor_hub.fix.layouts import Layout
from sor_hub.fix.names import label


class Part(NamedTuple):
    """A message or a group's entry, with its own groups by the tag that counts them."""

    tags: Tags
    groups: dict[str, list["Part"]]


def check_message(layout: Layout, fields: Fields, tags: Tags) -> Part:
    # Each test is first made on the whole message at once, which is quick.
    if min(tags) < "1" or not "".join(tags).isdecimal():
        tag = next(tag for tag in tags if tag < "1" or not tag.isdecimal())
        raise Malformed(Flaw.INVALID_TAG, quoted(tag), "is not a tag number")
    repeats = len(tags) != len(fields)
    if repeats or not all(tags.values()):
        for tag, value in fields:
            if not value:
                flaw = Flaw.EMPTY if len(tag) < 10 else Flaw.INVALID_TAG
                raise Malformed(flaw, tag[:20], "has no value")
    return _check_part(layout, fields, tags)


def _check_part(layout: Layout, fields: Fields, tags: Tags) -> Part:
    if len(tags) != len(fields):
        _check_repeats(layout.own_tags, fields)
    if not tags.keys() >= layout.required_tags:
        tag = next(f.tag for f in layout.fields if f.required and f.tag not in tags)
        raise Malformed(Flaw.MISSING, tag, "is required")
    for tag, values in layout.coded:
        if tag in tags and tags[tag] not in values:
            raise Malformed(Flaw.BAD_VALUE, tag, f"has an unknown value: {quoted(tags[tag])}")
    groups = {}
    for tag, group in layout.groups:
        if tag in tags or group.fields[0].tag in tags:
            groups[tag] = _check_group(tag, group, fields, tags)
    return Part(tags, groups)


def _check_repeats(once: frozenset[str], fields: Fields) -> None:
    found = [tag for tag, _ in fields if tag in once]
    if len(set(found)) != len(found):
        seen = set()
        for tag in found:
            if tag in seen:
                raise Malformed(Flaw.REPEATED, tag, "appears more than once")
            seen.add(tag)


def _check_group(count_tag: str, group: Layout, fields: Fields, tags: Tags) -> list[Part]:
    first, members = group.fields[0].tag, group.all_tags
    entries: list[Fields] = []
    for field in [field for field in fields if field[0] in members]:
        if field[0] == first:
            entries.append([field])
        elif entries:
            entries[-1].append(field)
        else:
            problem = f"comes before {label(first)}, which must begin each entry of its group"
            raise Malformed(Flaw.GROUP_ORDER, field[0], problem)
    if whole_number(tags.get(count_tag)) != len(entries):
        problem = f"is {number_in(tags, count_tag)}, but the group has {len(entries)}"
        raise Malformed(Flaw.GROUP_COUNT, count_tag, problem)
    return [_check_part(group, entry, dict(entry)) for entry in entries]
