"""Keeping a venue's link connected."""

import asyncio
import os
import ssl
from collections.abc import Callable

from sor_hub.clock import now_us
from sor_hub.fix.session.link import Link
from sor_hub.fix.transport.connection import Connection
from sor_hub.fix.transport.dialling import Dialling
from sor_hub.model.session_events import Cause, Happening, SessionEvent

CONNECT_TIMEOUT_S = 5  # the TLS handshake included
_POLL_S = 0.1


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
        dialling: Dialling,
        ssl_context: ssl.SSLContext | None,
        server_name: str | None,
        on_failure: Callable[[str], None],
    ) -> None:
        self._link = link
        self._dialling = dialling
        self._ssl_context = ssl_context
        self._server_name = server_name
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
        link = self._link
        return self._task is not None and not (link.disabled or link.barred or link.outside_hours)

    async def _keep_connected(self) -> None:
        link, dialling, clock = self._link, self._dialling, asyncio.get_running_loop().time
        while not link.closed:
            if not self._wanted() or link.connected:
                dialling.start_afresh()
                await asyncio.sleep(_POLL_S)
                continue
            logons, began_s = link.logons, clock()
            await self._connect(*dialling.address)
            wait_s = dialling.wait_after(link.logons > logons, clock() - began_s)
            await asyncio.sleep(dialling.first_wait_s)
            # The rest may be long, so an operator's command or the session's hours cut it short.
            until_s = clock() + wait_s - dialling.first_wait_s
            while self._wanted() and clock() < until_s:
                await asyncio.sleep(min(_POLL_S, until_s - clock()))

    async def _connect(self, host: str, port: int) -> None:
        address = f"{host}:{port}"
        server_name = (self._server_name or host) if self._ssl_context else None
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Outgoing(self._link, address, self._wanted),
                    host,
                    port,
                    ssl=self._ssl_context,
                    server_hostname=server_name,
                )
        except (OSError, ValueError) as error:
            why = f"cannot connect to {address}: {_in_words(error)}"
            cause = Cause.CERTIFICATE if isinstance(error, ssl.SSLError) else Cause.UNREACHABLE
            self._link.events.append(SessionEvent(now_us(), Happening.FAILED, why, cause, address))
            self._on_failure(why)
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
