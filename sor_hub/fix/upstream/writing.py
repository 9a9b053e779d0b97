"""The core's outputs as upstream messages: a type and a body."""

from typing import assert_never

from sor_hub.fix.codec import timestamp, wire_text
from sor_hub.fix.upstream.values import SIDES
from sor_hub.fix.versions import Version
from sor_hub.model.allocations import AllocationState
from sor_hub.model.attempts import Outcome, Report, ReportKind
from sor_hub.model.ids import report_id
from sor_hub.model.numbers import ZERO, decimal_text
from sor_hub.model.orders import Order, Reason, Side
from sor_hub.model.outputs import (
    AllocationResult,
    CancelRejected,
    Declined,
    OrderStatus,
    Reported,
    ServiceAnnounced,
    UnknownOrder,
    UpstreamOutput,
)

MAX_TEXT_CHARACTERS = 2000

REJECT_CODES = {
    Reason.NO_VENUE: 2,  # exchange closed
    Reason.SERVICE_CLOSED: 2,
    Reason.UNKNOWN_SYMBOL: 1,
    Reason.WRONG_PARTITION: 1,
    Reason.SYMBOL_UNSUPPORTED: 1,
    Reason.SIZE_LIMITS: 3,  # exceeds a limit
    Reason.RISK_LIMIT: 3,
    Reason.DUPLICATE_ORDER: 6,
    Reason.STALE_ORDER: 8,
    Reason.INVALID_ORDER: 11,  # unsupported characteristic
    Reason.PRICE_DECIMALS: 11,
    Reason.AON_UNSUPPORTED: 11,
    Reason.ODD_LOT: 13,  # incorrect quantity
    Reason.NOT_ENTITLED: 0,  # broker's option
    Reason.NO_COMMON_VENUE: 0,
    Reason.KILL_SWITCH: 0,
    Reason.HALTED: 2,  # exchange closed
}
"""OrdRejReason. Any other reason is 99."""

_SIDE_CODES = {side: code for code, side in SIDES.items()}
# ExecType, and ExecTransType for a version that has it.
_EXEC_TYPES = {
    ReportKind.TRADE: ("F", "0"),
    ReportKind.LATE_FILL: ("F", "0"),
    ReportKind.BUST: ("H", "1"),
    ReportKind.CORRECTION: ("G", "2"),
}
_FINAL_KINDS = (ReportKind.TRADE, ReportKind.NO_TRADE, ReportKind.NAK)
_STATUSES = {
    Outcome.WORKING: "0",
    Outcome.FILLED: "2",
    Outcome.PART_FILLED: "4",
    Outcome.NO_TRADE: "4",
    Outcome.REJECTED: "8",
}
_ALLOCATION_STATUSES = {
    AllocationState.ACCEPTED: "87=0\x01",
    AllocationState.PENDING: "87=3\x01",
    AllocationState.TIMED_OUT: "87=3\x01",
    AllocationState.REJECTED: "87=1\x0188=7\x01",
    AllocationState.REFUSED: "87=1\x0188=7\x01",
    AllocationState.UNDONE: "87=1\x0188=7\x01",
}
_DECLINED_TYPES = {"confirmation": "BN", "refusal": "Q", "deal_item": "P"}


