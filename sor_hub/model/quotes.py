"""Order books from the quote feed, and the best prices across them."""

from collections.abc import Callable, Mapping
from decimal import Decimal

from msgspec import Struct

NBBO = "NBBO"

Level = tuple[Decimal, Decimal]
"""A price and the size shown at it."""


class Book(Struct, array_like=True, frozen=True, gc=False):
    """One exchange's book for one symbol, best level first. Either side may be empty."""

    symbol: str
    exchange: str
    at_us: int
    bids: tuple[Level, ...]
    asks: tuple[Level, ...]


Books = Mapping[str, Book]
"""The newest book of each exchange, for one symbol."""

BookSource = Callable[[str], Books]
"""Looks up a symbol's books. What the core reads is journalled, so that a replay sees it too."""


def fresh_books(books: Books, now_us: int, max_age_ms: int) -> Books:
    oldest_us = now_us - max_age_ms * 1000
    return {exchange: book for exchange, book in books.items() if book.at_us >= oldest_us}


def touch(book: Book, buying: bool) -> Decimal | None:
    """The best price in a book for someone who is buying, or selling."""
    levels = book.asks if buying else book.bids
    return levels[0][0] if levels else None


def best_price(fresh: Books, buying: bool) -> Decimal | None:
    """The NBBO on the side that an order takes: the feed's own if it sends one."""
    if NBBO in fresh:
        return touch(fresh[NBBO], buying)
    prices = [price for book in fresh.values() if (price := touch(book, buying)) is not None]
    if not prices:
        return None
    return min(prices) if buying else max(prices)


def best_prices(
    books: Books, now_us: int, max_age_ms: int
) -> tuple[Decimal | None, Decimal | None]:
    """The best bid and the best offer that are fresh. It is `best_price` in one pass."""
    oldest_us = now_us - max_age_ms * 1000
    own = books.get(NBBO)
    bid = ask = None
    for book in (own,) if own and own.at_us >= oldest_us else books.values():
        if book.at_us >= oldest_us:
            if book.bids and (bid is None or book.bids[0][0] > bid):
                bid = book.bids[0][0]
            if book.asks and (ask is None or book.asks[0][0] < ask):
                ask = book.asks[0][0]
    return bid, ask
