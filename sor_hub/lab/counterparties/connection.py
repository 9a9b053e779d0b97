"""A socket under a session: cuts the stream into messages, and keeps the session's clock going."""

import asyncio
import re
from collections.abc import Callable
from typing import cast

from sor_hub.fix.codec import SOH, checksum, split_fields
from sor_hub.lab.counterparties.session import LOGON_TIMEOUT_S, TEXT, Message, Session

MAX_UNSENT_BYTES = 64_000_000
_TICK_S = 0.2
# Six digits of BodyLength bound a message, and so the buffer, to a megabyte.
_HEAD = re.compile(r"8=FIX[^\x01]{1,8}\x019=([0-9]{1,6})\x01(?=35=)")
_MAX_HEAD_BYTES = 32


class Garbled(ValueError):
    """The stream is not FIX."""


def read_messages(data: bytes) -> tuple[list[Message], bytes]:
    """The whole messages at the front of `data`, and what is left."""
    stream = data.decode("latin-1")
    messages: list[Message] = []
    start = 0
    while head := _HEAD.match(stream, start):
        body_end = head.end() + int(head[1])
        end = body_end + 7
        if end > len(stream):
            return messages, data[start:]
        if data[body_end:end] != b"10=%03d\x01" % checksum(data[start:body_end]):
            raise Garbled("a message has a wrong BodyLength or CheckSum")
        text = stream[start:end]
        if text.count("=") == text.count(SOH):  # no value holds "=", so one split will do
            parts = iter(text.replace("=", SOH).split(SOH))
            message = dict(zip(parts, parts, strict=False))
        else:
            message = dict(split_fields(text))
        message[TEXT] = text
        messages.append(message)
        start = end
    if len(stream) - start > _MAX_HEAD_BYTES or not "8=FIX".startswith(stream[start : start + 5]):
        raise Garbled("the peer does not speak plain FIX")
    return messages, data[start:]


class Connection(asyncio.Protocol):
    """An initiator gives its `session`. An acceptor's `admit` finds one from the first message."""

    def __init__(
        self,
        session: Session | None = None,
        admit: Callable[[Message], Session | None] = lambda logon: None,
    ) -> None:
        self.closed = asyncio.Event()
        self._session = session
        self._admit = admit
        self._rest = b""
        self._loop = asyncio.get_running_loop()
        self._opened_at = self._loop.time()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(MAX_UNSENT_BYTES)
        self._timer = self._loop.call_later(_TICK_S, self._tick)
        if self._session is not None:
            self._session.attach(self)

    def data_received(self, data: bytes) -> None:
        try:
            messages, self._rest = read_messages(self._rest + data)
        except Garbled as error:
            self.abort(str(error))
            return
        if messages:
            self.messages_received(messages)

    def messages_received(self, messages: list[Message]) -> None:
        if self._session is None:
            self._session = self._admit(messages[0])
            if self._session is None:
                self.abort()
            else:
                self._session.attach(self)
        if session := self._own_session():
            session.receive(messages)

    def pause_writing(self) -> None:
        self.abort("the peer stopped reading")

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._release(str(exc or ""))
        self.closed.set()

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def close(self) -> None:
        self._transport.close()

    def abort(self, reason: str = "") -> None:
        """Cut the line with no Logout."""
        self._release(reason)
        self._transport.abort()

    def _release(self, reason: str) -> None:
        if session := self._own_session():
            session.detach()
            session.ending = reason

    def _own_session(self) -> Session | None:
        """The session, unless it has left this connection, perhaps for a newer one."""
        return self._session if self._session and self._session.wire is self else None

    def _tick(self) -> None:
        self._timer = self._loop.call_later(_TICK_S, self._tick)
        if session := self._own_session():
            session.tick()
        elif self._loop.time() - self._opened_at > LOGON_TIMEOUT_S:
            self.abort()
