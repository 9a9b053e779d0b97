"""A venue's messages as the hub's reports."""

from sor_generic_fix.execution import ExecutionReport, Unclear
from sor_generic_fix.history import Histories
from sor_hub.plugin import (
    AllocationAnswered,
    Ended,
    FixMessage,
    SliceOrder,
    Unreadable,
    VenueReport,
    ends_slice,
)

_NOTICES = frozenset("BCfh")  # news, e-mail, and the status of a security or a trading session
_ALLOCATION_REFUSALS = {
    "1": "the block was rejected",
    "2": "an account was rejected",
    "4": "the allocation is incomplete",
    "5": "an intermediary rejected it",
}


class Decoder:
    def __init__(self) -> None:
        self._histories = Histories()

    def expect(self, order: SliceOrder) -> None:
        self._histories.open(order)

    def decode(self, message: FixMessage) -> list[VenueReport]:
        tags = dict(message.fields)
        reports: list[VenueReport] = []
        try:
            if message.type == "8":
                ExecutionReport(tags, self._histories).read(reports)
            elif message.type == "9":
                reports += _cancel_reject(ExecutionReport(tags, self._histories))
            elif message.type == "P":
                reports += _allocation_answer(tags)
            elif message.type not in _NOTICES:
                raise Unclear(f"message type {message.type} is not one that the hub reads")
        except Unclear as error:
            reports.insert(0, Unreadable(message.raw, str(error)))
        for report in reports:
            if ends_slice(report):
                self._histories.end(report.slice_id)
        return reports


def _cancel_reject(reject: ExecutionReport) -> list[VenueReport]:
    """Ends a slice only if it says how much traded.

    Venues forget an IOC order once it is done, so "unknown order" is also what a filled one gets.
    """
    known = reject.slice_id and reject.tags.get("102") != "1"
    if known and reject.status in ("2", "3", "4", "C"):
        total = reject.total
        if reject.status == "2" and not total:
            total = reject.history.order.quantity if reject.history else None
        if total is not None:
            return [Ended(reject.slice_id, total, text=reject.tags.get("58", ""))]
    return []


def _allocation_answer(tags: dict[str, str]) -> list[VenueReport]:
    alloc_id, status = tags.get("70", "").strip(), tags.get("87", "").strip()
    if alloc_id and status == "0":
        return [AllocationAnswered(alloc_id, True, tags.get("58", ""))]
    if alloc_id and status in _ALLOCATION_REFUSALS:
        code = f" (AllocRejCode {tags['88']})" if tags.get("88") else ""
        text = tags.get("58") or _ALLOCATION_REFUSALS[status] + code
        return [AllocationAnswered(alloc_id, False, text)]
    if alloc_id and status == "3":
        return []  # received: the answer is still to come
    raise Unclear("it is an allocation answer with no AllocID(70) or known AllocStatus(87)")
