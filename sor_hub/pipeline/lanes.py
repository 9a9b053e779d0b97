"""The events that wait, in a lane for each peer, so that no peer waits for another's look-up."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from datetime import date

from sor_hub.model.batch import Wanted
from sor_hub.model.events import Event
from sor_hub.pipeline.needs import ABOUT_ALLOCATIONS, Topics


@dataclass(slots=True, eq=False)
class Waiter:
    event: Event
    follows: Topics
    holds_up: Topics
    number: int  # in order of arrival, over all lanes
    batch: int  # The batch that holds every event which came before this one.


@dataclass(slots=True, eq=False)
class LookUp:
    """One database query for a lane. Its result goes to `Pipeline.resume` or `give_up`."""

    source: str
    wanted: Wanted
    day: date
    sees_batch: int  # The last batch that was in the tables when the look-up began.
    waiters: list[Waiter]

    @property
    def needs_every_commit(self) -> bool:
        """An allocation's trade is found only in the tables, so they must catch up first."""
        return isinstance(self.waiters[0].event, ABOUT_ALLOCATIONS)


@dataclass(slots=True)
class Lane:
    turn: int  # The lane with the lowest turn gets the next look-up.
    waiters: list[Waiter] = field(default_factory=list)
    held_up: set[Hashable] = field(default_factory=set)
    # After a look-up has failed, this many are made for one event each, to find the event at fault.
    suspects: int = 0

    def add(self, waiter: Waiter) -> None:
        self.waiters.append(waiter)
        self.held_up.update(waiter.holds_up)

    def holds_up(self, follows: Topics) -> bool:
        return not self.held_up.isdisjoint(follows)

    def take_all(self) -> list[Waiter]:
        waiters, self.waiters, self.held_up = self.waiters, [], set()
        return waiters
