"""A session's machine, joined to a socket, the clock, the commit loop and the application.

No rule of FIX is here. The link feeds the machine, and carries out the actions that come back.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Protocol

from sor_hub.clock import now_us
from sor_hub.fix.codec import Fields, Tags
from sor_hub.fix.faults import Malformed
from sor_hub.fix.session.actions import Action, Deliver, Drop, LoggedOut, Mismatched, Signal
from sor_hub.fix.session.endings import ending
from sor_hub.fix.session.machine import Machine
from sor_hub.fix.session.resend import Resend
from sor_hub.fix.session.states import LOGGED_ON, Permission, State
from sor_hub.fix.session.throttle import Throttle
from sor_hub.fix.session.wire import Wire
from sor_hub.fix.spec import SessionSpec
from sor_hub.model.session_events import Happening, SessionEvent
from sor_hub.model.wire import SequenceNumbers, Traffic

MAX_UNSTORED_BYTES = 1024 * 1024  # The most that is read from an upstream peer ahead of a commit.
MAX_UNTAKEN_EVENTS = 64


class Listener(Protocol):
    def on_logon(self) -> None:
        """The session is logged on and, if it is a venue's, safe for slices."""

    def on_logout(self, why: str) -> None:
        """The connection has ended, whether or not it had logged on."""

    def on_mismatch(self, found: Mismatched) -> None:
        """The connection is ending on a sequence mismatch. A venue's link is now out of step."""

    def on_message(self, fields: Fields, tags: dict[str, str], at_us: int) -> None:
        """Take an application message or a Reject, once and in sequence.

        A venue's message that could otherwise be lost comes out of turn instead, and may come
        again.
        """


class LinkHost(Protocol):
    """The running instance, as its links see it."""

    @property
    def caught_up(self) -> bool:
        """Whether every event submitted so far has been through the core."""

    @property
    def congested(self) -> bool:
        """Whether upstream sockets should be left unread for now."""

    def arrival_us(self) -> int:
        """When the bytes being read arrived, less any delay of the hub's own."""

    def wake(self) -> None:
        """Ask for a commit."""

    async def read_sent(
        self, peer: str, generation: int, first: int, last: int
    ) -> tuple[bytes, int]:
        """See `sor_hub.fix.session.wire.ReadSent`."""


