"""A FIX session that outlives its connections and its process.

- No application message is counted as received without being delivered or rejected, and a
  venue's is never rejected (`conversation`).
- No byte is written until a stored mark covers its number (`message_store`, `wire`).
- The stored inbound mark never passes a message whose effect is not in the same commit.
"""

import asyncio
from collections.abc import Callable, Container, Iterator
from functools import partial
from itertools import chain
from typing import Protocol

from sor_hub.clock import now_us
from sor_hub.fix.codec import Fields, Tags, frame, parse
from sor_hub.fix.faults import Malformed
from sor_hub.fix.framing import Framer, Unframeable
from sor_hub.fix.reply_to import readdressed, reply_to
from sor_hub.fix.session.conversation import Conversation
from sor_hub.fix.session.message_store import MessageStore, masked
from sor_hub.fix.session.mismatch import Mismatch
from sor_hub.fix.session.quickfix_session import Session
from sor_hub.fix.session.resend import header, resend_pages
from sor_hub.fix.session.undelivered import POSS_RESEND, Undelivered
from sor_hub.fix.session.wire import Wire
from sor_hub.fix.spec import SessionSpec
from sor_hub.fix.versions import VERSIONS
from sor_hub.model.orders import ReplyTo
from sor_hub.model.wire import OUT_OF_STEP, Marks, Traffic

MAX_UNSTORED_BYTES = 1024 * 1024  # read from an upstream peer ahead of the database
_RESEND_WAIT_US = 5_000_000


