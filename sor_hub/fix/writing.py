"""The core's outputs as upstream messages: a type and a body."""

from typing import assert_never

from sor_hub.fix.codec import timestamp, wire_text
from sor_hub.fix.values import SIDES
from sor_hub.model.allocations import AllocationState
from sor_hub.model.attempts import Outcome, Report, ReportKind
from sor_hub.model.ids import report_id
from sor_hub.model.numbers import ZERO, decimal_text
from sor_hub.model.orders import Order, Reason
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
}
"""OrdRejReason. Any other reason is 99."""

_SIDE_CODES = {side: code for code, side in SIDES.items()}
_EXEC_TYPES = {
    ReportKind.TRADE: "F",
    ReportKind.LATE_FILL: "F",
    ReportKind.BUST: "H",
    ReportKind.CORRECTION: "G",
}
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
}
_DECLINED_TYPES = {"confirmation": "BN", "refusal": "Q", "deal_item": "P"}


def write(output: UpstreamOutput) -> tuple[str, str]:
    match output:
        case Reported():
            return "8", _report(output)
        case OrderStatus():
            return "8", _status(output)
        case UnknownOrder():
            return "8", _unknown_order(output)
        case CancelRejected():
            return "9", _cancel_reject(output)
        case ServiceAnnounced():
            return "h", _announcement(output)
        case AllocationResult():
            return "P", _allocation_result(output)
        case Declined():
            return "j", _declined(output)
        case _:
            assert_never(output)


def _field(tag: str, value: str | None) -> str:
    return f"{tag}={value}\x01" if value else ""


def _text(text: str) -> str:
    return f"58={wire_text(text[:MAX_TEXT_CHARACTERS])}\x01" if text else ""


def _order(order: Order, quantity: str) -> str:
    side = f"8\x01548={order.cross_id}" if order.cross_id else _SIDE_CODES[order.side]
    return f"11={order.cl_ord_id}\x0155={order.symbol}\x0154={side}\x0138={quantity}\x01"


def _totals(report: Report) -> str:
    return f"14={decimal_text(report.total)}\x016={decimal_text(report.average)}\x01"


def _reject_code(report: Report) -> str:
    return f"103={REJECT_CODES.get(report.reason, 99) if report.reason else 99}\x01"


def _report(output: Reported) -> str:
    order, report, attempt_id = output.order, output.report, output.attempt_id
    kind, quantity = report.kind, decimal_text(order.quantity)
    body = (
        f"37={attempt_id}\x0117={report_id(attempt_id, report.number)}\x01"
        f"{_order(order, quantity)}60={timestamp(report.at_us)}\x01"
    )
    if kind is ReportKind.ACK:
        return f"{body}150=0\x0139=0\x01151={quantity}\x0114=0\x016=0\x01"
    if kind is ReportKind.NAK:
        body += f"150=8\x0139=8\x01151=0\x0114=0\x016=0\x01{_reject_code(report)}"
    elif kind is ReportKind.NO_TRADE:
        body += "150=4\x0139=4\x01151=0\x0114=0\x016=0\x01"
    else:
        body += _execution(attempt_id, order, report)
    if report.cancel_id:
        body += f"41={order.cl_ord_id}\x01583={report.cancel_id}\x01"
    if report.reason or report.text:
        body += _field("20010", report.reason) + _text(report.text)
    return body + _copy(order) if output.copy else body


def _execution(attempt_id: int, order: Order, report: Report) -> str:
    body = (
        f"150={_EXEC_TYPES[report.kind]}\x0139={2 if report.total == order.quantity else 4}\x01"
        f"151=0\x01{_totals(report)}"
        f"32={decimal_text(report.quantity)}\x0131={decimal_text(report.price)}\x01"
    )
    if report.venue:
        body += f"30={wire_text(report.venue)}\x01"
    if report.refers_to is not None and report.kind in (ReportKind.BUST, ReportKind.CORRECTION):
        body += f"19={report_id(attempt_id, report.refers_to)}\x01"
    if report.kind is ReportKind.LATE_FILL:
        body += "20011=Y\x01"
    if report.venues:
        body += f"382={len(report.venues)}\x01"
        for venue, quantity in report.venues:
            body += f"375={wire_text(venue)}\x01437={decimal_text(quantity)}\x01"
    return body


def _copy(order: Order) -> str:
    """Whose trade it is, which a drop copy's reader cannot know."""
    contra = order.seller.business_unit if order.seller else None
    roles = ((order.business_unit, 1), (order.give_up, 14), (contra, 17), (order.session, 13))
    parties = [f"448={wire_text(name)}\x01447=D\x01452={role}\x01" for name, role in roles if name]
    return (
        f"797=Y\x01{_field('526', order.exchange_order_id)}{_field('1', order.account)}"
        f"44={decimal_text(order.price)}\x01453={len(parties)}\x01{''.join(parties)}"
    )


def _status(output: OrderStatus) -> str:
    order, report = output.order, output.report
    leaves = order.quantity - report.total if output.outcome is Outcome.WORKING else ZERO
    return (
        f"37={output.attempt_id}\x0117=0\x01{_order(order, decimal_text(order.quantity))}"
        f"60={timestamp(output.at_us)}\x01150=I\x0139={_STATUSES[output.outcome]}\x01"
        f"151={decimal_text(leaves)}\x01{_totals(report)}"
        f"{_reject_code(report) if output.outcome is Outcome.REJECTED else ''}"
        f"{_field('30', wire_text(report.venue or ''))}{_field('790', output.request_id)}"
        f"{_field('20010', report.reason)}{_text(report.text)}"
    )


def _unknown_order(output: UnknownOrder) -> str:
    return (
        f"37=NONE\x0117=0\x0111={output.cl_ord_id}\x0155={output.symbol}\x01"
        f"54={_SIDE_CODES[output.side]}\x0138=0\x0160={timestamp(output.at_us)}\x01"
        f"150=I\x0139=8\x01151=0\x0114=0\x016=0\x01103=5\x01{_field('790', output.request_id)}"
        "58=unknown order\x01"
    )


def _cancel_reject(output: CancelRejected) -> str:
    if output.attempt_id is None:
        status, reason = "8", 1
    elif output.outcome is Outcome.WORKING:
        status, reason = "6", 3  # a cancel is pending already
    else:
        status, reason = _STATUSES[output.outcome or Outcome.REJECTED], 0
    return (
        f"37={output.attempt_id or 'NONE'}\x0111={output.cl_ord_id}\x01"
        f"41={output.orig_cl_ord_id}\x0139={status}\x01434=1\x01102={reason}\x01{_text(output.text)}"
    )


def _announcement(output: ServiceAnnounced) -> str:
    cause = _field("335", output.request_id) or "325=Y\x01"
    return f"336={output.service.name}\x01340={2 if output.open else 3}\x01{cause}"


def _allocation_result(output: AllocationResult) -> str:
    day = output.trade_date.isoformat().replace("-", "") if output.trade_date else None
    return (
        f"70={output.alloc_id}\x01{_field('75', day)}60={timestamp(output.at_us)}\x01"
        f"{_ALLOCATION_STATUSES[output.state]}{_text(output.text or output.state.value)}"
    )


def _declined(output: Declined) -> str:
    return (
        f"372={_DECLINED_TYPES[output.subject]}\x01{_field('379', output.ref_id)}"
        f"380={1 if output.unknown_id else 6}\x01{_text(output.text)}"
    )