class Writer:
    """Writes upstream messages in one FIX version and dialect.

    The `hub` dialect has tags of its own for the reason and for a late fill. The `standard` one
    sends only what the stock dictionary of its version accepts.
    """

    def __init__(self, version: Version, standard: bool) -> None:
        self._version = version
        self._standard = standard
        self._field = version.field
        # Some clients work a fill out from LeavesQty when a report has no LastQty.
        self._no_fill = (
            version.field("20", "0") + "14=0\x016=0\x01" + ("32=0\x0131=0\x01" if standard else "")
        )

    def write(self, output: UpstreamOutput) -> tuple[str, str]:
        match output:
            case Reported():
                return "8", self._report(output)
            case OrderStatus():
                return "8", self._status(output)
            case UnknownOrder():
                return "8", self._unknown_order(output)
            case CancelRejected():
                return "9", _cancel_reject(output)
            case ServiceAnnounced():
                return "h", _announcement(output, self._version.service_tag)
            case AllocationResult():
                return "P", self._allocation_result(output)
            case Declined():
                return "j", self._declined(output)
            case _:
                assert_never(output)

    def _order(self, order: Order, cl_ord_id: str, quantity: str) -> str:
        if order.seller is None:
            side = f"54={_SIDE_CODES[order.side]}\x01"
        elif self._version.has_crosses:
            side = f"54=8\x01548={order.cross_id}\x01"
        else:  # the stock dictionary of 4.2 has no code for a cross that is short exempt
            side = "54=8\x01" if order.seller.side is Side.SELL else "54=9\x01"
        return f"11={cl_ord_id}\x0155={order.symbol}\x01{side}38={quantity}\x01"

    def _report(self, output: Reported) -> str:
        order, report, attempt_id = output.order, output.report, output.attempt_id
        kind, quantity = report.kind, decimal_text(order.quantity)
        cl_ord_id = (self._standard and report.cancel_id) or order.cl_ord_id
        body = (
            f"37={attempt_id}\x0117={report_id(attempt_id, report.number)}\x01"
            f"{self._order(order, cl_ord_id, quantity)}60={timestamp(report.at_us)}\x01"
        )
        if kind is ReportKind.ACK:
            return f"{body}150=0\x0139=0\x01151={quantity}\x01{self._no_fill}"
        if kind is ReportKind.NAK:
            body += f"150=8\x0139=8\x01151=0\x01{self._no_fill}{self._reject_code(report)}"
        elif kind is ReportKind.NO_TRADE:
            body += f"150=4\x0139=4\x01151=0\x01{self._no_fill}"
        else:
            body += self._execution(attempt_id, order, report)
        if report.cancel_id:
            body += f"41={order.cl_ord_id}\x01"
            body += "" if self._standard else self._field("583", report.cancel_id)
        if self._standard or report.reason or report.text:
            body += self._why(report, _what_was_left(order, report))
        return body + self._copy(order) if output.copy else body

    def _execution(self, attempt_id: int, order: Order, report: Report) -> str:
        exec_type, trans_type = _EXEC_TYPES[report.kind]
        if self._version.has_exec_trans_type:
            # In FIX 4.2, ExecType says whether the fill completed the order. A bust repeats the
            # ExecType of the fill that it undoes.
            filled = report.quantity if report.kind is ReportKind.BUST else report.total
            exec_type = f"{2 if filled == order.quantity else 1}\x0120={trans_type}"
        body = (
            f"150={exec_type}\x0139={2 if report.total == order.quantity else 4}\x01"
            f"151=0\x01{_totals(report)}"
            f"32={decimal_text(report.quantity)}\x0131={decimal_text(report.price)}\x01"
        )
        if report.venue:
            body += f"30={wire_text(report.venue)}\x01"
        if report.refers_to is not None and report.kind in (ReportKind.BUST, ReportKind.CORRECTION):
            body += f"19={report_id(attempt_id, report.refers_to)}\x01"
        if report.kind is ReportKind.LATE_FILL and not self._standard:
            body += "20011=Y\x01"
        if report.venues:
            body += f"382={len(report.venues)}\x01"
            for venue, quantity in report.venues:
                body += f"375={wire_text(venue)}\x01437={decimal_text(quantity)}\x01"
        return body

    def _why(self, report: Report, outcome: str = "") -> str:
        """The fields that give the report's reason. Only a `standard` client is told `outcome`."""
        if not self._standard:
            return self._field("20010", report.reason) + _text(report.text)
        cause = ": ".join(filter(None, (report.reason, report.text)))
        room = MAX_TEXT_CHARACTERS - len(outcome) - 2
        return _text("; ".join(filter(None, (cause[:room], outcome))))

    def _reject_code(self, report: Report) -> str:
        return self._field("103", str(REJECT_CODES.get(report.reason, 99) if report.reason else 99))

    def _copy(self, order: Order) -> str:
        """The extra fields of a drop copy, which say whose trade it is."""
        field, contra = self._field, order.seller.business_unit if order.seller else None
        terms = f"{field('1', order.account)}44={decimal_text(order.price)}\x01"
        if not self._version.has_parties:
            firms = (("109", order.business_unit), ("439", order.give_up), ("76", contra))
            named = "".join(field(tag, wire_text(name or "")) for tag, name in firms)
            return f"{field('198', order.exchange_order_id)}{terms}{named}"
        roles = ((order.business_unit, 1), (order.give_up, 14), (contra, 17), (order.session, 13))
        parties = [
            f"448={wire_text(name)}\x01447=D\x01452={role}\x01" for name, role in roles if name
        ]
        return (
            f"797=Y\x01{field('526', order.exchange_order_id)}{terms}"
            f"453={len(parties)}\x01{''.join(parties)}"
        )

    def _status_codes(self, status: str) -> str:
        exec_type = f"{status}\x0120=3" if self._version.has_exec_trans_type else "I"
        last = "32=0\x0131=0\x01" if self._standard else ""
        return f"150={exec_type}\x0139={status}\x01{last}"

    def _status(self, output: OrderStatus) -> str:
        order, report, field = output.order, output.report, self._field
        leaves = order.quantity - report.total if output.outcome is Outcome.WORKING else ZERO
        return (
            f"37={output.attempt_id}\x0117=0\x01"
            f"{self._order(order, order.cl_ord_id, decimal_text(order.quantity))}"
            f"60={timestamp(output.at_us)}\x01{self._status_codes(_STATUSES[output.outcome])}"
            f"151={decimal_text(leaves)}\x01{_totals(report)}"
            f"{self._reject_code(report) if output.outcome is Outcome.REJECTED else ''}"
            f"{field('30', wire_text(report.venue or ''))}{field('790', output.request_id)}"
            f"{self._why(report)}"
        )

    def _unknown_order(self, output: UnknownOrder) -> str:
        return (
            f"37=NONE\x0117=0\x0111={output.cl_ord_id}\x0155={output.symbol}\x01"
            f"54={_SIDE_CODES[output.side]}\x0138=0\x0160={timestamp(output.at_us)}\x01"
            f"{self._status_codes('8')}151=0\x0114=0\x016=0\x01103=5\x01"
            f"{self._field('790', output.request_id)}58=unknown order\x01"
        )

    def _allocation_result(self, output: AllocationResult) -> str:
        sent, day = timestamp(output.at_us), ""
        if output.trade_date:
            day = output.trade_date.isoformat().replace("-", "")
        elif self._version.requires_trade_date:
            day = sent[:8]
        return (
            f"70={output.alloc_id}\x01{self._field('75', day)}60={sent}\x01"
            f"{_ALLOCATION_STATUSES[output.state]}{_text(output.text or output.state.value)}"
        )

    def _declined(self, output: Declined) -> str:
        return (
            f"372={_DECLINED_TYPES[output.subject]}\x01{self._field('379', output.ref_id)}"
            f"{self._field('380', '1' if output.unknown_id else '6')}{_text(output.text)}"
        )


