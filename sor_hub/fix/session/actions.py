"""What the session's machine asks of whoever runs it. Plain `bytes` are to be written."""

from enum import Enum, auto
from typing import NamedTuple

from sor_hub.fix.codec import Fields, Tags
from sor_hub.fix.session.mismatch import Mismatch
from sor_hub.fix.session.resend import Resend


class Signal(Enum):
    COMMIT = auto()
    """Call `seal`, store what it returns, and then call `committed`. It precedes each delivery."""
    LOGGED_ON = auto()
    """Tell the application that the session is open for business."""
    COUNT_ARRIVALS = auto()
    """Call `arrived` now, while the socket can still say what the peer has acknowledged."""
    DISCARD_UNWRITTEN = auto()
    """Write no more of the resend that is under way, nor what waits for the limit on messages."""
    CLOSE = auto()
    """Close the connection once its bytes have gone, and call `disconnected`."""


class Deliver(NamedTuple):
    """Give the application this message. If it cannot take it, call `undelivered`."""

    fields: Fields
    tags: Tags
    at_us: int


class Mismatched(NamedTuple):
    """Tell operations. The numbers are the hub's own at the moment of the disagreement."""

    mismatch: Mismatch
    next_in: int
    next_out: int


class Drop(NamedTuple):
    """Abort the connection, and call `disconnected`."""

    why: str


class LoggedOut(NamedTuple):
    """Tell the application that the connection has ended, whether or not it had logged on."""

    why: str


Action = bytes | Resend | Signal | Deliver | Mismatched | Drop | LoggedOut
