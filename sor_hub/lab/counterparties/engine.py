"""A simulated matching engine: logs on to the hub, sends orders and follows their reports."""

import asyncio
import itertools
import ssl
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

from sor_hub.lab.counterparties.books import EngineBook, Sent
from sor_hub.lab.counterparties.connection import Connection
from sor_hub.lab.counterparties.orders import Request, encode
from sor_hub.lab.counterparties.session import KEPT_MESSAGES, Message, Session
from sor_hub.model.errors import HubError
from sor_hub.settings import Settings

MAX_IN_FLIGHT = 1_000_000
CONNECT_TIMEOUT_S = 5
LOGOUT_TIMEOUT_S = 2
_POLL_S = 0.005
_ON_THIS_HOST = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_OUTCOMES = {"F": "traded", "4": "no_trade", "8": "refused"}

Address = tuple[str, int]


class Engine:
    """`on_message` hears every application message, and `on_final` each order's first final report.

    With `reset`, its first logon resets the sequence numbers. Later ones carry on.
    """

    def __init__(
        self,
        name: str,
        hub: str,
        addresses: Sequence[Address],
        *,
        password: str | None = None,
        tls: ssl.SSLContext | None = None,
        heartbeat_s: int = 30,
        reconnect_s: float = 0.05,
        reset: bool = False,
        reset_on_logon: bool = False,
        confirms_trades: bool = False,
        book: EngineBook | None = None,
        keep: int = KEPT_MESSAGES,
        version: str = "FIX.4.4",
    ) -> None:
        self.session = Session(version, name, hub, self._take, keep=keep)
        self.addresses, self.book = addresses, book
        self.in_flight: dict[str, Request] = {}
        self.services: dict[str, bool] = {}  # whether each is open, as last announced
        self.counts: Counter[str] = Counter()
        self.fault = ""  # why the last connection failed or ended
        self.on_message: Callable[[Message], None] | None = None
        self.on_final: Callable[[Request, Message], None] | None = None
        self._password, self._tls = password, tls
        self._heartbeat_s, self._reconnect_s = heartbeat_s, reconnect_s
        self._reset, self._reset_on_logon = reset, reset_on_logon
        self._confirms_trades = confirms_trades
        self._connection: Connection | None = None
        self._keeper: asyncio.Task[None] | None = None

    def start(self) -> None:
        """Stay connected from now on, trying each address in turn."""
        self._keeper = self._keeper or asyncio.create_task(self._stay_connected())

    async def stop(self) -> None:
        if self._keeper is not None:
            self._keeper.cancel()
            self._keeper = None
        if self._connection is not None:
            if self.session.logged_on:
                self.session.log_out()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._connection.closed.wait(), LOGOUT_TIMEOUT_S)
            self._connection.abort()

    async def connect(self, address: Address) -> Connection:
        """One try at logging on. Raises HubError, or LogonRefused if the hub was reached."""
        where = "{}:{}".format(*address)
        opening = asyncio.get_running_loop().create_connection(
            lambda: Connection(self.session), *address, ssl=self._tls
        )
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                _, connection = await opening
        except ConnectionRefusedError as error:
            raise HubError(f"nothing is listening on {where}") from error
        except (OSError, UnicodeError) as error:
            how = " with TLS" if self._tls else ""
            cause = str(error) or "no answer"
            raise HubError(f"cannot connect to {where}{how}: {cause}") from error
        self._connection = connection
        logons = self.session.logons
        reset = self._reset_on_logon or (self._reset and not logons)
        self.services.clear()
        if self.session.wire is connection:
            self.session.log_on(self._heartbeat_s, reset=reset, password=self._password)
        while self.session.logons == logons:
            if connection.closed.is_set():
                cause = self.session.ending or "it closed the connection"
                raise LogonRefused(f"the hub at {where} refused the logon: {cause}")
            await asyncio.sleep(_POLL_S)
        self.fault = ""
        return connection

    def submit(self, request: Request) -> None:
        """Send an order. While logged out it is kept, and goes when the hub asks for it."""
        if len(self.in_flight) >= MAX_IN_FLIGHT:
            raise HubError(f"{MAX_IN_FLIGHT} orders have had no final report")
        self.in_flight[request.reference] = request
        self.counts["sent"] += 1
        if self.book is not None:
            self.book.sent.add(Sent(request, time.monotonic()))
        self.session.send(*encode(request, self.session.version))

    async def _stay_connected(self) -> None:
        for address in itertools.cycle(self.addresses):
            try:
                connection = await self.connect(address)
                await connection.closed.wait()
                self.fault = self.session.ending or "the connection was lost"
            except HubError as error:
                self.fault = str(error)
            await asyncio.sleep(self._reconnect_s)

    def _take(self, session: Session, message: Message) -> None:
        if self.on_message is not None:
            self.on_message(message)
        kind = message["35"]
        if kind == "8":
            self._take_report(message)
        elif kind == "h":
            self.services[message.get("1300") or message.get("336", "")] = message.get("340") == "2"
        elif kind in ("3", "j"):
            self.counts["rejected_by_peer"] += 1

    def _take_report(self, report: Message) -> None:
        reference = report.get("548") or report.get("41") or report.get("11", "")
        if self.book is not None:
            self.book.hear(reference, report, time.monotonic())
        outcome = _OUTCOMES.get(exec_type(report))
        if outcome is None:
            return
        if outcome == "traded" and self._confirms_trades:
            self.session.send("BN", f"37={report['37']}\x0117={report['17']}\x011036=1\x01")
        if report.get("20011") == "Y":
            self.counts["late_fills"] += 1
        elif request := self.in_flight.pop(reference, None):
            self.counts[outcome] += 1
            if self.on_final is not None:
                self.on_final(request, report)


def exec_type(report: Message) -> str:
    """A report's ExecType as FIX 4.4 has it, whichever version the report is in."""
    kind = report.get("150", "")
    revised = {"1": "H", "2": "G", "3": "I"}.get(report.get("20", ""))
    return revised or ("F" if kind in ("1", "2") else kind)


class LogonRefused(HubError):
    """The hub was reached, and did not let the session in."""


def hub_address(text: str, settings: Settings) -> Address:
    """Read HOST:PORT. With no text, it is where these settings have the hub listen."""
    if not text:
        return _ON_THIS_HOST.get(settings.fix_host, settings.fix_host), settings.fix_port
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and len(port) < 6 and 0 < int(port) < 65536):
        raise HubError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:9878")
    return host.strip("[]"), int(port)
