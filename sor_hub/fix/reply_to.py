"""Reversing the routing fields of a header, so that an answer reaches whoever asked."""

import re

from sor_hub.fix.codec import Tags
from sor_hub.model.orders import ReplyTo

MAX_VALUE_CHARACTERS = 255  # A longer value is cut to this length in the answer.

# Sender and Target (SubID, LocationID); OnBehalfOf and DeliverTo (CompID, SubID, LocationID).
_PAIRS = (("50", "57"), ("142", "143"), ("115", "128"), ("116", "129"), ("144", "145"))
_OPPOSITES = {tag: other for pair in _PAIRS for tag, other in (pair, pair[::-1])}
_ROUTING_TAGS = frozenset(_OPPOSITES)
_OPENING = re.compile(f"(97=Y\x01)?(?:(?:{'|'.join(_OPPOSITES)})=[^\x01]*\x01)*")


def reply_to(tags: Tags) -> ReplyTo:
    """The header fields, ready to send, of an answer to the message with these tags."""
    if tags.keys().isdisjoint(_ROUTING_TAGS):
        return ""
    return "".join(
        f"{opposite}={value[:MAX_VALUE_CHARACTERS]}\x01"
        for tag, opposite in _OPPOSITES.items()
        if (value := tags.get(tag))
    )


def readdressed(body: str, routing: ReplyTo) -> str:
    """Replace the routing fields at the start of a body that the hub wrote."""
    return _OPENING.sub(lambda opening: (opening[1] or "") + routing, body, count=1)