class Link:
    def __init__(self, machine: Machine, host: LinkHost, listener: Listener) -> None:
        self.machine = machine
        self.session = machine.session
        self.peer = self.session.store.peer
        self.listener = listener
        self.arrival_us = host.arrival_us
        self.barred = False  # The runtime sets this while it logs the session out or resets it.
        # The listener sets this to hold back further messages until the next call of `feed`.
        self.holding = False
        self.outside_hours = False  # The runtime sets this, and the link then has no connection.
        self._host = host
        self._wire: Wire | None = None
        self._acting = False
        self.logons = 0  # How many connections have become open for business.
        # What has happened to it since the runtime last took these.
        self.events: deque[SessionEvent] = deque(maxlen=MAX_UNTAKEN_EVENTS)
        self._was_on = False  # Whether the present connection has become open for business.
        # The listener sets this to keep places in the window for messages that it must send later.
        self.room_kept = 0
        limit = self.spec.max_messages
        self._throttle = Throttle(limit, self.spec.window_ms) if limit else None

    # What others ask of the session

    @property
    def spec(self) -> SessionSpec:
        return self.session.spec

    @property
    def next_in(self) -> int:
        return self.session.next_in

    @property
    def next_out(self) -> int:
        return self.session.store.next_out

    @property
    def connected(self) -> bool:
        return self._wire is not None

    @property
    def logged_on(self) -> bool:
        return self.session.state in LOGGED_ON

    @property
    def active(self) -> bool:
        return self.session.state is State.ACTIVE

    @property
    def closed(self) -> bool:
        return self.session.state is State.RETIRED

    @property
    def disabled(self) -> bool:
        return self.session.permission is not Permission.ENABLED

    @property
    def out_of_step(self) -> bool:
        return self.session.permission is Permission.OUT_OF_STEP

    @property
    def resending(self) -> bool:
        """Whether what is sent now would wait behind a resend."""
        return self.session.connection.outbox.resends > 0

    @property
    def behind_gap(self) -> bool:
        """Whether what the peer sends now would be held until earlier messages have come."""
        return self.session.connection.gaps.highest > 0

    @property
    def throttled(self) -> bool:
        """Whether what is sent now would wait for the limit on messages, or use `room_kept`."""
        if self._throttle is None or self._wire is None:
            return False
        return not self._wire.has_room(self.session.connection.outbox.waiting + self.room_kept)

    @property
    def transport(self) -> asyncio.Transport | None:
        return self._wire.transport if self._wire else None

    @property
    def paused(self) -> bool:
        """Whether its socket should be left unread. A venue's never is."""
        return not self.session.venue and (
            self._host.congested
            or self.session.store.unsealed_bytes > MAX_UNSTORED_BYTES
            or (self.holding and not self._host.caught_up)
        )

    # Inputs

    def attach(self, transport: asyncio.Transport, address: str) -> None:
        """Take a new connection. An acceptor then feeds it the Logon."""
        if self.session.state is not State.DISCONNECTED:
            transport.abort()
            return
        self._wire, self.holding = Wire(transport, self.detach, self._throttle), False
        self.machine.connected(address, now_us())
        self._act()

    def detach(self, why: str) -> None:
        """The connection has gone, or must go now."""
        if (wire := self._wire) is not None:
            self._count_arrivals()
            self._wire = None
            wire.abort()
            self.events.append(ending(self.session.connection, why, self._was_on, now_us()))
            self._was_on = False
            self.machine.disconnected(why, now_us())
            self._act()

    def close(self) -> None:
        """Drop the connection and take no other. What is left can still be sealed."""
        self.detach("the session was closed")
        self.machine.retire()

    def feed(self, data: bytes, at_us: int) -> None:
        """Take bytes from the socket. After `holding` was set, pass b"" to carry on."""
        machine, more, self.holding = self.machine, True, False
        machine.received(data, at_us)
        while more and not self.holding:
            more = machine.step(now_us())
            try:
                self._act()
            except BaseException:
                machine.undelivered()
                raise

    def tick(self) -> None:
        """Call it a few times a second."""
        self.machine.tick(self.paused, now_us())
        self._act()
        self._count_arrivals()
        self._act()

    def send(self, msg_type: str, body: str, *, poss_resend: bool = False) -> int:
        """Number a message and queue it.

        A peer that is away finds it as a gap at its next Logon.
        """
        number = self.machine.send(msg_type, body, poss_resend, now_us())
        if self.session.actions:
            self._act()
        return number

    def reject(self, tags: Tags, fault: Malformed) -> None:
        self.machine.reject(tags, fault, now_us())
        self._act()

    def flush(self) -> None:
        self._write_after(self.machine.flush)

    def logout(self, text: str) -> None:
        self.machine.log_out(text, now_us())
        self._act()

    def set_enabled(self, enabled: bool) -> None:
        self.session.permission = Permission.ENABLED if enabled else Permission.DISABLED

    def set_sequence(self, next_in: int | None, next_out: int | None) -> None:
        """Set the sequence numbers for an operator or the schedule, dropping any connection."""
        self.detach("its sequence numbers were changed")
        self.machine.set_sequence(next_in, next_out, now_us())
        self._act()

    def seal(self, reserve: int = 0) -> tuple[SequenceNumbers | None, list[Traffic]]:
        """What the next commit must store. See `Machine.seal`."""
        return self.machine.seal(self._host.caught_up, reserve)

    def release(self) -> None:
        """The commit that followed `seal` has succeeded."""
        self._write_after(self.machine.committed)

    # Actions

    def _write_after(self, change: Callable[[], None]) -> None:
        change()
        outbox = self.session.connection.outbox
        if outbox.idle:
            outbox.flushing = False
        else:
            self._act()

    def _act(self) -> None:
        """Carry out the machine's actions in order, also when one of them leads to more."""
        if self._acting:
            return
        self._acting, next_action = True, self.machine.next_action
        try:
            while True:
                outbox = self.session.connection.outbox
                flushed = outbox.flushing
                while (action := next_action()) is not None:
                    self._carry_out(action)
                if not (flushed and self._wire):
                    return
                self._wire.check_backlog(outbox.size_bytes)
        finally:
            self._acting = False

    def _carry_out(self, action: Action) -> None:
        wire = self._wire
        if isinstance(action, Deliver):
            self.listener.on_message(*action)
        elif isinstance(action, bytes):
            if wire is not None:
                wire.write(action)
        elif action is Signal.COMMIT:
            self._host.wake()
        elif action is Signal.LOGGED_ON:
            self.logons += 1
            self._was_on, address = True, self.session.connection.address
            self.events.append(SessionEvent(now_us(), Happening.LOGGED_ON, address=address))
            self.listener.on_logon()
        elif isinstance(action, LoggedOut):
            self.listener.on_logout(action.why)
        elif isinstance(action, Mismatched):
            self.listener.on_mismatch(action)
        elif wire is None:
            pass  # The rest need the connection, which an earlier action has ended.
        elif isinstance(action, Resend):
            finished = partial(self._write_after, self.machine.resend_finished)
            wire.resend(action, partial(self._host.read_sent, self.peer), finished)
        elif isinstance(action, Drop):
            self.detach(action.why)
        elif action is Signal.DISCARD_UNWRITTEN:
            wire.discard()
        elif action is Signal.COUNT_ARRIVALS:
            self._count_arrivals()
        else:
            wire.close()

    def _count_arrivals(self) -> None:
        if self._wire is not None and self.session.undelivered:
            unacknowledged_bytes = self._wire.unacknowledged_bytes()
            if unacknowledged_bytes is not None:
                self.machine.arrived(unacknowledged_bytes, self.paused, now_us())
