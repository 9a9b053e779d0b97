"""Answering a ResendRequest from stored messages."""

from collections.abc import Callable, Container

from sor_hub.fix.codec import Tags, frame, timestamp
from sor_hub.fix.faults import Flaw, Malformed, number_in
from sor_hub.fix.framing import Framer
from sor_hub.fix.spec import SessionSpec
from sor_hub.model.orders import ReplyTo

SESSION_TYPES = frozenset("01245A")
"""The types that are gap-filled, not resent.

A Reject is resent: it may be an order's only answer.
"""


def requested_range(tags: Tags, newest: int) -> tuple[int, int]:
    """The first and last numbers that a ResendRequest asks for, of those sent."""
    first = max(number_in(tags, "7", newest), 1)
    last = min(number_in(tags, "16") or newest, newest)
    if tags["16"] == "999999":  # Before FIX 4.2, this meant "all".
        last = newest
    if last < first:
        raise Malformed(Flaw.BAD_VALUE, "16", "is below BeginSeqNo")
    return first, last


def header(spec: SessionSpec, msg_type: str, number: int, at_us: int) -> str:
    return (
        f"35={msg_type}\x0134={number}\x0149={spec.sender_comp_id}\x01"
        f"52={timestamp(at_us, spec.timestamp_digits)}\x0156={spec.target_comp_id}\x01"
    )


def take_apart(message: bytes) -> tuple[str, int, str, str]:
    """The type, number, SendingTime and body of a message that begins with `header`."""
    _, _, msg_type, number, _, sent, _, body = message.decode("latin-1")[:-7].split("\x01", 7)
    return msg_type[3:], int(number[3:]), sent[3:], body


def first_sendings(data: bytes) -> list[tuple[str, int, str, str]]:
    """The messages in stored traffic that can be sent again, taken apart."""
    messages = map(take_apart, Framer(limit_bytes=len(data)).feed(data))
    return [message for message in messages if message[0] not in SESSION_TYPES]


class Resend:
    """The answer to one ResendRequest, made a page at a time from what has been committed.

    Session messages, types in `never` and numbers with no stored message are gap-filled.
    """

    def __init__(
        self,
        spec: SessionSpec,
        generation: int,
        first: int,
        last: int,
        never: Container[str],
        reply_to: ReplyTo,
        readdress: Callable[[str, str], str],
    ) -> None:
        self.generation = generation
        self.position = first  # The number from which the next page is to be read.
        self.last = last
        self._owed = first  # The lowest number that has been neither resent nor gap-filled.
        self._spec = spec
        self._never = never
        self._reply_to = reply_to
        self._readdress = readdress

    @property
    def finished(self) -> bool:
        return self.position > self.last

    def page(self, stored: bytes, covered: int, now_us: int) -> bytes:
        """What to write for stored traffic that reaches from `position` up to `covered`."""
        spec, page = self._spec, []
        for msg_type, number, sent, body in first_sendings(stored):
            if not self._owed <= number <= self.last or msg_type in self._never:
                continue
            if number > self._owed:
                page.append(self._gap_fill(number, now_us))
            again = f"{header(spec, msg_type, number, now_us)}43=Y\x01122={sent}\x01"
            page.append(frame(spec.version, again + self._readdress(msg_type, body)))
            self._owed = number + 1
        self.position = max(self.position, covered) + 1
        if self.finished and self._owed <= self.last:
            page.append(self._gap_fill(self.last + 1, now_us))
        return b"".join(page)

    def _gap_fill(self, new_number: int, now_us: int) -> bytes:
        sent = timestamp(now_us, self._spec.timestamp_digits)
        fields = f"43=Y\x01122={sent}\x01{self._reply_to}123=Y\x0136={new_number}\x01"
        return frame(self._spec.version, header(self._spec, "4", self._owed, now_us) + fields)
