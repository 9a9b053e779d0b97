"""Reading a link's socket, at a pace that leaves time and memory for the others."""

import asyncio
import socket
from contextlib import suppress
from typing import cast

from sor_hub.fix.link import Link

TURN_BYTES = 16 * 1024  # of one upstream peer's input, per turn of the loop
_PAUSE_POLL_S = 0.002
# A peer with no heartbeat that vanishes would otherwise hold its session for ever.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}


class Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self.transport: asyncio.Transport
        self._link: Link | None = None
        self._unread = b""
        self._reading = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def join(self, link: Link, address: str) -> None:
        with suppress(AttributeError, OSError):
            _tune(self.transport.get_extra_info("socket"))
        # uvloop otherwise keeps small writes to the end of its turn, after the next batch's work.
        self.transport.set_write_buffer_limits(0)
        self._link = link
        link.attach(self.transport, address)

    def data_received(self, data: bytes) -> None:
        link = self._current_link()
        if link is None:
            return
        if link.spec.initiator or (self._reading and len(data) <= TURN_BYTES and not link.paused):
            link.feed(data)
            if not link.holding:
                return
            data = b""
        self._unread += data
        if self._reading:
            self._reading = False
            self.transport.pause_reading()
            self._take_turn()

    def eof_received(self) -> None:
        self._end("it closed the connection")

    def connection_lost(self, error: Exception | None) -> None:
        self._end(f"the connection was lost: {error}" if error else "it closed the connection")

    def _end(self, why: str) -> None:
        """What is still unread was not counted, so it is asked for at the next logon."""
        self._unread = b""
        if link := self._current_link():
            link.detach(why)

    def _current_link(self) -> Link | None:
        link = self._link
        return link if link is not None and link.transport is self.transport else None

    def _take_turn(self, rested: bool = False) -> None:
        link, loop = self._current_link(), asyncio.get_running_loop()
        if link is None or self.transport.is_closing():
            return
        if not rested and (link.paused or link.holding):
            # A link that holds rests once more after the hub has caught up, so that timers fire.
            loop.call_later(_PAUSE_POLL_S, self._take_turn, not link.paused)
        elif link.holding:
            loop.call_soon(self._take_turn)
            link.feed(b"")
        elif self._unread:
            data, self._unread = self._unread[:TURN_BYTES], self._unread[TURN_BYTES:]
            loop.call_soon(self._take_turn)
            link.feed(data)
        else:
            self._reading = True
            self.transport.resume_reading()


def _tune(connection: socket.socket) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
