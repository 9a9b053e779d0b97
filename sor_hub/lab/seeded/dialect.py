"""How one venue writes its ExecutionReports. However it does, the hub has to count exactly."""

from collections.abc import Collection
from decimal import Decimal
from enum import StrEnum

from sor_hub.lab.seeded.true_book import Held, Leg
from sor_hub.model.orders import Side

Tags = dict[str, str]

_SIDES = {Side.BUY: "1", Side.SELL: "2", Side.SELL_SHORT: "5", Side.SELL_SHORT_EXEMPT: "6"}


class Habit(StrEnum):
    FIX_42 = "FIX 4.2"
    NO_TOTAL = "no CumQty"
    ZERO_TOTAL = "a CumQty of 0"
    GROSS_TOTAL = "a CumQty that revisions leave alone"
    NO_EXEC_ID = "no ExecID"
    NO_ORDER_QUANTITY = "no OrderQty"
    OWN_SPELLING = "its own spelling of symbol and side"
    PER_SIDE = "crosses reported per side"
    AS_BUYER = "crosses reported once, as the buyer's"
    SHARED_EXEC_IDS = "sides that share ExecIDs"
    BUSTS_APART = "sides that are busted apart"
    CHAINED = "revisions that name each other"


HOW_COMMON = dict.fromkeys(Habit, 0.4) | {
    Habit.NO_TOTAL: 0.1,
    Habit.ZERO_TOTAL: 0.07,
    Habit.GROSS_TOTAL: 0.2,
    Habit.NO_EXEC_ID: 0.15,
    Habit.PER_SIDE: 0.6,
}


class Dialect:
    def __init__(self, habits: Collection[Habit], separator: str) -> None:
        self.habits = habits
        self.states_totals = Habit.NO_TOTAL not in habits and Habit.ZERO_TOTAL not in habits
        self._separator = separator  # between a symbol's root and its suffix; "" is tag 65

    def accepted(self, held: Held) -> Tags:
        return self._about(held, False) | {"150": "0", "39": "0"}

    def fill(self, held: Held, leg: Leg) -> Tags:
        status = "1" if held.left else "2"
        kind = status if Habit.FIX_42 in self.habits else "F"
        tags = self._about(held, leg.sell_side) | _terms(leg) | {"150": kind, "39": status}
        return tags | {"17": leg.names[0]} if leg.names else tags

    def end(self, held: Held, side: bool, *, asked: bool) -> Tags:
        status = "2" if held.totals[side] >= held.order.quantity else "4"
        if side in held.rejected:
            status = "8"
        tags = self._about(held, side) | {"150": status, "39": status}
        if asked or status == "2":
            tags |= {"20": "3"} if Habit.FIX_42 in self.habits else {"150": "I"}
        return tags

    def revision(self, held: Held, leg: Leg, exec_id: str) -> Tags:
        named = leg.names[-1 if Habit.CHAINED in self.habits else 0]
        tags = self._about(held, leg.sell_side) | _terms(leg) | {"17": exec_id, "19": named}
        if Habit.FIX_42 in self.habits:
            return tags | {"150": "1", "20": "1" if leg.busted else "2"}
        return tags | {"150": "H" if leg.busted else "G"}

    def _about(self, held: Held, sell_side: bool) -> Tags:
        order, habits = held.order, self.habits
        tags = {"11": order.slice_id, "37": "O", "54": _SIDES[order.side], "55": order.symbol}
        if order.seller_side is not None:
            tags["548"] = order.slice_id
            if sell_side:
                tags |= {"11": order.seller_id, "54": _SIDES[order.seller_side]}
            elif len(held.sides) == 2 or Habit.AS_BUYER in habits:
                tags["11"] = order.buyer_id
            else:
                tags["54"] = "8"
        if Habit.OWN_SPELLING in habits:
            root, _, suffix = order.symbol.partition(".")
            tags |= {"55": root, "54": "2" if tags["54"] == "5" else tags["54"]}
            if suffix:
                joined = {"55": root + self._separator + suffix}
                tags |= joined if self._separator else {"65": suffix}
        if Habit.NO_ORDER_QUANTITY not in habits:
            tags["38"] = str(order.quantity)
        if Habit.NO_TOTAL not in habits:
            tags["14"] = str(held.totals[sell_side] if self.states_totals else Decimal(0))
        return tags


def _terms(leg: Leg) -> Tags:
    return {"32": str(leg.quantity), "31": str(leg.price)}
