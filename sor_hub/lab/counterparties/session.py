"""A small FIX session layer, for either end. It does no I/O of its own.

A session outlives its connections:

- Its numbers and its last `keep` messages carry over a reconnect.
- A message made while it is not logged on is numbered and kept, and goes out when the peer asks.
- A message that comes early is held, the gap is asked for, and then all are taken in order.
- A number that is too low ends the connection, unless the message is flagged PossDup.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Protocol

from sor_hub.clock import now_us
from sor_hub.fix.codec import frame, timestamp, wire_text
from sor_hub.fix.spec import FIX_50_SP2, FIXT

KEPT_MESSAGES = 100_000
MAX_HELD_MESSAGES = 100_000
LOGON_TIMEOUT_S = 10
_PATIENCE = 1.2  # heartbeat intervals of silence before a TestRequest, and again before the drop
_ADMIN = frozenset("01245A")

Message = dict[str, str]
"""A message's fields by tag. Of a repeated tag it holds the last; `TEXT` holds the whole."""
TEXT = ""


class Wire(Protocol):
    def write(self, data: bytes) -> None: ...
    def close(self) -> None: ...


def now_text() -> str:
    return timestamp(now_us())


class Session:
    def __init__(
        self,
        version: str,
        sender: str,
        target: str,
        on_message: Callable[["Session", Message], None],
        *,
        keep: int = KEPT_MESSAGES,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.version, self.sender, self.target = version, sender, target
        self.next_in = self.next_out = 1
        self.logged_on = False
        self.logons = self.resets = self.too_low = 0
        self.forgotten = 0  # messages that the peer asked for, and that were no longer kept
        self.ending = ""  # why the last connection ended, if either side said
        self.wire: Wire | None = None
        self._on_message = on_message
        self._clock = clock
        self._route = f"\x0149={sender}\x0156={target}\x0134="
        self._kept: deque[tuple[str, str, str]] = deque(maxlen=keep)
        self._held: dict[int, Message | None] = {}
        self._asked_to = 0
        self._heartbeat_s = 0
        self._logon_number = 0  # of our Logon on this connection, once it is sent
        self._sent_reset = self._sent_logout = False
        self._heard_at = self._spoke_at = 0.0
        self._tested_at: float | None = None
        self._batch: list[bytes] | None = None

    def attach(self, wire: Wire) -> None:
        self.wire = wire
        self.ending = ""
        self._heard_at = self._spoke_at = self._clock()

    def detach(self) -> None:
        self.wire = self._tested_at = None
        self.logged_on = self._sent_reset = self._sent_logout = False
        self._logon_number = self._asked_to = 0
        self._held.clear()
        if self._batch:
            self._batch.clear()

    def log_on(self, heartbeat_s: int, *, reset: bool = False, password: str | None = None) -> None:
        self._heartbeat_s = heartbeat_s
        body = f"98=0\x01108={heartbeat_s}\x01"
        if reset:
            self._reset()
            self._sent_reset = True
            body += "141=Y\x01"
        if password is not None:
            body += f"554={wire_text(password)}\x01"
        if self.version == FIXT:
            body += f"1137={FIX_50_SP2}\x01"
        self._logon_number = self.next_out
        self.send("A", body)

    def log_out(self, text: str = "") -> None:
        """Says goodbye. The connection ends when the peer answers."""
        if self.wire is not None and not self._sent_logout:
            self._sent_logout = True
            self.send("5", f"58={wire_text(text)}\x01" if text else "")

    def send(self, kind: str, body: str) -> None:
        """Number, keep and, if logged on, write a message. `body` is fields that end in SOH."""
        now = now_text()
        number = self.next_out
        self.next_out = number + 1
        self._kept.append((kind, now, body))
        if self.logged_on or kind in _ADMIN:
            self._write(f"35={kind}{self._route}{number}\x0152={now}\x01{body}")

    @contextmanager
    def batch(self) -> Iterator[None]:
        """What is sent inside leaves in one write."""
        if self._batch is not None:
            yield
            return
        self._batch = []
        try:
            yield
        finally:
            self._flush()
            self._batch = None

    def receive(self, messages: list[Message]) -> None:
        self._heard_at, self._tested_at = self._clock(), None
        with self.batch():
            for message in messages:
                if self.wire is None:
                    return
                expected = self.logged_on and message.get("34") == str(self.next_in)
                if expected and message["35"] not in _ADMIN and not self._held:
                    self.next_in += 1
                    self._on_message(self, message)
                else:
                    self._receive_with_care(message)

    def tick(self) -> None:
        """Call a few times a second: keeps the heartbeat, and drops a silent peer."""
        now, patience_s = self._clock(), self._heartbeat_s * _PATIENCE
        if self.wire is None:
            return
        if not self.logged_on:
            if now - self._heard_at > LOGON_TIMEOUT_S:
                self._drop(f"no answer to the Logon in {LOGON_TIMEOUT_S} s")
        elif not self._heartbeat_s:
            return
        elif self._tested_at is not None and now - self._tested_at > patience_s:
            self._drop("the peer fell silent")
        elif self._tested_at is None and now - self._heard_at > patience_s:
            self._tested_at = now
            self.send("1", f"112={self.next_out}\x01")
        elif now - self._spoke_at >= self._heartbeat_s:
            self.send("0", "")

    def _receive_with_care(self, message: Message) -> None:
        kind, number = message["35"], _number(message, "34")
        if not number:
            self._refuse("MsgSeqNum is missing")
        elif kind == "5":
            self._take_logout(message, number)
        elif kind == "A":
            self._take_logon(message, number)
        elif not self.logged_on:
            self._drop("the first message was not a Logon")
        elif kind == "4" and message.get("123") != "Y":
            self.resets += 1
            self.next_in = max(self.next_in, _number(message, "36"))
            self._catch_up()
        elif number < self.next_in:
            if message.get("43") != "Y":
                self._refuse_as_too_low(number)
        elif kind == "2":
            # Answered even across a gap, or two sides that each have one would wait for ever.
            self._resend(_number(message, "7"), _number(message, "16"))
            self._hold(number, None)
        else:
            self._hold(number, message)

    def _take_logout(self, message: Message, number: int) -> None:
        if number == self.next_in:
            self.next_in += 1
        if self.logged_on:
            self.log_out()
        self._drop(message.get("58", ""))

    def _take_logon(self, message: Message, number: int) -> None:
        heartbeat_s = _number(message, "108")
        if message.get("141") == "Y" and not self._sent_reset:
            self.log_on(heartbeat_s, reset=True)
        elif number < self.next_in:
            self._refuse_as_too_low(number)
            return
        elif self.next_out == 1 and number > 1:
            # The peer remembers a session that this process does not: start both sides afresh.
            self.log_on(heartbeat_s, reset=True)
            return
        elif not self._logon_number:
            self.log_on(heartbeat_s)
        self.logged_on, self._sent_reset = True, False
        self.logons += 1
        if self.next_out > self._logon_number + 1:
            self.send("0", "")  # shows the peer that messages were made while it was answering
        self._hold(number, None)

    def _hold(self, number: int, message: Message | None) -> None:
        if len(self._held) >= MAX_HELD_MESSAGES and number != self.next_in:
            self._refuse("the gap was not filled")
            return
        self._held.setdefault(number, message)
        self._catch_up()

    def _catch_up(self) -> None:
        while self.next_in in self._held:
            message = self._held.pop(self.next_in)
            self.next_in += 1
            if message is not None:
                self._take(message)
        if self._held and self.next_in > self._asked_to:
            self._take_overtaken(self.next_in)
        if self._held and self.next_in > self._asked_to:
            self._asked_to = min(self._held) - 1
            self.send("2", f"7={self.next_in}\x0116={self._asked_to}\x01")

    def _take(self, message: Message) -> None:
        kind = message["35"]
        if kind == "4":
            self.next_in = max(self.next_in, _number(message, "36"))
            self._take_overtaken(self.next_in)
        elif kind == "1":
            self.send("0", f"112={message.get('112', '')}\x01")
        elif kind not in _ADMIN:
            self._on_message(self, message)

    def _take_overtaken(self, below: int) -> None:
        """A gap fill may reach past messages that did arrive. They still count."""
        for number in sorted(number for number in self._held if number < below):
            if message := self._held.pop(number, None):
                self._take(message)

    def _resend(self, first: int, last: int) -> None:
        newest = self.next_out - 1
        oldest = self.next_out - len(self._kept)
        last = min(last or newest, newest)
        unsent = max(first, 1)
        start = max(unsent, oldest)
        self.forgotten += max(0, min(start, last + 1) - unsent)
        wanted = islice(self._kept, start - oldest, max(0, last + 1 - oldest))
        for number, (kind, sent, body) in enumerate(wanted, start):
            if kind not in _ADMIN:
                self._fill_gap(unsent, number)
                self._write_again(kind, number, sent, body)
                unsent = number + 1
        self._fill_gap(unsent, last + 1)

    def _fill_gap(self, first: int, following: int) -> None:
        if first < following:
            self._write_again("4", first, now_text(), f"123=Y\x0136={following}\x01")

    def _write_again(self, kind: str, number: int, sent: str, body: str) -> None:
        flags = f"43=Y\x0152={now_text()}\x01122={sent}\x01"
        self._write(f"35={kind}{self._route}{number}\x01{flags}{body}")

    def _reset(self) -> None:
        self.resets += 1
        self.next_in = self.next_out = 1
        self._asked_to = 0
        self._kept.clear()
        self._held.clear()

    def _refuse_as_too_low(self, number: int) -> None:
        self.too_low += 1
        self._refuse(f"MsgSeqNum too low, expecting {self.next_in} but received {number}")

    def _refuse(self, text: str) -> None:
        self.log_out(text)
        self._drop(text)

    def _drop(self, reason: str) -> None:
        self._flush()
        wire, self.ending = self.wire, reason
        self.detach()
        if wire is not None:
            wire.close()

    def _write(self, content: str) -> None:
        if self._batch is not None:
            self._batch.append(frame(self.version, content))
        elif self.wire is not None:
            self._spoke_at = self._clock()
            self.wire.write(frame(self.version, content))

    def _flush(self) -> None:
        if self._batch:
            data = b"".join(self._batch)
            self._batch.clear()
            if self.wire is not None:
                self._spoke_at = self._clock()
                self.wire.write(data)


def _number(message: Message, tag: str) -> int:
    text = message.get(tag, "")
    return int(text) if text.isascii() and text.isdecimal() and len(text) < 19 else 0
