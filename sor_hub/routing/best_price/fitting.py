"""From shares of books to slices that the venues will take: lots, sizes, notionals and decimals."""

from collections.abc import Mapping, Sequence
from decimal import ROUND_DOWN, ROUND_UP, Decimal
from typing import NamedTuple

from sor_hub.model.config import Instrument, Venue
from sor_hub.model.numbers import decimal_places
from sor_hub.model.orders import Order, Side
from sor_hub.routing.best_price.allocation import Mode
from sor_hub.routing.best_price.offers import Offer, Reach, walk
from sor_hub.routing.slicing import fits_whole, slice_quantity


class Take(NamedTuple):
    """The levels taken at one venue, as one slice at the worst of their prices."""

    venue: str
    steps: int
    price: Decimal
    cost: int  # of all its steps


def on_tick(price: Decimal, venue: Venue, *, up: bool) -> Decimal:
    """The nearest price that way with no more decimals than the venue takes."""
    if decimal_places(price) <= venue.price_decimals:
        return price
    return price.quantize(Decimal(1).scaleb(-venue.price_decimals), ROUND_UP if up else ROUND_DOWN)


class Fitter:
    def __init__(self, order: Order, instrument: Instrument, venues: Mapping[str, Venue]) -> None:
        self._order = order
        self._instrument = instrument
        self._venues = venues

    def spread(self, mode: Mode, offers: Sequence[Offer], wanted: int, most: int) -> list[Take]:
        """A venue that cannot take its share keeps what it can, and the rest is shared again."""
        settled: list[Take] = []
        left = list(offers)
        while left and wanted and len(settled) < most:
            shares = mode(left, wanted, most - len(settled))
            takes = {place: self._fit(left[place], reach) for place, reach in shares.items()}
            cut = [place for place, take in takes.items() if take.steps < shares[place][0]]
            if not cut:
                return [*settled, *takes.values()]
            place = max(cut, key=lambda each: (takes[each].steps, -shares[each][0], each))
            del left[place]
            if takes[place].steps:
                settled.append(takes[place])
                wanted -= takes[place].steps
        return settled or self.one_venue(offers, wanted)

    def one_venue(self, offers: Sequence[Offer], wanted: int) -> list[Take]:
        """One slice, at the cheapest of the venues that can fill the most."""
        walks = [(walk(offer, wanted), offer) for offer in offers]
        for reach, offer in sorted(walks, key=lambda each: (-each[0][0], each[0][2])):
            take = self._fit(offer, reach)
            if take.steps and (take.steps == wanted or not self._order.indivisible):
                return [take]
        return []

    def _fit(self, offer: Offer, reach: Reach) -> Take:
        """Cut what was reached in a book to a slice that the venue allows, and price that again."""
        venue, order, step = self._venues[offer.venue], self._order, self._instrument.quantity_step
        steps, depth, cost = reach
        while steps:
            # The limit price passed the decimals filter, so rounding towards it stays within it.
            price = on_tick(offer.levels[depth][0], venue, up=order.side is Side.BUY)
            if order.indivisible:
                allowed = steps if fits_whole(venue, steps * step, price) else 0
            else:
                allowed = int(slice_quantity(venue, self._instrument, steps * step, price) // step)
            if allowed == steps:
                return Take(offer.venue, steps, price, cost)
            steps, depth, cost = walk(offer, allowed)
        return Take(offer.venue, 0, order.price, 0)
