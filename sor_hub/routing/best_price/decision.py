"""One look at the books: which venues can be used now, what each costs, and the slices to send."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from sor_hub.model.attempts import Attempt, SliceState
from sor_hub.model.config import Instrument
from sor_hub.model.numbers import EXACT, ZERO, decimal_text
from sor_hub.model.orders import Reason, Service, Side
from sor_hub.model.quotes import Book, Books, BookSource, Level, best_price, fresh_books, touch
from sor_hub.routing.best_price import estimates
from sor_hub.routing.best_price.allocation import MODES
from sor_hub.routing.best_price.books import behind, imbalance, less_own_orders, less_taken
from sor_hub.routing.best_price.costs import Formulas, Terms
from sor_hub.routing.best_price.fitting import Fitter, Take, on_tick
from sor_hub.routing.best_price.offers import ONE, UNITS, Offer, money, order_units
from sor_hub.routing.filters import Candidate, Removal, Sieve
from sor_hub.routing.own_flow import OwnFlow, own_order_words
from sor_hub.routing.policy import OUT_OF_BUDGET, Place, fits_budget


@dataclass(slots=True)
class Knowledge:
    """What the policy reads that is not in the configuration."""

    books: BookSource
    own_flow: OwnFlow
    estimates: estimates.Estimates
    imbalance: Callable[[Books, bool], float] = imbalance


class Remit(NamedTuple):
    """What stays the same for all of an order's decisions."""

    attempt: Attempt
    instrument: Instrument
    sieve: Sieve
    formulas: Formulas
    several_venues: bool
    blind: bool  # Books are not used for a cross, or for a ping of dark venues.


def is_blind(attempt: Attempt, displayed: tuple[Candidate, ...]) -> bool:
    service = attempt.order.service
    return service is Service.CROSS or (service is Service.PING and not displayed)


def _lot_steps(quantity: Decimal, instrument: Instrument) -> int:
    """The steps in a round lot, for an order in round lots. Else 0."""
    steps, rest = divmod(UNITS[instrument.round_lot], UNITS[instrument.quantity_step])
    return 0 if rest or steps == 1 or quantity % instrument.round_lot else steps


