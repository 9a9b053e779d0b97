"""What a simulated venue has really traded. The checkers trust this, and not its reports."""

from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum

from sor_hub.model.numbers import ZERO
from sor_hub.model.venue_messages import SliceOrder


class Lie(StrEnum):
    """A way in which a slice's reports do not add up."""

    OVERFILL = "a total above the slice"
    FILL_AFTER_THE_END = "a fill after the end"
    REJECT_AFTER_A_FILL = "a reject after a fill"
    UNSENT_FILL = "a fill that is never sent"
    SETTLED_FILL = "a fill that an operator had to enter"
    LOW_TOTAL = "a final total below the fills"
    NEW_EXEC_ID = "a fill repeated under a new ExecID"
    REUSED_EXEC_ID = "a reused ExecID"
    NAMELESS_REPEAT = "a repeat with no ExecID or CumQty"
    MISSING_TERMS = "a fill with no quantity or price"
    REVISED_OUT_OF_TURN = "fills and revisions out of turn"
    REPLACED_OUT_OF_TURN = "a replacement that may be a repeat"
    SIDE_OUT_OF_TURN = "a revision ahead of all else of its side"


@dataclass(eq=False)
class Leg:
    """A trade, or one side of a cross that is reported for each side."""

    sell_side: bool
    quantity: Decimal
    price: Decimal
    names: list[str]  # its ExecID, and then those of its corrections
    aliases: list[str] = field(default_factory=list)  # ExecIDs under which it was sent again
    foreign: bool = False  # in another instrument, or on the other side
    busted: bool = False
    sent: bool = True


Trade = list[Leg]


@dataclass(eq=False)
class Held:
    """A slice as the venue holds it."""

    order: SliceOrder
    sides: tuple[bool, ...]  # those that it is reported for; True is a cross's seller
    traded: Decimal = ZERO  # whatever has been busted or corrected since
    totals: dict[bool, Decimal] = field(default_factory=lambda: {False: ZERO, True: ZERO})
    rejected: set[bool] = field(default_factory=set)
    done: bool = False
    deaf: bool = False  # to cancel requests
    revised: bool = False
    replaced: bool = False  # it traded after a revision, which only the reports' order shows
    out_of_turn: bool = False
    latest_said: int = 0
    spoken_of: set[str] = field(default_factory=set)  # the ClOrdIDs that it has reported on
    trades: list[Trade] = field(default_factory=list)
    told_lies: set[Lie] = field(default_factory=set)

    @property
    def left(self) -> Decimal:
        return max(self.order.quantity - self.traded, ZERO)

    @property
    def legs(self) -> list[Leg]:
        return [leg for trade in self.trades for leg in trade]

    @property
    def lies(self) -> set[Lie]:
        if not (self.revised and self.out_of_turn):
            return self.told_lies
        muddle = Lie.REPLACED_OUT_OF_TURN if self.replaced else Lie.REVISED_OUT_OF_TURN
        return self.told_lies | {muddle}

    def standing(self, sell_side: bool) -> list[Leg]:
        """A cross that is reported once has traded alike on both sides."""
        side = sell_side and len(self.sides) == 2
        return [leg for leg in self.legs if leg.sell_side == side and not leg.busted]
