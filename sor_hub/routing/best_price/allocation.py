"""The three ways to split a quantity over books. All of it is in whole steps, on integers.

A step is the instrument's `quantity_step`. An offer is known by its place in a list that is sorted
by venue name, so ties go to the venue that is first in the alphabet.
"""

from collections.abc import Callable, Sequence
from heapq import heapify, heappop, heapreplace

from sor_hub.routing.best_price.offers import ONE, UNITS, Offer, Reach, in_lots, usable_levels, walk

Shares = dict[int, int]
"""The steps to take of each offer, by its place."""

Reached = dict[int, Reach]
Mode = Callable[[Sequence[Offer], int, int], Reached]
# The offer's place, its first step's cost, the rise in cost per step, and the number of steps.
_Stretch = tuple[int, int, int, int]


def greedy(offers: Sequence[Offer], wanted: int, most_venues: int) -> Reached:
    """The cheapest levels, by a lazy merge: no level behind the last one taken is read."""
    units = UNITS
    heap = []  # each offer's next level, with the steps and the cost of those before it
    for place, offer in enumerate(offers):
        cost = units[offer.levels[0][0]] * offer.slope + offer.fixed
        if cost <= offer.ceiling:
            heap.append((cost, place, 0, 0, 0))
    heapify(heap)
    reached: Reached = {}
    while heap:
        cost, place, depth, taken, total = heap[0]
        if not taken and len(reached) == most_venues:
            heappop(heap)
            continue
        offer = offers[place]
        levels = offer.levels
        steps = units[levels[depth][1]] * offer.fill_rate // offer.per_step
        if offer.lot:
            steps = in_lots(offer, levels[depth][1], steps)
        if steps >= wanted:
            reached[place] = taken + wanted, depth, total + wanted * cost
            break
        if steps:
            wanted -= steps
            taken += steps
            total += steps * cost
            reached[place] = taken, depth, total
        depth += 1
        if depth < len(levels):
            cost = units[levels[depth][0]] * offer.slope + offer.fixed
            if cost <= offer.ceiling:
                heapreplace(heap, (cost, place, depth, taken, total))
                continue
        heappop(heap)
    return reached


def proportional(offers: Sequence[Offer], wanted: int, most_venues: int) -> Reached:
    """Over the best venues, in proportion to what each has within the limit price."""
    sizes = {
        place: sum(steps for _, steps, _ in usable_levels(offers[place]))
        for place in _best(offers, most_venues)
    }
    total = sum(sizes.values())
    if total <= wanted:
        return _walked(offers, sizes)
    shares = {place: wanted * size // total for place, size in sizes.items()}
    by_remainder = sorted(sizes, key=lambda place: -(wanted * sizes[place] % total))
    for place in by_remainder[: wanted - sum(shares.values())]:
        shares[place] += 1
    return _walked(offers, shares)


def water_filling(offers: Sequence[Offer], wanted: int, most_venues: int) -> Reached:
    """Raise one marginal cost over the best venues until they hold the quantity."""
    stretches = [
        stretch
        for place in _best(offers, most_venues)
        for stretch in _stretches(place, offers[place], wanted)
    ]
    if not stretches:
        return {}
    low = min(first for _, first, _, _ in stretches) - 1
    high = max(first + rise * steps for _, first, rise, steps in stretches)
    under: Shares = {}
    over = _up_to(stretches, high)
    while high - low > 1 and sum(over.values()) > wanted:
        middle = (low + high) // 2
        shares = _up_to(stretches, middle)
        if sum(shares.values()) < wanted:
            low, under = middle, shares
        else:
            high, over = middle, shares
    left = wanted - sum(under.values())
    # The steps between `low` and `high` cost the same everywhere, so share them out in order.
    for place in sorted(over):
        more = min(left, over[place] - under.get(place, 0))
        over[place], left = under.get(place, 0) + more, left - more
    return _walked(offers, over)


MODES: dict[str, Mode] = {
    "greedy": greedy,
    "proportional": proportional,
    "water_filling": water_filling,
}


def _walked(offers: Sequence[Offer], shares: Shares) -> Reached:
    if lot := max((offer.lot for offer in offers), default=0):
        shares = _rounded(offers, shares, lot)
    return {place: walk(offers[place], steps) for place, steps in shares.items() if steps}


def _rounded(offers: Sequence[Offer], shares: Shares, lot: int) -> Shares:
    """The same total in whole lots, as far as the books allow. The largest remainders go up."""
    whole = {place: steps - steps % lot for place, steps in shares.items()}
    left = sum(shares.values()) - sum(whole.values())
    for place in sorted(shares, key=lambda each: (-(shares[each] % lot), each)):
        more = walk(offers[place], whole[place] + min(lot, left))[0] - whole[place]
        whole[place], left = whole[place] + more, left - more
    return whole


def _best(offers: Sequence[Offer], most_venues: int) -> list[int]:
    """The places of the offers whose first usable level costs least."""
    firsts = ((next(usable_levels(offer), None), place) for place, offer in enumerate(offers))
    ranked = sorted((level[0], place) for level, place in firsts if level)
    return [place for _, place in ranked[:most_venues]]


def _stretches(place: int, offer: Offer, wanted: int) -> list[_Stretch]:
    """The offer's levels, with a marginal cost that rises as more is taken.

    It rises by the venue's impact for each quantity as large as the first usable level.
    """
    stretches: list[_Stretch] = []
    taken = rise = 0
    for cost, steps, _ in usable_levels(offer):
        if not stretches:
            rise = abs(cost) * offer.impact // (ONE * steps)
        stretches.append((place, cost + rise * taken, rise, steps))
        taken += steps
        if taken >= wanted:
            break
    return stretches


def _up_to(stretches: list[_Stretch], marginal: int) -> Shares:
    shares: Shares = {}
    for place, first, rise, steps in stretches:
        if first <= marginal:
            within = min(steps, (marginal - first) // rise + 1) if rise else steps
            shares[place] = shares.get(place, 0) + within
    return shares
