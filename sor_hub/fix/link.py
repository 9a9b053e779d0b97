"""A FIX session that outlives its connections and its process.

- QuickFIX sees an application message's header alone, and decides whether it is next in
  sequence. The body is the hub's to read, so no fill is lost to QuickFIX's validation.
- No byte is written until a stored mark covers its number, so the next instance can carry on
  from the mark. Upstream messages are numbered before their commit and stored with it. A venue's
  are numbered after it, in room that the commit reserved.
- The stored inbound mark never passes a message whose effect is not in the same commit.
"""

import asyncio
import re
from collections import deque
from collections.abc import Container
from functools import partial
from typing import Protocol

from sor_hub.clock import now_us
from sor_hub.fix.codec import Fields, frame, split_fields
from sor_hub.fix.framing import Framer, Oversize
from sor_hub.fix.resend import first_sendings, header, resend_pages, take_apart
from sor_hub.fix.session import Session, SessionSpec
from sor_hub.fix.wire import Wire
from sor_hub.model.wire import Marks, Traffic

MAX_EARLY_MESSAGES = 1000  # kept while a gap before them is being filled
MAX_UNWRITTEN_MESSAGES = 20_000  # kept for a peer that may come back with a sequence reset
_RESEND_WAIT_US = 5_000_000
_SESSION_TYPES = frozenset("01245A")  # a Reject is handled in sequence, like any other message
_HEADER_TAGS = ("49", "56", "34", "52", "43", "122")
_SECRETS = re.compile(rb"\x01(554|925|96)=[^\x01]*")


class Listener(Protocol):
    def on_logon(self) -> None: ...

    def on_logout(self, why: str) -> None:
        """The connection has ended, whether or not it had logged on."""

    def on_message(self, fields: Fields, tags: dict[str, str], at_us: int) -> None:
        """An application message or a Reject, once and in sequence."""


class LinkHost(Protocol):
    """The running instance, as its links see it."""

    @property
    def caught_up(self) -> bool:
        """Whether every event submitted so far has been through the core."""

    def arrival_us(self) -> int:
        """When the bytes being read arrived, less any delay of the hub's own."""

    def wake(self) -> None:
        """Ask for a commit."""

    async def read_sent(
        self, peer: str, generation: int, first: int, last: int
    ) -> tuple[bytes, int]:
        """See `sor_hub.fix.resend.ReadSent`."""


