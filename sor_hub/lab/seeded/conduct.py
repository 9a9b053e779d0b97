"""What a venue does with each new slice: the usual, something awkward, or something untrue."""

from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from functools import partial

from sor_hub.lab.seeded.clock import Clock, Dice
from sor_hub.lab.seeded.dialect import Habit
from sor_hub.lab.seeded.scenario import CENT, SYMBOLS, Scenario
from sor_hub.lab.seeded.true_book import Held, Lie, Trade
from sor_hub.lab.seeded.venue import Message, Venue
from sor_hub.model.numbers import ZERO

_USUAL = {"fill": 5, "fill in parts": 2, "part fill": 2, "cancel": 2, "reject": 1}


class Conduct:
    """One venue's answer to one slice."""

    def __init__(self, venue: Venue, clock: Clock, dice: Dice, held: Held) -> None:
        self._venue = venue
        self._tell = venue.tell
        self._clock = clock
        self._dice = dice
        self._held = held

    def answer(self, scenario: Scenario, reached: Counter[str]) -> None:
        venue, held, dice = self._venue, self._held, self._dice
        if dice.chance(0.2):
            self._tell([Message(venue.dialect.accepted(held))])
        if not dice.chance(scenario.trouble):
            self._as_usual()
            return
        ways = AWKWARD if scenario.honest or dice.chance(0.4) else UNTRUE
        way = dice.choice([each for each in ways if self._can(each)])
        reached[f"venue: {way.__name__.replace('_', ' ')}"] += 1
        way(self)

    def _can(self, way: "Way") -> bool:
        """A lie that nothing on the wire could give away would test nothing."""
        venue = self._venue
        return not (
            (way in _NEED_TOTALS and not venue.dialect.states_totals)
            or (way in _NEED_EXEC_IDS and venue.has(Habit.NO_EXEC_ID))
            or (way in _NEED_SIDES and len(self._held.sides) == 1)
            or (way is Conduct.trade_the_other_side and self._held.order.seller_side is not None)
        )

    def _as_usual(self) -> None:
        venue, held = self._venue, self._held
        match self._dice.weighted(_USUAL):
            case "fill":
                self._tell(self._fill(held.left))
            case "fill in parts":
                self._tell(self._fill(self._part()) + self._fill(held.left))
            case "part fill":
                reports = self._fill(self._part())
                self._tell(reports if held.order.post_only else reports + venue.end(held))
            case "cancel" if not held.order.post_only:
                self._tell(venue.end(held))
            case "reject":
                self._tell(venue.reject(held))

    # Awkward, but true

    def stay_silent(self) -> None:
        self._held.deaf = self._dice.chance(0.5)

    def fill_late(self) -> None:
        late_us = self._late_us()
        self._tell(self._fill(self._some()), late_us)
        self._tell(self._rest(), late_us + self._dice.delay_us(0, 120))

    def fill_late_in_a_run(self) -> None:
        run = self._fill(self._part()) + self._fill(self._part()) + self._rest()
        self._tell(run, self._dice.delay_us(80, 600))

    def cancel_ahead_of_a_fill(self) -> None:
        self._tell(self._fill(self._some()), self._late_us())
        self._tell(self._venue.end(self._held))

    def fill_a_fraction(self) -> None:
        self._tell(self._fill(min(self._some(), self._held.left) / 2) + self._fill(CENT))
        self._tell(self._rest(), self._dice.delay_us(3, 4))

    def fill_worse_than_the_limit(self) -> None:
        held = self._held
        self._tell(self._venue.trade(held, self._some(), -CENT) + self._fill(held.left))

    def revise(self) -> None:
        self._tell(self._fill(self._some()) + self._fill(self._held.left))
        for trade in self._held.trades:
            self._soon_or_late(partial(self._revise, trade))

    def revise_one_side(self) -> None:
        self._tell(self._fill(self._some()) + self._fill(self._held.left))
        for leg in self._held.legs:
            if self._dice.chance(0.5):
                self._soon_or_late(partial(self._revise, [leg]))

    def bust_and_replace(self) -> None:
        self._tell(self._fill(self._some()) + self._fill(self._held.left))
        self._soon_or_late(partial(self._replace, self._dice.choice(self._held.trades)))

    def fill_one_side(self) -> None:
        venue, held, side = self._venue, self._held, self._dice.chance(0.5)
        filled = venue.trade(held, held.left, ZERO, (side,))
        other = venue.reject(held, (not side,))
        for reports in (filled, other):
            self._tell(reports, self._dice.choice((0, 0, self._late_us())))

    def trade_another_instrument(self) -> None:
        other = next(each for each in SYMBOLS if each != self._held.order.symbol)
        self._trade_foreign({"55": other, "65": ""})

    def trade_the_other_side(self) -> None:
        self._trade_foreign({"54": "2" if self._held.order.side == "buy" else "1"})

    def talk_nonsense(self) -> None:
        names = ("7S1", f"{self._held.order.slice_id}9")
        nonsense = [Message({"11": name, "150": "4"}) for name in names]
        self._tell(nonsense + self._venue.end(self._held))

    # Untrue

    def never_send_a_fill(self) -> None:
        held = self._held
        self._fill(self._some())
        for leg in held.legs:
            leg.sent = False
        held.told_lies.add(Lie.UNSENT_FILL)
        self._tell(self._venue.end(held))

    def overfill(self) -> None:
        self._tell(self._fill(self._some()) + self._fill(self._held.left + 50))

    def fill_after_cancelling(self) -> None:
        self._tell(self._venue.end(self._held))
        self._tell(self._fill(self._some()), self._late_us())

    def reject_after_a_fill(self) -> None:
        fills, rejects = self._fill(self._some()), self._venue.reject(self._held)
        for each in rejects:
            each.tags["14"] = "0"
        self._tell(fills + rejects)

    def end_with_a_low_total(self) -> None:
        fills, ends = self._fill(self._part()), self._venue.end(self._held)
        for each in ends:
            each.tags["14"] = str(self._held.traded // 2)
        self._held.told_lies.add(Lie.LOW_TOTAL)
        self._tell(fills + ends)

    def repeat_under_a_new_exec_id(self) -> None:
        held, dice = self._held, self._dice
        fills = self._fill(self._some())
        again = dice.choice(fills)
        alias = self._venue.new_exec_id()
        for leg in held.legs:
            if leg.names[0] == again.tags["17"]:
                leg.aliases.append(alias)
        held.told_lies.add(Lie.NEW_EXEC_ID)
        copy = [again._replace(tags=again.tags | {"17": alias})]
        if dice.chance(0.7):
            self._tell(fills + copy + self._rest())
        else:
            self._tell(fills + self._rest())
            self._tell(copy, self._late_us())

    def reuse_an_exec_id(self) -> None:
        held = self._held
        first = self._fill(self._part())
        second = self._fill(self._dice.choice((held.left, min(held.traded, held.left))))
        for old, new in zip(held.trades[0], held.trades[-1], strict=True):
            for each in second:
                if each.tags["17"] == new.names[0]:
                    each.tags["17"] = old.names[0]
            new.names[0] = old.names[0]
        held.told_lies.add(Lie.REUSED_EXEC_ID)
        self._tell(first + second + self._rest())

    def leave_out_a_fills_terms(self) -> None:
        held, dice = self._held, self._dice
        first = self._fill(self._part()) if dice.chance(0.5) else []
        bare, tag = self._fill(self._some()), dice.choice(("31", "32"))
        legs = held.standing(False)
        average = sum((leg.quantity * leg.price for leg in legs), ZERO) / held.traded
        for each in bare:
            del each.tags[tag]
            each.tags["6"] = f"{average:.8f}"
        held.told_lies.add(Lie.MISSING_TERMS)
        self._tell(first + bare + self._rest())

    # Steps

    def _trade_foreign(self, tags: dict[str, str]) -> None:
        reports = self._fill(self._some())
        for each in reports:
            each.tags.update(tags)
        for leg in self._held.legs:
            leg.foreign = True
        self._tell(reports + self._rest())

    def _revise(self, legs: Trade) -> None:
        venue, dice = self._venue, self._dice
        for _ in range(dice.choice((0, 1, 1, 2, 3))):
            more, dearer = Decimal(dice.choice((-20, 0, 20))), CENT * dice.choice((-1, 0, 0, 1))
            self._tell(venue.correct(self._held, legs, more, dearer))
        if dice.chance(0.4):
            self._tell(venue.bust(self._held, legs), dice.choice((0, dice.delay_us(0, 50))))

    def _replace(self, trade: Trade) -> None:
        if busts := self._venue.bust(self._held, trade):
            fills = self._venue.trade(self._held, trade[0].quantity, ZERO, replaces=True)
            for reports in (busts, fills):
                self._tell(reports, self._dice.choice((0, 0, self._late_us())))

    def _fill(self, quantity: Decimal) -> list[Message]:
        improved = self._held.order.seller_side is None and self._dice.chance(0.3)
        return self._venue.trade(self._held, quantity, CENT * improved) if quantity else []

    def _rest(self) -> list[Message]:
        held = self._held
        return self._fill(held.left) if self._dice.chance(0.5) else self._venue.end(held)

    def _part(self) -> Decimal:
        left = self._held.left
        return min(max(left * self._dice.choice((2, 3, 5)) // 10, Decimal(1)), left)

    def _some(self) -> Decimal:
        return self._dice.choice((self._held.left, self._part()))

    def _late_us(self) -> int:
        return self._dice.delay_us(1, self._dice.choice((10, 150, 600)))

    def _soon_or_late(self, action: Callable[[], None]) -> None:
        self._clock.after(self._dice.choice((0, self._late_us())), action)


Way = Callable[[Conduct], None]

AWKWARD: list[Way] = [
    Conduct.stay_silent,
    Conduct.fill_late,
    Conduct.fill_late_in_a_run,
    Conduct.cancel_ahead_of_a_fill,
    Conduct.fill_a_fraction,
    Conduct.fill_worse_than_the_limit,
    Conduct.revise,
    Conduct.revise,
    *[Conduct.revise_one_side, Conduct.fill_one_side] * 3,  # few slices have two sides
    *[Conduct.bust_and_replace] * 2,
    Conduct.trade_another_instrument,
    Conduct.trade_the_other_side,
    Conduct.talk_nonsense,
]
UNTRUE: list[Way] = [
    Conduct.never_send_a_fill,
    Conduct.overfill,
    Conduct.fill_after_cancelling,
    Conduct.reject_after_a_fill,
    Conduct.end_with_a_low_total,
    Conduct.repeat_under_a_new_exec_id,
    Conduct.reuse_an_exec_id,
    Conduct.leave_out_a_fills_terms,
]
_NEED_TOTALS = (
    Conduct.never_send_a_fill,
    Conduct.end_with_a_low_total,
    Conduct.repeat_under_a_new_exec_id,
    Conduct.reuse_an_exec_id,
)
_NEED_EXEC_IDS = (
    Conduct.revise,
    Conduct.revise_one_side,
    Conduct.bust_and_replace,
    Conduct.repeat_under_a_new_exec_id,
    Conduct.reuse_an_exec_id,
)
_NEED_SIDES = (Conduct.revise_one_side, Conduct.fill_one_side)
