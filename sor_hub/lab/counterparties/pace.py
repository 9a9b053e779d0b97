"""Doing something at a steady rate, which may change on the way."""

import asyncio
import time
from collections.abc import AsyncIterator

MAX_RATE = 100_000
MAX_CATCH_UP_S = 0.25  # a longer pause is not made up for
_MIN_WAIT_S = 0.005
_MAX_WAIT_S = 0.05


class Pace:
    def __init__(self, rate: float) -> None:
        self.rate = rate  # a second; 0 pauses

    async def batches(self) -> AsyncIterator[int]:
        """How many have come due, each time that any has."""
        owed, last = 0.0, time.monotonic()
        while True:
            await asyncio.sleep(min(_MAX_WAIT_S, max(_MIN_WAIT_S, 1 / (self.rate or 1))))
            now = time.monotonic()
            owed += min(now - last, MAX_CATCH_UP_S) * self.rate
            last = now
            if due := int(owed):
                owed -= due
                yield due
