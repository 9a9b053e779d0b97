"""A venue that does all that venues do, well and badly. It always reports what it has done."""

from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from itertools import count

from sor_hub.model.events import VenueReported
from sor_hub.model.orders import Side
from sor_hub.model.venue_messages import (
    Accepted,
    Allocate,
    AllocationAnswered,
    BreakFill,
    Busted,
    CancelSlice,
    Corrected,
    Ended,
    Filled,
    QuerySlice,
    Rejected,
    SliceOrder,
    VenueReport,
    VenueRequest,
)
from sor_hub.simulation.clock import Clock, Dice
from sor_hub.simulation.network import Line
from sor_hub.simulation.scenario import CENT

_USUAL = {"fill": 5, "fill in parts": 2, "part fill": 2, "cancel": 2, "reject": 1}
_TROUBLE = (
    "stay silent",
    "fill late",
    "cancel ahead of its fill",
    "speak of a fill and never send it",
    "overfill",
    "fill worse than the limit",
    "fill after cancelling",
    "revise",
    "revise",
    "talk nonsense",
)


@dataclass
class Held:
    """A slice as the venue holds it."""

    order: SliceOrder
    traded: Decimal = Decimal(0)
    done: bool = False
    deaf: bool = False  # to cancel requests
    trades: list["Trade"] = field(default_factory=list)

    @property
    def left(self) -> Decimal:
        return max(self.order.quantity - self.traded, Decimal(0))


@dataclass
class Trade:
    sides: list[Filled]  # one, or one for each side of a cross
    busted: bool = False
    corrected: bool = False


