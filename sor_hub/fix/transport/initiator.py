"""Keeping a venue's link connected."""

import asyncio
import os
import ssl
from collections.abc import Callable

from sor_hub.fix.session.link import Link
from sor_hub.fix.transport.connection import Connection

CONNECT_TIMEOUT_S = 5  # the TLS handshake included
_DISABLED_POLL_S = 0.1


class _Outgoing(Connection):
    def __init__(self, link: Link, address: str, wanted: Callable[[], bool]) -> None:
        super().__init__()
        self.lost = asyncio.Event()
        self._joins = link, address
        self._wanted = wanted

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self._wanted():
            self.join(*self._joins)
        else:
            self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self.lost.set()
        super().connection_lost(error)


class Initiator:
    """Connects a link to its venue, and reconnects it.

    `on_failure` is told of a connection that could not be made. The link's listener is told when
    one that was made ends.
    """

    def __init__(
        self,
        link: Link,
        host: str,
        port: int,
        reconnect_s: float,
        ssl_context: ssl.SSLContext | None,
        server_name: str | None,
        on_failure: Callable[[str], None],
    ) -> None:
        self._link = link
        self._host = host
        self._port = port
        self._reconnect_s = reconnect_s
        self._ssl_context = ssl_context
        self._server_name = (server_name or host) if ssl_context else None
        self._on_failure = on_failure
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        if self._task is None:
            self._task = asyncio.get_running_loop().create_task(self._keep_connected())

    def stop(self) -> None:
        """Make no more connections. One that is up is left for the link to log out or close."""
        if self._task is not None:
            self._task.cancel()
            self._task = None

    def _wanted(self) -> bool:
        return self._task is not None and not (self._link.disabled or self._link.barred)

    async def _keep_connected(self) -> None:
        while not self._link.closed:
            if not self._wanted() or self._link.connected:
                await asyncio.sleep(_DISABLED_POLL_S)
                continue
            await self._connect()
            await asyncio.sleep(self._reconnect_s)

    async def _connect(self) -> None:
        address = f"{self._host}:{self._port}"
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Outgoing(self._link, address, self._wanted),
                    self._host,
                    self._port,
                    ssl=self._ssl_context,
                    server_hostname=self._server_name,
                )
        except (OSError, ValueError) as error:
            self._on_failure(f"cannot connect to {address}: {_in_words(error)}")
        else:
            await connection.lost.wait()


def _in_words(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate was refused: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason or error}"
    if isinstance(error, TimeoutError):
        return f"no answer in {CONNECT_TIMEOUT_S} s"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return str(error) or "it closed the connection"
