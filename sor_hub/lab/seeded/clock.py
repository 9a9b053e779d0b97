"""Simulated time and chance. A run depends on nothing but its seed."""

from collections.abc import Callable, Mapping
from heapq import heappop, heappush
from itertools import count
from random import Random
from typing import TypeVar

from sor_hub.lab.seeded.violation import Violation

MS = 1000
START_US = 1_800_000_000_000_000
MAX_STEPS = 200_000  # a seed takes a few thousand

Action = Callable[[], object]
Choice = TypeVar("Choice")


class Clock:
    def __init__(self, trace: Callable[[str], None] | None = None) -> None:
        self.now_us = START_US
        self._trace = trace
        self._due: list[tuple[int, int, Action]] = []
        self._order = count()

    def at(self, due_us: int, action: Action) -> None:
        heappush(self._due, (max(due_us, self.now_us), next(self._order), action))

    def after(self, delay_us: int, action: Action) -> None:
        self.at(self.now_us + delay_us, action)

    def run(self, for_us: int | None = None) -> None:
        """Let that much time pass, or as much as it takes for nothing more to happen."""
        until_us = None if for_us is None else self.now_us + for_us
        for _ in range(MAX_STEPS):
            if not self._due or (until_us is not None and self._due[0][0] > until_us):
                self.now_us = until_us or self.now_us
                return
            self.now_us, _, action = heappop(self._due)
            action()
        raise Violation("settles", f"it is still busy after {MAX_STEPS} steps")

    def note(self, who: str, what: object) -> None:
        if self._trace is not None:
            self._trace(f"{(self.now_us - START_US) / MS:10.3f}  {who:<12} {what}")


class Dice(Random):
    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def delay_us(self, least_ms: float, most_ms: float) -> int:
        return int((least_ms + (most_ms - least_ms) * self.random()) * MS)

    def weighted(self, weights: Mapping[Choice, float]) -> Choice:
        return self.choices(list(weights), list(weights.values()))[0]
