"""Logging on: the states AWAITING_LOGON and SYNCHRONIZING, and a reset on a live session."""

from sor_hub.fix.codec import Tags, whole_number, wire_text
from sor_hub.fix.faults import Flaw, Malformed, check_logon, check_version
from sor_hub.fix.session.actions import Signal
from sor_hub.fix.session.context import Context
from sor_hub.fix.session.gaps import ACTED_ON
from sor_hub.fix.session.mismatch import Mismatch, in_logon
from sor_hub.fix.session.outbox import Outbox
from sor_hub.fix.session.states import State, Trigger
from sor_hub.fix.spec import FIX_50_SP2, FIXT

# How long to wait for the answer to `probe`, which some venues never give.
SYNCHRONIZE_WAIT_US = 500_000
PROBE = "SYNC"
# A call into QuickFIX is slow, so a session with a long heartbeat does not make one at every tick.
_CHECK_US_PER_HEARTBEAT_S = 30_000
_MAX_CHECK_US = 900_000


def begin(session: Context) -> None:
    """Send the Logon to a venue, since the initiator speaks first."""
    spec, connection = session.spec, session.connection
    # A new sequence holds at most a Logon that failed. If more has been sent, an inbound number of
    # 1 asks for the venue's messages again, and a reset would lose them.
    is_new = session.next_in == 1 and session.store.next_out <= 2
    if spec.reset_on_logon or (spec.flags_new_sequence and is_new):
        session.restart_numbers()
        connection.reset_flag = True
    connection.next_expected = session.next_in if spec.next_expected else 0
    session.quickfix.tick()
    session.follow_quickfix()


def receive(session: Context, tags: Tags, at_us: int) -> None:
    """The first message of a connection."""
    connection = session.connection
    if tags["35"] == "5":
        session.note_logout(tags)
        session.check_logout(tags)
        # A Logout that rejects the Logon uses a sequence number too. Count it if it is the one
        # expected. Otherwise the gap is asked for at a later Logon.
        # After a rejected reset the next Logon must be a reset too, so nothing is counted.
        if not connection.reset_flag:
            session.next_in += whole_number(tags.get("34")) == session.next_in
        session.drop(connection.why)
        return
    try:
        if tags["35"] != "A":
            raise Malformed(Flaw.BAD_VALUE, "35", "must be Logon in the first message")
        check_version(session.spec, tags)
        check_logon(session.spec, tags, at_us)
    except Malformed as fault:
        _refuse(session, tags, fault)
        return
    if found := _mismatch(session, tags):
        session.note_mismatch(found)
        session.send_session("5", f"58={found.why}\x01", tags)
        session.close(found.why)
        return
    session.logon_reply_to = session.reply_to(tags)
    _accept(session, tags, at_us)


def _mismatch(session: Context, tags: Tags) -> Mismatch | None:
    if tags.get("141") == "Y" or session.spec.reset_on_logon:
        return in_logon(tags, 1, 2)  # The peer may have counted the hub's Logon already.
    return in_logon(tags, session.next_in, session.store.next_out)


def _refuse(session: Context, tags: Tags, fault: Malformed) -> None:
    why = f"its Logon was refused: {fault}"
    session.connection.fault = fault
    if session.venue:
        session.drop(why)
    else:
        # An engine that has come this far is authenticated, so it may be told why.
        session.send_session("5", f"58={wire_text(str(fault))}\x01", tags)
        session.close(why)


