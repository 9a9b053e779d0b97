"""A seed's halts, price bands and short-sale restrictions, as a feed tells of them."""

from collections.abc import Callable
from functools import partial

from sor_hub.lab.seeded.clock import Clock, Dice
from sor_hub.lab.seeded.scenario import CENT, MID, SYMBOLS
from sor_hub.model.market import MarketStatus


class Market:
    def __init__(self, clock: Clock, dice: Dice, tell: Callable[[list[MarketStatus]], None]):
        self._clock, self._dice, self._tell = clock, dice, tell
        self._latest: dict[str, MarketStatus] = {}

    def change(self) -> None:
        dice, symbol = self._dice, self._dice.choice(SYMBOLS)
        halts = dice.chance(0.3)
        self._publish(symbol, halts)
        if halts:
            self._clock.after(dice.delay_us(2, 300), partial(self._publish, symbol, False))

    def stored(self) -> list[MarketStatus]:
        """What an instance finds in Redis when it takes over. Now and then Redis has lost it."""
        if self._dice.chance(0.3):
            self._latest.clear()
        return list(self._latest.values())

    def _publish(self, symbol: str, halted: bool) -> None:
        dice = self._dice
        width = CENT * dice.choice((0, 0, 1, 3, 4))
        band = (MID - width, MID + width) if width else (None, None)
        status = MarketStatus(symbol, self._clock.now_us, halted, dice.chance(0.6), *band)
        self._latest[symbol] = status
        self._tell([status])
