"""The upstream messages, field by field. The checks and the printed dictionary both read this.

In a layout, "!" marks a required field, and brackets hold the members of a repeating group.
"""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

from sor_hub.fix.versions import FIX_44, Version

_PARTIES = "453[448 447 452 802[523 803]]"
_INSTRUMENT = "65 48 22 167 207"
_TEXT = "58 354 355"

_HEADER = "8! 9! 35! 49! 56! 34! 52! 43 97 122 50 57 115 116 128 129 142 143 144 145 347 369"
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

_STANDARD_MESSAGES = {"G": f"41! 37 11! 1 21 18 55 {_INSTRUMENT} 54 60 38 40 44 59 {_TEXT}"}
_FIX_42_FIELDS = {"D": "109 76 439", "F": "109 76", "H": "109 76", "8": "20! 109 76 439 198"}
_FIXT_HEADER = "1128 1156 1129"
_FIXT_FIELDS = {"A": "1137! 1407 1408 1409", "5": "1409", "g": "1300", "h": "1300"}
# What the `standard` dialect also reads in each side of a cross, after OrderCapacity.
_STANDARD_SIDE_FIELDS = "109 439 152 516 775"
_HUB_TAGS = frozenset({"20001", "20002", "20003", "20010", "20011"})

# Every value that FIX 4.4 or the hub defines, for the coded fields that the hub reads. Any other
# value breaks FIX, and gets a session-level Reject. An order with a listed value that the hub does
# not support is rejected with an ExecutionReport.
_CODES = {
    "40": "12346789DEGIJKLMP",
    "43": "YN",
    "54": "123456789ABCDEFG",
    "59": "01234567",
    "71": "012",
    "97": "YN",
    "127": "ABCDEFZ",
    "263": "012",
    "549": "1234",
    "550": "012",
    "1036": "012",
    "20001": "LP",
    "20002": "YN",
    "20003": "HL",
}


@dataclass(frozen=True)
class Field:
    tag: str
    required: bool
    group: "Layout | None"  # The layout of an entry, if this field counts a repeating group.
    codes: frozenset[str]  # The allowed values, if the field has a fixed set.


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
        return tuple((field.tag, field.codes) for field in self.fields if field.codes)


def _layout(text: str, version: Version, without: Container[str] = ()) -> Layout:
    return _read(iter(re.findall(r"[0-9]+!?\[?|\]", text)), version, without)


def _read(words: Iterator[str], version: Version, without: Container[str]) -> Layout:
    fields = []
    for word in words:
        if word == "]":
            break
        tag = word.rstrip("![")
        group = _read(words, version, without) if word.endswith("[") else None
        codes = frozenset(_CODES.get(tag, "") + version.other_codes.get(tag, ""))
        if tag not in without:
            fields.append(Field(tag, "!" in word, group, codes))
    return Layout(tuple(fields))


TRAILER = _layout("10!", FIX_44)


def header(version: Version) -> Layout:
    return _layout(f"{_HEADER} {_FIXT_HEADER}" if version.is_fixt else _HEADER, version)


def _body_texts(version: Version, standard: bool) -> dict[str, str]:
    texts = _MESSAGES | (_STANDARD_MESSAGES if standard else {})
    if standard:
        texts["s"] = texts["s"].replace("528]", f"528 {_STANDARD_SIDE_FIELDS}]")
    if standard or not version.has_parties:
        texts |= {key: f"{texts[key]} {more}" for key, more in _FIX_42_FIELDS.items()}
    if version.is_fixt:
        texts |= {key: f"{texts[key]} {more}" for key, more in _FIXT_FIELDS.items()}
    return {key: text for key, text in texts.items() if key not in version.lacks_messages}


@cache
def message_layouts(version: Version, standard: bool) -> dict[str, Layout]:
    """The layouts of whole messages as the hub reads them, with fields from other versions too."""
    return {
        msg_type: Layout(header(version).fields + _layout(text, version).fields + TRAILER.fields)
        for msg_type, text in _body_texts(version, standard).items()
    }


def published_bodies(version: Version, standard: bool) -> dict[str, Layout]:
    """The bodies for a printed dictionary. The `standard` dialect's omit the hub's own tags."""
    without = version.lacks_tags | (_HUB_TAGS if standard else set())
    return {
        msg_type: _layout(text, version, without)
        for msg_type, text in _body_texts(version, standard).items()
        if not (standard and msg_type == "BN" and not version.is_fixt)  # It came with FIX 5.0.
    }
