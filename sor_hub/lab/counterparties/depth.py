"""Displayed markets: seeded books that orders deplete, that are refilled in turn and published."""

import itertools
import random
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

import msgspec

from sor_hub.lab.counterparties.market import Market
from sor_hub.lab.counterparties.matching import Answer, Matcher, Remainder, VenueOrder
from sor_hub.model.numbers import ZERO
from sor_hub.model.quotes import Book, Level

LEVELS = 8
MAX_RESTING = 1000  # in one book; more are rejected
_MOST_LOTS = 6  # at a level
_BEHIND_SHARE = 0.3  # of sides that stand a cent off the best
_HIT_SHARE = 0.1  # of refills at which somebody trades with an order that rests at the touch
_CROSSES = ("8", "9")

BookKey = tuple[str, str]  # an exchange and a symbol


class Host(NamedTuple):
    """The venue that holds a resting order."""

    leaves: Callable[[str], Decimal]
    fill: Callable[[str, Decimal, Decimal], object]


class Depth:
    def __init__(self, market: Market, exchanges: Sequence[str], seed: int | str = 0) -> None:
        self._market, self._exchanges = market, exchanges
        self._random = random.Random(f"depth {seed}")
        self._sides: dict[tuple[BookKey, bool], list[Level]] = {}  # true for the bids
        self._resting: dict[BookKey, list[tuple[VenueOrder, Host]]] = {}
        self._changed: dict[BookKey, None] = {}
        for symbol in market.symbols:
            self.refill(symbol)

    def refill(self, symbol: str) -> None:
        """Move the price, and give every exchange a new book around it."""
        self._market.move(symbol)
        mid, chance = self._market.mid_cents[symbol], self._random
        for exchange in self._exchanges:
            key = (exchange, symbol)
            for bids, direction in ((True, -1), (False, 1)):
                best = 1 + (chance.random() < _BEHIND_SHARE)
                self._sides[key, bids] = [
                    (
                        Decimal(mid + direction * away) / 100,
                        Decimal(100 * chance.randint(1, _MOST_LOTS)),
                    )
                    for away in range(best, best + LEVELS)
                ]
            self._trade_resting(key, Decimal(mid) / 100)
            self._changed[key] = None

    def take(
        self, key: BookKey, buying: bool, quantity: Decimal, limit: Decimal, *, whole: bool = False
    ) -> list[tuple[Decimal, Decimal]]:
        """Trade with a book. Returns each fill's quantity and price."""
        levels, fills, left = self._sides[key, not buying], [], []
        for price, size in levels:
            taken = min(size, quantity) if (price <= limit if buying else price >= limit) else ZERO
            quantity -= taken
            if taken:
                fills.append((taken, price))
            if taken < size:
                left.append((price, size - taken))
        if not fills or (whole and quantity):
            return []
        levels[:] = left
        self._changed[key] = None
        return fills

    def rest(self, key: BookKey, order: VenueOrder, host: Host) -> bool:
        """Post an order, unless it would trade."""
        buying, resting = order.side == "1", self._resting.setdefault(key, [])
        far = self._shown(key, not buying)
        if far and (order.price >= far[0][0] if buying else order.price <= far[0][0]):
            return False
        if len(resting) >= MAX_RESTING:
            return False
        resting.append((order, host))
        self._changed[key] = None
        return True

    def book(self, key: BookKey, at_us: int = 0) -> Book:
        return Book(key[1], key[0], at_us, self._shown(key, True), self._shown(key, False))

    def quotes(self) -> Iterator[bytes]:
        """Endless: each symbol is refilled in turn, and every book that has changed is sent."""
        for symbol in itertools.cycle(self._market.symbols):
            self.refill(symbol)
            for key in list(self._changed):
                del self._changed[key]
                book = self.book(key)
                names = {"symbol": book.symbol, "exchange": book.exchange}
                yield msgspec.json.encode(names | {"bids": book.bids, "asks": book.asks})

    def _shown(self, key: BookKey, bids: bool) -> tuple[Level, ...]:
        sizes = dict(self._sides[key, bids])
        for order, host in self._resting.get(key, ()):
            if (order.side == "1") == bids and (leaves := host.leaves(order.id)):
                sizes[order.price] = sizes.get(order.price, ZERO) + leaves
        return tuple(sorted(sizes.items(), reverse=bids))

    def _trade_resting(self, key: BookKey, mid: Decimal) -> None:
        """An order fills when the price reaches it, and now and then when it is at the touch."""
        for order, host in self._resting.get(key, ()):
            cents_away = (mid - order.price) * (100 if order.side == "1" else -100)
            if cents_away <= 0 or (cents_away <= 1 and self._random.random() < _HIT_SHARE):
                host.fill(order.id, order.quantity, order.price)
        self._resting[key] = [
            (order, host) for order, host in self._resting.get(key, ()) if host.leaves(order.id)
        ]


class BookMatcher:
    """A behaviour's fills, as far as the venue's book has them, and at the book's prices."""

    def __init__(
        self, depth: Depth, exchange: str, symbols: Sequence[str], host: Host, behaviour: Matcher
    ) -> None:
        self.behaviour = behaviour
        self._depth, self._exchange, self._host = depth, exchange, host
        self._symbols = {_letters(symbol): symbol for symbol in symbols}
        self.names: dict[tuple[str, str], str] = {}  # the hub's symbols, by tags 55 and 65

    def decide(self, order: VenueOrder) -> Answer:
        answer = self.behaviour.decide(order)
        symbol = self.names.get((order.symbol, order.suffix))
        symbol = symbol or self._symbols.get(_letters(order.symbol + order.suffix))
        if symbol is None or order.side in _CROSSES or not answer.fills:
            return answer
        key = (self._exchange, symbol)
        if not order.immediate:
            rests = self._depth.rest(key, order, self._host)
            return answer._replace(
                fills=(), remainder=Remainder.REST if rests else Remainder.REJECT
            )
        quantity = answer.fills[0][0]
        fills = self._depth.take(
            key, order.side == "1", quantity, order.price, whole=order.all_or_none
        )
        return answer._replace(fills=tuple(fills))


def _letters(symbol: str) -> str:
    """The same however the symbol's suffix is spelt."""
    return "".join(filter(str.isalnum, symbol))
