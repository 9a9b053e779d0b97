"""Counting events over the last second."""

from collections import deque
from collections.abc import Mapping

SECOND_US = 1_000_000


class Rates:
    """A sliding window for each name. Its size is bounded by the limit that the caller enforces."""

    def __init__(self, stored: Mapping[str, list[int]]) -> None:
        self._times = {name: deque(times) for name, times in stored.items()}

    def count(self, name: str, now_us: int) -> int:
        times = self._times.get(name)
        if not times:
            return 0
        since_us = now_us - SECOND_US
        while times and times[0] <= since_us:
            times.popleft()
        return len(times)

    def add(self, name: str, now_us: int) -> None:
        if name not in self._times:
            self._times[name] = deque()
        self._times[name].append(now_us)

    def stored(self) -> dict[str, list[int]]:
        return {name: list(times) for name, times in self._times.items() if times}
