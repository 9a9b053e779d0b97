"""What is compared: the rows of a venue's file, and the hub's fills."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple

from sor_hub.config.faults import ConfigError, Fault
from sor_hub.model.ids import long_id, split_id

BUY, SELL, BOTH = "buy", "sell", "cross"

Stamp = tuple[frozenset[date], frozenset[date]]
"""The trading days that a row may be of: if its date has the day first, and if the month."""


class Kind(StrEnum):
    FILL = "fill"
    BUST = "bust"
    CORRECTION = "correction"
    CANCEL = "cancel"  # It is a bust if it names a fill, and otherwise the end of an order.
    LAST = "last"  # An order's end that gives a fill, which counts unless it was given before.
    OTHER = "other"


class Line(NamedTuple):
    """A row or a message of the venue's file. What it does not give is empty."""

    number: int
    kind: str
    exec_id: str = ""
    ref_exec_id: str = ""
    cl_ord_id: str = ""
    order_id: str = ""
    symbol: str = ""
    suffix: str | None = None  # None if the file has no place for one
    side: str = ""
    quantity: str = ""
    price: str = ""
    clock: str = ""  # It puts corrections in order.
    rest: int = 0  # A hash of the words in the other columns, which a mere repeat has too.


class HubFill(NamedTuple):
    order: int
    exec_id: str
    revision_ids: str  # with SOH between them
    order_id: str
    symbol: str
    venue_symbol: str | None
    venue_suffix: str | None
    side: str
    quantity: str
    price: str
    state: str
    is_cross: bool
    mirror: bool
    inferred: bool

    @property
    def names(self) -> list[str]:
        later = self.revision_ids.split("\x01") if self.revision_ids else []
        return [id_key(each) for each in (self.exec_id, *later)]


class Difference(NamedTuple):
    kind: str  # only_venue, only_hub or differs
    what: str
    line: int | None
    order_id: int | None
    exec_id: str
    symbol: str
    side: str
    venue_quantity: Decimal | None
    venue_price: Decimal | None
    hub_quantity: Decimal | None
    hub_price: Decimal | None
    shares: Decimal
    money: Decimal


@dataclass
class Remarks:
    """What the reader of a result should know of how it was reached."""

    source: str
    notes: list[str] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    signed: bool = False  # The file gives no side, and marks a sale by a negative quantity.

    def refusal(self, message: str, place: str = "") -> ConfigError:
        return ConfigError([Fault(place, message)], self.source)

    def all(self) -> list[str]:
        return [*self.notes, *(f"{what}: {n:,}." for what, n in self.counts.items() if n)]


_SIDE_OF_ID = {"B": BUY, "X": SELL}
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_MAX_SHOWN_CHARS = 300


def id_key(text: str) -> str:
    """An id as it is compared. A spreadsheet drops the zeros that lead a number."""
    return (text.lstrip("0") or "0") if text.isdigit() else text


def slice_named(text: str) -> tuple[str, str] | None:
    """If it is one of the hub's ClOrdIDs: its slice, and the side of a cross that it names."""
    name = long_id(text.upper())
    found = split_id(name, "S")
    return found and (f"{found[0]}S{found[1]}", _SIDE_OF_ID.get(name[-1], ""))


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text[:_MAX_SHOWN_CHARS])
