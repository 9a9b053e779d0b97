"""What limited members have at stake beyond their positions: open slices and unsettled fills."""

from decimal import Decimal

from sor_hub.core.member_limits import Limits, MemberLimits
from sor_hub.core.positions import sides
from sor_hub.core.quantities import quantity_of, to_come
from sor_hub.model.attempts import Attempt, FillState, Slice
from sor_hub.model.config import Config
from sor_hub.model.numbers import EXACT, ZERO

_UNSETTLED = (FillState.HELD, FillState.BREAKING)
# A member that trades one way never asks about that side, so its settled orders would pile up.
_TIDY_EVERY = 4


class Exposure:
    """One member's, in one symbol. Each pair has the sell side first, so `buys` is its index."""

    def __init__(self, limits: Limits | None) -> None:
        self.limits = limits
        self.open_quantity = [ZERO, ZERO]
        self.unsettled: tuple[dict[int, Attempt], dict[int, Attempt]] = ({}, {})

    def may_be_broken(self, buys: bool) -> Decimal:
        """The quantity on this side that may yet be broken. Also forgets orders that have none."""
        total, attempts = ZERO, self.unsettled[buys]
        for attempt in list(attempts.values()):
            fills = [fill for fill in attempt.fills if fill.state in _UNSETTLED]
            if not fills:
                del attempts[attempt.id]
                continue
            # The sides of a cross are busted one at a time.
            mirrored = quantity_of(fill for fill in fills if fill.mirror)
            total += max(mirrored, quantity_of(fills) - mirrored)
        return total


class Exposures:
    """It lasts for one day and one configuration."""

    def __init__(self, config: Config) -> None:
        self.limits_of = MemberLimits(config).find
        self.held: dict[
            tuple[str, str], Exposure
        ] = {}  # By member and symbol, once it has a slice.
        self.open_notional: dict[str, Decimal] = {}
        self.open_total = ZERO
        # Most fills are reported at once, so they wait here until `sort_fills`.
        self.newly_filled: dict[int, Attempt] = {}
        self._counted: dict[tuple[int, int], Decimal] = {}

    def count(self, attempt: Attempt, each: Slice) -> None:
        """Take a slice that is new or has changed."""
        if each.filled:
            self.newly_filled[attempt.id] = attempt
        key, expected = (attempt.id, each.number), to_come(each)
        change = expected - self._counted.pop(key, ZERO)
        if expected:
            self._counted[key] = expected
        price, symbol, notionals = each.price, attempt.order.symbol, self.open_notional
        for unit, buys in sides(attempt.order):
            if (exposure := self.held.get((unit, symbol))) is None:
                exposure = self.held[unit, symbol] = Exposure(self.limits_of(unit, symbol))
            exposure.open_quantity[buys] += change
            notionals[unit] = EXACT.fma(change, price, notionals.get(unit, ZERO))
            self.open_total = EXACT.fma(change, price, self.open_total)

    def sort_fills(self) -> None:
        """Call it before `Exposure.unsettled` is read."""
        for attempt in self.newly_filled.values():
            for fill in attempt.fills:
                if fill.state in _UNSETTLED:
                    self._note_unsettled(attempt)
                    break
        self.newly_filled.clear()

    def _note_unsettled(self, attempt: Attempt) -> None:
        for unit, buys in sides(attempt.order):
            exposure = self.held[unit, attempt.order.symbol]
            if exposure.limits and exposure.limits.max_position:
                exposure.unsettled[buys][attempt.id] = attempt
                if len(exposure.unsettled[buys]) % _TIDY_EVERY == 0:
                    exposure.may_be_broken(buys)