class Link:
    def __init__(
        self,
        spec: SessionSpec,
        marks: Marks,
        host: LinkHost,
        listener: Listener,
        *,
        never_resend: Container[str] = (),
        unwritten: bytes = b"",
    ) -> None:
        """`unwritten` is stored traffic that holds the messages above `marks.written`."""
        self.spec = spec
        self.peer = marks.peer
        self.disabled = marks.disabled
        self.logged_on = False
        self.next_out = marks.next_out
        self._host = host
        self._listener = listener
        self._never_resend = never_resend
        self._session = Session(spec, marks.next_in, marks.next_out)
        self._generation = marks.generation
        self._safe_in = marks.next_in
        self._stored = self._sealed = marks
        self._sealed_out = self._released_out = marks.next_out
        self._wire: Wire | None = None
        self._framer = Framer()
        self._address = ""
        self._why = ""
        self._logon = (0, 0)  # the number of the hub's Logon, and its time
        self._early: dict[int, tuple[Fields, dict[str, str]]] = {}
        self._in_flight: deque[tuple[int, bytes]] = deque()
        self._unwritten: deque[tuple[int, bytes]] = deque(maxlen=MAX_UNWRITTEN_MESSAGES)
        self._traffic: list[Traffic] = []
        self._received: list[bytes] = []
        self._sent: list[bytes] = []
        self._first_out = marks.next_out
        for msg_type, number, _, body in first_sendings(unwritten):
            if number > marks.written:
                content = header(spec, msg_type, number, now_us()) + body
                self._unwritten.append((number, frame(spec.version, content)))

    # The connection

    @property
    def connected(self) -> bool:
        return self._wire is not None

    def attach(self, transport: asyncio.Transport, address: str) -> None:
        """Take a new connection. An acceptor's caller then feeds it the Logon."""
        self._wire = Wire(transport, self.detach)
        self._framer = Framer()
        self._address, self._why = address, ""
        if self.spec.initiator:
            self.pulse()

    def detach(self, why: str) -> None:
        """The connection has gone, or must go now."""
        wire, self._wire = self._wire, None
        if wire is None:
            return
        wire.abort()
        self._session.disconnect()
        self._early.clear()
        self._unwritten += self._in_flight
        self._in_flight.clear()
        self.logged_on = False
        self._host.wake()
        self._listener.on_logout(self._why or why)

    def logout(self, text: str) -> None:
        if not self.logged_on:
            self.detach(text)
            return
        self._why = text
        self._session.set_next_out(self.next_out)
        self._session.logout(text)
        self._follow_session()

    def close(self) -> None:
        self.detach("the session was closed")
        self._session.close()

    def pulse(self) -> None:
        """Call a few times a second."""
        if self._wire is None or self._wire.closing:
            return
        self._session.set_next_out(self.next_out)
        self._session.pulse()
        self._follow_session()
        self._wire.check_backlog()
        number, at_us = self._logon
        if self.logged_on and self._wire.flushed and now_us() - at_us > _RESEND_WAIT_US:
            _drop_below(self._unwritten, number)  # it has asked for what it lacked by now

    # Receiving

    def feed(self, data: bytes) -> None:
        at_us = self._host.arrival_us()
        try:
            while messages := self._framer.feed(data):
                data = b""
                for message in messages:
                    if self._wire is None or self._wire.closing:
                        return
                    self._receive(message, at_us)
        except Oversize as error:
            self.detach(str(error))

    def _receive(self, message: bytes, at_us: int) -> None:
        fields = split_fields(message.decode("latin-1"))
        tags = dict(fields)
        msg_type = tags.get("35", "")
        self._received.append(_mask(message) if msg_type == "A" or "554" in tags else message)
        digits = tags.get("34", "")
        number = int(digits) if digits.isdecimal() and len(digits) < 10 else 0
        session = self._session
        expected = session.next_in()
        if msg_type in _SESSION_TYPES:
            text = "".join(f"{tag}={value}\x01" for tag, value in dict(fields).items())
            if msg_type == "5":
                self._why = self._why or f"it logged out: {tags.get('58', 'no reason given')}"
        else:
            if number > expected and len(self._early) >= MAX_EARLY_MESSAGES:
                return  # the resend request is open-ended, so this one will come again
            if number >= expected:
                self._early[number] = (fields, tags)
            envelope = "".join([f"{tag}={tags[tag]}\x01" for tag in _HEADER_TAGS if tag in tags])
            text = f"8={tags['8']}\x019=0\x0135={msg_type if msg_type != '3' else 'j'}\x01"
            text += f"{envelope}10=000\x01"
        session.set_next_out(self.next_out)
        try:
            session.receive(text)
        except ValueError:
            self._framer.garbled += 1
        if number != expected and msg_type not in ("A", "4"):
            # QuickFIX counts a Logout whatever its number, which would skip a missing fill.
            session.set_next_in(expected)
        self._follow_session()
        self._deliver(at_us)

    def _deliver(self, at_us: int) -> None:
        accepted = self._session.notes.accepted
        for number in accepted:
            self._listener.on_message(*self._early.pop(number), at_us)
        accepted.clear()
        if self._early:
            expected = self._session.next_in()
            for number in [number for number in self._early if number < expected]:
                del self._early[number]

    def _follow_session(self) -> None:
        """Act on what QuickFIX has just done."""
        notes, wire = self._session.notes, self._wire
        if wire is None:
            return
        if notes.sent:
            sent, notes.sent = notes.sent, []
            for text in sent:
                self._send_session_message(text, wire)
            wire.flush()
        if notes.logged_on and not self.logged_on:
            self.logged_on = True
            self._host.wake()
            self._redeliver()
            self._listener.on_logon()
        elif notes.ended or not (notes.logged_on or self.spec.initiator):
            self.logged_on = False
            self._why = self._why or "the session ended"
            wire.close_when_sent()
            self._host.wake()

    # Sending

    def send(self, msg_type: str, body: str, *, poss_resend: bool = False) -> int:
        """Number a message and queue it. While the peer is away it waits as a gap."""
        number = self.next_out
        flag = "97=Y\x01" if poss_resend else ""
        content = f"{header(self.spec, msg_type, number, now_us())}{flag}{body}"
        data = frame(self.spec.version, content)
        self.next_out = number + 1
        self._sent.append(data)
        if self.logged_on and self._wire is not None:
            self._queue(data, number, self._wire)
            if not self.spec.initiator:
                self._in_flight.append((number, data))
        elif not self.spec.initiator:
            self._unwritten.append((number, data))
        return number

    def flush(self) -> None:
        if self._wire is None:
            return
        self._wire.flush()
        if self._in_flight and self._wire is not None and self._wire.flushed:
            _drop_below(self._in_flight, self._released_out)

    def _queue(self, data: bytes, number: int, wire: Wire) -> None:
        stored = self._stored
        if number < stored.next_out and stored.generation == self._generation and not wire.holding:
            wire.pass_through(data)
        else:
            wire.hold(data)
            self._host.wake()

    def _send_session_message(self, text: str, wire: Wire) -> None:
        data = text.encode("utf-8", "surrogateescape")
        tags = dict(split_fields(data.decode("latin-1")))
        number = int(tags["34"])
        if tags["35"] == "4":
            # QuickFIX keeps no messages, so it fills the whole gap. Send the real ones instead.
            read = partial(self._host.read_sent, self.peer, self._generation)
            last = int(tags["36"]) - 1
            wire.hold(resend_pages(self.spec, number, last, read, self._never_resend))
            self._host.wake()
            return
        if tags["35"] == "A":
            if number < self.next_out:
                self._start_generation()
            self._logon = (number, now_us())
        self.next_out = number + 1
        self._sent.append(_mask(data))
        self._queue(data, number, wire)

    def _redeliver(self) -> None:
        """After a sequence reset the peer cannot ask for what it missed, so send it anew."""
        if self._unwritten and self._unwritten[0][0] == 0:
            missed = [data for _, data in self._unwritten]
            self._unwritten.clear()
            for data in missed:
                msg_type, _, _, body = take_apart(data)
                self.send(msg_type, body.removeprefix("97=Y\x01"), poss_resend=True)

    # Sequence numbers

    def set_sequence(self, next_in: int | None, next_out: int | None) -> None:
        """Only while disconnected."""
        if next_in is not None:
            self._session.set_next_in(next_in)
            self._safe_in = next_in
        if next_out is not None:
            if next_out < self.next_out:
                self._start_generation()
                self._safe_in = self._session.next_in()
            self._cut_traffic()
            self.next_out = self._first_out = next_out
            self._redeliver()
        self._host.wake()

    def _start_generation(self) -> None:
        self._cut_traffic()
        self._generation += 1
        self._safe_in = self.next_out = self._first_out = 1
        self._sealed_out = self._released_out = 1
        self._in_flight.clear()
        missed = [(0, data) for _, data in self._unwritten]
        self._unwritten.clear()
        self._unwritten += missed

    def _cut_traffic(self) -> None:
        if not (self._received or self._sent):
            return
        first, last = (self._first_out, self.next_out - 1) if self._sent else (0, 0)
        received, sent = b"".join(self._received), b"".join(self._sent)
        if self._traffic and self._traffic[-1].generation == self._generation:
            before = self._traffic.pop()
            received, sent = before.received + received, before.sent + sent
            first, last = before.first_out or first, last or before.last_out
        self._traffic.append(Traffic(self.peer, self._generation, received, sent, first, last))
        self._received, self._sent, self._first_out = [], [], self.next_out

    # The commit

    def seal(self, reserve: int = 0) -> tuple[Marks | None, list[Traffic]]:
        """What the next commit must store: the marks, if they have moved, and the messages.

        `reserve` makes room for that many messages to be numbered once it has committed.
        """
        self._cut_traffic()
        traffic, self._traffic = self._traffic, []
        if self._host.caught_up:
            self._safe_in = self._session.next_in()
        waiting = self._unwritten or self._in_flight
        self._sealed_out = self.next_out
        self._sealed = Marks(
            self.peer,
            self._generation,
            self._safe_in,
            self.next_out + reserve,
            waiting[0][0] - 1 if waiting else self.next_out - 1,
            self.logged_on,
            self.disabled,
            self._address if self._wire else "",
        )
        if self._wire is not None:
            self._wire.seal()
        return (self._sealed if self._sealed != self._stored else None), traffic

    def release(self) -> None:
        """The commit that followed `seal` has succeeded."""
        self._stored = self._sealed
        self._released_out = self._sealed_out
        if self._wire is not None:
            self._wire.release()
            self.flush()


def _mask(message: bytes) -> bytes:
    return _SECRETS.sub(b"\x01\\1=***", message)


def _drop_below(messages: deque[tuple[int, bytes]], number: int) -> None:
    while messages and messages[0][0] < number:
        messages.popleft()
