"""The public FIX port. A connection reaches its session only once its Logon has been admitted."""

import asyncio
import os
import socket
import ssl
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import structlog

from sor_hub.clock import now_us
from sor_hub.fix.transport import proxy
from sor_hub.fix.transport.admission import Find, Greeting, Refusal, admit, version_fault
from sor_hub.fix.transport.paced import PacedConnection
from sor_hub.fix.transport.tls import acceptor_context
from sor_hub.fix.transport.turns import Turns
from sor_hub.model.errors import HubError
from sor_hub.model.session_events import STRANGERS, Cause, Happening, SessionEvent
from sor_hub.settings import Settings

LOGON_TIMEOUT_S = 5  # from connecting, through the PROXY header and TLS, to a whole Logon
MAX_WAITING_CONNECTIONS = 256
MAX_REFUSALS_LOGGED = 10  # of one cause, in one window
MAX_CAUSES_LOGGED = 20
_LOG_WINDOW_S = 10
# Accept only a few in each turn of the loop, so that a prompt Logon is read before a flood of new
# connections can push it out.
_ACCEPTS_PER_TURN = 16
_ACCEPT_PAUSE_S = 0.1
_BACKLOG = 2048

log = structlog.get_logger()


@dataclass(eq=False)
class _Visitor:
    """A connection that has not logged on."""

    sock: socket.socket
    address: proxy.Address
    origin: str  # the address as text, which is much quicker to count
    spoke: bool = False
    entrance: "_Entrance | None" = None  # once set, its transport owns the socket


class _Entrance(PacedConnection):
    def __init__(self, visitor: _Visitor, find: Find, turns: Turns) -> None:
        super().__init__(turns)
        self.verdict: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self.admitted = False
        self.refusal: Refusal | None = None
        self._visitor = visitor
        self._find = find
        self._greeting = Greeting()

    def turn_away(self) -> None:
        self.verdict.cancel()
        if hasattr(self, "transport"):
            self.transport.abort()

    def data_received(self, data: bytes) -> None:
        if self.admitted:
            super().data_received(data)
        elif not self.verdict.done():
            try:
                self._greet(data)
            except Refusal as refusal:
                self.refusal = refusal.with_traceback(None)
                self.verdict.set_result(str(refusal))
                self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        if not self.verdict.done():
            self.verdict.set_result("it left before its Logon was whole")
        super().connection_lost(error)

    def _greet(self, data: bytes) -> None:
        logon = self._greeting.feed(data)
        if logon is None:
            return
        address = self._visitor.address
        session = admit(logon, address, self.transport.get_extra_info("peercert"), self._find)
        self.admitted = True
        self.verdict.set_result(version_fault(logon, session))
        received, self._greeting = bytes(self._greeting.received), Greeting()
        self.join(session.link, str(address))
        super().data_received(received)


