"""How much of an order has filled or may fill. Routing, risk and reports all count it here."""

from collections.abc import Iterable
from decimal import Decimal

from sor_hub.model.attempts import Attempt, Fill, FillState, Slice, SliceState
from sor_hub.model.numbers import EXACT, ZERO, average_price

STANDING = (FillState.HELD, FillState.REPORTED)
"""The states of a fill that the engine has booked, or will be asked to."""
_OPEN = frozenset((SliceState.LIVE, SliceState.UNKNOWN))


def may_still_fill(each: Slice) -> bool:
    return each.state in _OPEN


def unresolved(each: Slice) -> bool:
    """Whether the slice may still fill, or its venue has told of a fill that has not come."""
    return each.promised > each.filled or each.state in _OPEN


def to_come(each: Slice) -> Decimal:
    """The most that the slice may yet add to its fills."""
    ceiling = each.quantity if each.state in _OPEN else each.promised
    return ceiling - each.filled if ceiling > each.filled else ZERO


def open_quantity(attempt: Attempt) -> Decimal:
    """What may be routed. Quantity that a bust or a break has freed is never routed again."""
    quantity = attempt.order.quantity
    for each in attempt.slices:
        quantity -= each.filled + to_come(each)
    return quantity


def committed(attempt: Attempt) -> Decimal:
    """What the engine would hold if every slice that may fill did."""
    quantity = ZERO
    for fill in attempt.fills:
        if fill.state in STANDING and not fill.mirror:
            quantity += fill.quantity
    for each in attempt.slices:
        quantity += to_come(each)
    return quantity


def fills_in(attempt: Attempt, state: FillState) -> list[Fill]:
    """The fills in this state. A cross reported once per side gives only one side's."""
    return [fill for fill in attempt.fills if fill.state is state and not fill.mirror]


def standing_fills(attempt: Attempt, sent: Slice) -> list[Fill]:
    """The slice's fills that are held or reported, of both sides if it is a cross."""
    return [f for f in attempt.fills if f.slice_number == sent.number and f.state in STANDING]


def quantity_of(fills: Iterable[Fill]) -> Decimal:
    return sum((fill.quantity for fill in fills), ZERO)


def totals(fills: Iterable[Fill]) -> tuple[Decimal, Decimal]:
    """The quantity of some fills, and their average price."""
    quantity = value = ZERO
    for fill in fills:
        quantity += fill.quantity
        value = EXACT.fma(fill.quantity, fill.price, value)
    return quantity, average_price(value, quantity)
