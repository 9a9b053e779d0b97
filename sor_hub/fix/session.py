"""One QuickFIX session, driven by hand.

QuickFIX keeps the session's rules: logon, heartbeats, sequence checks, gaps and logout. It gets
no socket, thread or disk. Its acceptor or initiator is built only to create the session and is
never started; messages go in through `Session.next`, and its own come out through `toAdmin`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

import quickfix

_qualifiers = count(1)


@dataclass(frozen=True)
class SessionSpec:
    version: str
    sender_comp_id: str
    target_comp_id: str
    heartbeat_s: int | None = None  # set on the side that logs on
    reset_on_logon: bool = False
    check_latency: bool = True
    logon_fields: tuple[tuple[int, str], ...] = ()

    @property
    def initiator(self) -> bool:
        return self.heartbeat_s is not None


class _Callbacks(quickfix.Application):  # type: ignore[misc]
    """Only takes notes: an exception that crossed into QuickFIX would end the process."""

    def __init__(self, logon_fields: tuple[tuple[int, str], ...]) -> None:
        super().__init__()
        self.logon_fields = logon_fields
        self.sent: list[str] = []
        self.accepted: list[int] = []
        self.expected: Callable[[], int] = int
        self.logged_on = False
        self.ended = False

    def onCreate(self, session_id: Any) -> None:
        pass

    def onLogon(self, session_id: Any) -> None:
        self.logged_on = True

    def onLogout(self, session_id: Any) -> None:
        self.logged_on, self.ended = False, True

    def toAdmin(self, message: Any, session_id: Any) -> None:
        if self.logon_fields and message.getHeader().getField(35) == "A":
            for tag, value in self.logon_fields:
                message.setField(tag, value)
        self.sent.append(message.toString())

    def fromAdmin(self, message: Any, session_id: Any) -> None:
        pass

    def toApp(self, message: Any, session_id: Any) -> None:
        pass

    def fromApp(self, message: Any, session_id: Any) -> None:
        self.accepted.append(self.expected())


class Session:
    """After each call, `notes` holds what QuickFIX sent and accepted; the caller empties it."""

    def __init__(self, spec: SessionSpec, next_in: int, next_out: int) -> None:
        self.notes = _Callbacks(spec.logon_fields)
        self._store = quickfix.MemoryStoreFactory()
        # A name of its own in QuickFIX's global registry, which no successor can collide with.
        # The CompIDs on the wire are all that QuickFIX checks.
        session_id = quickfix.SessionID(spec.version, spec.sender_comp_id, spec.target_comp_id)
        self._settings = quickfix.SessionSettings()
        if spec.initiator:
            session_id = quickfix.SessionID(
                spec.version, spec.sender_comp_id, spec.target_comp_id, str(next(_qualifiers))
            )
        self._settings.set(session_id, _dictionary(spec))
        kind = quickfix.SocketInitiatorBase if spec.initiator else quickfix.SocketAcceptorBase
        self._owner = kind(self.notes, self._store, self._settings)
        self._session = self._owner.getSession(session_id)
        self._now = quickfix.UtcTimeStamp()
        self.notes.expected = self.next_in = self._session.getExpectedTargetNum
        self.set_next_in = self._session.setNextTargetMsgSeqNum
        self.set_next_out = self._session.setNextSenderMsgSeqNum
        self.set_next_in(next_in)
        self.set_next_out(next_out)

    def receive(self, message: str) -> None:
        """Raises ValueError if QuickFIX cannot parse it."""
        try:
            self._session.next(message, self._now)
        except (quickfix.FIXException, RuntimeError) as error:
            raise ValueError(str(error)) from error

    def pulse(self) -> None:
        """Let QuickFIX log on, keep the heartbeat and notice silence."""
        self._now = quickfix.UtcTimeStamp()
        self._session.next(self._now)

    def logout(self, text: str) -> None:
        self._session.logout(text)
        self.pulse()

    def disconnect(self) -> None:
        """The connection has gone: be ready for the next."""
        self._session.disconnect()
        self._session.logon()
        self.notes.logged_on = self.notes.ended = False
        self.notes.sent.clear()

    def close(self) -> None:
        """Destroy the session before the objects that it points to."""
        self.notes.expected = self.next_in = int
        self.set_next_in = self.set_next_out = self._session = self._owner = None


def _dictionary(spec: SessionSpec) -> Any:
    options = {
        "ConnectionType": "initiator" if spec.initiator else "acceptor",
        "NonStopSession": "Y",
        "UseDataDictionary": "N",
        "PersistMessages": "N",  # the hub answers resend requests from the database
        "ValidateLengthAndChecksum": "N",  # the framer has done so
        "CheckLatency": "Y" if spec.check_latency else "N",
        "ResetOnLogon": "Y" if spec.reset_on_logon else "N",
        "SocketAcceptPort": "1",  # required, and never opened
    }
    if spec.initiator:
        options["HeartBtInt"] = str(spec.heartbeat_s)
    dictionary = quickfix.Dictionary()
    for name, value in options.items():
        dictionary.setString(name, value)
    return dictionary
