"""Cutting a stream of bytes into whole messages."""

import re

from sor_hub.fix.codec import checksum

MAX_MESSAGE_BYTES = 64 * 1024

_START = re.compile(rb"8=FIX[^\x01]{0,16}\x019=([0-9]{1,20})\x01")
_LONGEST_START = 48
_TRAILER_BYTES = len(b"10=000\x01")


class Oversize(Exception):
    """A peer announced a message above the limit. Nothing after it can be trusted."""


class Framer:
    """Garbled messages are passed over, as FIX asks: the gap that they leave gets them resent."""

    def __init__(self, limit_bytes: int = MAX_MESSAGE_BYTES) -> None:
        self._limit_bytes = limit_bytes
        self._buffer = b""
        self.garbled = 0

    def feed(self, data: bytes) -> list[bytes]:
        buffer = self._buffer + data
        messages = []
        position = 0
        while match := _START.search(buffer, position):
            body_end = match.end() + int(match[1])
            end = body_end + _TRAILER_BYTES
            if end - match.start() > self._limit_bytes:
                if messages:
                    self._buffer = buffer[match.start() :]
                    return messages  # the next call raises
                raise Oversize(f"a message of {int(match[1])} bytes is over {self._limit_bytes}")
            if end > len(buffer):
                self._buffer = buffer[match.start() :]
                return messages
            trailer = b"\x0110=%03d\x01" % checksum(buffer[match.start() : body_end])
            if buffer[body_end - 1 : end] == trailer:
                messages.append(buffer[match.start() : end])
                position = end
            else:
                self.garbled += 1
                position = match.end()
        self._buffer = buffer[max(position, len(buffer) - _LONGEST_START) :]
        return messages
