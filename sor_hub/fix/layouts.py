"""The upstream messages, field by field. The checks and the printed dictionary both read this.

In a layout, "!" marks a required field, and brackets hold the members of a repeating group.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

_PARTIES = "453[448 447 452 802[523 803]]"
_INSTRUMENT = "65 48 22 167 207"
_TEXT = "58 354 355"

_HEADER = "8! 9! 35! 49! 56! 34! 52! 43 97 122 50 57 115 116 128 129 142 143 347 369"
_MESSAGES = {
    "0": "112",
    "1": "112!",
    "2": "7! 16!",
    "3": f"45! 371 372 373 {_TEXT}",
    "4": "123 36!",
    "5": _TEXT,
    "A": "98! 108! 95 96 141 789 553 554",
    "D": f"""11! 526 {_PARTIES} 1 21 18 110 100 55! {_INSTRUMENT} 54! 114 60! 38! 40! 44 15 59 528
        {_TEXT} 20001 20002 20003""",
    "s": f"""548! 549! 550! 552![54! 11! 526 {_PARTIES} 1 38! 528] 55! {_INSTRUMENT} 21 18 100 114
        60! 40! 44 15 59 20002""",
    "F": f"41! 37 11! 548 526 1 {_PARTIES} 55 {_INSTRUMENT} 54 60 38 {_TEXT}",
    "H": f"37 11! 548 526 {_PARTIES} 790 1 55! {_INSTRUMENT} 54!",
    "BN": f"37! 17! 1036! 11 127 55 {_INSTRUMENT} 54 38 32 31 14 6 {_TEXT}",
    "Q": f"37! 17! 127! 55 {_INSTRUMENT} 54 38 32 31 {_TEXT}",
    "J": f"""70! 71! 626 72 857 73[11 37 526 38] 124[32 17 31] 54 55 {_INSTRUMENT} 53 30 6 15
        {_PARTIES} 75 60 64 {_TEXT} 78[79 80]""",
    "P": f"70! 793 75 60 87 88 {_TEXT}",
    "g": "335! 336 263",
    "8": f"""37! 11! 41 526 583 790 {_PARTIES} 382[375 437] 548 17! 19 150! 39! 103 1 55! 54! 38!
        44 32 31 30 151! 14! 6! 60! 58 797 20010 20011""",
    "9": "37! 11! 41! 39! 434! 102 58",
    "h": "335 336! 325 340!",
    "j": f"45 372! 379 380! {_TEXT}",
}

# Every value that FIX 4.4 or the hub defines, for the coded fields that the hub reads. A value
# outside these breaks FIX; one inside them that the hub does not take gets a NAK.
VALUES: dict[str, frozenset[str]] = {
    "40": frozenset("12346789DEGIJKLMP"),
    "43": frozenset("YN"),
    "54": frozenset("123456789ABCDEFG"),
    "59": frozenset("01234567"),
    "71": frozenset("012"),
    "97": frozenset("YN"),
    "127": frozenset("ABCDEFZ"),
    "263": frozenset("012"),
    "549": frozenset("1234"),
    "550": frozenset("012"),
    "1036": frozenset("012"),
    "20001": frozenset("LP"),
    "20002": frozenset("YN"),
    "20003": frozenset("HL"),
}


@dataclass(frozen=True)
class Field:
    tag: str
    required: bool
    group: "Layout | None"  # if it counts one


@dataclass(frozen=True, eq=False)
class Layout:
    """A message, or one entry of a group. An entry begins with its first field."""

    fields: tuple[Field, ...]

    @cached_property
    def own_tags(self) -> frozenset[str]:
        return frozenset(field.tag for field in self.fields)

    @cached_property
    def all_tags(self) -> frozenset[str]:
        return self.own_tags.union(*(group.all_tags for _, group in self.groups))

    @cached_property
    def required_tags(self) -> frozenset[str]:
        return frozenset(field.tag for field in self.fields if field.required)

    @cached_property
    def groups(self) -> tuple[tuple[str, "Layout"], ...]:
        return tuple((field.tag, field.group) for field in self.fields if field.group)

    @cached_property
    def coded(self) -> tuple[tuple[str, frozenset[str]], ...]:
        return tuple((field.tag, VALUES[field.tag]) for field in self.fields if field.tag in VALUES)


def _layout(text: str) -> Layout:
    return _read(iter(re.findall(r"[0-9]+!?\[?|\]", text)))


def _read(words: Iterator[str]) -> Layout:
    fields = []
    for word in words:
        if word == "]":
            break
        group = _read(words) if word.endswith("[") else None
        fields.append(Field(word.rstrip("!["), "!" in word, group))
    return Layout(tuple(fields))


HEADER = _layout(_HEADER)
TRAILER = _layout("10!")
BODIES = {msg_type: _layout(text) for msg_type, text in _MESSAGES.items()}
MESSAGES = {
    msg_type: Layout(HEADER.fields + body.fields + TRAILER.fields)
    for msg_type, body in BODIES.items()
}
