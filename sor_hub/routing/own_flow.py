"""The hub's own slices at the venues: what rests there, what is in flight, and at what rate.

Every policy's slices are counted here, and every policy is bound by `bar`.
"""

from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

from sor_hub.model.attempts import Attempt, Slice, SliceState
from sor_hub.model.config import Config
from sor_hub.model.events import Recovered
from sor_hub.model.numbers import decimal_text
from sor_hub.model.orders import Order, Reason, Side
from sor_hub.routing.rates import Rates
from sor_hub.routing.round_trips import RoundTrips

SliceKey = tuple[int, int]
BookSide = tuple[str, str, bool]  # a market or a venue, a symbol, and whether it is the buy side


class OwnFlow:
    def __init__(self, start: Recovered) -> None:
        self.round_trips = RoundTrips(min(start.partitions), start.round_trips)
        self.rates = Rates(start.windows.slices)
        self.throttled = set(start.windows.throttled)
        self.resting: dict[BookSide, dict[SliceKey, Slice]] = {}
        self.in_flight: Counter[BookSide] = Counter()
        self._flying: dict[SliceKey, BookSide] = {}
        self._flying_to: Counter[str] = Counter()
        self._markets: dict[str, str] = {}

    def configure(self, config: Config, open_attempts: Iterable[Attempt]) -> None:
        self._settings = config.best_price
        self._markets |= {name: each.exchange_code or name for name, each in config.venues.items()}
        self.limits = {
            name: each.orders_per_second
            for name, each in config.venues.items()
            if each.orders_per_second
        }
        self.measuring = bool(self.limits) or "best_price" in config.routing.values()
        self.resting = {}
        for attempt in open_attempts:
            for each in attempt.slices:
                if each.post_only:
                    self._note_resting(attempt.order, each)

    def bar(
        self, venue: str, order: Order, price: Decimal, now_us: int
    ) -> tuple[Reason, str] | None:
        """Why no policy may send this to the venue now, if that is so."""
        own = self.own_price(venue, order) if self.resting else None
        if own is not None and (price >= own if order.side is Side.BUY else price <= own):
            return Reason.RISK_LIMIT, own_order_words(own)
        if venue in self.limits and self._used(venue, now_us) >= self.limits[venue]:
            return Reason.OVERLOADED, f"is at its limit of {self.limits[venue]} orders a second"
        return None

    def own_price(self, venue: str, order: Order) -> Decimal | None:
        """The first price at which the order would meet one of the hub's own at the venue."""
        buying = order.side is Side.BUY
        against = self.resting.get((self._markets.get(venue, venue), order.symbol, not buying))
        if not against or order.seller is not None:  # a cross does not trade with the book
            return None
        prices = [each.price for each in against.values()]
        return min(prices) if buying else max(prices)

    def short_of_headroom(self, venue: str, now_us: int) -> str | None:
        limit = self.limits.get(venue)
        if limit is None:
            return None
        used = self._used(venue, now_us)
        if (limit - used) * 100 < self._settings.headroom_low_pct * limit or used >= limit:
            self.throttled.add(venue)
        elif (limit - used) * 100 > self._settings.headroom_high_pct * limit:
            self.throttled.discard(venue)
        if venue not in self.throttled:
            return None
        return f"has used {used} of its {limit} orders a second"

    def placed(self, order: Order, placed: Slice) -> None:
        if placed.post_only:
            self._note_resting(order, placed)
        if not self.measuring:
            return
        side = (placed.venue, order.symbol, order.side is Side.BUY)
        self._flying[placed.attempt_id, placed.number] = side
        self._flying_to[placed.venue] += 1
        self.in_flight[side] += 1
        if not placed.post_only:
            self.round_trips.placed(placed.venue, self._settings, placed.decided_us)

    def changed(self, order: Order, changed: Slice, now_us: int) -> None:
        if changed.post_only:
            self._note_resting(order, changed)
        elif changed.state is SliceState.LIVE:
            return
        if self._flying and (side := self._flying.pop((changed.attempt_id, changed.number), None)):
            self._landed(side, changed, now_us)

    def _landed(self, side: BookSide, landed: Slice, now_us: int) -> None:
        venue = landed.venue
        self._flying_to[venue] -= 1
        self.in_flight[side] -= 1
        if not self.in_flight[side]:
            del self.in_flight[side]
        if landed.state is SliceState.NOT_SENT:
            return
        # The venue received the slice at some time up to now. Counting it from now keeps the hub
        # within the limit by the venue's clock too.
        if venue in self.limits:
            self.rates.add(venue, now_us)
        if landed.sent_us is not None and not landed.post_only:
            took_us = now_us - landed.sent_us
            if landed.answered_us is not None or took_us >= landed.timeout_ms * 1000:
                self.round_trips.answered(venue, took_us, now_us)

    def _used(self, venue: str, now_us: int) -> int:
        return self.rates.count(venue, now_us) + self._flying_to[venue]

    def _note_resting(self, order: Order, posted: Slice) -> None:
        side = (self._markets.get(posted.venue, posted.venue), order.symbol, order.side is Side.BUY)
        there = self.resting.setdefault(side, {})
        if posted.state is SliceState.LIVE or posted.state is SliceState.UNKNOWN:
            there[posted.attempt_id, posted.number] = posted
        else:
            there.pop((posted.attempt_id, posted.number), None)
        if not there:
            del self.resting[side]


def own_order_words(price: Decimal) -> str:
    return f"would trade with the hub's own order resting at {decimal_text(price)}"
