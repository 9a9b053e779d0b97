"""The events that wait, in a lane for each peer, so that no peer waits for another's look-up."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from datetime import date

from sor_hub.model.batch import Wanted
from sor_hub.model.events import Event
from sor_hub.pipeline.needs import Topics


@dataclass(slots=True, eq=False)
class Waiter:
    event: Event
    follows: Topics
    holds_up: Topics
    number: int  # in order of arrival, over all lanes
    batch: int  # it has all that the event comes after


@dataclass(slots=True, eq=False)
class LookUp:
    """One query's worth of a lane. Whoever runs it gives it back to the pipeline."""

    source: str
    wanted: Wanted
    day: date
    sees_batch: int  # the last that was committed when it began
    waiters: list[Waiter]


@dataclass(slots=True)
class Lane:
    turn: int  # the lane with the lowest has the next look-up
    waiters: list[Waiter] = field(default_factory=list)
    held_up: set[Hashable] = field(default_factory=set)
    suspects: int = 0  # how many look-ups are for one event each, to find one that fails

    def add(self, waiter: Waiter) -> None:
        self.waiters.append(waiter)
        self.held_up.update(waiter.holds_up)

    def holds_up(self, follows: Topics) -> bool:
        return not self.held_up.isdisjoint(follows)

    def take_all(self) -> list[Waiter]:
        waiters, self.waiters, self.held_up = self.waiters, [], set()
        return waiters
