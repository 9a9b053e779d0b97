"""Which messages are wanted, and the test of one message against that."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from control_panel.queries.stored_messages import Message
from sor_hub.fix.codec import readable, whole_number
from sor_hub.fix.names import MESSAGE_NAMES, TAG_NAMES
from sor_hub.model.errors import HubError

_TAGS = {name.lower(): str(tag) for tag, name in TAG_NAMES.items()}
_TYPES = {name.lower(): code for code, name in MESSAGE_NAMES.items()}
_TERM = re.compile(r"(?:^|[\s|\x01]+)([0-9]{1,9}|[A-Za-z][A-Za-z0-9]*)=")
_ASCII_RUN = re.compile(r"[!-~]+")
_IDENTIFIERS = ("11", "41", "37", "17", "19", "548", "70", "379")


def type_code(given: str) -> str:
    """A MsgType, from its code or its name."""
    if code := _TYPES.get(given.lower().replace(" ", "")):
        return code
    if len(given) > 4 and not given.startswith("U"):
        raise HubError(f"no type of message is called {given[:40]!r}: give its MsgType (35)")
    return given


def read_terms(q: str) -> tuple[str, list[tuple[str, str]]]:
    """The text that a query begins with, and the `tag=value` terms that follow it."""
    starts = [m for m in _TERM.finditer(q) if m[1].isdecimal() or m[1].lower() in _TAGS]
    ends = [*(m.start() for m in starts), len(q)]
    terms = [
        (_TAGS.get(m[1].lower(), m[1]), q[m.end() : end].strip(" |\x01"))
        for m, end in zip(starts, ends[1:], strict=True)
    ]
    return q[: ends[0]].strip(), terms


@dataclass(frozen=True)
class Selection:
    session: str | None = None
    direction: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    text: str = ""  # A part of any value.
    terms: tuple[tuple[str, str], ...] = ()  # An empty value asks only that the tag be there.

    @property
    def number(self) -> int | None:
        return next((whole_number(value) for tag, value in self.terms if tag == "34"), None)

    @property
    def identifier(self) -> str:
        """What may be one of an order's ids."""
        return next((v for tag, v in self.terms if tag in _IDENTIFIERS and v), self.text)

    def may_be_in(self, data: bytes) -> bool:
        """A quick test of a whole batch or one message, which spares parsing most of them."""
        if not self._needles:
            return True
        lowered = data.lower()
        return all(needle in lowered for needle in self._needles)

    def matches(self, message: Message) -> bool:
        fields, text = message.fields, self.text.lower()
        if text and not any(text in readable(value).lower() for _, value in fields):
            return False
        return all(
            any(tag == wanted and _is(tag, value, given) for tag, value in fields)
            for wanted, given in self.terms
        )

    @cached_property
    def _needles(self) -> list[bytes]:
        # Only plain ASCII is sure to be on the wire as it was typed.
        needles = _ASCII_RUN.findall(self.text)
        for tag, value in self.terms:
            if tag == "34" and value.isdecimal():
                needles.append(f"{int(value)}\x01")
            elif tag != "58" and _ASCII_RUN.fullmatch(value):
                needles.append(f"\x01{tag}={value}\x01"[tag == "8" :])
            else:
                needles += [f"{tag}=", *_ASCII_RUN.findall(value)]
        return [needle.lower().encode() for needle in needles]


def _is(tag: str, value: str, given: str) -> bool:
    if not given:
        return True
    if tag == "34" and given.isdecimal():
        return whole_number(value) == int(given)  # Some engines pad it with zeros.
    if tag == "58":
        return given.lower() in readable(value).lower()
    # Letter case tells one code from another, such as 35=j from 35=J.
    return value == given if len(given) == 1 else readable(value).lower() == given.lower()
