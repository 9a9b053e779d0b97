"""The session rules of one connection, from its Logon to its end.

An application message that is next in sequence goes straight to the listener: its body is the
hub's to read, so no fill is lost to validation. A venue's is delivered whatever its header says.
Session messages go to QuickFIX once they are in order.
"""

from typing import TYPE_CHECKING

from sor_hub.clock import now_us
from sor_hub.fix.codec import Fields, Tags, readable, whole_number, wire_text
from sor_hub.fix.faults import (
    Flaw,
    Malformed,
    check_comp_ids,
    check_logon,
    check_times,
    check_version,
    number_in,
    required,
)
from sor_hub.fix.session import mismatch
from sor_hub.fix.session.gaps import Early, Gaps
from sor_hub.fix.session.quickfix_session import Session
from sor_hub.fix.session.resend import SESSION_TYPES, requested_range
from sor_hub.fix.session.wire import Wire
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER

if TYPE_CHECKING:
    from sor_hub.fix.session.link import Link

LOGOUT_WAIT_US = 5_000_000  # QuickFIX gives up sooner, unless there are no heartbeats
SYNCHRONIZE_WAIT_US = 500_000
_STALL_US = 1_000_000
# A call into QuickFIX is dear, and a long heartbeat needs fewer than one a pulse.
_KEEP_UP_US_PER_HEARTBEAT_S = 30_000
_MAX_KEEP_UP_US = 900_000
_PROBE = "SYNC"
_DONE: Tags = {"35": "0"}  # stands in for an early message that was acted on at once


