"""Orders and cursors that the core has just forgotten, and that a look-up may have missed.

A look-up runs while commits go on, so it is sure to see only the batches that the tables held when
it began. Whatever has changed since is either still in the core, or here.
"""

from collections import deque
from datetime import date
from typing import NamedTuple

from sor_hub.model.attempts import Attempt
from sor_hub.model.batch import Wanted
from sor_hub.model.orders import RouteKey

MAX_EVICTED = 20_000  # A look-up that is still running after this many evictions is repeated.


class _Eviction(NamedTuple):
    batch: int
    day: date
    attempts: list[Attempt]
    cursors: list[tuple[RouteKey, str]]


class Evicted:
    def __init__(self, most: int = MAX_EVICTED) -> None:
        self.complete_after = 0  # Everything that was evicted after this batch is still here.
        self._most = most
        self._size = 0
        self._evictions: deque[_Eviction] = deque()

    def add(
        self, batch: int, day: date, attempts: list[Attempt], cursors: list[tuple[RouteKey, str]]
    ) -> None:
        if attempts or cursors:
            self._evictions.append(_Eviction(batch, day, attempts, cursors))
            self._size += len(attempts) + len(cursors)

    def prune(self, followed: int, oldest_look_up: int) -> None:
        """Drop the evictions that no look-up needs, or all in the tables while over the limit.

        `followed` is the last batch in the tables. `oldest_look_up` is the last batch that every
        look-up under way is sure to see.
        """
        evictions = self._evictions
        while evictions and evictions[0].batch <= (
            followed if self._size > self._most else oldest_look_up
        ):
            gone = evictions.popleft()
            self._size -= len(gone.attempts) + len(gone.cursors)
            self.complete_after = gone.batch

    def amend(
        self, wanted: Wanted, day: date, found: dict[int, Attempt], cursors: dict[RouteKey, str]
    ) -> None:
        """Bring what a look-up has found up to date."""
        for eviction in self._evictions:
            for attempt in eviction.attempts:
                if attempt.id in found or wanted.names(attempt, day):
                    found[attempt.id] = attempt
            if eviction.day == day:
                cursors.update(each for each in eviction.cursors if each[0] in wanted.keys)
