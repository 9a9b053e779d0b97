"""Checking what a plugin reports, so that the core and the database can take it.

Whatever can be mended without guessing is mended: a fill is not lost over its spelling.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from hashlib import sha256
from typing import Any

from sor_hub.model.numbers import EXACT, MAX_DECIMALS, MAX_WHOLE_DIGITS, decimal_text
from sor_hub.model.orders import Side
from sor_hub.model.venue_messages import (
    Accepted,
    AllocationAnswered,
    Busted,
    Corrected,
    Ended,
    Filled,
    NotFound,
    PossibleFill,
    Rejected,
    Unreadable,
    VenueReport,
)

MAX_ID_CHARS = 256  # ExecID and OrderID must fit a database index.
MAX_TEXT_CHARS = 1000
MAX_RAW_CHARS = 64 * 1024

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_CONTROL = re.compile("[\x00-\x1f\x7f]")
_TOO_LARGE = Decimal(10) ** MAX_WHOLE_DIGITS
_SMALLEST = Decimal(10) ** -MAX_DECIMALS


class _Unfit(Exception):
    pass


def checked(report: object, raw: Callable[[], str] | None = None) -> VenueReport:
    """Return the report, repaired where needed, or else an `Unreadable` that quotes `raw()`."""
    try:
        return _mended(report)
    except _Unfit as error:
        slice_id = report.slice_id if isinstance(report, Filled | PossibleFill) else ""
        problem = f"{type(report).__name__}: {error}"
        return unreadable(raw() if raw else _shown(report), problem, slice_id)


def unreadable(raw: object, problem: object, slice_id: object = "") -> Unreadable:
    return Unreadable(_raw(raw), one_line(problem), _optional_id(slice_id))


def _raw(raw: object) -> str:
    text = raw if isinstance(raw, str) else _shown(raw)
    return _storable(text.replace("\x01", "|"))[:MAX_RAW_CHARS]


def one_line(value: object) -> str:
    """Prose that is safe to store, log and mail."""
    if type(value) is str and len(value) <= MAX_TEXT_CHARS and value.isprintable():
        return value
    if value is None:
        return ""
    text = value if isinstance(value, str) else _shown(value)
    return _storable(_CONTROL.sub(" ", text[:MAX_TEXT_CHARS]))[:MAX_TEXT_CHARS]


def _mended(report: Any) -> VenueReport:
    if isinstance(report, Filled):
        return _fill(report)
    if isinstance(report, PossibleFill):
        return _possible_fill(report)
    if isinstance(report, Accepted):
        ids = _id(report.slice_id, "slice_id"), _optional_id(report.order_id)
        return Accepted(*ids, _if_fit(report.cum_quantity), _side(report.side))
    if isinstance(report, Ended):
        total = report.cum_quantity
        return Ended(
            _id(report.slice_id, "slice_id"),
            None if total is None else _number(total, "cum_quantity"),
            _optional_id(report.order_id),
            one_line(report.text),
            _side(report.side),
            report.complete is True,
        )
    if isinstance(report, Rejected):
        return Rejected(_id(report.slice_id, "slice_id"), one_line(report.text), _side(report.side))
    if isinstance(report, NotFound):
        return NotFound(_id(report.slice_id, "slice_id"), one_line(report.text))
    if isinstance(report, Busted | Corrected):
        return _revision(report)
    if isinstance(report, AllocationAnswered):
        if not isinstance(report.accepted, bool):
            raise _Unfit("accepted must be True or False")
        alloc_id = _id(report.alloc_id, "alloc_id")
        return AllocationAnswered(alloc_id, report.accepted, one_line(report.text))
    if isinstance(report, Unreadable):
        return unreadable(report.raw, report.problem, report.slice_id)
    raise _Unfit("not a report")


def _fill(fill: Filled) -> Filled:
    total, final = fill.cum_quantity, fill.final is True
    if total is not None:
        try:
            total = _number(total, "cum_quantity")
        except _Unfit:
            # Keep the fill, but do not let it end the slice: without a total, the rest cannot be
            # taken as unfilled.
            total, final = None, False
    return Filled(
        _id(fill.slice_id, "slice_id"),
        _id(fill.exec_id, "exec_id"),
        _positive(fill.quantity, "quantity"),
        _positive(fill.price, "price"),
        _optional_id(fill.order_id),
        total,
        final,
        fill.sell_side is True,
        one_line(fill.market)[:MAX_ID_CHARS],
        _side(fill.side),
        _optional_id(fill.symbol),
        _optional_id(fill.suffix),
        fill.resent is True,
        final and fill.complete is True,
        *_costs(fill),
        _optional_id(fill.cl_ord_id),
    )


def _costs(report: Filled | PossibleFill | Corrected) -> tuple[str, str, Decimal | None]:
    fee = None if report.fee is None else _fee(report.fee)
    return _optional_id(report.liquidity), _optional_id(report.fee_code), fee


def _fee(fee: object) -> Decimal | None:
    if isinstance(fee, Decimal | int) and Decimal(fee).is_signed():
        rebate = _if_fit(Decimal(fee).copy_abs())
        return rebate and rebate.copy_negate()
    return _if_fit(fee)


def _possible_fill(fill: PossibleFill) -> PossibleFill:
    quantity, price = _if_fit(fill.quantity) or None, _if_fit(fill.price) or None
    if fill.is_trade is False and not (quantity and price):
        raise _Unfit("it needs a quantity and a price, since it is no trade report")
    return PossibleFill(
        _id(fill.slice_id, "slice_id"),
        _id(fill.exec_id, "exec_id"),
        quantity,
        price,
        _if_fit(fill.cum_quantity),
        _if_fit(fill.average_price) or None,
        fill.is_trade is not False,
        _optional_id(fill.order_id),
        one_line(fill.market)[:MAX_ID_CHARS],
        _side(fill.side),
        _optional_id(fill.symbol),
        _optional_id(fill.suffix),
        _raw(fill.raw),
        *_costs(fill),
        _optional_id(fill.cl_ord_id),
    )


def _revision(report: Busted | Corrected) -> Busted | Corrected:
    ids = (
        _id(report.slice_id, "slice_id"),
        _id(report.exec_id, "exec_id"),
        _id(report.ref_exec_id, "ref_exec_id"),
    )
    side, total = _side(report.side), _if_fit(report.cum_quantity)
    if isinstance(report, Busted):
        return Busted(*ids, side, total, _if_fit(report.quantity))
    quantity, price = _positive(report.quantity, "quantity"), _positive(report.price, "price")
    return Corrected(*ids, quantity, price, side, total, *_costs(report))


def _side(value: object) -> Side | None:
    return value if isinstance(value, Side) else None


def _if_fit(value: object) -> Decimal | None:
    """Read an optional number. A bad one becomes None, so that the report is not lost."""
    try:
        return None if value is None else _number(value, "")
    except _Unfit:
        return None


def _id(value: object, name: str) -> str:
    if text := _optional_id(value):
        return text
    raise _Unfit(f"{name} must be text, and not empty")


def _optional_id(value: object) -> str:
    if type(value) is str and (not value or (len(value) <= MAX_ID_CHARS and value.isprintable())):
        return value
    if type(value) is int and value.bit_length() < MAX_ID_CHARS:
        return str(value)
    if not isinstance(value, str):
        return ""
    # The same id always mends to the same text, so repeats and busts still find their fill.
    text = _storable("".join(value))
    if len(text) > MAX_ID_CHARS:
        return f"{text[: MAX_ID_CHARS - 33]}~{sha256(text.encode()).hexdigest()[:32]}"
    return text


def _positive(value: object, name: str) -> Decimal:
    if number := _number(value, name):
        return number
    raise _Unfit(f"{name} must be above zero")


def _number(value: object, name: str) -> Decimal:
    if type(value) is Decimal:
        text = str(value)
        if len(text) <= MAX_WHOLE_DIGITS and text[0].isdigit() and "E" not in text:
            return value
    elif type(value) is int or isinstance(value, Decimal):
        value = Decimal(value)
    else:
        raise _Unfit(f"{name} must be a Decimal, not {type(value).__name__}")
    if value.is_finite() and 0 <= value < _TOO_LARGE:
        rounded = EXACT.quantize(value.copy_abs(), _SMALLEST)
        if rounded < _TOO_LARGE:
            return Decimal(decimal_text(rounded))
    raise _Unfit(f"{name} is out of range: {str(value)[:40]}")


def _storable(text: str) -> str:
    return _UNSTORABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def _shown(value: object) -> str:
    try:
        return repr(value)
    except Exception:
        return f"<{type(value).__name__}>"
