"""Each business unit's position and traded notional for the day, from fills and busts alone.

They are kept for every unit, so a limit that is first set at noon starts from the truth. A fill
counts until it is busted, and belongs to its attempt's trading day.
"""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal

from sor_hub.core.effects import Effects
from sor_hub.model.attempts import Attempt, Fill
from sor_hub.model.measures import Position
from sor_hub.model.numbers import EXACT, ZERO
from sor_hub.model.orders import Order, Side


def sides(order: Order) -> tuple[tuple[str, bool], ...]:
    """Each business unit in the order, and whether it buys."""
    if order.seller is None:
        return ((order.business_unit, order.side is Side.BUY),)
    return (order.business_unit, True), (order.seller.business_unit, False)


class Positions:
    def __init__(self, pair: int, day: date, stored: Iterable[Position] = ()) -> None:
        self._pair = pair
        self._day = day
        self.held = {(each.business_unit, each.symbol): each for each in stored if each.day == day}
        self._traded: dict[str, Decimal] | None = None

    @property
    def traded(self) -> dict[str, Decimal]:
        """Each unit's notional. It is kept up only once a limit has asked for it."""
        if self._traded is None:
            self._traded = {}
            for (unit, _), each in self.held.items():
                self._traded[unit] = EXACT.add(self._traded.get(unit, ZERO), each.notional)
        return self._traded

    def net(self, unit: str, symbol: str) -> Decimal:
        position = self.held.get((unit, symbol))
        return position.net if position else ZERO

    def add(self, attempt: Attempt, fill: Fill, effects: Effects, *, undo: bool = False) -> None:
        if fill.mirror or attempt.day != self._day:
            return
        quantity, symbol = -fill.quantity if undo else fill.quantity, attempt.order.symbol
        for unit, buys in sides(attempt.order):
            key = (unit, symbol)
            position = self.held.get(key)
            if position is None:
                position = self.held[key] = Position(self._pair, unit, symbol, self._day)
            position.net += quantity if buys else -quantity
            position.notional = EXACT.fma(quantity, fill.price, position.notional)
            if self._traded is not None:
                self._traded[unit] = EXACT.fma(quantity, fill.price, self._traded.get(unit, ZERO))
            effects.positions[key] = position
