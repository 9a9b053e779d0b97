"""The variables of the session's machine, and the steps that several of its states share."""

from collections import deque
from collections.abc import Callable, Container
from dataclasses import dataclass, field

from sor_hub.fix.codec import LENGTH_TAGS, Fields, Tags, frame, readable, wire_text
from sor_hub.fix.faults import Malformed
from sor_hub.fix.reply_to import readdressed, reply_to
from sor_hub.fix.session.actions import Action, Deliver, Drop, Mismatched, Signal
from sor_hub.fix.session.gaps import Early, Gaps
from sor_hub.fix.session.message_store import MessageStore, masked
from sor_hub.fix.session.mismatch import Mismatch, in_logout, too_low
from sor_hub.fix.session.outbox import Outbox
from sor_hub.fix.session.quickfix_session import QuickfixSession
from sor_hub.fix.session.resend import SESSION_TYPES, Resend, header
from sor_hub.fix.session.states import (
    LOGGED_ON,
    READING,
    TRANSITIONS,
    Permission,
    State,
    Trigger,
)
from sor_hub.fix.session.undelivered import POSS_RESEND, Undelivered
from sor_hub.fix.spec import SessionSpec
from sor_hub.fix.versions import VERSIONS
from sor_hub.model.orders import ReplyTo
from sor_hub.model.wire import OUT_OF_STEP, SequenceNumbers

# QuickFIX normally ends the wait for a Logout's answer sooner. This limit covers a session with no
# heartbeats.
LOGOUT_WAIT_US = 5_000_000


@dataclass(slots=True)
class Connection:
    """What is known of the present connection. Each new one starts afresh."""

    gaps: Gaps
    outbox: Outbox = field(default_factory=Outbox)
    address: str = ""
    why: str = ""  # The first reason that was found for ending it.
    fault: Malformed | None = None  # What was wrong with the peer's Logon.
    mismatch: Mismatch | None = None
    # The hub's own Logon.
    logon_number: int = 0
    reset_flag: bool = False  # Whether it carries ResetSeqNumFlag (141).
    next_expected: int = 0  # Its NextExpectedMsgSeqNum (789), or 0 for none.
    # The texts that go into the Heartbeat and the Logout which QuickFIX asks for.
    test_id: str = ""
    logout_text: str = ""
    probing: bool = False  # The hub's TestRequest after the Logon has not been answered.
    heard: bool = False  # A message has come since QuickFIX was last told of one.
    # Times. A deadline of 0 is not set.
    logon_us: int = 0
    resend_asked_us: int = 0
    ticked_us: int = 0
    heartbeat_checked_us: int = 0
    heartbeat_check_every_us: int = 0
    synchronize_by_us: int = 0
    close_by_us: int = 0


