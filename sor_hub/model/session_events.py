"""What has lately happened to a FIX session, kept so that operations can see why it is down."""

from enum import StrEnum

from msgspec import Struct

STRANGERS = ""
"""The peer whose events are the refused connections that belong to no session."""


class Happening(StrEnum):
    LOGGED_ON = "logged_on"
    LOGGED_OUT = "logged_out"
    FAILED = "failed"  # A connection was refused, could not be made, or ended before it logged on.
    COMMAND = "command"


class Cause(StrEnum):
    OTHER = "other"
    UNKNOWN_COMP_ID = "unknown_comp_id"
    ADDRESS = "address"
    CERTIFICATE = "certificate"
    PASSWORD = "password"
    VERSION = "version"
    LOGON_FIELD = "logon_field"
    SEQUENCE_NUMBER = "sequence_number"
    DISABLED = "disabled"
    OUTSIDE_HOURS = "outside_hours"
    IN_USE = "in_use"
    UNREACHABLE = "unreachable"


class SessionEvent(Struct, omit_defaults=True, gc=False):
    at_us: int  # Of the latest, where it stands for several.
    kind: Happening
    text: str = ""
    cause: Cause = Cause.OTHER
    address: str = ""
    comp_id: str = ""  # The SenderCompID that a stranger gave.
    count: int = 1
    first_us: int | None = None  # Set once it stands for several.
    # After a mismatch, the numbers that would mend it, as far as the other side has said.
    next_in: int | None = None
    next_out: int | None = None


class SessionHistory(Struct, array_like=True, gc=False):
    pair: int
    peer: str
    changed_us: int | None = None  # When it last logged on or out.
    events: list[SessionEvent] = []  # Newest first.
