"""What a venue does with an order: the interface, and the behaviours that a user can ask for."""

import math
import random
from collections.abc import Mapping
from decimal import Decimal
from enum import Enum, StrEnum, auto
from typing import NamedTuple, Protocol, Self

from msgspec import Struct

from sor_hub.model.errors import HubError

MAX_DELAY_MS = 600_000
_ROUND_LOT = 100


class VenueOrder(Struct, frozen=True, gc=False):
    id: str  # the ClOrdID, or a FIX 4.4 cross's CrossID
    symbol: str
    suffix: str
    side: str  # as in tag 54; "8" or "9" for a cross
    quantity: Decimal
    price: Decimal
    all_or_none: bool
    immediate: bool  # immediate-or-cancel or fill-or-kill


class Remainder(Enum):
    """What becomes of the quantity that did not fill."""

    CANCEL = auto()
    REJECT = auto()
    REST = auto()  # until it is cancelled, or filled with `Venue.fill`
    SILENT = auto()  # dropped without a word; a cancel gets no answer either, but a query does


class Answer(NamedTuple):
    fills: tuple[tuple[Decimal, Decimal], ...] = ()  # quantity and price
    remainder: Remainder = Remainder.CANCEL
    delay_ms: float = 0
    acknowledge: bool = False


class Matcher(Protocol):
    def decide(self, order: VenueOrder) -> Answer: ...


class Action(StrEnum):
    FILL = "fill"
    PART_FILL = "part_fill"
    REJECT = "reject"
    CANCEL = "cancel"
    DELAY = "delay"
    SILENT = "silent"


_REMAINDERS = {Action.REJECT: Remainder.REJECT, Action.SILENT: Remainder.SILENT}


class Behaviour:
    """One action for every order, or a seeded mix of actions by weight."""

    def __init__(
        self,
        weights: Mapping[Action, float] | None = None,
        *,
        delay_ms: float = 400,
        latency_ms: float = 0,
        acknowledge: bool = False,
        seed: int | str = 0,
    ) -> None:
        weights = weights or {Action.FILL: 1}
        self._actions, self._weights = list(weights), list(weights.values())
        self._delay_ms, self._latency_ms = delay_ms, latency_ms
        self._acknowledge = acknowledge
        self._random = random.Random(seed)

    @classmethod
    def parse(cls, text: str, seed: int | str = 0) -> Self:
        """Read words such as "fill=9 delay=1 delay_ms=300"."""
        weights: dict[Action, float] = {}
        times = {"delay_ms": 400.0, "latency_ms": 0.0}
        words = text.lower().replace(",", " ").split()
        for word in words:
            name, _, value = word.partition("=")
            name = name.replace("-", "_")
            if name in times:
                times[name] = read_amount(value, name, MAX_DELAY_MS)
            elif name in set(Action):
                weights[Action(name)] = read_amount(value or "1", f"the weight of {name}", 10**6)
            elif word != "ack":
                known = ", ".join([*Action, "ack", *(f"{name}=N" for name in times)])
                raise HubError(f"{word!r} is not a behaviour: use {known}")
        if not words or (weights and not any(weights.values())):
            raise HubError("a behaviour needs an action with a weight above zero, such as fill")
        return cls(weights, acknowledge="ack" in words, seed=seed, **times)

    def decide(self, order: VenueOrder) -> Answer:
        action = self._actions[0]
        if len(self._actions) > 1:
            (action,) = self._random.choices(self._actions, self._weights)
        delay_ms = self._latency_ms + (self._delay_ms if action is Action.DELAY else 0)
        fills: tuple[tuple[Decimal, Decimal], ...] = ()
        if action is Action.FILL or action is Action.DELAY:
            fills = ((order.quantity, order.price),)
        elif action is Action.PART_FILL and (half := _half(order.quantity)):
            fills = ((half, order.price),)
        elif action is Action.PART_FILL:
            action = Action.REJECT  # a cancel would have the hub retry until its budget ended
        remainder = _REMAINDERS.get(action, Remainder.CANCEL)
        return Answer(fills, remainder, delay_ms, self._acknowledge)


def _half(quantity: Decimal) -> Decimal:
    """In round lots if that leaves something, else in whole shares."""
    return quantity // (2 * _ROUND_LOT) * _ROUND_LOT or quantity // 2


def read_amount(text: str, what: str, most: int) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= most:
        raise HubError(f"{what} must be a number from 0 to {most}, not {text!r}")
    return value
