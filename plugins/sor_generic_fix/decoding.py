"""A venue's messages as the hub's reports."""

from sor_generic_fix.execution import Dialect, ExecutionReport, Unclear, number
from sor_hub.plugin import AllocationAnswered, FixMessage, Unreadable, VenueReport

_NOTICES = frozenset("BCfh")  # news, e-mail, and the status of a security or a trading session
_ALLOCATION_REFUSALS = {
    "1": "the block was rejected",
    "2": "an account was rejected",
    "4": "the allocation is incomplete",
    "5": "an intermediary rejected it",
}


def decode(message: FixMessage, dialect: Dialect) -> list[VenueReport]:
    tags = dict(message.fields)
    reports: list[VenueReport] = []
    slice_id = ""
    try:
        if message.type == dialect.bust_message:
            tags["20"] = "2" if _corrects(tags, dialect) else "1"
        if message.type in ("8", dialect.bust_message):
            execution = ExecutionReport(message, tags, dialect)
            slice_id = execution.slice_id
            execution.read(reports)
        elif message.type == "9":
            reports += ExecutionReport(message, tags, dialect).as_cancel_reject()
        elif message.type == "P":
            reports += _allocation_answer(tags)
        elif message.type not in _NOTICES:
            raise Unclear(f"message type {message.type} is not one that the hub reads")
    except Unclear as error:
        reports.append(Unreadable(message.raw, str(error), slice_id))
    return reports


def _corrects(tags: dict[str, str], dialect: Dialect) -> bool:
    """Whether the venue's own message is a correction and no bust.

    With no ExecTransType (20), a new price says so. LastPx (31) does not, since a bust repeats it.
    """
    if kind := tags.get("20", "").strip():
        return kind == "2"
    return dialect.corrected_price != "31" and bool(number(tags.get(dialect.corrected_price)))


def _allocation_answer(tags: dict[str, str]) -> list[VenueReport]:
    alloc_id, status = tags.get("70", "").strip(), tags.get("87", "").strip()
    if alloc_id and status == "0":
        return [AllocationAnswered(alloc_id, True, tags.get("58", ""))]
    if alloc_id and status in _ALLOCATION_REFUSALS:
        code = f" (AllocRejCode {tags['88']})" if tags.get("88") else ""
        text = tags.get("58") or _ALLOCATION_REFUSALS[status] + code
        return [AllocationAnswered(alloc_id, False, text)]
    if alloc_id and status == "3":
        return []  # The venue has only received the allocation. Its answer is still to come.
    raise Unclear("it is an allocation answer with no AllocID(70) or known AllocStatus(87)")
