"""The messages in a stored row, with their secrets masked."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import NamedTuple

from sor_hub.fix.codec import Fields, Tags, split_fields
from sor_hub.fix.session.message_store import masked
from sor_hub.model.config import Config
from sor_hub.model.times import to_us
from sor_hub.model.values import variable_in
from sor_hub.model.wire import VENUE_PEER

_HEAD = re.compile(rb"8=FIX[^\x01]*\x019=([0-9]{1,9})\x01")
_TRAILER = re.compile(rb"\x0110=[0-9]{3}\x01(?=8=FIX|\Z)")
_MAY_HOLD_SECRETS = re.compile(rb"\x01(?:35=A\x01|(?:554|925|96|1402|1404)=)")
_REQUEST = re.compile(rb"\x0135=(?![01245]\x01)")
_ENCRYPTED_PASSWORDS = frozenset({"1402", "1404"})

Secrets = Mapping[str, frozenset[str]]
"""For each venue's peer, the tags of its Logon whose values come from the environment."""


class Row(NamedTuple):
    """The key of a row of `messages`."""

    day: date
    at: datetime
    pair: int
    peer: str
    generation: int


class Place(NamedTuple):
    """Where a message stands among all others. It sorts oldest first."""

    day: int
    at_us: int
    pair: int
    # A request to a venue is stored with the batch after the one that sent it. So a batch has those
    # first, then what was received, and then the other messages that were sent.
    turn: int
    generation: int
    peer: str
    position: int

    def __str__(self) -> str:
        return ".".join(map(str, self._replace(peer=self.peer.encode().hex())))

    @classmethod
    def read(cls, text: str) -> "Place":
        """Raises ValueError."""
        day, at_us, pair, turn, generation, peer, position = text.split(".")
        name = bytes.fromhex(peer).decode()
        return cls(int(day), int(at_us), int(pair), int(turn), int(generation), name, int(position))


@dataclass
class Message:
    row: Row
    direction: str
    position: int
    raw: bytes
    turn: int = 0  # See `Place`.

    @cached_property
    def fields(self) -> Fields:
        return split_fields(self.raw.decode("latin-1"))

    @cached_property
    def tags(self) -> Tags:
        return dict(self.fields)

    @cached_property
    def place(self) -> Place:
        day, at, pair, peer, generation = self.row
        return Place(day.toordinal(), to_us(at), pair, self.turn, generation, peer, self.position)


def turn_of(peer: str, direction: str, batch: bytes) -> int:
    if direction == "in":
        return 1
    return 0 if peer.startswith(VENUE_PEER) and _REQUEST.search(batch) else 2


def split_messages(batch: bytes) -> Iterator[bytes]:
    """By BodyLength, since a data field may hold what looks like another message."""
    start = 0
    while start < len(batch):
        head = _HEAD.match(batch, start)
        trailer = head and _TRAILER.match(batch, head.end() + int(head[1]) - 1)
        trailer = trailer or _TRAILER.search(batch, start)
        end = trailer.end() if trailer else len(batch)
        yield batch[start:end]
        start = end


def secrets_of(config: Config) -> Secrets:
    found = {}
    for name, venue in config.venues.items():
        if isinstance(tags := venue.options.get("logon_tags"), Mapping):
            secret = (str(tag) for tag, value in tags.items() if variable_in(value))
            found[VENUE_PEER + name] = frozenset(secret)
    return found


def without_secrets(raw: bytes, peer: str, secrets: Secrets) -> bytes:
    """The hub masks what it stores, but a tag may have become a secret since."""
    if not _MAY_HOLD_SECRETS.search(raw):
        return raw
    return masked(raw, _ENCRYPTED_PASSWORDS | secrets.get(peer, frozenset()))
