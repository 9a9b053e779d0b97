"""A plugin's message as the text of a FIX body. No value can end its field or the frame."""

import re
from collections.abc import Sequence
from functools import lru_cache

from sor_hub.fix.codec import SOH, wire_text
from sor_hub.fix.session.resend import SESSION_TYPES
from sor_hub.plugin import HEADER_TAGS, SESSION_TAGS, FixMessage

RESENT_TYPES = frozenset("FHQJ")  # cancels, queries, break requests and allocations

_TAG = re.compile(r"[1-9][0-9]{0,8}")
_TYPE = re.compile(r"[A-Za-z0-9]{1,8}")


def render(message: FixMessage, routing: Sequence[tuple[str, str]] = ()) -> str:
    """The session's `routing` fields are added, but for those that the message has itself.

    Raises ValueError or TypeError for a message that a plugin may not send.
    """
    if not isinstance(message, FixMessage):
        raise TypeError(f"encode must return a FixMessage or None, not {type(message).__name__}")
    if routing:
        own = {tag for tag, value in message.fields if value}
        added = [field for field in routing if field[0] not in own]
        message = FixMessage(message.type, [*added, *message.fields])
    tags, values = zip(*message.fields, strict=True)
    try:
        joined = "".join(values)
    except TypeError:
        tag = next(tag for tag, value in message.fields if not isinstance(value, str))
        raise TypeError(f"the value of tag {tag} must be text") from None
    if not (joined.isascii() and joined.isprintable() and all(values)):
        fields = [(tag, _for_the_wire(tag, value)) for tag, value in message.fields if value]
        tags, values = zip(*fields, strict=True)
    return _template(message.type, tags).format(*values)


@lru_cache(maxsize=256)
def _template(msg_type: str, tags: tuple[str, ...]) -> str:
    if msg_type in SESSION_TYPES or not _TYPE.fullmatch(msg_type):
        raise ValueError(f"{msg_type!r} is not the type of an application message")
    for tag in tags:
        if not (isinstance(tag, str) and _TAG.fullmatch(tag)):
            raise ValueError(f"a tag must be a number as text, such as '11', not {tag!r}")
        if tag in SESSION_TAGS:
            raise ValueError(f"tag {tag} belongs to the session")
    header_first = sorted(enumerate(tags), key=lambda each: each[1] not in HEADER_TAGS)
    return "".join(f"{tag}={{{place}}}{SOH}" for place, tag in header_first)


def _for_the_wire(tag: str, value: str) -> str:
    """Identifiers go back byte for byte, as they were read. Prose goes as UTF-8."""
    if tag == "58" or max(value) > "\xff":
        return wire_text(value)
    return value.replace(SOH, " ")
