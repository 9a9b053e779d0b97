"""Measures the event loop's own delay, so that it is never blamed on a venue.

A timer that fires every few milliseconds shows when the loop last read its sockets. Bytes that are
read after a pause are dated to the start of the pause, and no deadline passes until the sockets
have been read again. So a slow commit, a backlog or a pause does not time a venue out.
"""

import asyncio
from collections.abc import Callable

from sor_hub.clock import now_us

BEAT_US = 2000
_LONGEST_COUNTED_US = 100_000


class LoopDelay:
    def __init__(self, on_beat: Callable[[int], None]) -> None:
        """`on_beat` gets a time before which everything that arrived has been read."""
        self._on_beat = on_beat
        self._loop = asyncio.get_running_loop()
        self._last_us = now_us()
        self._before_last_us = self._last_us
        self.awake_us = 0  # how long the loop has run, leaving its pauses out
        self._timer = self._loop.call_later(BEAT_US / 1e6, self._beat)

    def arrival_us(self) -> int:
        at_us = now_us()
        if at_us - self._before_last_us > 4 * BEAT_US:
            return self._before_last_us + 4 * BEAT_US
        return at_us

    def stop(self) -> None:
        self._timer.cancel()

    def _beat(self) -> None:
        self._timer = self._loop.call_later(BEAT_US / 1e6, self._beat)
        self._before_last_us, self._last_us = self._last_us, now_us()
        self.awake_us += min(max(self._last_us - self._before_last_us, 0), _LONGEST_COUNTED_US)
        self._on_beat(self._before_last_us)
