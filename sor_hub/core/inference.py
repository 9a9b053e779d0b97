"""Working a fill out from a report that does not state one in full.

When in doubt, say less. A slice left unknown costs a query; a share counted twice, or a filled
slice taken for empty, costs money.
"""

from decimal import Decimal

from sor_hub.core.account import Account
from sor_hub.core.quantities import quantity_of
from sor_hub.model.numbers import EXACT, MAX_DECIMALS, MAX_WHOLE_DIGITS, ZERO
from sor_hub.model.venue_messages import Filled, PossibleFill


class Unclear(Exception):
    """Why the report may be a fill, and yet none can be worked out."""


def infer(account: Account, report: PossibleFill) -> Filled | None:
    """The fill in the report, or None if it holds nothing new. Raises Unclear."""
    quantity, price, total = report.quantity, report.price, report.cum_quantity
    known = any(fill.exec_id == report.exec_id for fill in account.fills)
    if known and (total or ZERO) <= account.tally.total:
        return None
    before = None  # The other fills that the total includes, or None if they are not all known.
    if total and not (account.is_revised or account.sent.unread):
        before = [fill for fill in account.counted if (fill.cum_quantity or ZERO) <= total]
    new = total - quantity_of(before) if total and before is not None else None
    if not report.is_trade:
        # Many venues repeat the last fill's quantity and price on a cancel.
        echoes = any((fill.quantity, fill.price) == (quantity, price) for fill in account.fills)
        if total is None and not echoes:
            raise Unclear("it is no trade report, yet has a LastQty, and no CumQty explains it")
        if new != quantity:
            return None
    if not quantity:
        if new is None:
            raise Unclear("it is a fill with no LastQty (32), and none can be worked out")
        if new <= 0:
            return None
        quantity = new
    if not price and report.average_price and total:
        if quantity == total:
            price = report.average_price
        elif quantity == new and before:
            earlier = sum((EXACT.multiply(fill.quantity, fill.price) for fill in before), ZERO)
            price = _last_price(report.average_price, total, earlier, quantity)
    if not price or not 0 < price < 10**MAX_WHOLE_DIGITS:
        raise Unclear("it is a fill with no LastPx (31), and none can be worked out")
    return Filled(
        report.slice_id,
        report.exec_id,
        quantity,
        price,
        report.order_id,
        total,
        market=report.market,
        side=report.side,
        symbol=report.symbol,
        suffix=report.suffix,
        liquidity=report.liquidity,
        fee_code=report.fee_code,
        fee=report.fee,
        cl_ord_id=report.cl_ord_id,
    )


def _last_price(average: Decimal, total: Decimal, earlier: Decimal, quantity: Decimal) -> Decimal:
    """Work out the last fill's price from AvgPx, with as few decimals as its rounding allows.

    The venue has rounded AvgPx, so the exact result could be worse than the order's limit.
    """
    price = EXACT.divide(EXACT.fma(average, total, -earlier), quantity)
    slack = Decimal(1).scaleb(min(int(average.as_tuple().exponent), -4)) * total / quantity / 2
    rounded = [EXACT.quantize(price, Decimal(1).scaleb(-n)) for n in range(2, MAX_DECIMALS + 1)]
    return next((each for each in rounded if abs(each - price) <= slack), rounded[-1])