class Decision:
    """One choice of slices for an order.

    With `at_face_value`, the sizes shown are not discounted, and a level that has just failed to
    fill may be tried again.
    """

    def __init__(
        self, known: Knowledge, remit: Remit, now_us: int, *, at_face_value: bool = False
    ) -> None:
        self.removed: list[Removal] = []
        self._known, self._remit, self._now_us = known, remit, now_us
        self._at_face_value = at_face_value
        self._order = order = remit.attempt.order
        self._buying = order.side is Side.BUY
        self._units = order_units(order.price, remit.instrument.quantity_step)
        self._lot = _lot_steps(order.quantity, remit.instrument)
        self._posting = order.low_urgency and not remit.blind
        max_age_ms = remit.sieve.config.hub.max_quote_age_ms
        fresh = {} if remit.blind else fresh_books(known.books(order.symbol), now_us, max_age_ms)
        self._fresh = less_own_orders(fresh, known.own_flow)
        self._touch = best_price(self._fresh, self._buying != self._posting) or order.price
        self._volatility = known.estimates.volatility(order.symbol)
        self._imbalance = known.imbalance(self._fresh, self._buying)
        self._costed: dict[str, tuple[Terms, Offer]] = {}

    def slices(self, candidates: dict[str, Candidate], quantity: Decimal, most: int) -> list[Place]:
        remit, step = self._remit, self._remit.instrument.quantity_step
        size = estimates.size_bucket(quantity, remit.instrument.round_lot)
        shown = [
            offer
            for name in sorted(candidates)
            if (offer := self._offer(candidates[name], quantity, size))
        ]
        offers = self._healthy(shown, candidates)
        fitter = Fitter(self._order, remit.instrument, remit.sieve.config.venues)
        wanted = int(quantity // step)
        if remit.several_venues and not self._posting:
            takes = fitter.spread(MODES[remit.formulas.settings.allocation], offers, wanted, most)
        else:
            takes = fitter.one_venue(offers, wanted)
        if not takes:
            words = "shows too little within the limit price for a slice that it would take"
            self.removed[:0] = [(each.venue, Reason.SIZE_LIMITS, words) for each in offers]
        return [self._place(candidates[take.venue], take) for take in takes]

    def costs(self) -> dict[str, dict[str, str]]:
        return {name: terms.in_words(offer) for name, (terms, offer) in self._costed.items()}

    def _remove(self, venue: str, reason: Reason, words: str) -> None:
        self.removed.append((venue, reason, words))

    def _offer(self, candidate: Candidate, quantity: Decimal, size: int) -> Offer | None:
        name, order = candidate.name, self._order
        levels = self._levels(candidate, quantity)
        if not levels:
            return None
        terms = self._terms(candidate, levels[0][0], size)
        offer = terms.offer(name, levels, self._buying, *self._units)
        self._costed[name] = terms, offer
        if self._at_face_value or self._posting or self._remit.blind or self._has_proved(name):
            offer.fill_rate = ONE
        elif offer.fill_rate < ONE:
            offer.lot = self._lot
        first = UNITS[levels[0][0]] * offer.slope + offer.fixed
        if first > offer.ceiling:
            words = f"quotes {decimal_text(levels[0][0])}, which is beyond the limit price"
            self._remove(name, Reason.NOT_ON_NBBO, words)
            return None
        if (own := self._known.own_flow.own_price(name, order)) is not None:
            # The hub's own order rests at this price and may be first in the queue, so avoid the
            # whole level.
            offer.ceiling = min(offer.ceiling, UNITS[own] * offer.slope + offer.fixed - 1)
            if first > offer.ceiling:
                self._remove(name, Reason.RISK_LIMIT, own_order_words(own))
                return None
        return offer

    def _levels(self, candidate: Candidate, quantity: Decimal) -> tuple[Level, ...]:
        name, code = candidate.name, candidate.venue.exchange_code
        if self._remit.blind:
            return ((self._order.price, quantity),)
        book = self._fresh.get(code or "")
        if book is None:
            words = "has no fresh book" if code else "has no exchange_code, and so no book"
            self._remove(name, Reason.STALE_QUOTES, words)
            return ()
        if self._posting:
            return self._post(candidate, book, quantity)
        levels = self._left_of(name, book)
        if not levels:
            self._remove(name, Reason.NOT_ON_NBBO, f"shows no {'offer' if self._buying else 'bid'}")
        return levels

    def _post(self, candidate: Candidate, book: Book, quantity: Decimal) -> tuple[Level, ...]:
        """The near touch, or the limit price if that is further from the market."""
        if not candidate.venue.post_only:
            self._remove(candidate.name, Reason.NO_VENUE, "takes no post-only orders")
            return ()
        buying, limit = self._buying, self._order.price
        near = min(self._touch, limit) if buying else max(self._touch, limit)
        price, far = on_tick(near, candidate.venue, up=not buying), touch(book, buying)
        if not price or (far is not None and (price >= far if buying else price <= far)):
            words = f"a post-only order at {decimal_text(price)} could not rest there"
            self._remove(candidate.name, Reason.NOT_ON_NBBO, words)
            return ()
        return ((price, quantity),)

    def _left_of(self, venue: str, book: Book) -> tuple[Level, ...]:
        """The book's levels, less what this order's slices have taken or found to be gone.

        A book that is older than a slice does not show that slice's effect.
        """
        levels = book.asks if self._buying else book.bids
        taken, emptied = ZERO, []
        for each in self._remit.attempt.slices:
            if each.venue != venue:
                continue
            if each.state is SliceState.LIVE:
                taken += each.quantity
            elif book.at_us <= each.decided_us:
                taken += each.filled
                if each.state is SliceState.CANCELLED and not self._at_face_value:
                    emptied.append(each.price)
        if taken:
            levels = less_taken(levels, taken)
        for price in emptied:
            levels = behind(levels, price, self._buying)
        return levels

    def _has_proved(self, venue: str) -> bool:
        """Whether the venue filled all of the order's last slice there."""
        for each in reversed(self._remit.attempt.slices):
            if each.venue == venue:
                return each.state is SliceState.FILLED
        return False

    def _terms(self, candidate: Candidate, price: Decimal, size: int) -> Terms:
        name, symbol, now_us = candidate.name, self._order.symbol, self._now_us
        formulas, own_flow, learned = (
            self._remit.formulas,
            self._known.own_flow,
            self._known.estimates,
        )
        rtt_us = own_flow.round_trips.expected_us(name, formulas.settings, now_us)
        terms = formulas.terms(
            candidate.venue, rtt_us, self._volatility, self._imbalance, maker=self._posting
        )
        distance = (
            estimates.POSTED if self._posting else estimates.distance_bucket(price, self._touch)
        )
        terms.bucket = f"{size}/{distance}"
        terms.fill_probability = learned.fill_probability(
            estimates.fill_key(name, symbol, self._buying, terms.bucket),
            terms.fill_rate / ONE,
            own_flow.in_flight.get((name, symbol, self._buying), 0),
            now_us,
        )
        if formulas.miss_weight:
            terms.miss = round(formulas.miss_weight * (1 - terms.fill_probability))
        if formulas.toxicity_weight:
            terms.toxicity = round(formulas.toxicity_weight * learned.toxicity_bps(name, now_us))
        if formulas.reject_weight:
            terms.rejects = round(formulas.reject_weight * learned.reject_rate(name, now_us))
        return terms

    def _healthy(self, offers: list[Offer], candidates: dict[str, Candidate]) -> list[Offer]:
        own_flow, now_us = self._known.own_flow, self._now_us
        sound, slow = [], []
        for offer in offers:
            name = offer.venue
            if not fits_budget(candidates[name], self._remit.attempt, now_us):
                self._remove(name, *OUT_OF_BUDGET)
            elif words := own_flow.short_of_headroom(name, now_us):
                self._remove(name, Reason.OVERLOADED, words)
            elif words := own_flow.round_trips.too_slow(
                name, self._remit.formulas.settings, now_us
            ):
                slow.append((offer, words))
            else:
                sound.append(offer)
        if not sound or self._at_face_value:  # a slow venue is better than none
            return sorted([*sound, *(offer for offer, _ in slow)], key=lambda each: each.venue)
        self.removed += [(offer.venue, Reason.NO_VENUE, words) for offer, words in slow]
        return sound

    def _place(self, candidate: Candidate, take: Take) -> Place:
        terms, _ = self._costed[take.venue]
        step = self._remit.instrument.quantity_step
        costing = {
            "all_in": decimal_text(EXACT.multiply(money(take.cost), step)),
            "fill_probability": f"{terms.fill_probability:.3f}",
            "bucket": terms.bucket,
            "volatility": f"{self._volatility:.2f}",
            "imbalance": f"{self._imbalance:.2f}",
        }
        return Place(candidate, take.steps * step, take.price, self._posting, costing)
