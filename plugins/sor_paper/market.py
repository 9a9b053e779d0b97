"""The size that paper trades may take from the quote feed's books."""

from collections import OrderedDict
from collections.abc import Iterable
from decimal import Decimal

from sor_hub.plugin import Book

MAX_BOOKS = 20_000

Take = tuple[Decimal, Decimal, Book]
"""A price, a quantity, and the book that showed it."""


class Market:
    """Tracks the size that has been taken, which stays gone until the feed sends a new book."""

    def __init__(self) -> None:
        self._taken: OrderedDict[tuple[str, str, bool], tuple[Book, dict[Decimal, Decimal]]]
        self._taken = OrderedDict()

    def on_offer(
        self, books: Iterable[Book], buying: bool, limit: Decimal, quantity: Decimal
    ) -> list[Take]:
        """The best levels within `limit`, for up to `quantity`."""
        levels: list[Take] = []
        for book in books:
            taken = self._taken_from(book, buying)
            for price, size in book.asks if buying else book.bids:
                if price > limit if buying else price < limit:
                    break
                levels.append((price, size - taken.get(price, 0), book))
        levels.sort(key=lambda level: (level[0] if buying else -level[0], level[2].exchange))
        takes = []
        for price, size, book in levels:
            if (part := min(size, quantity)) > 0:
                takes.append((price, part, book))
                quantity -= part
        return takes

    def take(self, takes: list[Take], buying: bool) -> None:
        for price, quantity, book in takes:
            taken = self._taken_from(book, buying)
            taken[price] = taken.get(price, 0) + quantity
            self._taken[book.symbol, book.exchange, buying] = (book, taken)
        while len(self._taken) > MAX_BOOKS:
            self._taken.popitem(last=False)

    def _taken_from(self, book: Book, buying: bool) -> dict[Decimal, Decimal]:
        known, taken = self._taken.get((book.symbol, book.exchange, buying), (None, {}))
        return taken if known == book else {}
