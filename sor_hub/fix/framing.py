"""Cutting a stream of bytes into whole messages."""

import re
from collections.abc import Iterator

from sor_hub.fix.codec import TRAILERS, checksum

MAX_MESSAGE_BYTES = 64 * 1024
# There is a limit because each one may cost a checksum over the whole buffer.
MAX_GARBLED_IN_A_ROW = 100

_START = re.compile(rb"8=FIX[.0-9A-Z]{0,16}\x019=([0-9]{1,20})\x01")
_LONGEST_START = 48
_TRAILER_BYTES = len(b"10=000\x01")


class Unframeable(Exception):
    """A peer is past a limit, and nothing after that can be trusted."""


class Framer:
    """Finds whole messages in a stream.

    A garbled message is skipped, as FIX asks. The gap in sequence numbers that it leaves makes the
    session ask for it again.
    """

    def __init__(self, limit_bytes: int = MAX_MESSAGE_BYTES) -> None:
        self._limit_bytes = limit_bytes
        self._buffer = b""
        self.garbled = 0  # Counts the garbled messages since the last good one.

    def feed(self, data: bytes) -> Iterator[bytes]:
        """The messages that `data` completes. Raises Unframeable after the last good one."""
        buffer = self._buffer + data
        position = 0
        while match := _START.search(buffer, position):
            start, position = match.span()
            body_end = position + int(match[1])
            end = body_end + _TRAILER_BYTES
            if end - start > self._limit_bytes:
                raise Unframeable(
                    f"it announced a message of {int(match[1])} bytes; "
                    f"the limit is {self._limit_bytes}"
                )
            if end > len(buffer):
                self._buffer = buffer[start:]
                return
            body = buffer[start:body_end]
            if body[-1] == 1 and buffer.startswith(TRAILERS[checksum(body)], body_end):
                position, self.garbled = end, 0
                yield buffer[start:end]
                continue
            self.garbled += 1
            if self.garbled > MAX_GARBLED_IN_A_ROW:
                raise Unframeable(f"it sent over {MAX_GARBLED_IN_A_ROW} garbled messages in a row")
        self._buffer = buffer[max(position, len(buffer) - _LONGEST_START) :]
