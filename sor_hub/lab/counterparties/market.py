"""Seeded prices that the order flow and the quote feed share."""

import random
from collections.abc import Sequence

_LOWEST_CENTS = 100


class Market:
    def __init__(self, symbols: Sequence[str], seed: int = 0) -> None:
        self._random = random.Random(f"market {seed}")
        self.symbols = list(symbols)
        self.mid_cents = {symbol: self._random.randrange(1000, 20_000) for symbol in symbols}

    def move(self, symbol: str) -> None:
        step = self._random.choice((-1, 0, 0, 0, 1))
        self.mid_cents[symbol] = max(_LOWEST_CENTS, self.mid_cents[symbol] + step)


def price_text(cents: int) -> str:
    return f"{cents // 100}.{cents % 100:02d}"
