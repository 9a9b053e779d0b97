"""A venue: it keeps a true book, and tells of it in FIX, which the generic plugin reads."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial
from itertools import count
from typing import NamedTuple

from sor_generic_fix import GenericFix, GenericFixOptions
from sor_hub.lab.seeded.clock import Clock, Dice
from sor_hub.lab.seeded.dialect import Dialect, Habit, Tags
from sor_hub.lab.seeded.network import Line
from sor_hub.lab.seeded.scenario import Scenario
from sor_hub.lab.seeded.true_book import Held, Leg, Lie, Trade
from sor_hub.model.events import VenueReported
from sor_hub.model.orders import Side
from sor_hub.model.venue_messages import (
    Allocate,
    BreakFill,
    CancelSlice,
    QuerySlice,
    SliceOrder,
    VenueRequest,
)
from sor_hub.plugin import FixMessage
from sor_hub.venues.reports import checked

_OPTIONS = GenericFixOptions(host="127.0.0.1", port=1)  # it only decodes, and dials nothing


class Message(NamedTuple):
    tags: Tags
    held: Held | None = None
    number: int = 0  # in the order in which the venue wrote them
    type: str = "8"


class Venue:
    def __init__(self, line: Line, clock: Clock, dice: Dice, scenario: Scenario) -> None:
        self.held: dict[str, Held] = {}
        self.on_slice: Callable[[Held], None] = lambda held: None
        self.dialect = Dialect(scenario.habits(), dice.choice(("", " ", "/", "-")))
        self._line = line
        self._clock = clock
        self._dice = dice
        self._trouble = scenario.trouble
        self._honest = scenario.honest
        self._plugin = GenericFix(_OPTIONS)
        self._numbers = count(1)
        line.on_message = self._take
        line.takes_all_or_none = dice.chance(0.9)

    def has(self, habit: Habit) -> bool:
        return habit in self.dialect.habits

    # Each of these changes the book, and returns the reports for `tell` or `say`.

    def trade(
        self,
        held: Held,
        quantity: Decimal,
        better_by: Decimal,
        sides: tuple[bool, ...] | None = None,
        *,
        replaces: bool = False,
    ) -> list[Message]:
        order = held.order
        price = order.price - better_by if order.side is Side.BUY else order.price + better_by
        if replaces:
            # Part of what must trade whole cannot stand, so there a replacement is to be expected.
            whole = order.all_or_none or order.seller_side is not None
            held.replaced = not whole or quantity == order.quantity
        else:
            held.replaced = held.replaced or held.revised
            if held.done:
                held.told_lies.add(Lie.FILL_AFTER_THE_END)
            held.traded += quantity
            held.done = held.done or not held.left
        sides, trade = sides or held.sides, []
        for side, name in zip(sides, self._exec_ids(), strict=False):
            trade.append(Leg(side, quantity, price, [] if self.has(Habit.NO_EXEC_ID) else [name]))
            self._move_total(held, side, quantity)
        held.trades.append(trade)
        return self._write(held, [self.dialect.fill(held, leg) for leg in trade])

    def end(self, held: Held, *, asked: bool = False) -> list[Message]:
        held.done = True
        return self._write(held, [self.dialect.end(held, side, asked=asked) for side in held.sides])

    def reject(self, held: Held, sides: tuple[bool, ...] | None = None) -> list[Message]:
        sides, held.done = sides or held.sides, True
        held.rejected.update(sides)
        if any(leg.sell_side in sides for leg in held.legs):
            held.told_lies.add(Lie.REJECT_AFTER_A_FILL)
        return self._write(held, [self.dialect.end(held, side, asked=False) for side in sides])

    def bust(self, held: Held, legs: Trade) -> list[Message]:
        reports = []
        for leg, exec_id in zip(_revisable(legs), self._exec_ids(), strict=False):
            leg.busted = True
            reports.append(self._revision(held, leg, exec_id, -leg.quantity))
        return self._write(held, reports)

    def correct(self, held: Held, legs: Trade, more: Decimal, dearer: Decimal) -> list[Message]:
        """Only where a correction names the one before can the wire say which is the later."""
        reports = []
        for leg, exec_id in zip(_revisable(legs), self._exec_ids(), strict=False):
            if len(leg.names) == 1 or self.has(Habit.CHAINED):
                change = max(more, min(1 - leg.quantity, Decimal(0)))
                leg.quantity, leg.price = leg.quantity + change, leg.price + dearer
                reports.append(self._revision(held, leg, exec_id, change))
                leg.names.append(exec_id)
        return self._write(held, reports)

    def bust_by_phone(
        self, slice_id: str, exec_id: str, sell_side: bool, terms: tuple[Decimal, Decimal]
    ) -> None:
        """The desk sends no report for the execution that it was asked about."""
        held = self.held[slice_id]
        alike = [leg for leg in held.standing(sell_side) if (leg.quantity, leg.price) == terms]
        if leg := _named(held, exec_id, sell_side, terms) or next(iter(alike), None):
            leg.busted = True
            self.tell(self.bust(held, self._going_with(held, leg)))

    def new_exec_id(self) -> str:
        return f"{self._line.name}{next(self._numbers)}"

    # Speaking

    def say(self, message: Message) -> None:
        if held := message.held:
            held.out_of_turn = held.out_of_turn or message.number < held.latest_said
            held.latest_said = max(held.latest_said, message.number)
            name = message.tags["11"]
            if "19" not in message.tags:
                held.spoken_of.add(name)
            elif name not in held.spoken_of and self.has(Habit.SHARED_EXEC_IDS) and held.sides[-1]:
                held.told_lies.add(Lie.SIDE_OUT_OF_TURN)
        self._send(message, message.tags)

    def say_again(self, message: Message) -> None:
        """Under a new MsgSeqNum. A fill that nothing else tells apart is always flagged."""
        tags, held = message.tags, message.held
        nameless = "32" in tags and "17" not in tags
        if held and nameless and not self.dialect.states_totals:
            if self._honest:
                return
            held.told_lies.add(Lie.NAMELESS_REPEAT)
        if held and message.number < held.latest_said:
            held.out_of_turn = True
        self._send(message, tags | {"97": "Y"} if nameless or self._dice.chance(0.5) else tags)

    def tell(self, reports: list[Message], after_us: int = 0) -> None:
        """Soon, perhaps twice, and perhaps out of order."""
        dice = self._dice
        after_us += dice.delay_us(0.1, 25 if dice.chance(0.1) else 3)
        for report in reports:
            due_us = after_us + (dice.delay_us(0, 8) if dice.chance(self._trouble / 2) else 0)
            self._clock.after(due_us, partial(self.say, report))
            if dice.chance(self._trouble / 3):
                again_us = dice.delay_us(0, dice.choice((5, 300, 3000)))
                self._clock.after(due_us + again_us, partial(self.say_again, report))

    def _send(self, message: Message, tags: Tags) -> None:
        legs = message.held.legs if message.held else ()
        if any(leg.busted and tags.get("17") in leg.aliases for leg in legs):
            return  # nothing would tell this copy from a trade that replaces the busted one
        fix = FixMessage(message.type, [("34", str(next(self._numbers))), *tags.items()])
        self._clock.note(f"{self._line.name}>hub", fix.raw)
        for report in self._plugin.decode(fix):
            self._line.say(VenueReported(0, self._line.name, checked(report)))

    def _write(self, held: Held, reports: list[Tags]) -> list[Message]:
        if len(reports) > 1:
            self._dice.shuffle(reports)  # either side of a cross may come first
        return [Message(tags, held, next(self._numbers)) for tags in reports]

    def _exec_ids(self) -> tuple[str, str]:
        first = self.new_exec_id()
        return first, first if self.has(Habit.SHARED_EXEC_IDS) else self.new_exec_id()

    def _revision(self, held: Held, leg: Leg, exec_id: str, change: Decimal) -> Tags:
        held.revised = True
        if not self.has(Habit.GROSS_TOTAL):
            self._move_total(held, leg.sell_side, change)
        return self.dialect.revision(held, leg, exec_id)

    def _move_total(self, held: Held, side: bool, change: Decimal) -> None:
        held.totals[side] += change
        if held.totals[side] > held.order.quantity:
            held.told_lies.add(Lie.OVERFILL)

    def _going_with(self, held: Held, leg: Leg) -> Trade:
        return [leg] if self.has(Habit.BUSTS_APART) else next(t for t in held.trades if leg in t)

    # Listening

    def _take(self, request: VenueRequest) -> None:
        dice = self._dice
        match request:
            case SliceOrder():
                per_side = request.seller_side is not None and self.has(Habit.PER_SIDE)
                self.held[request.slice_id] = Held(request, (False, True) if per_side else (False,))
                self.on_slice(self.held[request.slice_id])
            case CancelSlice(slice=order):
                known = self.held.get(order.slice_id)
                if known and not known.done and not known.deaf:
                    self.tell(self.end(known))
            case QuerySlice(slice=order):
                known = self.held.get(order.slice_id)
                unknown = Message({"11": order.slice_id, "150": "I", "39": "8", "103": "5"})
                self.tell(self.end(known, asked=True) if known else [unknown])
            case BreakFill(slice=order, execution=fill):
                held, terms = self.held[order.slice_id], (fill.quantity, fill.price)
                leg = _named(held, fill.exec_id, request.sell_side, terms)
                if leg and not dice.chance(self._trouble / 2):
                    self.tell(self.bust(held, self._going_with(held, leg)))
            case Allocate():
                late_us = dice.delay_us(100, 400) if dice.chance(self._trouble) else 0
                tags = {"70": request.alloc_id, "87": "0" if dice.chance(0.8) else "1"}
                self.tell([Message(tags, type="P")], late_us)


def _revisable(legs: Trade) -> Trade:
    """No report can name a trade that has no ExecID."""
    return [leg for leg in legs if leg.names and leg.sent and not leg.busted]


def _named(held: Held, exec_id: str, sell_side: bool, terms: tuple[Decimal, Decimal]) -> Leg | None:
    named = [
        leg
        for leg in held.legs
        if leg.sell_side == sell_side and exec_id in (*leg.names, *leg.aliases)
    ]
    return min(
        named, key=lambda leg: ((leg.quantity, leg.price) != terms, leg.busted), default=None
    )