def _text(text: str) -> str:
    return f"58={wire_text(text[:MAX_TEXT_CHARACTERS])}\x01" if text else ""


def _totals(report: Report) -> str:
    return f"14={decimal_text(report.total)}\x016={decimal_text(report.average)}\x01"


def _what_was_left(order: Order, report: Report) -> str:
    """The words that tell a client that the rest of its acknowledged order is cancelled.

    A client may otherwise expect its day order to rest.
    """
    left = order.quantity - report.total
    if not (left and report.number and report.kind in _FINAL_KINDS):
        return ""
    return f"the remaining {decimal_text(left)} are cancelled"


def _cancel_reject(output: CancelRejected) -> str:
    if output.attempt_id is None:
        status, reason = "8", 1
    elif output.outcome is not Outcome.WORKING:
        status, reason = _STATUSES[output.outcome or Outcome.REJECTED], 0
    elif output.replace:
        status, reason = "0", 2  # the broker's option
    else:
        status, reason = "6", 3  # a cancel is pending already
    return (
        f"37={output.attempt_id or 'NONE'}\x0111={output.cl_ord_id}\x01"
        f"41={output.orig_cl_ord_id}\x0139={status}\x01434={2 if output.replace else 1}\x01"
        f"102={reason}\x01{_text(output.text)}"
    )


def _announcement(output: ServiceAnnounced, service_tag: str) -> str:
    cause = f"335={output.request_id}" if output.request_id else "325=Y"
    day = "" if service_tag == "336" else "336=1\x01"
    service = f"{day}{service_tag}={output.service.name}\x01"
    return f"{service}340={2 if output.open else 3}\x01{cause}\x01"
