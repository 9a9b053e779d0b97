"""Each member's position and traded notional for the day, from fills and busts alone.

They are kept for every member, so a limit that is first set at noon starts from the truth. A fill
counts until it is busted, and belongs to its order's trading day.
"""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from functools import reduce

from sor_hub.core.account import Account
from sor_hub.core.effects import Effects
from sor_hub.model.attempts import Attempt, Fill, FillState
from sor_hub.model.measures import Position
from sor_hub.model.numbers import EXACT, ZERO
from sor_hub.model.orders import Order, Side

Holding = tuple[Decimal, Decimal]
"""A quantity, and its value."""

_NO_POSITION = (FillState.BUSTED, FillState.DOUBTED)


def sides(order: Order) -> tuple[tuple[str, bool], ...]:
    """Each member in the order, and whether it buys."""
    if order.seller is None:
        return ((order.business_unit, order.side is Side.BUY),)
    return (order.business_unit, True), (order.seller.business_unit, False)


class Positions:
    def __init__(self, pair: int, day: date, stored: Iterable[Position] = ()) -> None:
        self._pair = pair
        self._day = day
        self.held = {(each.business_unit, each.symbol): each for each in stored if each.day == day}
        self._traded: dict[str, Decimal] | None = None
        self.traded_by_all = reduce(EXACT.add, (each.notional for each in self.held.values()), ZERO)

    @property
    def traded(self) -> dict[str, Decimal]:
        """Each member's traded notional.

        It is worked out on first use, and kept up from then on.
        """
        if self._traded is None:
            self._traded = {}
            for (unit, _), each in self.held.items():
                self._traded[unit] = EXACT.add(self._traded.get(unit, ZERO), each.notional)
        return self._traded

    def net(self, unit: str, symbol: str) -> Decimal:
        position = self.held.get((unit, symbol))
        return position.net if position else ZERO

    def move(self, attempt: Attempt, before: tuple[Holding, ...], effects: Effects) -> None:
        """Apply a change in the order's fills.

        `before` is what `holdings` gave before the change.
        """
        if attempt.day != self._day:
            return
        symbol = attempt.order.symbol
        for (unit, buys), old, new in zip(
            sides(attempt.order), before, holdings(attempt), strict=True
        ):
            if new == old:
                continue
            key, quantity, value = (unit, symbol), new[0] - old[0], EXACT.subtract(new[1], old[1])
            position = self.held.get(key)
            if position is None:
                position = self.held[key] = Position(self._pair, unit, symbol, self._day)
            position.net += quantity if buys else -quantity
            position.notional = EXACT.add(position.notional, value)
            self.traded_by_all = EXACT.add(self.traded_by_all, value)
            if self._traded is not None:
                self._traded[unit] = EXACT.add(self._traded.get(unit, ZERO), value)
            effects.positions[key] = position


def holdings(attempt: Attempt) -> tuple[Holding, ...]:
    """What the order's fills give each of its `sides`."""
    if attempt.order.seller is None:
        return (_holding(attempt.fills),)
    return _side_of_cross(attempt, False), _side_of_cross(attempt, True)


def _side_of_cross(attempt: Attempt, sell_side: bool) -> Holding:
    """The holding of one side of a cross.

    Until the side has ended and all its fills have come, the larger side's fills are used.
    """
    fills: list[Fill] = []
    for sent in attempt.slices:
        own, other = (Account(attempt, sent, side) for side in (sell_side, not sell_side))
        speaks_for_itself = own.tally.ended and own.tally.total <= own.tally.filled
        fills += own.fills if speaks_for_itself else max(own.fills, other.fills, key=_holding)
    return _holding(fills)


def _holding(fills: list[Fill]) -> Holding:
    quantity = value = ZERO
    for fill in fills:
        if fill.state not in _NO_POSITION and not fill.mismatch:
            quantity += fill.quantity
            value = EXACT.fma(fill.quantity, fill.price, value)
    return quantity, value
