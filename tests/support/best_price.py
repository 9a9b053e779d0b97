"""A core under the best-price policy. Each venue's exchange code is its name."""

from decimal import Decimal

from sor_hub.model.orders import Service
from sor_hub.model.quotes import Book
from tests.support.core_harness import Hub

FACE_VALUE = {"min_fill_rate": 1}


def sections(venues, *, multi=True, risk=None, policy="best_price", more=None, **settings):
    venues = {name: {"exchange_code": name, **each} for name, each in venues.items()}
    units = {unit: {"mpids": {name: unit + name for name in venues}} for unit in ("BU1", "BU2")}
    for unit, limits in (risk or {}).items():
        units[unit]["risk"] = limits
    return {
        "venues": venues,
        "sessions": {"ME1": {"multi_venue": multi}, "ME2": {"multi_venue": multi}},
        "routing": dict.fromkeys(Service, policy),
        "best_price": FACE_VALUE | settings,
        "business_units": units,
        **(more or {}),
    }


def levels(text):
    """From "10.25x300 10.26x500"."""
    return tuple(tuple(map(Decimal, level.split("x"))) for level in text.split())


class Market(Hub):
    """Books are taken at face value unless a test sets `min_fill_rate`."""

    def __init__(self, venues=None, **settings):
        super().__init__(**sections(venues or {"A": {}, "B": {}, "C": {}}, **settings))

    def change(self, venues=None, **settings):
        self.configure(**sections(venues or {"A": {}, "B": {}, "C": {}}, **settings))

    def show(self, exchange, asks="", bids="", symbol="ABC"):
        book = Book(symbol, exchange, self.now_us, levels(bids), levels(asks))
        self.books[symbol] = self.books.get(symbol, {}) | {exchange: book}

    def asks(self, **books):
        for exchange, asks in books.items():
            self.show(exchange, asks)

    def at(self, venue):
        """The latest slice sent to a venue."""
        return next(each for each in reversed(self.slices) if each.venue == venue)


def sent(attempt):
    return [f"{each.venue} {each.quantity}@{each.price}" for each in attempt.slices]


def refusal(attempt):
    return attempt.reason, attempt.reports[-1].text
