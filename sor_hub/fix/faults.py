"""Ways in which a message breaks FIX, and the checks of its header."""

from enum import IntEnum

from sor_hub.fix.codec import Tags, parse_timestamp, readable, whole_number, wire_text
from sor_hub.fix.names import label
from sor_hub.fix.spec import FIX_50_SP2, FIX_50_SP2_NAMES, FIXT, SessionSpec
from sor_hub.fix.versions import Version
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER

MAX_CLOCK_DIFFERENCE_S = 120
MAX_HEARTBEAT_S = 3600

_SECOND_US = 1_000_000


class Flaw(IntEnum):
    """SessionRejectReason."""

    INVALID_TAG = 0
    MISSING = 1
    EMPTY = 4
    BAD_VALUE = 5
    BAD_FORMAT = 6
    COMP_ID = 9
    SENDING_TIME = 10
    MSG_TYPE = 11
    REPEATED = 13
    GROUP_ORDER = 15
    GROUP_COUNT = 16
    APPLICATION_VERSION = 18
    OTHER = 99


class Malformed(Exception):
    """A message breaks FIX. The text names the tag."""

    def __init__(self, flaw: Flaw, tag: str, problem: str) -> None:
        super().__init__(f"{label(tag)} {problem}")
        self.flaw = flaw
        self.tag = tag

    @property
    def fatal(self) -> bool:
        """Whether FIX ends the session for it."""
        return self.flaw in (Flaw.COMP_ID, Flaw.SENDING_TIME)

    def reject_body(self, tags: Tags, version: Version) -> str:
        tag = f"371={self.tag}\x01" if self.flaw is not Flaw.INVALID_TAG else ""
        number = whole_number(tags.get("34")) or 0  # a SequenceReset need not have a valid one
        return (
            f"45={number if number <= MAX_SEQUENCE_NUMBER else 0}\x01{tag}372={tags['35'][:8]}\x01"
            f"{version.field('373', str(self.flaw.value))}58={wire_text(str(self))}\x01"
        )


def quoted(value: str) -> str:
    """Shorten and quote a value from a peer, so that it is safe in a message or a log."""
    return repr(readable(value[:40]))


def required(tags: Tags, tag: str) -> str:
    if value := tags.get(tag):
        return value
    if value is None:
        raise Malformed(Flaw.MISSING, tag, "is required")
    raise Malformed(Flaw.EMPTY, tag, "has no value")


def number_in(tags: Tags, tag: str, highest: int = MAX_SEQUENCE_NUMBER) -> int:
    number = whole_number(required(tags, tag))
    if number is None:
        raise Malformed(Flaw.BAD_FORMAT, tag, f"is not a whole number: {quoted(tags[tag])}")
    if number > highest:
        raise Malformed(Flaw.BAD_VALUE, tag, f"is over {highest}")
    return number


def time_in(tags: Tags, tag: str) -> int:
    try:
        return parse_timestamp(required(tags, tag))
    except ValueError:
        problem = f"is not a UTC timestamp: {quoted(tags[tag])}"
        raise Malformed(Flaw.BAD_FORMAT, tag, problem) from None


def check_comp_ids(spec: SessionSpec, tags: Tags) -> None:
    if tags.get("49") != spec.target_comp_id:
        raise Malformed(Flaw.COMP_ID, "49", f"must be {spec.target_comp_id}")
    if tags.get("56") != spec.sender_comp_id:
        raise Malformed(Flaw.COMP_ID, "56", f"must be {spec.sender_comp_id}")


def check_times(tags: Tags, at_us: int) -> None:
    sent_us = time_in(tags, "52")
    if abs(at_us - sent_us) > MAX_CLOCK_DIFFERENCE_S * _SECOND_US:
        problem = f"is more than {MAX_CLOCK_DIFFERENCE_S} s from the hub's clock"
        raise Malformed(Flaw.SENDING_TIME, "52", problem)
    # Allow a second of slack, since a peer may write SendingTime and OrigSendingTime with different
    # precision.
    resent = tags.get("43") == "Y" and tags["35"] != "4"
    if resent and time_in(tags, "122") >= sent_us + _SECOND_US:
        raise Malformed(Flaw.SENDING_TIME, "122", "is later than SendingTime")


def check_version(spec: SessionSpec, tags: Tags) -> None:
    if tags["8"] != spec.version:
        raise Malformed(Flaw.BAD_VALUE, "8", f"must be {spec.version}, not {tags['8']}")
    if spec.version == FIXT and not spec.initiator:
        check_application_version(tags, "1137")


def check_application_version(tags: Tags, tag: str) -> None:
    # Some engines send the name that their settings file has, and not its code.
    if tags.get(tag) not in FIX_50_SP2_NAMES:
        given = f"not {quoted(tags[tag])}" if tag in tags else "and is missing"
        problem = f"must be {FIX_50_SP2} (FIX 5.0 SP2), {given}"
        raise Malformed(Flaw.APPLICATION_VERSION, tag, problem)


def check_logon(spec: SessionSpec, tags: Tags, at_us: int) -> None:
    """Raise Malformed for a bad Logon.

    Its version and sequence mismatches are checked elsewhere.
    """
    check_comp_ids(spec, tags)
    if spec.check_latency:
        check_times(tags, at_us)
    number = number_in(tags, "34")
    flag = tags.get("141", "N")
    if flag not in ("Y", "N"):
        raise Malformed(Flaw.BAD_VALUE, "141", "must be Y or N")
    if number == 0 or (flag == "Y" and number != 1):
        raise Malformed(Flaw.BAD_VALUE, "34", "must be 1 after a reset, and is never 0")
    if not spec.initiator:
        number_in(tags, "108", MAX_HEARTBEAT_S)
        if tags.get("98", "0") != "0":
            raise Malformed(Flaw.BAD_VALUE, "98", "must be 0")
    if "789" in tags:
        number_in(tags, "789")
