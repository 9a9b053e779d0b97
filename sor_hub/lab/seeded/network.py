"""A FIX session between one peer and whichever instance is hot, with the promises of a real one.

Each way, a connection delivers in order until it drops. At the next logon the peer sends again,
flagged, all that is above the hub's stored sequence number, and the hub sends again the stored
messages that an upstream peer has missed. What was on its way to a venue is never sent again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from sor_hub.lab.seeded.checkers.witness import Witness
from sor_hub.lab.seeded.clock import Clock, Dice
from sor_hub.model import events
from sor_hub.model.events import Event
from sor_hub.model.outputs import UpstreamOutput
from sor_hub.model.venue_messages import VenueRequest


class HotInstance(Protocol):
    next_in: dict[str, int]
    released: dict[str, list[UpstreamOutput]]

    def arrive(self, event: Event, peer: str | None = None, again: bool = False) -> None: ...


@dataclass(slots=True)
class _Connection:
    hub: HotInstance
    inbound_us: int = 0  # when the last message each way arrives
    outbound_us: int = 0
    closed_us: int | None = None  # what would reach the peer after this is lost


class Line:
    def __init__(self, name: str, clock: Clock, dice: Dice, witness: Witness, venue: bool) -> None:
        self.name = name
        self.venue = venue
        self.on_message: Callable[[Any], None] = lambda message: None
        self.takes_all_or_none = True
        self._clock = clock
        self._dice = dice
        self._witness = witness
        self._connection: _Connection | None = None
        self._said: list[Event] = []
        self._received = 0

    @property
    def connected(self) -> bool:
        return self._connection is not None

    def connect(self, hub: HotInstance) -> None:
        if self._connection is not None:
            return
        connection = self._connection = _Connection(hub)
        if self.venue:
            hub.arrive(events.VenueUp(0, self.name, self.takes_all_or_none))
        else:
            hub.arrive(events.SessionUp(0, self.name))
        for event in self._said[hub.next_in.get(self.name, 0) :]:
            self._carry_in(connection, event, again=True)
        missed = hub.released.get(self.name, [])[self._received :]
        for number, output in enumerate(missed, self._received):
            self.send_upstream(hub, number, output)

    def drop(self) -> None:
        connection, self._connection = self._connection, None
        if connection is None:
            return
        connection.closed_us = self._clock.now_us + self._dice.delay_us(0, 0.5)
        self._witness.dropped(self.name)
        if self.venue:
            connection.hub.arrive(events.VenueDown(0, self.name, "the connection was lost"))
        else:
            connection.hub.arrive(events.SessionDown(0, self.name))

    def say(self, event: Event) -> None:
        """The peer sends a message. The hub gives the event its time."""
        self._said.append(event)
        self._witness.said(event)
        if self._connection is not None:
            self._carry_in(self._connection, event, again=False)

    def send_upstream(self, hub: HotInstance, number: int, output: UpstreamOutput) -> None:
        if self._connection is not None and self._connection.hub is hub:
            self._witness.sent_upstream(output)
            self._carry_out(self._connection, partial(self._receive, number, output))

    def send_to_venue(self, hub: HotInstance, request: VenueRequest) -> bool:
        if self._connection is None or self._connection.hub is not hub:
            return False
        self._clock.note(f"hub>{self.name}", request)
        self._witness.sent_to_venue(self.name, request)
        self._carry_out(self._connection, partial(self.on_message, request))
        return True

    def _receive(self, number: int, output: UpstreamOutput) -> None:
        if number == self._received:
            self._received += 1
            self._clock.note(f"hub>{self.name}", output)
            self._witness.received(output)
            self.on_message(output)

    def _carry_in(self, connection: _Connection, event: Event, *, again: bool) -> None:
        def deliver() -> None:
            if connection is self._connection:
                self._witness.arrived(event, again)
                connection.hub.arrive(event, self.name, again)

        connection.inbound_us = max(connection.inbound_us, self._arrival_us())
        self._clock.at(connection.inbound_us, deliver)

    def _carry_out(self, connection: _Connection, receive: Callable[[], None]) -> None:
        def deliver() -> None:
            if connection.closed_us is None or self._clock.now_us <= connection.closed_us:
                receive()

        connection.outbound_us = max(connection.outbound_us, self._arrival_us())
        self._clock.at(connection.outbound_us, deliver)

    def _arrival_us(self) -> int:
        return self._clock.now_us + self._dice.delay_us(0.05, 40 if self._dice.chance(0.01) else 1)
