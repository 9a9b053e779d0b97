"""Upstream messages that may not have arrived.

A peer that carries on its numbers asks for what it lacks, and gets it from the database. One that
resets them cannot ask, so the hub sends it these anew.
"""

from collections import deque

from sor_hub.fix.framing import Framer
from sor_hub.fix.session.resend import SESSION_TYPES, take_apart

MAX_MISSED_MESSAGES = 20_000
POSS_RESEND = "97=Y\x01"


class Undelivered:
    """Messages with their numbers, oldest first."""

    def __init__(self, written: int, stored: bytes) -> None:
        self.missed: deque[tuple[int, bytes]] = deque(maxlen=MAX_MISSED_MESSAGES)
        # These have been queued on the connection, and are not yet known to have arrived.
        self._in_flight: deque[tuple[int, bytes]] = deque()
        self._in_flight_bytes = 0
        self._after_resend_bytes: int | None = None  # None unless a resend may still be on its way.
        for message in Framer(limit_bytes=len(stored)).feed(stored):
            msg_type, number, _, _ = take_apart(message)
            if number > written and msg_type not in SESSION_TYPES:
                self.missed.append((number, message))

    def __bool__(self) -> bool:
        return bool(self.missed or self._in_flight)

    def written(self, next_out: int) -> int:
        """The number up to which everything has arrived."""
        for queue in (self.missed, self._in_flight):
            if queue and queue[0][0] < next_out:
                next_out = queue[0][0]
        return next_out - 1

    def queued(self, number: int, data: bytes) -> None:
        self._in_flight.append((number, data))
        self._in_flight_bytes += len(data)
        if self._after_resend_bytes is not None:
            self._after_resend_bytes += len(data)

    def resending(self, first: int, last: int) -> None:
        """The peer has all below `first`, and those up to `last` are on their way again."""
        again = []
        while self.missed and self.missed[0][0] <= last:
            number, data = self.missed.popleft()
            if number >= first:
                again.append((number, data))
                self._in_flight_bytes += len(data)
        self._in_flight.extendleft(reversed(again))
        self._after_resend_bytes = 0

    def keep_last(self, size_bytes: int) -> bool:
        """Forget all that is in flight but its last `size_bytes`. Returns whether any went."""
        if self._after_resend_bytes is not None and size_bytes > self._after_resend_bytes:
            return False  # A resend is written out of order, so bytes do not tell what has arrived.
        self._after_resend_bytes = None
        in_flight, before = self._in_flight, self._in_flight_bytes
        while in_flight and self._in_flight_bytes - len(in_flight[0][1]) >= size_bytes:
            self._in_flight_bytes -= len(in_flight.popleft()[1])
        return self._in_flight_bytes != before

    def connection_lost(self) -> None:
        self._after_resend_bytes = None
        if self._in_flight:
            both = sorted([*self.missed, *self._in_flight])
            self.missed = deque(both, maxlen=MAX_MISSED_MESSAGES)
            self._in_flight.clear()
            self._in_flight_bytes = 0

    def take(self) -> list[tuple[str, str]]:
        """Remove all the messages.

        Returns the type and body of those to resend under new numbers.
        """
        self.connection_lost()
        parts = [take_apart(data) for _, data in self.missed]
        self.missed.clear()
        return [
            (msg_type, body.removeprefix(POSS_RESEND))
            for msg_type, _, _, body in parts
            if msg_type not in SESSION_TYPES and msg_type != "3"
        ]
