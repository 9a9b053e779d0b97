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
    # What to set the hub's inbound number to, if the peer's has gone back.
    next_in: int | None = None
    disputes_ours: bool = False
    # The number that the peer expects, if it disputes the hub's and names one.
    next_out: int | None = None


def too_low(expected: int, number: int, *, at_logon: bool) -> Mismatch:
    """The mismatch for a message whose number is below the one expected.

    At a Logon the advice is to start again from 1, because the hub has not seen what the peer
    numbered before it, and that may include a fill or a bust.
    """
    why = f"MsgSeqNum too low, expecting {expected} but received {number}"
    return Mismatch(why, 1 if at_logon else number)


def in_logon(tags: Tags, next_in: int, next_out: int) -> Mismatch | None:
    """The mismatch, if a Logon expects a number that the hub has not reached."""
    wanted = int(tags.get("789", "0"))
    if wanted <= next_out:
        return None
    why = f"NextExpectedMsgSeqNum (789) too high, expecting {next_out} but received {wanted}"
    return Mismatch(why, 1 if int(tags["34"]) < next_in else None, True, wanted)


def in_logout(tags: Tags, next_in: int, *, at_logon: bool) -> Mismatch | None:
    """The mismatch, if a venue's Logout disputes the hub's number or its own has gone back."""
    text, number = readable(tags.get("58", "")[:200]), whole_number(tags.get("34")) or next_in
    # Many venues reject a Logon with a Logout numbered 1, outside any sequence. That does not mean
    # that their numbers have gone back.
    went_back = (1 if at_logon else 0) < number < next_in and tags.get("43") != "Y"
    own = too_low(next_in, number, at_logon=at_logon) if went_back else None
    if not (_COMPLAINT.match(text) or tags.get("1409") == _TOO_LOW_STATUS):
        return own
    stated = _EXPECTED.search(text)
    wanted = whole_number(tags.get("789") or (stated[1] if stated else None)) or 0
    next_out = wanted if 0 < wanted <= MAX_SEQUENCE_NUMBER else None
    why = f"it logged out: {text or 'the MsgSeqNum that it got is too low'}"
    return Mismatch(why, own.next_in if own else None, True, next_out)
