"""The core's deadlines. Nothing is ever cancelled: a timer that no longer applies does nothing."""

from collections import deque
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple


class Timer(NamedTuple):
    """A kind of deadline. Both functions take an order's id and a number within the order."""

    applies: Callable[[int, int], bool]
    fire: Callable[[int, int], None]


class Timers:
    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Timer, int, int]] = []
        self._order = count()
        self._held: deque[tuple[int, Timer, int, int]] = deque()
        self._newly_held = 0

    def set(self, due_us: int, timer: Timer, attempt_id: int, number: int = 0) -> None:
        heappush(self._heap, (due_us, next(self._order), timer, attempt_id, number))

    def hold(self, wait_us: int, timer: Timer, attempt_id: int, number: int) -> None:
        """Set a timer that starts once this batch is sent, so a slow commit does not count."""
        self._held.append((wait_us, timer, attempt_id, number))
        self._newly_held += 1

    def end_batch(self) -> int:
        """How many timers the batch has held."""
        held, self._newly_held = self._newly_held, 0
        return held

    def start_held(self, now_us: int, how_many: int) -> None:
        for _ in range(how_many):
            wait_us, timer, attempt_id, number = self._held.popleft()
            self.set(now_us + wait_us, timer, attempt_id, number)

    @property
    def next_due_us(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def any_due(self, now_us: int) -> bool:
        return bool(self._heap) and self._heap[0][0] <= now_us

    def fire_due(self, now_us: int) -> None:
        heap = self._heap
        while heap and heap[0][0] <= now_us:
            _, _, timer, attempt_id, number = heappop(heap)
            if timer.applies(attempt_id, number):
                timer.fire(attempt_id, number)