class Listener(Protocol):
    def on_logon(self) -> None:
        """The session is logged on and, if it is a venue's, safe for slices."""

    def on_logout(self, why: str) -> None:
        """The connection has ended, whether or not it had logged on."""

    def on_mismatch(self, mismatch: Mismatch) -> None:
        """The connection is ending over sequence numbers. A venue's link is now `out_of_step`."""

    def on_message(self, fields: Fields, tags: dict[str, str], at_us: int) -> None:
        """An application message or a Reject, once and in sequence.

        Where that would risk losing a venue's, it comes out of turn, and may come again.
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
        """See `sor_hub.fix.session.resend.ReadSent`."""


class Link:
    def __init__(
        self,
        spec: SessionSpec,
        marks: Marks,
        host: LinkHost,
        listener: Listener,
        *,
        never_resend: Container[str] = (),
        unwritten: bytes = b"",
        follows_logon: Callable[[str, str], bool] = lambda msg_type, body: False,
    ) -> None:
        """`unwritten` is stored traffic that holds the messages above `marks.written`.

        `follows_logon` tells which stored messages answer nothing, and so take the Logon's routing.
        """
        self.spec = spec
        self.peer = marks.peer
        self.listener = listener
        self.disabled = marks.disabled
        self.out_of_step = marks.address == OUT_OF_STEP  # disabled until its numbers are set
        self.day = marks.day
        self.barred = False  # from connecting, while the hub logs it out or resets it
        self.logged_on = False  # until either side sends a Logout
        self.synchronized = False  # logged on, and `on_logon` has been called
        self.closed = False
        self.holding = False  # set by the listener: take no more messages until the next `feed`
        self.next_in = marks.next_in
        self.logon_reply_to: ReplyTo = ""  # for messages that answer nothing in particular
        self.arrival_us = host.arrival_us
        self._host = host
        self._upstream = not spec.initiator
        self._never_resend = never_resend
        self._follows_logon = follows_logon
        self._session: Session | None = Session(spec)
        self._store = MessageStore(marks)
        self._undelivered = Undelivered(spec, marks.written, unwritten)
        self._wire: Wire | None = None
        self._conversation: Conversation | None = None
        self._framer = Framer()
        self._held: Iterator[bytes] = iter(())  # not counted, so lost with no harm
        self._address = ""

    @property
    def next_out(self) -> int:
        return self._store.next_out

    # The connection

    @property
    def connected(self) -> bool:
        return self._wire is not None

    @property
    def transport(self) -> asyncio.Transport | None:
        return self._wire.transport if self._wire else None

    @property
    def paused(self) -> bool:
        """Whether its socket should be left unread. A venue's never is."""
        return self._upstream and (
            self._host.congested
            or self._store.unsealed_bytes > MAX_UNSTORED_BYTES
            or (self.holding and not self._host.caught_up)
        )

    @property
    def resending(self) -> bool:
        return self._wire is not None and self._wire.resending

    @property
    def behind_gap(self) -> bool:
        """Whether what the peer sends now would be held until earlier messages have come."""
        return self._conversation is not None and self._conversation.behind_gap

    def attach(self, transport: asyncio.Transport, address: str) -> None:
        """Take a new connection. An acceptor's caller then feeds it the Logon."""
        if self._session is None or self._wire is not None:
            transport.abort()
            return
        self._wire = Wire(transport, self.detach)
        self._conversation = Conversation(self, self._session, self._wire)
        self._framer, self._address, self.holding = Framer(), address, False
        if not self._upstream:
            self._conversation.begin()

    def detach(self, why: str) -> None:
        """The connection has gone, or must go now."""
        wire, conversation = self._wire, self._conversation
        if wire is None or conversation is None or self._session is None:
            return
        self.confirm_arrivals()
        self._wire = self._conversation = None
        self.logged_on = self.synchronized = False
        conversation.over = True
        wire.abort()
        self._session.disconnect()
        self._undelivered.connection_lost()
        conversation.salvage_early(now_us())
        self._host.wake()
        self.listener.on_logout(conversation.why or why)

    def logout(self, text: str) -> None:
        if self._conversation is not None and self._conversation.established:
            self._conversation.logout(text)
        else:
            self.detach(text)

    def close(self) -> None:
        """Drop the connection and take no other. What is left can still be sealed."""
        self.detach("the session was closed")
        self.closed, self._session = True, None

    def pulse(self) -> None:
        """Call a few times a second."""
        if self._conversation is not None:
            self._conversation.pulse(self.paused)
            self.confirm_arrivals()
        if self._store.has_unsealed_sendings:
            self._host.wake()

    def feed(self, data: bytes, at_us: int) -> None:
        """While `holding`, feed it nothing to have it carry on."""
        conversation, was_holding, self.holding = self._conversation, self.holding, False
        if conversation is None or conversation.over:
            return
        messages = self._framer.feed(data)
        if was_holding:
            messages = chain(self._held, messages) if data else self._held
            conversation.catch_up(at_us)
        self._held = messages
        note, receive = self._store.note_received, conversation.receive
        try:
            while not (conversation.over or self.holding) and (message := next(messages, b"")):
                fields, tags = parse(message.decode("latin-1"))
                note(masked(message) if "554" in tags or "925" in tags or "96" in tags else message)
                receive(fields, tags, len(message), at_us)
        except Unframeable as error:
            self.detach(str(error))
        if self._store.unsealed_bytes:
            self._host.wake()

    # Sending

    def send(self, msg_type: str, body: str, *, poss_resend: bool = False) -> int:
        """Number a message and queue it. While the peer is away it waits as a gap."""
        store, spec = self._store, self.spec
        number = store.next_out
        flag = POSS_RESEND if poss_resend else ""
        data = frame(spec.version, f"{header(spec, msg_type, number, now_us())}{flag}{body}")
        gate = store.note_sent(data)
        if self.logged_on and self._wire is not None:
            self._wire.put(gate, data)
            if self._upstream:
                self._undelivered.queued(number, data)
        elif self._upstream:
            self._undelivered.missed.append((number, data))
        if gate and not self._upstream:
            self._host.wake()  # else a commit now would only delay the one for its answer
        return number

    def reject(self, tags: Tags, fault: Malformed) -> None:
        body = fault.reject_body(tags, VERSIONS[self.spec.version])
        self.send("3", self.reply_to(tags) + body)

    def reply_to(self, tags: Tags) -> ReplyTo:
        """The routing of an answer to this message. A venue's is for its configuration to set."""
        return reply_to(tags) if self._upstream else ""

    def flush(self) -> None:
        if self._wire is not None:
            self._wire.flush(self._store.committed)

    # Sequence numbers

    def set_sequence(self, next_in: int | None, next_out: int | None) -> None:
        """An operator's or the schedule's change. It drops the connection, if there is one."""
        self.detach("its sequence numbers were changed")
        if self.out_of_step:
            self.disabled = self.out_of_step = False
        if next_in is not None:
            self.set_next_in(next_in)
        if next_out is not None and next_out != self.next_out:
            missed = self._undelivered.take()
            self._store.renumber(next_out)
            self.redeliver(missed)
        self._host.wake()

    # The commit

    def seal(self, reserve: int = 0) -> tuple[Marks | None, list[Traffic]]:
        """What the next commit must store: the marks, if they have moved, and the messages.

        `reserve` makes room for that many messages to a venue, numbered once it has committed.
        """
        if self._host.caught_up:
            self._store.safe_in = self.next_in
        return self._store.seal(
            reserve if self.logged_on and not self._upstream else 0,
            self._undelivered.written(self.next_out),
            self.logged_on,
            self.disabled,
            OUT_OF_STEP if self.out_of_step else self._address if self._wire else "",
            self.day,
        )

    def release(self) -> None:
        """The commit that followed `seal` has succeeded."""
        self._store.release()
        self.flush()

    # For the conversation

    def note_logon(self) -> None:
        self.logged_on = True

    def note_leaving(self) -> None:
        self.logged_on = self.synchronized = False
        self._host.wake()

    def note_mismatch(self, mismatch: Mismatch) -> None:
        """Each try would use up numbers, until they matched by chance and hid what lay between."""
        if not self._upstream:
            if self.spec.reset_on_logon or self.out_of_step:
                return  # the next Logon mends it, or it is known
            # A session that an operator has disabled stays so when its numbers are set.
            self.disabled, self.out_of_step = True, not self.disabled
            self._store.forget_sent()
            self._host.wake()
        self.listener.on_mismatch(mismatch)

    def set_next_in(self, number: int) -> None:
        self.next_in = self._store.safe_in = number

    def restart_numbers(self) -> list[tuple[str, str]]:
        """Both ways from 1. Returns what to `redeliver` after the Logon."""
        missed = self._undelivered.take()
        self._store.renumber(1)
        self.set_next_in(1)
        return missed

    def redeliver(self, missed: list[tuple[str, str]]) -> None:
        for msg_type, body in missed:
            self.send(msg_type, self._readdress(msg_type, body), poss_resend=True)

    def _readdress(self, msg_type: str, body: str) -> str:
        """A message may have been written before this Logon, or before any."""
        follows = self._follows_logon(msg_type, body)
        return readdressed(body, self.logon_reply_to) if follows else body

    def send_session(self, msg_type: str, body: str, answers: Tags | None = None) -> None:
        """Send a session message, logged on or not.

        An answer is in the version of the message that it answers, so that a peer which has the
        wrong version can read why it is refused.
        """
        if self._wire is None or self._wire.closing:
            return
        number, spec = self.next_out, self.spec
        routing = (answers and self.reply_to(answers)) or self.logon_reply_to
        content = header(spec, msg_type, number, now_us()) + routing + body
        data = frame(answers["8"] if answers else spec.version, content)
        gate = self._store.note_sent(masked(data) if msg_type == "A" else data)
        # A Logon always waits for a commit, which an instance that has lost its lease cannot make.
        self._wire.put(self._store.next_commit if msg_type == "A" else gate, data)
        if self._upstream:
            self._undelivered.queued(number, data)
        self._host.wake()
        self.flush()

    def resend(self, first: int, last: int) -> None:
        """It waits for a commit, after which the database has all that was sent."""
        if self._wire is not None:
            read = partial(self._host.read_sent, self.peer, self._store.generation)
            pages = resend_pages(
                self.spec,
                first,
                last,
                read,
                self._never_resend,
                self.logon_reply_to,
                self._readdress,
            )
            self._wire.put_resend(self._store.next_commit, pages)
            self._undelivered.resending(first, last)
            self._host.wake()
            self.flush()

    def confirm_arrivals(self) -> None:
        """Forget the upstream messages that the peer's TCP has acknowledged."""
        undelivered, wire, conversation = self._undelivered, self._wire, self._conversation
        if wire is None or conversation is None or not undelivered:
            return
        waiting_bytes = wire.unacknowledged_bytes()
        if waiting_bytes is None:
            return
        news = undelivered.keep_last(waiting_bytes)
        settled = self.logged_on and now_us() - conversation.logon_us > _RESEND_WAIT_US
        if settled and undelivered.missed and wire.idle and not self.paused:
            undelivered.missed.clear()  # by now it has asked for what it lacked
            news = True
        if news:
            self._host.wake()
