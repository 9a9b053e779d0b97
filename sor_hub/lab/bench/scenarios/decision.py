"""One greedy decision over five books, against the plain way: cost every level, sort and sweep.

Both start from the books as the feed holds them, in decimals, and from each venue's fee, penalty
and fill rate. Both end with each venue's quantity and price, and must agree.
"""

import random
import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cache
from statistics import median
from typing import NamedTuple

from sor_hub.lab.bench.figures import Figure, at_least, at_most, measured, percentile
from sor_hub.lab.bench.offline import FEES_BPS, RTTS_US, Bench, leg_in
from sor_hub.lab.bench.rig import Rig
from sor_hub.model.config import BestPrice, Venue
from sor_hub.model.errors import HubError
from sor_hub.model.quotes import Book, Level
from sor_hub.routing.best_price.allocation import greedy
from sor_hub.routing.best_price.costs import Formulas
from sor_hub.routing.best_price.offers import ONE, UNITS, order_units

LEVELS = 20
CASES = 50
DECISIONS = 5000  # of each kind, a round
QUANTITY = 4500  # about ten levels
LIMIT, STEP = Decimal(110), Decimal(1)

Slices = dict[str, tuple[Decimal, Decimal]]
Sides = list[tuple[Level, ...]]

_FORMULAS = Formulas(BestPrice())
_VENUES = list(FEES_BPS)
_TERMS = [
    _FORMULAS.terms(Venue(taker_fee_bps=FEES_BPS[name]), RTTS_US[name], 0.3, 0.15)
    for name in _VENUES
]
_DECIMAL_TERMS = [
    (Decimal(each.fee) / ONE, Decimal(each.latency) / ONE, Decimal(each.fill_rate) / ONE)
    for each in _TERMS
]


class _Timing(NamedTuple):
    median_us: float
    p99_us: float

    def __str__(self) -> str:
        return f"median {self.median_us:.1f} us, p99 {self.p99_us:.1f} us"


def lazy(sides: Sides) -> Slices:
    limit, per_step = order_units(LIMIT, STEP)
    offers = [
        terms.offer(name, levels, True, limit, per_step)
        for name, terms, levels in zip(_VENUES, _TERMS, sides, strict=True)
    ]
    return {
        _VENUES[place]: (steps * STEP, sides[place][depth][0])
        for place, (steps, depth, _) in greedy(offers, QUANTITY, len(offers)).items()
    }


def plain(sides: Sides) -> Slices:
    costed = []
    for name, (fee, penalty, fill_rate), levels in zip(_VENUES, _DECIMAL_TERMS, sides, strict=True):
        factor = 1 + fee + penalty
        costed += [
            (price * factor, name, price, size * fill_rate // STEP * STEP)
            for price, size in levels
            if price <= LIMIT
        ]
    costed.sort()
    slices: Slices = {}
    left = Decimal(QUANTITY)
    for _, name, price, usable in costed:
        taken = min(usable, left)
        slices[name] = (slices[name][0] + taken if name in slices else taken, price)
        left -= taken
        if not left:
            break
    return slices


def measure(rig: Rig) -> Iterator[Figure]:
    shallow, deep = _cases(LEVELS), _cases(10 * LEVELS)
    if any(lazy(sides) != plain(sides) for sides in shallow):
        raise HubError("the lazy merge and the plain way decide differently")

    def cold(sides: Sides) -> Slices:
        UNITS.clear()
        return lazy(sides)

    kinds = [(lazy, shallow), (plain, shallow), (lazy, deep), (cold, shallow)]
    times_us: list[list[float]] = [[] for _ in kinds]
    for _ in range(max(1, rig.rounds * rig.scaled(DECISIONS) // CASES)):
        for (decide, cases), taken in zip(kinds, times_us, strict=True):  # in turns, to share noise
            for sides in cases:
                decide(sides)
            taken += _times_us(decide, cases)
    fast, slow, deeper, unseen = (_timing(each) for each in times_us)
    detail = f"{fast}; plain {slow}; with no number converted before, {unseen}"
    ratio = slow.median_us / fast.median_us
    yield at_least("greedy decision", ratio, "x plain", target=4, floor=4, detail=detail)
    ratio = deeper.median_us / fast.median_us
    yield at_most(
        "ten times as deep", ratio, "x as long", target=1.5, floor=1.5, detail=str(deeper)
    )
    yield _in_the_core(shallow, rig.scaled(DECISIONS))


def _in_the_core(cases: list[Sides], count: int) -> Figure:
    """All that the core does for an order until its slices are ready to be stored."""
    timings = {}
    for policy in ("greedy", "round_robin"):
        bench, times_us = Bench(policy), []
        for number in range(max(count, CASES)):
            for name, levels in zip(_VENUES, cases[number % CASES], strict=True):
                bench.books[name] = Book("ABC", name, bench.now_us, (), levels)
            order = leg_in(number, True, Decimal(QUANTITY), LIMIT)
            began = time.perf_counter_ns()
            bench.send(order)
            times_us.append((time.perf_counter_ns() - began) / 1000)
            bench.fill_everything()
        timings[policy] = _timing(times_us)
    detail = f"from filters to slices: {timings['greedy']}; round robin {timings['round_robin']}"
    return measured("an order in the core", timings["greedy"].median_us, "us", detail)


def _times_us(decide: Callable[[Sides], Slices], cases: list[Sides]) -> Iterator[float]:
    for sides in cases:
        began = time.perf_counter_ns()
        decide(sides)
        yield (time.perf_counter_ns() - began) / 1000


def _timing(times_us: list[float]) -> _Timing:
    return _Timing(median(times_us), percentile(times_us, 99))


def _cases(levels: int) -> list[Sides]:
    """The same tops at any depth. As from the feed, equal numbers are one object."""
    number = cache(lambda units, places: Decimal(units).scaleb(-places))

    def side(chance: random.Random) -> tuple[Level, ...]:
        best = 10_000 + chance.randrange(3)
        sizes = (100 * chance.randint(1, 10) for _ in range(levels))
        return tuple((number(best + n, 2), number(size, 0)) for n, size in enumerate(sizes))

    return [[side(random.Random(f"{case} {name}")) for name in _VENUES] for case in range(CASES)]