class Conversation:
    def __init__(self, link: "Link", session: Session, wire: Wire) -> None:
        self.established = False  # Logons have been exchanged
        self.over = False  # nothing more is read
        self.why = ""
        self.logon_us = 0
        self._link = link
        self._session = session
        self._wire = wire
        self._venue = link.spec.initiator
        self._gaps = Gaps(link.spec.max_resend)
        self._heard = False
        self._pulsed_us = now_us()
        self._kept_up_us = self._keep_up_every_us = 0
        self._logon_number = 0
        self._reset_flag = False  # whether the hub's Logon carries ResetSeqNumFlag
        self._next_expected = 0  # for the hub's Logon, if it answers one that has 789
        self._test_id = ""
        self._logout_text = ""
        self._leave_by_us = 0
        self._probing = False
        self._synchronize_by_us = 0

    @property
    def behind_gap(self) -> bool:
        return self._gaps.highest > 0

    # Receiving

    def receive(self, fields: Fields, tags: Tags, size_bytes: int, at_us: int) -> None:
        link, msg_type = self._link, tags.get("35")
        if not msg_type or (fields[2][0] != "35" and not self._venue):
            return  # garbled
        self._heard = True
        number = whole_number(tags.get("34"))
        if not self.established:
            self._receive_first(tags, at_us)
        elif msg_type == "4" and tags.get("123") != "Y" and tags["8"] == link.spec.version:
            if self._header_passes(fields, tags, 0, at_us):  # a reset's own number does not count
                self._move_on(tags, link.next_in, at_us)
        elif not number or number > MAX_SEQUENCE_NUMBER or tags["8"] != link.spec.version:
            self._salvage(fields, tags, at_us)
            wrong_version = tags["8"] != link.spec.version
            self.end("Incorrect BeginString" if wrong_version else "MsgSeqNum (34) is not valid")
        elif self._header_passes(fields, tags, number, at_us):
            if number == link.next_in and msg_type not in SESSION_TYPES:
                link.listener.on_message(fields, tags, at_us)
                link.next_in = number + 1
            else:
                self._receive_other(Early(fields, tags, size_bytes), number, at_us)
        if self._gaps.highest:
            self.catch_up(at_us)
        if self._synchronize_by_us and not (self._probing or self._gaps.highest):
            self._synchronize()

    def _header_passes(self, fields: Fields, tags: Tags, number: int, at_us: int) -> bool:
        link = self._link
        try:
            check_comp_ids(link.spec, tags)
            if link.spec.check_latency and not self._venue:
                check_times(tags, at_us)
        except Malformed as fault:
            if not self._salvage(fields, tags, at_us):
                link.reject(tags, fault)
            if number == link.next_in:
                link.next_in += 1
            elif number > link.next_in and not fault.fatal:
                self._keep_early(number, Early([], _DONE, 0), at_us)
            if fault.fatal:
                self.end(str(fault))
            return False
        return True

    def _receive_other(self, message: Early, number: int, at_us: int) -> None:
        link, tags = self._link, message.tags
        msg_type = tags["35"]
        if msg_type == "0" and tags.get("112") == _PROBE:
            self._probing = False
        if msg_type == "5":
            self._check_logout(tags)
        if msg_type == "A" and tags.get("141") == "Y":
            self._reset_in_session(tags, at_us)
        elif number == link.next_in:
            self._handle(message, at_us)
        elif number > link.next_in:
            if msg_type == "2":
                # Both sides may have a gap, and neither can wait for the other.
                self._answer_resend_request(tags)
                message = Early([], _DONE, 0)
            elif msg_type == "5":
                self._note_logout(tags)
                self._leave_by_us = self._leave_by_us or now_us() + LOGOUT_WAIT_US
            self._keep_early(number, message, at_us)
        elif msg_type == "5":
            self._answer_logout(tags)
        elif tags.get("43") != "Y":
            self._salvage(message.fields, tags, at_us)
            self._too_low("0", "", number)

    def _handle(self, message: Early, at_us: int) -> None:
        """Act on the message that is next in sequence."""
        link, tags = self._link, message.tags
        msg_type, number = tags["35"], link.next_in
        if msg_type not in SESSION_TYPES:
            link.listener.on_message(message.fields, tags, at_us)
        link.next_in = number + 1
        if msg_type == "1":
            self._answer_test_request(tags)
        elif msg_type == "2":
            self._answer_resend_request(tags)
        elif msg_type == "4":
            self._move_on(tags, number + 1, at_us)
        elif msg_type == "5":
            self._answer_logout(tags)
        elif msg_type == "A":
            link.reject(tags, Malformed(Flaw.BAD_VALUE, "35", "is Logon, on a live session"))

    def _salvage(self, fields: Fields, tags: Tags, at_us: int) -> bool:
        """Deliver a venue's report that the rules would drop. A repeat does no harm."""
        wanted = self._venue and tags["35"] not in SESSION_TYPES
        if wanted:
            self._link.listener.on_message(fields, tags, at_us)
        return wanted

    def salvage_early(self, at_us: int) -> None:
        """The gap before them will not be filled on this connection."""
        gaps, self._gaps = self._gaps, Gaps(self._link.spec.max_resend)
        for message in gaps.take_below(gaps.highest + 1):
            self._salvage(message.fields, message.tags, at_us)

    # Gaps

    def _keep_early(self, number: int, message: Early, at_us: int) -> None:
        if not self._gaps.keep(number, message):
            self._salvage(message.fields, message.tags, at_us)
        if self._gaps.is_new(self._link.next_in, now_us()):
            self._ask_for_resend()

    def _ask_for_resend(self) -> None:
        self._link.send_session("2", self._gaps.request)

    def catch_up(self, at_us: int) -> None:
        """Act on the early messages whose turn has come, and ask for the next piece of the gap."""
        link = self._link
        while not (self.over or link.holding) and (message := self._gaps.take(link.next_in)):
            self._handle(message, at_us)
        waiting = self.behind_gap and not (self.over or link.holding)
        if waiting and self._gaps.is_new(link.next_in, now_us()):
            self._ask_for_resend()

    def _move_on(self, tags: Tags, lowest: int, at_us: int) -> None:
        """A SequenceReset. What it overtakes did arrive, so it is acted on."""
        try:
            new_number = number_in(tags, "36")
            if new_number < lowest:
                raise Malformed(Flaw.BAD_VALUE, "36", f"is below {lowest}")
        except Malformed as fault:
            self._link.reject(tags, fault)
            return
        for fields, early, _ in self._gaps.take_below(new_number):
            if early["35"] not in SESSION_TYPES:
                self._link.listener.on_message(fields, early, at_us)
            elif early["35"] == "1":
                self._answer_test_request(early)
            elif early["35"] == "5":
                self._answer_logout(early)
        self._link.next_in = new_number

    def _answer_resend_request(self, tags: Tags) -> None:
        link = self._link
        try:
            first, last = requested_range(tags, link.next_out - 1)
        except Malformed as fault:
            link.reject(tags, fault)
            return
        link.resend(first, last)
        if self._probing:
            self._probe()  # the gap fill may cover the last one

    # Logon

    def begin(self) -> None:
        """An initiator speaks first."""
        if self._link.spec.reset_on_logon:
            self._link.restart_numbers()
            self._reset_flag = True
        self._session.pulse()
        self._follow()

    def _receive_first(self, tags: Tags, at_us: int) -> None:
        link = self._link
        if tags["35"] == "5":
            self._note_logout(tags)
            self._check_logout(tags)
            # A refusal takes a number too. If it is not the next, the gap is asked for later.
            link.next_in += whole_number(tags.get("34")) == link.next_in
            link.detach(self.why)
            return
        try:
            if tags["35"] != "A":
                raise Malformed(Flaw.BAD_VALUE, "35", "must be Logon in the first message")
            check_version(link.spec, tags)
            check_logon(link.spec, tags, at_us)
        except Malformed as fault:
            self._refuse_logon(tags, fault)
            return
        if found := self._logon_mismatch(tags):
            self.why = found.why
            link.note_mismatch(found)
            link.send_session("5", f"58={found.why}\x01", tags)
            self._close()
            return
        link.logon_reply_to = link.reply_to(tags)
        self._accept_logon(tags, at_us)

    def _logon_mismatch(self, tags: Tags) -> mismatch.Mismatch | None:
        link = self._link
        if tags.get("141") == "Y" or link.spec.reset_on_logon:
            return mismatch.in_logon(tags, 1, 2)  # the peer may count the hub's Logon already
        return mismatch.in_logon(tags, link.next_in, link.next_out)

    def _refuse_logon(self, tags: Tags, fault: Malformed) -> None:
        """An engine that has come this far is authenticated, so it may be told why."""
        self.why = f"its Logon was refused: {fault}"
        if self._venue:
            self._link.detach(self.why)
        else:
            self._link.send_session("5", f"58={wire_text(str(fault))}\x01", tags)
            self._close()

    def _accept_logon(self, tags: Tags, at_us: int) -> None:
        link, number, flagged = self._link, int(tags["34"]), tags.get("141") == "Y"
        missed: list[tuple[str, str]] = []
        if not self._venue and (flagged or link.spec.reset_on_logon):
            missed, self._reset_flag = link.restart_numbers(), flagged
        elif flagged and self._logon_number != 1:
            self._confirm_reset(tags)
        elif flagged:
            link.set_next_in(1)
        body = self._agree_terms(tags)
        if number < link.next_in:
            self._too_low("A", body, number)
            return
        self._session.receive("A", body)
        self.established, self.logon_us = True, now_us()
        link.note_logon()
        self._follow()
        if 0 < (wanted := int(tags.get("789", "0"))) < self._logon_number:
            link.resend(wanted, link.next_out - 1)
        if number == link.next_in:
            link.next_in += 1
        else:
            self._keep_early(number, Early([], _DONE, 0), at_us)
        link.redeliver(missed)
        if not self._venue:
            self._synchronize()
            return
        self._synchronize_by_us = now_us() + SYNCHRONIZE_WAIT_US
        if self._logon_number != 1:
            self._probe()

    def _agree_terms(self, tags: Tags) -> str:
        """Take a Logon's terms. Returns those that the hub keeps, as the body of a Logon."""
        link = self._link
        heartbeat_s = link.spec.heartbeat_s or int(tags["108"])
        self._keep_up_every_us = min(heartbeat_s * _KEEP_UP_US_PER_HEARTBEAT_S, _MAX_KEEP_UP_US)
        in_sequence = int(tags["34"]) == link.next_in
        self._next_expected = link.next_in + in_sequence if "789" in tags else 0
        return f"98=0\x01108={heartbeat_s}\x01"

    def _reset_in_session(self, tags: Tags, at_us: int) -> None:
        try:
            check_logon(self._link.spec, tags, at_us)
        except Malformed as fault:
            self._link.reject(tags, fault)
            return
        if self._venue and self._reset_flag and self._link.next_in == 2:
            return  # it has answered the hub's answer, and another would never end
        if found := self._logon_mismatch(tags):
            self._link.note_mismatch(found)
            self.end(found.why)
            return
        self.salvage_early(at_us)
        self._link.logon_reply_to = self._link.reply_to(tags)
        missed = self._confirm_reset(tags)
        self._link.next_in = 2
        self._link.redeliver(missed)

    def _confirm_reset(self, tags: Tags) -> list[tuple[str, str]]:
        self._wire.discard()
        missed, self._reset_flag = self._link.restart_numbers(), True
        body = self._agree_terms(tags)
        if self._venue:
            self._send_logon(body)
        else:
            # QuickFIX keeps the heartbeat, and takes an interval only from a first Logon.
            self._session.disconnect()
            self._session.receive("A", body)
            self._follow()
        return missed

    def _send_logon(self, body: str) -> None:
        body += "141=Y\x01" if self._reset_flag else ""
        body += f"789={self._next_expected}\x01" if self._next_expected else ""
        body += "".join(f"{t}={wire_text(value)}\x01" for t, value in self._link.spec.logon_fields)
        self._logon_number = self._link.next_out
        self._link.send_session("A", body)

    def _probe(self) -> None:
        """A venue that answers has no gap, so no gap fill of the hub's can swallow a slice."""
        self._probing = True
        self._synchronize_by_us = now_us() + SYNCHRONIZE_WAIT_US
        self._link.send_session("1", f"112={_PROBE}\x01")

    def _synchronize(self) -> None:
        self._probing, self._synchronize_by_us = False, 0
        if self._link.logged_on and not self.over:
            self._link.synchronized = True
            self._link.listener.on_logon()

    # Logout

    def logout(self, text: str) -> None:
        """Send a Logout and wait for the answer."""
        if self.over or self._logout_text:
            return
        self.why = self.why or text
        self._logout_text = text or "logging out"
        self._session.logout()
        self._follow()

    def end(self, text: str) -> None:
        """Send a Logout and close."""
        self.logout(text)
        self._close()

    def _note_logout(self, tags: Tags) -> None:
        text = readable(tags.get("58", "")[:200])
        self.why = self.why or (f"it logged out: {text}" if text else "it logged out")

    def _check_logout(self, tags: Tags) -> None:
        """Call it before the Logout is counted."""
        found = mismatch.in_logout(tags, self._link.next_in, at_logon=not self.established)
        if found and self._venue:
            self._link.note_mismatch(found)

    def _answer_logout(self, tags: Tags) -> None:
        self._note_logout(tags)
        self._session.receive("5")
        self._follow(tags)

    def _too_low(self, msg_type: str, body: str, number: int) -> None:
        expected = self._link.next_in
        found = mismatch.too_low(expected, number, at_logon=not self.established)
        self.why = found.why
        self._link.note_mismatch(found)
        self._session.receive(msg_type, body, number, expected)
        self._follow()
        self._close()

    def _close(self) -> None:
        if not self.over:
            self.over = True
            self._leave()
            self._wire.close_when_sent()
            self._link.confirm_arrivals()
            self._link.flush()

    def _leave(self) -> None:
        self._link.note_leaving()
        self._leave_by_us = self._leave_by_us or now_us() + LOGOUT_WAIT_US

    # QuickFIX

    def _answer_test_request(self, tags: Tags) -> None:
        try:
            self._test_id = required(tags, "112")
        except Malformed as fault:
            self._link.reject(tags, fault)
            return
        self._session.receive("1", "112=ID\x01")  # QuickFIX cannot send back every byte
        self._follow(tags)

    def pulse(self, paused: bool) -> None:
        """`paused`: the hub is not reading, so silence is not the peer's fault."""
        at_us = now_us()
        excused = paused or at_us - self._pulsed_us > _STALL_US
        self._pulsed_us = at_us
        if self._leave_by_us and at_us > self._leave_by_us:
            self._link.detach("its logout was not completed")
        if self.over:
            return
        self._heard = self._heard or excused
        if not (self._link.logged_on and 0 < at_us - self._kept_up_us < self._keep_up_every_us):
            self._keep_up(at_us)
        if excused or not self._wire.idle:
            self._gaps.excuse(at_us)
            self._synchronize_by_us = self._synchronize_by_us and at_us + SYNCHRONIZE_WAIT_US
        if self._synchronize_by_us and at_us > self._synchronize_by_us and not self.behind_gap:
            self._synchronize()
        if self._gaps.highest and self._gaps.is_overdue(self._link.next_in, at_us):
            if self._gaps.hopeless:
                self.end(f"message {self._link.next_in} was asked for and never sent")
            else:
                self._ask_for_resend()

    def _keep_up(self, at_us: int) -> None:
        if self.established and self._heard:
            self._session.receive("0")  # stands for all that went past QuickFIX
        else:
            self._session.pulse()
        self._heard, self._kept_up_us = False, at_us
        self._follow()

    def _follow(self, answers: Tags | None = None) -> None:
        """Act on what QuickFIX has just done, in answer to a message if one is given."""
        ended = self._session.ended
        for msg_type, body in self._session.take_sent():
            if msg_type == "A":
                self._send_logon(body)
                continue
            if msg_type == "0" and body:
                body = f"112={self._test_id}\x01"
            elif msg_type == "5":
                body = body or (self._logout_text and f"58={wire_text(self._logout_text)}\x01")
                self._leave()
            self._link.send_session(msg_type, body, answers)
        if ended:
            silence = "it fell silent" if self.established else "it did not answer the Logon"
            self.why = self.why or silence
            self._close()
