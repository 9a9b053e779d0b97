"""Answering a ResendRequest from stored messages."""

from collections.abc import AsyncIterator, Awaitable, Callable, Container

from sor_hub.clock import now_us
from sor_hub.fix.codec import Tags, frame, timestamp
from sor_hub.fix.faults import Flaw, Malformed, number_in
from sor_hub.fix.framing import Framer
from sor_hub.fix.spec import SessionSpec
from sor_hub.model.orders import ReplyTo

SESSION_TYPES = frozenset("01245A")
"""Never sent again. A Reject is not among them: it may be an order's only answer."""

ReadSent = Callable[[int, int], Awaitable[tuple[bytes, int]]]
"""Reads a page of what was sent from one number up to another: its bytes, and the last number
that the page covers."""


def requested_range(tags: Tags, newest: int) -> tuple[int, int]:
    """The first and last numbers that a ResendRequest asks for, of those sent."""
    first = max(number_in(tags, "7", newest), 1)
    last = min(number_in(tags, "16") or newest, newest)
    if tags["16"] == "999999":  # how FIX said "all" before 4.2
        last = newest
    if last < first:
        raise Malformed(Flaw.BAD_VALUE, "16", "is below BeginSeqNo")
    return first, last


def header(spec: SessionSpec, msg_type: str, number: int, at_us: int) -> str:
    return (
        f"35={msg_type}\x0134={number}\x0149={spec.sender_comp_id}\x01"
        f"52={timestamp(at_us)}\x0156={spec.target_comp_id}\x01"
    )


def take_apart(message: bytes) -> tuple[str, int, str, str]:
    """The type, number, SendingTime and body of a message that begins with `header`."""
    _, _, msg_type, number, _, sent, _, body = message.decode("latin-1")[:-7].split("\x01", 7)
    return msg_type[3:], int(number[3:]), sent[3:], body


def first_sendings(data: bytes) -> list[tuple[str, int, str, str]]:
    """The messages in stored traffic that can be sent again, taken apart."""
    messages = map(take_apart, Framer(limit_bytes=len(data)).feed(data))
    return [message for message in messages if message[0] not in SESSION_TYPES]


async def resend_pages(
    spec: SessionSpec,
    first: int,
    last: int,
    read: ReadSent,
    never: Container[str],
    reply_to: ReplyTo,
    readdress: Callable[[str, str], str],
) -> AsyncIterator[bytes]:
    """Messages `first` to `last` again. Session messages and types in `never` are gap-filled."""
    owed = position = first
    while position <= last:
        data, covered = await read(position, last)
        page = []
        for msg_type, number, sent, body in first_sendings(data):
            if not owed <= number <= last or msg_type in never:
                continue
            if number > owed:
                page.append(_gap_fill(spec, owed, number, reply_to))
            again = f"{header(spec, msg_type, number, now_us())}43=Y\x01122={sent}\x01"
            page.append(frame(spec.version, again + readdress(msg_type, body)))
            owed = number + 1
        yield b"".join(page)
        position = max(position, covered) + 1
    if owed <= last:
        yield _gap_fill(spec, owed, last + 1, reply_to)


def _gap_fill(spec: SessionSpec, number: int, new_number: int, reply_to: ReplyTo) -> bytes:
    at_us = now_us()
    fields = f"43=Y\x01122={timestamp(at_us)}\x01{reply_to}123=Y\x0136={new_number}\x01"
    return frame(spec.version, header(spec, "4", number, at_us) + fields)
