"""Sequence numbers that the two sides disagree on."""

import re
from dataclasses import dataclass

from sor_hub.fix.codec import Tags, readable, whole_number
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER

# FIX has no code for this before 5.0, so venues say it in words of their own.
_EXPECTED = re.compile(r"\bexpect(?:ed|ing|s)?[ :=<(\[]*([0-9]+)", re.IGNORECASE)
_WRONG = rf"too (?:low|high|small)|(?:lower|higher|less) than|{_EXPECTED.pattern}"
_COMPLAINT = re.compile(rf"(?=.*(?:seq ?n|sequence))(?=.*(?:{_WRONG}))", re.IGNORECASE)
_TOO_LOW_STATUS = "9"  # SessionStatus (1409)


@dataclass(frozen=True)
class Mismatch:
    why: str
    next_in: int | None = None  # the number that would mend the peer's side, if that is wrong
    disputes_ours: bool = False
    next_out: int | None = None  # the number that the peer expects, if it disputes ours and said


def too_low(expected: int, number: int, *, at_logon: bool) -> Mismatch:
    """What a peer numbered before its Logon has not been seen, and may be a fill or a bust."""
    why = f"MsgSeqNum too low, expecting {expected} but received {number}"
    return Mismatch(why, 1 if at_logon else number)


def in_logon(tags: Tags, next_in: int, next_out: int) -> Mismatch | None:
    """A Logon that expects a message which the hub has not reached."""
    wanted = int(tags.get("789", "0"))
    if wanted <= next_out:
        return None
    why = f"NextExpectedMsgSeqNum (789) too high, expecting {next_out} but received {wanted}"
    return Mismatch(why, 1 if int(tags["34"]) < next_in else None, True, wanted)


def in_logout(tags: Tags, next_in: int, *, at_logon: bool) -> Mismatch | None:
    """A venue's Logout that disputes the hub's number, or whose own number has gone back."""
    text, number = readable(tags.get("58", "")[:200]), whole_number(tags.get("34")) or next_in
    # Many venues refuse a Logon outside any sequence, with number 1, and that shows nothing.
    went_back = (1 if at_logon else 0) < number < next_in and tags.get("43") != "Y"
    own = too_low(next_in, number, at_logon=at_logon) if went_back else None
    if not (_COMPLAINT.match(text) or tags.get("1409") == _TOO_LOW_STATUS):
        return own
    stated = _EXPECTED.search(text)
    wanted = whole_number(tags.get("789") or (stated[1] if stated else None)) or 0
    next_out = wanted if 0 < wanted <= MAX_SEQUENCE_NUMBER else None
    why = f"it logged out: {text or 'the MsgSeqNum that it got is too low'}"
    return Mismatch(why, own.next_in if own else None, True, next_out)
