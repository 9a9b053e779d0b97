"""A FIX session as a state machine with no I/O. Its rules and transitions are in `states`.

Bytes, time and commits go in through the methods here. After each, the caller takes actions from
`next_action` until it gets None. `Link` does that with a socket, and the tests with a seeded
network.
"""

from collections.abc import Callable, Container, Iterator
from itertools import chain

from sor_hub.fix.codec import Tags, parse
from sor_hub.fix.faults import Malformed
from sor_hub.fix.framing import Framer, Unframeable
from sor_hub.fix.session import in_session, logon, timers
from sor_hub.fix.session.actions import Action, LoggedOut, Signal
from sor_hub.fix.session.context import Connection, Context
from sor_hub.fix.session.gaps import Gaps
from sor_hub.fix.session.message_store import masked
from sor_hub.fix.session.states import CONNECTED, LOGGED_ON, READING, Permission, State, Trigger
from sor_hub.fix.spec import SessionSpec
from sor_hub.model.wire import OUT_OF_STEP, SequenceNumbers, Traffic


class Machine:
    def __init__(
        self,
        spec: SessionSpec,
        numbers: SequenceNumbers,
        *,
        never_resend: Container[str] = (),
        unwritten: bytes = b"",
        follows_logon: Callable[[str, str], bool] = lambda msg_type, body: False,
    ) -> None:
        """Carry on from the stored `numbers`.

        Types in `never_resend` are gap-filled. `unwritten` is stored traffic that holds the
        messages above `numbers.written`. `follows_logon` tells which stored messages answer no
        other, and so take the routing fields of the latest Logon.
        """
        self.session = Context(spec, numbers, unwritten, never_resend, follows_logon)
        self.day = numbers.day
        self._framer = Framer()
        # Read but not yet counted as received, so the peer will resend them if they are lost.
        self._unread: Iterator[bytes] | None = None
        self._arrived_us = 0
        self._next_in_before_step = numbers.next_in

    def next_action(self) -> Action | None:
        session = self.session
        if session.actions:
            return session.actions.popleft()
        outbox = session.connection.outbox
        return outbox.take(session.store.committed) if outbox.flushing else None

    # The connection

    def connected(self, address: str, now_us: int) -> None:
        session = self.session
        session.now_us = now_us
        session.move(Trigger.CONNECTED)
        session.connection.address, session.connection.ticked_us = address, now_us
        if session.venue:
            logon.begin(session)

    def disconnected(self, why: str, now_us: int) -> None:
        session = self.session
        session.move(Trigger.DISCONNECTED)
        session.quickfix.disconnect()
        session.undelivered.connection_lost()
        session.salvage_early(now_us)
        session.actions += (Signal.COMMIT, LoggedOut(session.connection.why or why))
        session.connection = Connection(Gaps(session.spec.max_resend))
        self._framer, self._unread = Framer(), None

    def retire(self) -> None:
        self.session.move(Trigger.RETIRED)

    # Receiving

    def received(self, data: bytes, arrived_us: int) -> None:
        """Take bytes from the peer. Nothing is done with them until `step`."""
        self._arrived_us = arrived_us
        if data and self.session.state in READING:
            messages = self._framer.feed(data)
            self._unread = messages if self._unread is None else chain(self._unread, messages)

    def step(self, now_us: int) -> bool:
        """Handle one message. Returns False when none is left, though there may be actions."""
        session = self.session
        if session.state not in READING:
            return False
        session.now_us, self._next_in_before_step = now_us, session.next_in
        connection, at_us = session.connection, self._arrived_us
        if connection.gaps.highest and in_session.catch_up(session, at_us):
            return True
        ready = session.state is State.SYNCHRONIZING and not connection.probing
        if ready and not connection.gaps.highest:
            logon.synchronized(session)
            return True
        try:
            message = next(self._unread, b"") if self._unread else b""
        except Unframeable as error:
            session.drop(str(error))
            return False
        if not message:
            self._unread = None
            return False
        fields, tags = parse(message.decode("latin-1"))
        has_secret = "554" in tags or "925" in tags or "96" in tags or tags.get("35") == "A"
        stored = masked(message, session.spec.secret_tags) if has_secret else message
        session.store.note_received(stored)
        session.actions.append(Signal.COMMIT)
        if not tags.get("35") or (fields[2][0] != "35" and not session.venue):
            # FIX counts a message with a missing or misplaced MsgType as garbled, to be ignored.
            return True
        connection.heard = True
        if session.state is State.AWAITING_LOGON:
            logon.receive(session, tags, at_us)
        else:
            in_session.receive(session, fields, tags, len(message), at_us)
        return True

    def undelivered(self) -> None:
        """The application failed on a message, so the last step is not counted."""
        self.session.next_in = min(self.session.next_in, self._next_in_before_step)

    # Sending

    def send(self, msg_type: str, body: str, poss_resend: bool, now_us: int) -> int:
        """Number a message and queue it. It leaves at a flush, once a commit covers it."""
        self.session.now_us = now_us
        return self.session.send(msg_type, body, poss_resend)

    def reject(self, tags: Tags, fault: Malformed, now_us: int) -> None:
        self.session.now_us = now_us
        self.session.reject(tags, fault)

    def flush(self) -> None:
        self.session.connection.outbox.flushing = True

    def resend_finished(self) -> None:
        self.session.connection.outbox.resend_finished()

    def arrived(self, unacknowledged_bytes: int, paused: bool, now_us: int) -> None:
        """The peer's TCP has acknowledged all that was written, but for these last bytes."""
        self.session.now_us = now_us
        timers.forget_arrived(self.session, unacknowledged_bytes, paused)

    # Time and commands

    def tick(self, paused: bool, now_us: int) -> None:
        """Call it a few times a second. `paused` says that the socket is being left unread."""
        session = self.session
        session.now_us = now_us
        if session.state in CONNECTED:
            timers.tick(session, paused)
        if session.store.has_unsealed_sendings:
            session.actions.append(Signal.COMMIT)

    def log_out(self, text: str, now_us: int) -> None:
        session = self.session
        session.now_us = now_us
        if session.state in CONNECTED and not session.connection.logon_us:
            session.drop(text)
        else:
            session.log_out(text)

    def set_sequence(self, next_in: int | None, next_out: int | None, now_us: int) -> None:
        """Set the sequence numbers for an operator or the schedule. There must be no connection."""
        session = self.session
        session.now_us = now_us
        if session.permission is Permission.OUT_OF_STEP:
            session.permission = Permission.ENABLED
        if next_in is not None:
            session.set_next_in(next_in)
        if next_out is not None and next_out != session.store.next_out:
            missed = session.undelivered.take()
            session.store.renumber(next_out)
            session.redeliver(missed)
        session.actions.append(Signal.COMMIT)

    # Commits

    def seal(
        self, caught_up: bool, reserve: int = 0
    ) -> tuple[SequenceNumbers | None, list[Traffic]]:
        """What the next commit must store: the numbers, if they have moved, and the messages.

        `caught_up` says that the effect of every delivered message is in this commit or an earlier
        one. `reserve` makes room for that many messages to a venue, to be numbered after it.
        """
        session = self.session
        store, permission = session.store, session.permission
        logged_on = session.state in LOGGED_ON
        if caught_up:
            store.safe_in = session.next_in
        return store.seal(
            reserve if logged_on and session.venue else 0,
            session.undelivered.written(store.next_out),
            logged_on,
            permission is not Permission.ENABLED,
            OUT_OF_STEP if permission is Permission.OUT_OF_STEP else session.connection.address,
            self.day,
        )

    def committed(self) -> None:
        """The commit that followed `seal` has succeeded."""
        self.session.store.release()
        self.flush()
