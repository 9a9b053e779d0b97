"""Sharing each turn of the loop between the upstream connections that have input."""

import asyncio
from collections import deque
from collections.abc import Callable

# One turn reads about 25 orders. If it read more, a finished commit would go unnoticed for longer,
# and the database and the venues would stand idle.
TURN_BYTES = 4 * 1024


class Turns:
    """Lets connections read in turn, first come first served. Each is queued at most once."""

    def __init__(self) -> None:
        self._line: deque[Callable[[], None]] = deque()
        self._spent_bytes = 0
        self._scheduled = False

    def has_room(self, size_bytes: int) -> bool:
        return not self._line and self._spent_bytes + size_bytes <= TURN_BYTES

    def spend(self, size_bytes: int) -> None:
        self._spent_bytes += size_bytes
        self._schedule()

    def wait(self, take_turn: Callable[[], None]) -> None:
        self._line.append(take_turn)
        self._schedule()

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._next_turn)

    def _next_turn(self) -> None:
        self._spent_bytes, self._scheduled = 0, False
        try:
            for _ in range(len(self._line)):
                if self._spent_bytes < TURN_BYTES:
                    self._line.popleft()()
        finally:
            if self._line:
                self._schedule()
