"""A strict venue: two ports, the check of a Logon, and the record of what it objected to."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from sor_hub.fix.codec import whole_number
from sor_hub.lab.counterparties.connection import Connection
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.session import Message, Session
from sor_hub.lab.counterparties.strict.desk import Desk
from sor_hub.lab.counterparties.strict.exchanges import EXCHANGES, NYSE_TEXAS
from sor_hub.lab.counterparties.strict.line import Line, too_low
from sor_hub.lab.counterparties.strict.rules import BAD_FORMAT, BAD_VALUE, Fault, first_fault
from sor_hub.lab.counterparties.venue import MAX_SESSIONS, listen
from sor_hub.model.errors import HubError

KEPT_COMPLAINTS = 1000
KEPT_RECEIVED = 10_000
PRIMARY, BACKUP = "primary", "backup"
_NAMES = {
    "A": "Logon",
    "2": "ResendRequest",
    "3": "Reject",
    "4": "SequenceReset",
    "D": "order",
    "F": "cancel",
    "H": "status query",
    "Q": "break request",
    "J": "allocation",
    "s": "cross",
}


class Complaint(NamedTuple):
    about: str  # such as "order A1"
    words: str

    def __str__(self) -> str:
        said = f"{self.about}: {self.words}"  # a peer's text must not drive the user's terminal
        return "".join(each if each.isprintable() else "?" for each in said)


class StrictVenue(Desk):
    """Call its methods on its event loop. Its properties may be read from any thread.

    With `password`, a venue that has passwords takes no other. `changes` replace fields of its
    `Rules`, such as `comp_id`, `symbology`, `max_resend`, `throttle` or `cancel_on_disconnect`.
    """

    def __init__(
        self,
        profile: str,
        *,
        password: str | None = None,
        clock: Callable[[], float] = time.monotonic,
        **changes: Any,
    ) -> None:
        if profile not in EXCHANGES:
            raise HubError(f"no strict venue is called {profile!r}: use {', '.join(EXCHANGES)}")
        texas = profile == "nyse" and changes.get("comp_id") == NYSE_TEXAS.comp_id
        super().__init__(
            replace(NYSE_TEXAS if texas else EXCHANGES[profile], **changes), self._note
        )
        self.profile, self.comp_id = profile, self.rules.comp_id
        self.port = self.backup_port = 0
        self.sessions: dict[str, Line] = {}
        self.on_complaint: Callable[[Complaint], None] = lambda _: None
        self._password, self._clock = password, clock
        self._complaints: deque[Complaint] = deque(maxlen=KEPT_COMPLAINTS)
        self._received: deque[Message] = deque(maxlen=KEPT_RECEIVED)
        self._servers: dict[str, asyncio.Server] = {}

    @property
    def complaints(self) -> list[Complaint]:
        """The newest. A cancel that is too late, or for an unknown order, is no cause for one."""
        return list(self._complaints)

    @property
    def received(self) -> list[Message]:
        """The newest messages, of every type, whether taken or not."""
        return list(self._received)

    @property
    def logged_on_at(self) -> str | None:
        """`primary` or `backup`."""
        return next((line.port for line in list(self.sessions.values()) if line.logged_on), None)

    async def start(self, host: str = LOOPBACK, port: int = 0, backup_port: int = 0) -> None:
        """Listen at each port that is stopped: as given, or as before, or at a free one."""
        self.port = await self._listen(PRIMARY, host, port or self.port)
        self.backup_port = await self._listen(BACKUP, host, backup_port or self.backup_port)

    def stop(self, *ports: str) -> None:
        """Stop listening at these ports, or at both, and cut their lines. Sessions are kept."""
        for port in ports or (PRIMARY, BACKUP):
            if server := self._servers.pop(port, None):
                server.close()
            self.disconnect(port)

    def stop_primary(self) -> None:
        self.stop(PRIMARY)

    def disconnect(self, port: str = "") -> None:
        """Cut the line, with no Logout."""
        for line in self.sessions.values():
            if isinstance(line.wire, Connection) and port in ("", line.port):
                line.wire.abort()

    def new_day(self) -> None:
        """Log out, forget the orders, and start both sides' numbers at 1."""
        for line in self.sessions.values():
            line.end("the day is over")
        self.sessions = {}
        self._forget()

    async def _listen(self, port: str, host: str, number: int) -> int:
        if port not in self._servers:
            admit = partial(self._admit, port)
            connect = partial(_Watched, admit, self._received.extend, self._note)
            self._servers[port] = await listen(connect, self.comp_id, host, number)
        return int(self._servers[port].sockets[0].getsockname()[1])

    def _note(self, message: Message, words: str) -> None:
        kind = message.get("35")
        name = _NAMES.get(kind, f"message of type {kind:.8}") if kind is not None else "connection"
        complaint = Complaint(f"{name} {message.get('11', ''):.70}".strip(), words)
        self._complaints.append(complaint)
        self.on_complaint(complaint)

    def _admit(self, port: str, logon: Message) -> Session | None:
        if port not in self._servers:
            return None
        if words := self._stranger(logon):
            self._note(logon, words)
            return None
        client = logon["49"]
        if client not in self.sessions:
            hooks = (self._take, self._line_down, self._note, self._clock)
            self.sessions[client] = Line(self.rules, client, *hooks)
        line = self.sessions[client]
        if line.locked(port):
            self._note(logon, f"the {port} port is still locked")
            return None
        line.strike(port, "logon attempts", logon)
        if line.locked(port):
            return None
        if line.wire is not None and line.port == port:
            self._note(logon, f"{client} is already logged on at the {port} port")
            return None
        if fault := self._logon_fault(logon, line.expected_at(port)):
            self._note(logon, fault.words)
            return None if fault.tag == self.rules.drops_for else line.refusal(logon, fault)
        line.move_to(port, logon)
        return line

    def _stranger(self, logon: Message) -> str | None:
        """Why the venue would hang up with no answer."""
        if logon["35"] != "A":
            return "the first message must be a Logon"
        for tag, wanted in (("8", self.rules.version), ("56", self.comp_id)):
            if logon.get(tag) != wanted:
                return f"tag {tag} must be {wanted}, not {logon.get(tag, '')[:32]!r}"
        if not logon.get("49"):
            return "tag 49 is required"
        if logon["49"] not in self.sessions and len(self.sessions) >= MAX_SESSIONS:
            return f"the venue has its limit of {MAX_SESSIONS} sessions"
        return None

    def _logon_fault(self, logon: Message, expected: int) -> Fault | None:
        if fault := first_fault(self.rules, logon):
            return fault
        if "553" in self.rules.messages["A"].required:
            if logon["553"] != logon["49"]:
                return Fault("553", BAD_VALUE, "tag 553 must be the SenderCompID")
            if self._password not in (None, logon["554"]):
                return Fault("554", BAD_VALUE, "the password is wrong")
        number = whole_number(logon["34"])
        if number is None:
            return Fault("34", BAD_FORMAT, "tag 34 must be a whole number")
        return too_low(number, expected) if number < expected else None


class _Watched(Connection):
    def __init__(
        self,
        admit: Callable[[Message], Session | None],
        record: Callable[[list[Message]], None],
        complain: Callable[[Message, str], None],
    ) -> None:
        super().__init__(admit=admit)
        self._record, self._complain = record, complain

    def messages_received(self, messages: list[Message]) -> None:
        self._record(messages)
        super().messages_received(messages)

    def abort(self, reason: str = "") -> None:
        if reason:
            self._complain({}, reason)
        super().abort(reason)
