"""What is stored of a FIX session: its sequence numbers and its messages."""

from datetime import date

from msgspec import Struct

MAX_SEQUENCE_NUMBER = 2**31 - 1  # many engines count in 32 bits
VENUE_PEER = "venue:"
"""A venue's session is the peer "venue:<name>". An upstream session is the peer of its name."""
OUT_OF_STEP = "none: sequence mismatch"
"""Stored in place of the address while a venue's session waits for its numbers to be set."""


class SequenceNumbers(Struct, array_like=True, frozen=True, gc=False):
    """Where a session carries on from. Nothing numbered `next_out` or above has been sent."""

    peer: str
    generation: int = 0  # goes up at each sequence reset
    next_in: int = 1  # everything below has had its effect stored
    next_out: int = 1
    written: int = 0  # the highest number known to have been written to a logged-on peer
    logged_on: bool = False
    disabled: bool = False
    address: str = ""
    day: date | None = None  # the last trading day on which no daily reset was owed


class Traffic(Struct, array_like=True, frozen=True, gc=False):
    """One session's messages in one batch, whole and back to back, with passwords masked."""

    peer: str
    generation: int
    received: bytes
    sent: bytes
    # The range of numbers in `sent`, leaving resent messages aside; 0 and 0 if there is none.
    first_out: int
    last_out: int