class Venue:
    def __init__(self, line: Line, clock: Clock, dice: Dice, trouble: float) -> None:
        self.held: dict[str, Held] = {}
        self.scripted = False  # if so, it leaves new slices for someone else to play
        self._line = line
        self._clock = clock
        self._dice = dice
        self._trouble = trouble
        self._per_side = dice.chance(0.5)
        self._states_totals = dice.chance(0.9)
        self._numbers = count(1)
        self._trades: dict[str, Trade] = {}  # by each side's ExecID
        line.on_message = self._take
        line.takes_all_or_none = dice.chance(0.9)

    def trade(self, held: Held, quantity: Decimal, better_by: Decimal) -> list[VenueReport]:
        order = held.order
        price = order.price - better_by if order.side is Side.BUY else order.price + better_by
        held.traded += quantity
        held.done = held.done or not held.left
        total = held.traded if self._states_totals else None
        both = order.seller_side is not None and self._per_side
        names = (order.buyer_id, order.seller_id) if both else (order.slice_id,)
        trade = Trade(
            [
                Filled(name, self._exec_id(), quantity, price, "O", total, not held.left)
                for name in names
            ]
        )
        held.trades.append(trade)
        self._trades |= {side.exec_id: trade for side in trade.sides}
        return list(trade.sides)

    def end(self, held: Held) -> list[VenueReport]:
        held.done = True
        return [Ended(held.order.slice_id, held.traded if self._states_totals else None)]

    def reject(self, held: Held) -> list[VenueReport]:
        held.done = True
        return [Rejected(held.order.slice_id, "refused")]

    def bust(self, trade: Trade) -> list[VenueReport]:
        if trade.busted:
            return []
        trade.busted = True
        return [Busted(side.slice_id, self._exec_id(), side.exec_id) for side in trade.sides]

    def correct(self, trade: Trade, more: Decimal, dearer: Decimal) -> list[VenueReport]:
        """Once at most: nothing on the wire says which of two corrections is the later."""
        if trade.busted or trade.corrected:
            return []
        trade.corrected = True
        return [
            Corrected(
                side.slice_id,
                self._exec_id(),
                side.exec_id,
                max(side.quantity + more, Decimal(1)),
                side.price + dearer,
            )
            for side in trade.sides
        ]

    def bust_by_phone(self, exec_id: str) -> None:
        """The desk sends no report for the execution that it was asked about."""
        busts = self.bust(self._trades[exec_id])
        self.tell([each for each in busts if getattr(each, "ref_exec_id", "") != exec_id])

    def say(self, report: VenueReport) -> None:
        self._line.say(VenueReported(0, self._line.name, report))

    def tell(self, reports: list[VenueReport], after_us: int = 0) -> None:
        """Soon, perhaps twice, and perhaps out of order."""
        dice = self._dice
        after_us += dice.delay_us(0.1, 25 if dice.chance(0.1) else 3)
        for report in reports:
            out_of_turn_us = dice.delay_us(0, 8) if dice.chance(self._trouble / 2) else 0
            self._clock.after(after_us + out_of_turn_us, partial(self.say, report))
            if dice.chance(self._trouble / 3):
                self._clock.after(after_us + dice.delay_us(0, 300), partial(self.say, report))

    def _take(self, request: VenueRequest) -> None:
        dice = self._dice
        match request:
            case SliceOrder():
                held = self.held[request.slice_id] = Held(request)
                if not self.scripted:
                    self._answer(held)
            case CancelSlice(slice=order):
                known = self.held.get(order.slice_id)
                if known and not known.done and not known.deaf:
                    self.tell(self.end(known))
            case QuerySlice(slice=order):
                known = self.held.get(order.slice_id)
                self.tell(self.end(known) if known else [Rejected(order.slice_id, "unknown order")])
            case BreakFill(execution=execution):
                if not dice.chance(self._trouble / 2):
                    self.tell(self.bust(self._trades[execution.exec_id]))
            case Allocate():
                late_us = dice.delay_us(100, 400) if dice.chance(self._trouble) else 0
                self.tell([AllocationAnswered(request.alloc_id, dice.chance(0.8))], late_us)

    def _answer(self, held: Held) -> None:
        dice = self._dice
        if dice.chance(0.2):
            self.tell([Accepted(held.order.slice_id, "O")])
        if dice.chance(self._trouble):
            self._misbehave(held, dice.choice(_TROUBLE))
            return
        match dice.weighted(_USUAL):
            case "fill":
                self.tell(self._fill(held, held.left))
            case "fill in parts":
                self.tell(self._fill(held, self._part(held)) + self._fill(held, held.left))
            case "part fill":
                reports = self._fill(held, self._part(held))
                self.tell(reports if held.order.post_only else reports + self.end(held))
            case "cancel" if not held.order.post_only:
                self.tell(self.end(held))
            case "reject":
                self.tell(self.reject(held))

    def _misbehave(self, held: Held, how: str) -> None:
        dice, name = self._dice, held.order.slice_id
        some = dice.choice((held.left, self._part(held)))
        late_us = dice.delay_us(1, dice.choice((10, 150, 600)))
        match how:
            case "stay silent":
                held.deaf = dice.chance(0.5)
            case "fill late":
                self.tell(self._fill(held, some), late_us)
                rest = self._fill(held, held.left) if dice.chance(0.5) else self.end(held)
                self.tell(rest, late_us + dice.delay_us(0, 120))
            case "cancel ahead of its fill":
                self.tell(self._fill(held, some), late_us)
                self.tell(self.end(held))
            case "speak of a fill and never send it":
                held.traded = some
                self.tell(self.end(held))
            case "overfill":
                self.tell(self._fill(held, some) + self._fill(held, held.left + 50))
            case "fill worse than the limit":
                reports = self.trade(held, some, -CENT) + self._fill(held, held.left)
                self.tell(reports)
            case "fill after cancelling":
                self.tell(self.end(held))
                self.tell(self._fill(held, some), late_us)
            case "revise":
                self.tell(self._fill(held, some) + self._fill(held, held.left))
                for trade in held.trades:
                    self._clock.after(dice.choice((0, late_us)), partial(self._revise, trade))
            case "talk nonsense":
                self.tell([Ended("7S1"), Ended(f"{name}9"), *self.end(held)])

    def _revise(self, trade: Trade) -> None:
        dice = self._dice
        if dice.chance(0.7):
            more, dearer = Decimal(dice.choice((-20, 0, 20))), CENT * dice.choice((-1, 0, 0, 1))
            self.tell(self.correct(trade, more, dearer))
        if dice.chance(0.4):
            self.tell(self.bust(trade), dice.delay_us(0, 50))

    def _fill(self, held: Held, quantity: Decimal) -> list[VenueReport]:
        improved = held.order.seller_side is None and self._dice.chance(0.3)
        return self.trade(held, quantity, CENT * improved) if quantity else []

    def _part(self, held: Held) -> Decimal:
        return max(held.left * self._dice.choice((2, 3, 5)) // 10, Decimal(1))

    def _exec_id(self) -> str:
        return f"{self._line.name}{next(self._numbers)}"
