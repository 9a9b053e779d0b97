"""A link's socket, read as soon as bytes arrive: a venue's report never waits."""

import asyncio
import socket
from contextlib import suppress
from typing import cast

from sor_hub.fix.session.link import Link

# A peer with no heartbeat that vanishes would otherwise hold its session for ever.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}


class Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self.transport: asyncio.Transport
        self._link: Link | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def join(self, link: Link, address: str) -> None:
        with suppress(AttributeError, OSError):
            _tune(self.transport.get_extra_info("socket"))
        # Without this, uvloop holds small writes until the end of its turn, which is after the next
        # batch's work.
        self.transport.set_write_buffer_limits(0)
        self._link = link
        link.attach(self.transport, address)

    def data_received(self, data: bytes) -> None:
        if link := self._current_link():
            link.feed(data, link.arrival_us())

    def eof_received(self) -> bool:
        """Returns whether the transport stays open."""
        self._end("it closed the connection")
        return False

    def connection_lost(self, error: Exception | None) -> None:
        self._end(f"the connection was lost: {error}" if error else "it closed the connection")

    def _end(self, why: str) -> None:
        if link := self._current_link():
            link.detach(why)

    def _current_link(self) -> Link | None:
        link = self._link
        return link if link is not None and link.transport is self.transport else None


def _tune(connection: socket.socket) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
