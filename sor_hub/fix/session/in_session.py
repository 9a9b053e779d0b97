"""Messages after the Logon: the states SYNCHRONIZING, ACTIVE and LOGGING_OUT.

An application message that is next in sequence is delivered with its body unchecked, so that no
fill is lost to validation. Session messages go to QuickFIX once they are in order.
"""

from sor_hub.fix.codec import Fields, Tags, whole_number
from sor_hub.fix.faults import Flaw, Malformed, check_comp_ids, check_times, number_in, required
from sor_hub.fix.session import logon
from sor_hub.fix.session.context import Context
from sor_hub.fix.session.gaps import ACTED_ON, Early
from sor_hub.fix.session.resend import SESSION_TYPES, requested_range
from sor_hub.fix.session.states import State
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER


def receive(session: Context, fields: Fields, tags: Tags, size_bytes: int, at_us: int) -> None:
    msg_type, number = tags["35"], whole_number(tags.get("34"))
    right_version = tags["8"] == session.spec.version
    if msg_type == "4" and tags.get("123") != "Y" and right_version:
        # A SequenceReset that is no gap fill is obeyed whatever its own number.
        if _header_passes(session, fields, tags, 0, at_us):
            _skip_to_new_number(session, tags, session.next_in, at_us)
    elif not number or number > MAX_SEQUENCE_NUMBER or not right_version:
        session.salvage(fields, tags, at_us)
        session.end("MsgSeqNum (34) is not valid" if right_version else "Incorrect BeginString")
    elif _header_passes(session, fields, tags, number, at_us):
        if number == session.next_in and msg_type not in SESSION_TYPES:
            session.deliver(fields, tags, at_us)
            session.next_in = number + 1
        else:
            _receive_other(session, Early(fields, tags, size_bytes), number, at_us)


def catch_up(session: Context, at_us: int) -> bool:
    """Act on an early message whose turn has come, or else ask for the next piece of the gap.

    Returns whether there was such a message.
    """
    gaps = session.connection.gaps
    if message := gaps.take(session.next_in):
        _act_on(session, message, at_us)
    elif gaps.highest and gaps.is_new(session.next_in, session.now_us):
        session.send_session("2", gaps.request)
    return message is not None


def _header_passes(session: Context, fields: Fields, tags: Tags, number: int, at_us: int) -> bool:
    try:
        check_comp_ids(session.spec, tags)
        if session.spec.check_latency and not session.venue:
            check_times(tags, at_us)
    except Malformed as fault:
        if not session.salvage(fields, tags, at_us):
            session.reject(tags, fault)
        if number == session.next_in:
            session.next_in += 1
        elif number > session.next_in and not fault.fatal:
            session.keep_early(number, ACTED_ON, at_us)
        if fault.fatal:
            session.end(str(fault))
        return False
    return True


def _receive_other(session: Context, message: Early, number: int, at_us: int) -> None:
    """A session message, or any message that is out of sequence."""
    tags = message.tags
    msg_type = tags["35"]
    if msg_type == "0" and tags.get("112") == logon.PROBE:
        session.connection.probing = False
    if msg_type == "5":
        session.check_logout(tags)
    if msg_type == "A" and tags.get("141") == "Y":
        logon.reset_in_session(session, tags, at_us)
    elif number == session.next_in:
        _act_on(session, message, at_us)
    elif number > session.next_in:
        if msg_type == "2":
            # Answer it at once. If both sides had a gap and each waited for its own to be filled
            # first, neither would go on.
            _answer_resend_request(session, tags)
            message = ACTED_ON
        elif msg_type == "5":
            session.note_logout(tags)
            session.close_soon()
        session.keep_early(number, message, at_us)
    elif msg_type == "5":
        _answer_logout(session, tags)
    elif tags.get("43") != "Y":
        session.salvage(message.fields, tags, at_us)
        session.end_too_low("0", "", number)


def _act_on(session: Context, message: Early, at_us: int) -> None:
    """Act on the message that is next in sequence, and count it."""
    tags = message.tags
    msg_type = tags["35"]
    session.next_in += 1
    if msg_type not in SESSION_TYPES:
        session.deliver(message.fields, tags, at_us)
    elif msg_type == "1":
        _answer_test_request(session, tags)
    elif msg_type == "2":
        _answer_resend_request(session, tags)
    elif msg_type == "4":
        _skip_to_new_number(session, tags, session.next_in, at_us)
    elif msg_type == "5":
        _answer_logout(session, tags)
    elif msg_type == "A":
        session.reject(tags, Malformed(Flaw.BAD_VALUE, "35", "is Logon, on a live session"))


def _skip_to_new_number(session: Context, tags: Tags, lowest: int, at_us: int) -> None:
    """Obey a SequenceReset. The early messages that it skips did arrive, so they are acted on."""
    try:
        new_number = number_in(tags, "36")
        if new_number < lowest:
            raise Malformed(Flaw.BAD_VALUE, "36", f"is below {lowest}")
    except Malformed as fault:
        session.reject(tags, fault)
        return
    for fields, early, _ in session.connection.gaps.take_below(new_number):
        if early["35"] not in SESSION_TYPES:
            session.deliver(fields, early, at_us)
        elif early["35"] == "1":
            _answer_test_request(session, early)
        elif early["35"] == "5":
            _answer_logout(session, early)
    session.next_in = new_number


def _answer_resend_request(session: Context, tags: Tags) -> None:
    try:
        first, last = requested_range(tags, session.store.next_out - 1)
    except Malformed as fault:
        session.reject(tags, fault)
        return
    session.resend(first, last)
    if session.state is State.SYNCHRONIZING and session.connection.probing:
        logon.probe(session)  # The resend may gap-fill the earlier TestRequest, so send another.


def _answer_test_request(session: Context, tags: Tags) -> None:
    try:
        session.connection.test_id = required(tags, "112")
    except Malformed as fault:
        session.reject(tags, fault)
        return
    # QuickFIX cannot echo every byte, so it gets a stand-in, and the real id is put back after.
    session.quickfix.receive("1", "112=ID\x01")
    session.follow_quickfix(tags)


def _answer_logout(session: Context, tags: Tags) -> None:
    session.note_logout(tags)
    session.quickfix.receive("5")
    session.follow_quickfix(tags)
