"""The hub's records as a venue knows them: in requests, and in words for its desk."""

from sor_hub.core.account import Account
from sor_hub.model.attempts import Attempt, Fill, Slice
from sor_hub.model.ids import slice_id
from sor_hub.model.naming import in_words
from sor_hub.model.numbers import decimal_text
from sor_hub.model.times import to_datetime
from sor_hub.model.venue_messages import Execution, SliceOrder

_MOST_FILLS_LISTED = 20


def slice_order(attempt: Attempt, sent: Slice) -> SliceOrder:
    order = attempt.order
    return SliceOrder(
        slice_id(attempt.id, sent.number),
        order.symbol,
        order.side,
        sent.quantity,
        sent.price,
        sent.mpid,
        order.all_or_none,
        sent.post_only,
        order.qcc,
        order.seller.side if order.seller else None,
        sent.seller_mpid,
        sent.venue_symbol,
        sent.venue_suffix,
        False,
        order.carried,
        order.seller_carried,
    )


def execution(fill: Fill) -> Execution:
    return Execution(
        slice_id(fill.attempt_id, fill.slice_number),
        fill.order_id,
        fill.exec_id,
        fill.quantity,
        fill.price,
    )


def fill_in_words(attempt: Attempt, fill: Fill) -> str:
    """All that a venue's desk needs to find the trade."""
    order, sent = attempt.order, attempt.slices[fill.slice_number - 1]
    side, mpids = order.side.replace("_", " "), sent.mpid
    if order.seller:
        side = f"cross, {'sell' if fill.sell_side else 'buy'} side"
        mpids = f"{sent.mpid} buys, {sent.seller_mpid} sells"
    facts = {
        "Venue": fill.venue,
        "Symbol": in_words(sent.venue_symbol or order.symbol, sent.venue_suffix),
        "Side": side,
        "Quantity": decimal_text(fill.quantity),
        "Price": decimal_text(fill.price),
        "MPID": mpids,
        "ClOrdID": fill.cl_ord_id or slice_id(attempt.id, sent.number),
        "OrderID": fill.order_id,
        "ExecID": fill.exec_id,
        "Trade date": str(attempt.day),
        "Received": f"{to_datetime(fill.at_us):%Y-%m-%d %H:%M:%S.%f} UTC",
    }
    if fill.mismatch:
        facts["Filled as"] = fill.mismatch
    return _table(facts)


def account_in_words(account: Account) -> str:
    """What the venue has said of a slice, beside what the hub has counted."""
    sent = account.sent
    fills = [
        f"{fill.exec_id}: {decimal_text(fill.quantity)} at {decimal_text(fill.price)}, {fill.state}"
        for fill in account.fills[-_MOST_FILLS_LISTED:]
    ]
    name = slice_id(sent.attempt_id, sent.number) + " (the sell side)" * account.sell_side
    facts = {
        "Slice": f"{name}, for {decimal_text(sent.quantity)}",
        "Its total": f"{decimal_text(account.tally.total)}, at the highest",
        "Counted": decimal_text(account.net),
        "Fills": "; ".join(fills) or "none",
    }
    return _table(facts)


def _table(facts: dict[str, str]) -> str:
    return "\n".join(f"{name + ':':<12}{value}" for name, value in facts.items())