def _accept(session: Context, tags: Tags, at_us: int) -> None:
    connection, number, flagged = session.connection, int(tags["34"]), tags.get("141") == "Y"
    missed: list[tuple[str, str]] = []
    if not session.venue and (flagged or session.spec.reset_on_logon):
        missed, connection.reset_flag = session.restart_numbers(), flagged
    elif flagged and connection.logon_number != 1:
        _confirm_reset(session, tags)
    elif flagged:
        session.set_next_in(1)
    body = _agree_terms(session, tags)
    if number < session.next_in:
        session.end_too_low("A", body, number)
        return
    session.quickfix.receive("A", body)
    session.move(Trigger.LOGON_ACCEPTED)
    connection.logon_us = session.now_us
    session.follow_quickfix()
    if 0 < (wanted := int(tags.get("789", "0"))) < connection.logon_number:
        session.resend(wanted, session.store.next_out - 1)
    if number == session.next_in == 1:
        session.set_next_in(2)  # The next commit then shows that this sequence has begun.
    elif number == session.next_in:
        session.next_in += 1
    else:
        # A venue that was told the next expected number resends the gap without being asked.
        session.keep_early(number, ACTED_ON, at_us, asked=session.spec.next_expected)
    session.redeliver(missed)
    if not session.venue:
        synchronized(session)
        return
    connection.synchronize_by_us = session.now_us + SYNCHRONIZE_WAIT_US
    if connection.logon_number != 1:
        probe(session)


def _agree_terms(session: Context, tags: Tags) -> str:
    """Adopt a Logon's heartbeat interval and its use of tag 789. Returns a Logon body to match."""
    connection = session.connection
    heartbeat_s = session.spec.heartbeat_s or int(tags["108"])
    every_us = heartbeat_s * _CHECK_US_PER_HEARTBEAT_S
    connection.heartbeat_check_every_us = min(every_us, _MAX_CHECK_US)
    in_sequence = int(tags["34"]) == session.next_in
    connection.next_expected = session.next_in + in_sequence if "789" in tags else 0
    application = f"1137={FIX_50_SP2}\x01" if session.spec.version == FIXT else ""
    return f"98=0\x01108={heartbeat_s}\x01{application}"


def probe(session: Context) -> None:
    """Ask a venue for a Heartbeat, which it gives only once it has all the hub's messages.

    A slice that was sent sooner could fall inside a gap fill of the hub's, and be skipped.
    """
    session.connection.probing = True
    session.connection.synchronize_by_us = session.now_us + SYNCHRONIZE_WAIT_US
    session.send_session("1", f"112={PROBE}\x01")


def synchronized(session: Context) -> None:
    if session.state is State.SYNCHRONIZING:
        session.move(Trigger.SYNCHRONIZED)
        session.actions.append(Signal.LOGGED_ON)


def reset_in_session(session: Context, tags: Tags, at_us: int) -> None:
    """A Logon with ResetSeqNumFlag (141=Y), on a session that is already logged on."""
    try:
        check_version(session.spec, tags)
        check_logon(session.spec, tags, at_us)
    except Malformed as fault:
        session.reject(tags, fault)
        return
    if session.venue and session.connection.reset_flag and session.next_in == 2:
        return  # The venue is answering the hub's answer. To answer again would never end.
    if found := _mismatch(session, tags):
        session.note_mismatch(found)
        session.end(found.why)
        return
    session.salvage_early(at_us)
    session.logon_reply_to = session.reply_to(tags)
    missed = _confirm_reset(session, tags)
    session.next_in = 2
    session.redeliver(missed)


def _confirm_reset(session: Context, tags: Tags) -> list[tuple[str, str]]:
    """Answer the peer's reset with a Logon numbered 1. Returns what to `redeliver`."""
    # The queued messages carry the old numbers, so they must not be sent.
    session.connection.outbox = Outbox()
    session.actions.append(Signal.DISCARD_UNWRITTEN)
    missed, session.connection.reset_flag = session.restart_numbers(), True
    body = _agree_terms(session, tags)
    if session.venue:
        session.send_logon(body)
    else:
        # QuickFIX times the heartbeats, and takes an interval only from the first Logon of a
        # connection. So it is told that this is a new connection.
        session.quickfix.disconnect()
        session.quickfix.receive("A", body)
        session.follow_quickfix()
    return missed
