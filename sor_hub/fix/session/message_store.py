"""What the database holds of one session, and what the next commit must add.

A message is written to the socket only once the stored `next_out` is above its number, so an
instance that takes over never uses a number twice. Upstream messages are numbered before their
commit and stored with it. A venue's messages are numbered after the commit, from a range of numbers
that it reserved.
"""

from datetime import date

from sor_hub.fix.codec import LENGTH_TAGS, frame, split_fields
from sor_hub.model.wire import SequenceNumbers, Traffic

_SECRET_TAGS = frozenset({"554", "925", "96"})  # Password, NewPassword and RawData.


class MessageStore:
    def __init__(self, numbers: SequenceNumbers) -> None:
        self.peer = numbers.peer
        self.generation = numbers.generation
        self.next_out = numbers.next_out
        # The inbound number that is safe to store: every message below it has had its effect handed
        # to a commit.
        self.safe_in = numbers.next_in
        self.committed = 0
        self.unsealed_bytes = 0  # The size of what has been received since the last `seal`.
        self._seals = 0
        self._stored = self._sealed = numbers
        self._traffic: list[Traffic] = []
        self._received: list[bytes] = []
        self._sent: list[bytes] = []
        self._first_out = numbers.next_out

    @property
    def next_commit(self) -> int:
        return self._seals + 1

    @property
    def has_unsealed_sendings(self) -> bool:
        return bool(self._sent)

    def note_received(self, message: bytes) -> None:
        self._received.append(message)
        self.unsealed_bytes += len(message)

    def note_sent(self, message: bytes) -> int:
        """Record the message numbered `next_out`. Returns the commit it must wait for, or 0."""
        number = self.next_out
        self.next_out = number + 1
        self._sent.append(message)
        sealed, stored = self._sealed, self._stored
        # The commit under way may store a lower `next_out` than the last one did, so the number
        # must be below both before the message may leave at once.
        if number >= sealed.next_out or sealed.generation != self.generation:
            return self._seals + 1
        if number >= stored.next_out or stored.generation != self.generation:
            return self._seals
        return 0

    def renumber(self, next_out: int) -> None:
        """Set `next_out`.

        Going back starts a new generation, so that stored numbers stay unique.
        """
        self._cut_traffic()
        if next_out < self.next_out:
            self.generation += 1
        self.next_out = self._first_out = next_out

    def forget_sent(self) -> None:
        """Start a new generation at the same numbers, so that a resend gap-fills all before now."""
        self._cut_traffic()
        self.generation += 1

    def seal(
        self,
        reserve: int,
        written: int,
        logged_on: bool,
        disabled: bool,
        address: str,
        day: date | None,
    ) -> tuple[SequenceNumbers | None, list[Traffic]]:
        self._cut_traffic()
        traffic, self._traffic = self._traffic, []
        self._seals += 1
        self.unsealed_bytes = 0
        self._sealed = SequenceNumbers(
            self.peer,
            self.generation,
            self.safe_in,
            self.next_out + reserve,
            written,
            logged_on,
            disabled,
            address,
            day,
        )
        return (self._sealed if self._sealed != self._stored else None), traffic

    def release(self) -> None:
        self._stored = self._sealed
        self.committed = self._seals

    def _cut_traffic(self) -> None:
        if not (self._received or self._sent):
            return
        first, last = (self._first_out, self.next_out - 1) if self._sent else (0, 0)
        received, sent = b"".join(self._received), b"".join(self._sent)
        if self._traffic and self._traffic[-1].generation == self.generation:
            before = self._traffic.pop()
            received, sent = before.received + received, before.sent + sent
            first, last = before.first_out or first, last or before.last_out
        self._traffic.append(Traffic(self.peer, self.generation, received, sent, first, last))
        self._received, self._sent, self._first_out = [], [], self.next_out


def masked(message: bytes, other_secrets: frozenset[str]) -> bytes:
    """The message without its secrets, framed anew so that stored traffic can still be parsed."""
    fields = split_fields(message.decode("latin-1"))
    masks = {tag: "***" for tag, _ in fields if tag in _SECRET_TAGS or tag in other_secrets}
    if not masks:
        return message
    masks |= {LENGTH_TAGS[tag]: "3" for tag in masks if tag in LENGTH_TAGS}
    content = "".join(f"{tag}={masks.get(tag, value)}\x01" for tag, value in fields[2:-1])
    return frame(fields[0][1], content)