class _RefusalLog:
    """Logs refused connections, so that a flood of one cause cannot fill the log or hide others."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._left_out = 0
        self._window_end_s = 0.0

    def note(self, address: proxy.Address | None, cause: str) -> None:
        if time.monotonic() >= self._window_end_s:
            self._window_end_s = time.monotonic() + _LOG_WINDOW_S
            self._counts.clear()
        # Group the causes without the values that the peer supplied.
        kind = cause.partition("'")[0].rstrip("0123456789")[:60]
        room = kind in self._counts or len(self._counts) < MAX_CAUSES_LOGGED
        if room and self._counts[kind] < MAX_REFUSALS_LOGGED:
            self._counts[kind] += 1
            log.warning("connection refused", address=str(address), cause=cause)
            return
        if not self._left_out:
            asyncio.get_running_loop().call_later(_LOG_WINDOW_S, self._sum_up)
        self._left_out += 1

    def _sum_up(self) -> None:
        log.warning("more connections refused", count=self._left_out)
        self._left_out = 0


async def listen_for_fix(settings: Settings) -> socket.socket:
    """Take the port. Connections wait in the system's queue until an `Acceptor` opens on it."""
    host, port = settings.fix_host, settings.fix_port
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, address = _preferred(found)
        listener = socket.create_server(
            address, family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else error
        raise HubError(
            f"cannot listen for FIX on {host}:{port}: {cause} (SOR_FIX_HOST, SOR_FIX_PORT)"
        ) from error
    listener.setblocking(False)
    return listener


class Acceptor:
    def __init__(
        self,
        settings: Settings,
        find: Find,
        note: Callable[[str, SessionEvent], None] = lambda peer, event: None,
    ) -> None:
        """`note` is told of each refused connection, with the peer whose history it belongs in."""
        self._note = note
        self._settings = settings
        self._find = find
        self._tls = acceptor_context(settings)
        self._listener: socket.socket | None = None
        self._waiting: dict[_Visitor, asyncio.Task[None]] = {}  # oldest first
        self._refusals = _RefusalLog()
        self._turns = Turns()

    async def open(self, listener: socket.socket | None = None) -> None:
        """Begin to accept, on a socket from `listen_for_fix` if the caller has one."""
        if self._listener is None:
            self._listener = listener or await listen_for_fix(self._settings)
            self._watch()

    def close(self) -> None:
        """Stop listening, and drop the connections that have not logged on."""
        listener, self._listener = self._listener, None
        if listener is not None:
            asyncio.get_running_loop().remove_reader(listener.fileno())
            listener.close()
        for visitor in list(self._waiting):
            self._drop(visitor)

    def _watch(self) -> None:
        if self._listener is not None:
            loop = asyncio.get_running_loop()
            loop.add_reader(self._listener.fileno(), self._accept, self._listener)

    def _accept(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                sock, peer = listener.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:  # out of descriptors or memory
                self._refusals.note(None, f"cannot accept: {error.strerror}")
                if self._waiting:
                    self._make_room()
                else:
                    loop.remove_reader(listener.fileno())
                    loop.call_later(_ACCEPT_PAUSE_S, self._watch)
                return
            if len(self._waiting) >= MAX_WAITING_CONNECTIONS:
                self._make_room()
            sock.setblocking(False)
            visitor = _Visitor(sock, proxy.plain_address(peer[0]), peer[0])
            task = self._waiting[visitor] = loop.create_task(self._receive(visitor))
            task.add_done_callback(partial(self._see_off, visitor))

    def _make_room(self) -> None:
        """Drop the oldest waiting connection of the busiest address, preferring a silent one."""
        busiest = Counter(visitor.origin for visitor in self._waiting).most_common(1)[0][0]
        crowd = [visitor for visitor in self._waiting if visitor.origin == busiest]
        # Spare the newer half, which may not have had time to send anything yet.
        older = crowd[: len(crowd) // 2 + 1]
        self._drop(next((visitor for visitor in older if not visitor.spoke), crowd[0]))
        self._refusals.note(crowd[0].address, "too many connections are waiting to log on")

    def _drop(self, visitor: _Visitor) -> None:
        self._waiting.pop(visitor).cancel()
        if visitor.entrance is not None and not visitor.entrance.admitted:
            visitor.entrance.turn_away()

    def _see_off(self, visitor: _Visitor, _: asyncio.Task[None]) -> None:
        self._waiting.pop(visitor, None)
        if visitor.entrance is None:
            visitor.sock.close()
        elif not visitor.entrance.admitted:
            visitor.entrance.turn_away()

    async def _receive(self, visitor: _Visitor) -> None:
        try:
            async with asyncio.timeout(LOGON_TIMEOUT_S):
                cause = await self._verdict(visitor)
        except TimeoutError:
            admitted = visitor.entrance is not None and visitor.entrance.admitted
            cause = None if admitted else f"it did not log on within {LOGON_TIMEOUT_S} s"
        except ssl.SSLError as error:
            cause = f"TLS failed: {getattr(error, 'verify_message', None) or error.reason}"
        except (OSError, ValueError) as error:
            cause = str(error) or "it left during the TLS handshake"
        if cause is not None:
            self._refusals.note(visitor.address, cause)
            self._note_refusal(visitor, cause)

    def _note_refusal(self, visitor: _Visitor, text: str) -> None:
        entrance, peer = visitor.entrance, STRANGERS
        if entrance is not None and entrance.admitted:
            return  # Its link tells how the connection ends.
        event = SessionEvent(now_us(), Happening.FAILED, text, address=str(visitor.address))
        if entrance is not None and (refusal := entrance.refusal) is not None:
            event.cause = refusal.cause
            if refusal.cause is Cause.UNKNOWN_COMP_ID:
                event.comp_id = refusal.comp_id
            elif refusal.comp_id:
                peer, event.text = refusal.comp_id, text.replace(f"{refusal.comp_id}: ", "")
        self._note(peer, event)

    async def _verdict(self, visitor: _Visitor) -> str | None:
        """Wait for the Logon. Returns why the connection is refused, or None.

        A connection that closes without sending anything is taken for a health check, and is not
        logged.
        """
        if not await _has_spoken(visitor.sock):
            return None
        if proxy.is_within(visitor.address, self._settings.fix_proxies):
            client = await _read_proxy_header(visitor.sock)
            if not await _has_spoken(visitor.sock):
                return None
            if client is None:
                return "the proxy did not say whose connection it is"
            visitor.address, visitor.origin = client, str(client)
        visitor.spoke = True
        entrance = visitor.entrance = _Entrance(visitor, self._find, self._turns)
        loop = asyncio.get_running_loop()
        await loop.connect_accepted_socket(lambda: entrance, visitor.sock, ssl=self._tls)
        return await entrance.verdict


def check_fix_host(host: str) -> None:
    """Check that the host can be bound, on any port: a hot instance may hold the real one."""
    try:
        family, address = _preferred(socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM))
        with socket.socket(family) as trial:
            trial.bind(address)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise HubError(f"cannot listen for FIX on {host}: {cause} (SOR_FIX_HOST)") from error


def _preferred(found: Iterable[tuple[Any, ...]]) -> tuple[socket.AddressFamily, Any]:
    """Which of a host's addresses to listen on: the IPv4 one, if it has both kinds."""
    family, *_, address = min(found, key=lambda entry: entry[0])
    return family, address


async def _has_spoken(sock: socket.socket) -> bool:
    """Wait for a byte, and leave it unread. Until then a connection costs no buffers."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(sock.fileno(), readable.set)
    try:
        await readable.wait()
        return bool(sock.recv(1, socket.MSG_PEEK))
    except ConnectionError:
        return False
    finally:
        loop.remove_reader(sock.fileno())


async def _read_proxy_header(sock: socket.socket) -> proxy.Address | None:
    header = b""
    while wanted := proxy.bytes_wanted(header):
        try:
            data = sock.recv(wanted)
        except BlockingIOError:
            await _has_spoken(sock)
            continue
        if not data:
            raise ValueError("it left before its PROXY header was whole")
        header += data
    return proxy.source(header)
