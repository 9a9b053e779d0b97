"""An order as a venue holds it, and its execution reports in each version of FIX."""

from decimal import Decimal
from functools import lru_cache

from msgspec import Struct

from sor_hub.fix.codec import split_fields
from sor_hub.lab.counterparties.books import VenueFill
from sor_hub.lab.counterparties.matching import VenueOrder
from sor_hub.lab.counterparties.session import TEXT, Message, Session, now_text
from sor_hub.model.numbers import ZERO, average_price, decimal_text, parse_decimal

NEW, PART_FILLED, FILLED, CANCELLED, REJECTED = "0", "1", "2", "4", "8"
ORDER_ID_PREFIX = "V"
# Flow repeats its sizes and prices, and reading and writing them is much of a venue's work.
_CACHED = 4096
_read_decimal = lru_cache(maxsize=_CACHED)(parse_decimal)

Party = tuple[str, str]
"""Whom a report is for: its ClOrdID and its Side."""


class Ticket(Struct):
    order: VenueOrder
    session: Session
    parties: tuple[Party, ...]  # two for a cross that is reported per side, the buyer first
    cross: bool  # in FIX 4.4's form, with a CrossID
    status: str = NEW
    filled: Decimal = ZERO
    value: Decimal = ZERO
    fills: tuple[VenueFill, ...] = ()
    busted: tuple[str, ...] = ()
    silent: bool = False
    waiting: list[Message] | None = None  # requests that queue behind a delayed answer

    @property
    def live(self) -> bool:
        return self.status == NEW or self.status == PART_FILLED

    def report(
        self, party: Party, exec_id: str, exec_type: str, extra: str = "", trans_type: str = "0"
    ) -> None:
        """Send an ExecutionReport. `trans_type` is FIX 4.2's tag 20."""
        order = self.order
        if self.session.version == "FIX.4.2":
            extra += f"20={trans_type}\x01"
        if self.cross:
            extra += f"548={order.id}\x01"
        if order.suffix:
            extra += f"65={order.suffix}\x01"
        amounts = _amounts(order.quantity, self.filled, self.value, self.live)
        self.session.send(
            "8",
            f"37={ORDER_ID_PREFIX}{order.id}\x0111={party[0]}\x0117={exec_id}\x01"
            f"150={exec_type}\x0139={self.status}\x0155={order.symbol}\x0154={party[1]}\x01"
            f"{extra}{amounts}60={now_text()}\x01",
        )


def read_ticket(session: Session, message: Message, per_side: bool) -> Ticket:
    """Read a `D` or an `s`. Raises KeyError for a missing tag, ValueError for a bad value."""
    cross = message["35"] == "s"
    quantity, price = _read_decimal(message["38"]), _read_decimal(message["44"])
    if quantity <= 0 or price <= 0:
        raise ValueError("quantity and price must be above zero")
    time_in_force = message.get("59", "0")
    order = VenueOrder(
        message["548" if cross else "11"],
        message["55"],
        message.get("65", ""),
        "8" if cross else message["54"],
        quantity,
        price,
        time_in_force == "4" or message.get("110") == message["38"],
        time_in_force in ("3", "4"),
    )
    if not cross:
        return Ticket(order, session, ((order.id, order.side),), False)
    ids, sides = repeated(message, "11"), repeated(message, "54")
    if len(ids) != 2 or len(sides) != 2:
        raise ValueError("a cross needs two sides, each with a ClOrdID")
    buyer, seller = sorted(zip(ids, sides, strict=True), key=lambda party: party[1] != "1")
    return Ticket(order, session, (buyer, seller) if per_side else ((buyer[0], "8"),), True)


def repeated(message: Message, tag: str) -> list[str]:
    """Every value of a tag that a repeating group holds."""
    return [value for name, value in split_fields(message[TEXT]) if name == tag]


@lru_cache(maxsize=_CACHED)
def last_fill(quantity: Decimal, price: Decimal) -> str:
    return f"32={decimal_text(quantity)}\x0131={decimal_text(price)}\x01"


@lru_cache(maxsize=_CACHED)
def _amounts(quantity: Decimal, filled: Decimal, value: Decimal, live: bool) -> str:
    leaves = decimal_text(quantity - filled) if live else "0"
    return (
        f"38={decimal_text(quantity)}\x01151={leaves}\x0114={decimal_text(filled)}\x01"
        f"6={decimal_text(average_price(value, filled))}\x01"
    )
