"""One QuickFIX session, driven by hand.

QuickFIX keeps the session's state and timers: the logon and logout handshakes, heartbeats, test
requests and silence. It gets no socket, thread or disk. Its acceptor or initiator is built only to
create the session and is never started; messages go in through `Session.next`, and its own come
out through `toAdmin`. The numbers on the wire are the hub's, because they live in the database.
QuickFIX reads the system's clock for its timers, and has no way to be given another.
"""

from itertools import count
from typing import Any

import quickfix

from sor_hub.fix.codec import split_fields, timestamp
from sor_hub.fix.spec import FIXT, SessionSpec

_ENVELOPE = frozenset({"8", "9", "35", "34", "49", "52", "56", "10"})

# A session's destructor calls its store factory, so this one is never freed.
_STORES = quickfix.MemoryStoreFactory()
_STORES.thisown = False
_serials = count(1)


class _Callbacks(quickfix.Application):  # type: ignore[misc]
    """Only records QuickFIX's calls, because an exception raised into it would end the process."""

    def __init__(self) -> None:
        super().__init__()
        self.sent: list[str] = []
        self.ended = False

    def onLogout(self, session_id: Any) -> None:
        self.ended = True

    def toAdmin(self, message: Any, session_id: Any) -> None:
        self.sent.append(message.toString())

    def _ignore(self, *arguments: Any) -> None:
        pass

    onCreate = onLogon = fromAdmin = toApp = fromApp = _ignore


class QuickfixSession:
    """After each call, `take_sent` gives what QuickFIX wants sent."""

    def __init__(self, spec: SessionSpec) -> None:
        self._notes = _Callbacks()
        self._version = spec.version
        # QuickFIX's registry of sessions is global, so each gets a unique name. A session can then
        # be replaced while the old one still exists.
        self._name = f"HUB{next(_serials)}"
        session_id = quickfix.SessionID(spec.version, self._name, "PEER")
        self._settings = quickfix.SessionSettings()
        self._settings.set(session_id, _options(spec))
        kind = quickfix.SocketInitiatorBase if spec.initiator else quickfix.SocketAcceptorBase
        self._owner = kind(self._notes, _STORES, self._settings)
        self._session = self._owner.getSession(session_id)

    @property
    def ended(self) -> bool:
        """Whether QuickFIX wants the connection closed."""
        return self._notes.ended

    def receive(self, msg_type: str, body: str = "", number: int = 1, expected: int = 1) -> None:
        """Hand over a session message whose header has been checked. `body` is ASCII."""
        self._session.setNextTargetMsgSeqNum(expected)
        text = (
            f"8={self._version}\x019=0\x0135={msg_type}\x0134={number}\x0149=PEER\x01"
            f"52={timestamp(0)}\x0156={self._name}\x01{body}10=000\x01"
        )
        self._session.next(text, quickfix.UtcTimeStamp())

    def take_sent(self) -> list[tuple[str, str]]:
        """The type and body of each message."""
        sent, self._notes.sent = self._notes.sent, []
        return [
            (fields[2][1], "".join(f"{t}={v}\x01" for t, v in fields if t not in _ENVELOPE))
            for fields in map(split_fields, sent)
        ]

    def tick(self) -> None:
        """Let QuickFIX log on, keep the heartbeat and notice silence."""
        self._session.next(quickfix.UtcTimeStamp())

    def logout(self) -> None:
        self._session.logout()
        self.tick()

    def disconnect(self) -> None:
        """The connection has gone: be ready for the next."""
        self._session.disconnect()
        self._session.logon()
        self._notes.ended = False
        self._notes.sent.clear()


def _options(spec: SessionSpec) -> Any:
    options = {
        "ConnectionType": "initiator" if spec.initiator else "acceptor",
        "NonStopSession": "Y",
        "UseDataDictionary": "N",
        "PersistMessages": "N",  # the hub answers resend requests from its own store
        "ValidateLengthAndChecksum": "N",  # the framer has done so
        "CheckLatency": "N",
        "SocketAcceptPort": "1",  # required, and never opened
    }
    if spec.initiator:
        options["HeartBtInt"] = str(spec.heartbeat_s)
    if spec.version == FIXT:
        options["DefaultApplVerID"] = "FIX.5.0SP2"
    dictionary = quickfix.Dictionary()
    for name, value in options.items():
        dictionary.setString(name, value)
    return dictionary
