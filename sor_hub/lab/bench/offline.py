"""A core with five displayed venues, on a clock of its own, with no database and no socket."""

from datetime import date
from decimal import Decimal
from itertools import count

from sor_hub.core.hub import Core
from sor_hub.model import events
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.orders import Order, Service, Side
from sor_hub.model.outputs import Placement
from sor_hub.model.quotes import Book
from sor_hub.model.venue_messages import Filled

FEES_BPS = {"A": Decimal(3), "B": Decimal(2), "C": Decimal("2.5"), "D": Decimal(1), "E": Decimal(0)}
RTTS_US = {"A": 120, "B": 350, "C": 200, "D": 820, "E": 1500}


def leg_in(number: int, buying: bool, quantity: Decimal, price: Decimal) -> Order:
    name, side = str(number), Side.BUY if buying else Side.SELL
    return Order("ME1", name, Service.LEG_IN, "ABC", side, quantity, price, "BU1", name, "ABC")


class Bench:
    """`policy` is round_robin, or one of best price's modes."""

    def __init__(self, policy: str, risk: dict[str, object] | None = None) -> None:
        document = {
            "hub": {"comp_id": "SOR"},
            "sessions": {"ME1": {"multi_venue": True}},
            "tiers": {"leg_in": [list(FEES_BPS)]},
            "venues": {n: {"exchange_code": n, "taker_fee_bps": f} for n, f in FEES_BPS.items()},
            "business_units": {"BU1": {"mpids": dict.fromkeys(FEES_BPS, "MPID"), "risk": risk}},
            "instruments": {"ABC": {}},
        }
        if policy != "round_robin":
            document |= {"routing": {"leg_in": "best_price"}, "best_price": {"allocation": policy}}
        config = Config.model_validate(document)
        self.now_us = 0
        self.books: dict[str, Book] = {}
        self.ids = count(1)
        start = events.Recovered(0, date(1970, 1, 1), (1,), 1, b"bench")
        self.core = Core(start, lambda _: config, lambda _: self.books)
        for name in FEES_BPS:
            self.core.handle(events.VenueUp(0, name))

    def send(self, order: Order) -> int:
        number = next(self.ids)
        self.core.handle(events.OrderReceived(self.now_us, order, self.now_us, new_id=number))
        return number

    def release(self) -> list[Placement]:
        """The slices that have been decided, which leave at once."""
        if self.core.halted:
            raise HubError(self.core.state.effects.alerts[-1].body)
        placed = [each for each in self.core.take_effects().to_venues if type(each) is Placement]
        self.core.trim()
        if placed:
            keys = [(each.attempt_id, each.number) for each in placed]
            self.core.handle(events.SlicesSent(self.now_us, keys))
        return placed

    def fill_everything(self) -> None:
        while placed := self.release():
            for each in placed:
                sent = each.request
                report = Filled(sent.slice_id, "1", sent.quantity, sent.price)
                self.core.handle(events.VenueReported(self.now_us, each.venue, report))
        self.now_us += 1000
        self.core.handle(events.Tick(self.now_us))
