"""How a connection ended, as an event in its session's history."""

import re

from sor_hub.fix.session.context import Connection
from sor_hub.model.session_events import Cause, Happening, SessionEvent

_VERSION_TAGS = ("8", "1137")
# A venue says in words of its own why it rejects a Logon.
_SAID = (
    (re.compile(r"passw|credential|authenticat|user ?name", re.IGNORECASE), Cause.PASSWORD),
    (re.compile(r"begin ?string|version", re.IGNORECASE), Cause.VERSION),
)


def ending(connection: Connection, why: str, was_on: bool, at_us: int) -> SessionEvent:
    kind = Happening.LOGGED_OUT if was_on else Happening.FAILED
    event = SessionEvent(at_us, kind, connection.why or why, address=connection.address)
    if mismatch := connection.mismatch:
        event.cause, event.text = Cause.SEQUENCE_NUMBER, mismatch.why
        # One number alone would only lead to the next mismatch, if the other is disputed too.
        if mismatch.next_out or not mismatch.disputes_ours:
            event.next_in, event.next_out = mismatch.next_in, mismatch.next_out
    elif fault := connection.fault:
        event.cause = Cause.VERSION if fault.tag in _VERSION_TAGS else Cause.LOGON_FIELD
    elif not was_on:
        event.cause = next((c for words, c in _SAID if words.search(event.text)), Cause.OTHER)
    return event