class Context:
    def __init__(
        self,
        spec: SessionSpec,
        numbers: SequenceNumbers,
        unwritten: bytes,
        never_resend: Container[str],
        follows_logon: Callable[[str, str], bool],
    ) -> None:
        self.spec = spec
        self.venue = spec.initiator  # The hub is the initiator to venues, and to nobody else.
        self.state = State.DISCONNECTED
        self.permission = Permission.DISABLED if numbers.disabled else Permission.ENABLED
        if numbers.address == OUT_OF_STEP:
            self.permission = Permission.OUT_OF_STEP
        self.now_us = 0  # The time of the input that is being handled.
        self.next_in = numbers.next_in
        self.logon_reply_to: ReplyTo = spec.routing  # For the messages that answer no other.
        self.actions: deque[Action] = deque()
        self.store = MessageStore(numbers)
        self.undelivered = Undelivered(numbers.written, unwritten)
        self.connection = Connection(Gaps(spec.max_resend))
        self.quickfix = QuickfixSession(spec)
        self._never_resend = never_resend
        self._follows_logon = follows_logon

    def move(self, trigger: Trigger) -> None:
        """The only place where the state changes."""
        self.state = TRANSITIONS[trigger][self.state]

    # Delivering

    def deliver(self, fields: Fields, tags: Tags, at_us: int) -> None:
        self.actions.append(Deliver(fields, tags, at_us))

    def salvage(self, fields: Fields, tags: Tags, at_us: int) -> bool:
        """Deliver a venue's report that FIX's rules would drop, because it may be a fill.

        The core ignores it if it comes again. Returns whether the message was delivered.
        """
        wanted = self.venue and tags["35"] not in SESSION_TYPES
        if wanted:
            self.deliver(fields, tags, at_us)
        return wanted

    def salvage_early(self, at_us: int) -> None:
        """Give up on the open gap, and salvage what was waiting behind it."""
        gaps, self.connection.gaps = self.connection.gaps, Gaps(self.spec.max_resend)
        for message in gaps.take_below(gaps.highest + 1):
            self.salvage(message.fields, message.tags, at_us)

    def keep_early(self, number: int, message: Early, at_us: int, *, asked: bool = False) -> None:
        """Hold a message until those before it have come, and ask for them unless `asked`."""
        gaps = self.connection.gaps
        if not gaps.keep(number, message):
            self.salvage(message.fields, message.tags, at_us)
        if gaps.is_new(self.next_in, self.now_us) and not asked:
            self.send_session("2", gaps.request)

    # Sending

    def send(self, msg_type: str, body: str, poss_resend: bool = False) -> int:
        """Number an application message or a Reject, and queue it if the peer is logged on."""
        store, spec = self.store, self.spec
        number = store.next_out
        flag = POSS_RESEND if poss_resend else ""
        data = frame(spec.version, f"{header(spec, msg_type, number, self.now_us)}{flag}{body}")
        gate = store.note_sent(data)
        if self.state in LOGGED_ON:
            self.connection.outbox.put(gate, data)
            if not self.venue:
                self.undelivered.queued(number, data)
        elif not self.venue:
            self.undelivered.missed.append((number, data))
        if gate and self.venue:
            # Only a message that must wait for a commit asks for one. Any other is stored along
            # with the venue's answer, and an extra commit now would delay that answer's commit.
            self.actions.append(Signal.COMMIT)
        return number

    def send_session(self, msg_type: str, body: str, answers: Tags | None = None) -> None:
        """Send a session message, logged on or not.

        An answer is in the version of the message that it answers, so that a peer which has the
        wrong version can read why it is refused.
        """
        if self.state not in READING:
            return
        store, outbox, number = self.store, self.connection.outbox, self.store.next_out
        routing = (answers and self.reply_to(answers)) or self.logon_reply_to
        content = header(self.spec, msg_type, number, self.now_us) + routing + body
        data = frame(answers["8"] if answers else self.spec.version, content)
        gate = store.note_sent(masked(data, self.spec.secret_tags) if msg_type == "A" else data)
        outbox.put(store.next_commit if msg_type == "A" else gate, data)
        outbox.flushing = True
        if not self.venue:
            self.undelivered.queued(number, data)
        self.actions.append(Signal.COMMIT)

    def send_logon(self, body: str) -> None:
        connection = self.connection
        body += "141=Y\x01" if connection.reset_flag else ""
        body += f"789={connection.next_expected}\x01" if connection.next_expected else ""
        for tag, text in self.spec.logon_fields:
            value = wire_text(text)
            if length_tag := LENGTH_TAGS.get(str(tag)):
                body += f"{length_tag}={len(value)}\x01"
            body += f"{tag}={value}\x01"
        connection.logon_number = self.store.next_out
        self.send_session("A", body)

    def reject(self, tags: Tags, fault: Malformed) -> None:
        self.send("3", self.reply_to(tags) + fault.reject_body(tags, VERSIONS[self.spec.version]))

    def reply_to(self, tags: Tags) -> ReplyTo:
        """The routing fields for an answer to this message. A venue's are configured."""
        return self.spec.routing if self.venue else reply_to(tags)

    def resend(self, first: int, last: int) -> None:
        """Queue a resend. It waits for a commit, so that the database has all that was sent."""
        store, outbox = self.store, self.connection.outbox
        resend = Resend(
            self.spec,
            store.generation,
            first,
            last,
            self._never_resend,
            self.logon_reply_to,
            self._readdress,
        )
        outbox.put_resend(store.next_commit, resend)
        outbox.flushing, self.connection.resend_asked_us = True, self.now_us
        self.undelivered.resending(first, last)
        self.actions.append(Signal.COMMIT)

    def redeliver(self, missed: list[tuple[str, str]]) -> None:
        """Send under new numbers what the peer can no longer ask for."""
        for msg_type, body in missed:
            self.send(msg_type, self._readdress(msg_type, body), poss_resend=True)

    def _readdress(self, msg_type: str, body: str) -> str:
        """Give an unsolicited message the routing fields of the latest Logon.

        It may have been written under an earlier Logon, or before there was any.
        """
        follows = self._follows_logon(msg_type, body)
        return readdressed(body, self.logon_reply_to) if follows else body

    def follow_quickfix(self, answers: Tags | None = None) -> None:
        """Send what QuickFIX has just asked to send, and close if it has given the session up."""
        connection, ended = self.connection, self.quickfix.ended
        for msg_type, body in self.quickfix.take_sent():
            if msg_type == "A":
                self.send_logon(body)
                continue
            if msg_type == "0" and body:
                body = f"112={connection.test_id}\x01"
            elif msg_type == "5":
                text = connection.logout_text
                body = body or (text and f"58={wire_text(text)}\x01")
                self._leave(Trigger.LOGOUT_SENT)
            self.send_session(msg_type, body, answers)
        if ended:
            self.close("it fell silent" if connection.logon_us else "it did not answer the Logon")

    # Sequence numbers

    def set_next_in(self, number: int) -> None:
        self.next_in = self.store.safe_in = number

    def restart_numbers(self) -> list[tuple[str, str]]:
        """Start both directions from 1. Returns what to `redeliver` after the Logon."""
        missed = self.undelivered.take()
        self.store.renumber(1)
        self.set_next_in(1)
        return missed

    def note_mismatch(self, mismatch: Mismatch) -> None:
        """Report a mismatch of sequence numbers, and stop connecting if the peer is a venue.

        Each further try would use up numbers, until they matched by chance and hid the messages
        that were missed.
        """
        self.connection.mismatch = mismatch
        if self.venue:
            if self.spec.reset_on_logon or self.permission is Permission.OUT_OF_STEP:
                return  # The next Logon resets the numbers, or operations have been told already.
            if self.permission is Permission.ENABLED:
                self.permission = Permission.OUT_OF_STEP
            self.store.forget_sent()
            self.actions.append(Signal.COMMIT)
        self.actions.append(Mismatched(mismatch, self.next_in, self.store.next_out))

    def end_too_low(self, msg_type: str, body: str, number: int) -> None:
        """End the connection over a message whose number has been used already."""
        found = too_low(self.next_in, number, at_logon=self.state is State.AWAITING_LOGON)
        self.connection.why = found.why
        self.note_mismatch(found)
        self.quickfix.receive(msg_type, body, number, self.next_in)
        self.follow_quickfix()
        self.close()

    # Ending a connection

    def note_logout(self, tags: Tags) -> None:
        text = readable(tags.get("58", "")[:200])
        self._note_why(f"it logged out: {text}" if text else "it logged out")

    def check_logout(self, tags: Tags) -> None:
        """See whether a venue's Logout disputes a number. Call it before the Logout is counted."""
        found = in_logout(tags, self.next_in, at_logon=self.state is State.AWAITING_LOGON)
        self.connection.mismatch = found or self.connection.mismatch
        if found and self.venue:
            self.note_mismatch(found)

    def log_out(self, text: str) -> None:
        """Send a Logout, and wait for the answer."""
        if self.state in LOGGED_ON:
            self._note_why(text)
            self.connection.logout_text = text or "logging out"
            self.quickfix.logout()
            self.follow_quickfix()

    def end(self, text: str) -> None:
        """Send a Logout, and close with no wait for the answer."""
        self.log_out(text)
        self.close()

    def close(self, why: str = "") -> None:
        """Read no more, and close once all that is queued has been written."""
        self._note_why(why)
        if self.state in READING:
            self._leave(Trigger.ENDED)
            self.actions.append(Signal.COUNT_ARRIVALS)
            self.connection.outbox.put_close()
            self.connection.outbox.flushing = True

    def drop(self, why: str) -> None:
        """End the connection now. What is queued is not written."""
        self.move(Trigger.ENDED)
        self.actions.append(Drop(why))

    def close_soon(self) -> None:
        connection = self.connection
        connection.close_by_us = connection.close_by_us or self.now_us + LOGOUT_WAIT_US

    def _leave(self, trigger: Trigger) -> None:
        self.move(trigger)
        self.close_soon()
        self.actions.append(Signal.COMMIT)

    def _note_why(self, why: str) -> None:
        self.connection.why = self.connection.why or why
