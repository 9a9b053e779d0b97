"""One side of one venue's book, with the integers that cost a level of it.

A level's cost is `price * slope + fixed`. For a sale it is the proceeds, negated, so that lower
is better on both sides.
"""

from collections.abc import Iterator
from decimal import Decimal

from msgspec import Struct

from sor_hub.model.numbers import EXACT, MAX_DECIMALS
from sor_hub.model.quotes import Level

ONE = 10**MAX_DECIMALS  # Prices, sizes and fractions are scaled by this, to make them integers.
MAX_REMEMBERED_NUMBERS = 32_768

Reach = tuple[int, int, int]
"""How far into a book: the steps taken, the depth of the last, and their summed cost."""


class _Units(dict[Decimal, int]):
    """Prices and sizes as integers. Books repeat their numbers, so each is converted once."""

    def __missing__(self, number: Decimal) -> int:
        if len(self) >= MAX_REMEMBERED_NUMBERS:
            self.clear()
        units = self[number] = int(number.scaleb(MAX_DECIMALS))
        return units


UNITS = _Units()


class Offer(Struct, gc=False):
    venue: str
    levels: tuple[Level, ...]  # best first, and at least one
    slope: int
    fixed: int
    ceiling: int  # the cost at the worst price that may be taken
    fill_rate: int
    # A size times `fill_rate`, divided by this, is a count of the instrument's steps.
    per_step: int
    impact: int = 0  # for water filling, as a fraction of the price
    lot: int = 0  # the steps in a round lot, if `fill_rate` must leave whole lots


def order_units(limit: Decimal, step: Decimal) -> tuple[int, int]:
    """What all of an order's offers share: its limit price, and their `per_step`."""
    return UNITS[limit], UNITS[step] * ONE


def in_lots(offer: Offer, size: Decimal, steps: int) -> int:
    """A level's discounted `steps` to the nearest lot: at least one, and no more than it shows."""
    lot = offer.lot
    shown: int = UNITS[size] * ONE // offer.per_step
    if shown < lot:
        return shown
    return min(max((steps + lot // 2) // lot, 1), shown // lot) * lot


def usable_levels(offer: Offer) -> Iterator[tuple[int, int, int]]:
    """The cost, usable steps and depth of each level that may be taken."""
    for depth, (price, size) in enumerate(offer.levels):
        cost = UNITS[price] * offer.slope + offer.fixed
        if cost > offer.ceiling:
            return
        steps = UNITS[size] * offer.fill_rate // offer.per_step
        if offer.lot:
            steps = in_lots(offer, size, steps)
        if steps:
            yield cost, steps, depth


def walk(offer: Offer, wanted: int) -> Reach:
    """Take up to `wanted` steps."""
    taken = reached = total = 0
    for cost, steps, depth in usable_levels(offer):
        steps = min(steps, wanted - taken)
        taken, reached, total = taken + steps, depth, total + steps * cost
        if taken == wanted:
            break
    return taken, reached, total


def money(cost: int) -> Decimal:
    """A cost as an amount paid or received."""
    return EXACT.scaleb(Decimal(abs(cost)), -2 * MAX_DECIMALS)
