"""Turns what the core did, and the quotes that followed, into estimates for the core.

    learner.observe(effects, now_us)      # as each batch is sealed
    event = learner.beat(now_us)          # about every 10 ms; submit the event, if there is one

The core reads nothing of the learner but that event, which the journal holds.
"""

from collections import deque
from collections.abc import Iterable
from decimal import Decimal
from itertools import islice

from sor_hub.core.effects import Effects
from sor_hub.learning.mark_outs import Marked, Marker
from sor_hub.learning.volatility import Volatility
from sor_hub.model.attempts import Attempt, SliceState
from sor_hub.model.events import Learned
from sor_hub.model.measures import MAX_ESTIMATES, Estimate
from sor_hub.model.orders import Side
from sor_hub.model.quotes import BookSource, best_prices
from sor_hub.routing.best_price import estimates

TELL_EVERY_US = 250_000
ESTIMATES_AT_ONCE = 250
MAX_UNSTORED_MARKS = 10_000  # one more pushes out the oldest


class Learner:
    def __init__(
        self, pair: int, stored: Iterable[Estimate], books: BookSource, max_quote_age_ms: int
    ) -> None:
        self.max_quote_age_ms = max_quote_age_ms
        self.marked: deque[Marked] = deque(maxlen=MAX_UNSTORED_MARKS)  # for the caller to store
        self._pair = pair
        self._books = books
        self._known = estimates.Estimates(stored)
        self._volatility = Volatility(self._known.by_key.values())
        self._marker = Marker()
        # The observations that have not been given to the core yet: by key, their sum, count and
        # memory.
        self._seen: dict[str, tuple[float, int, int]] = {}
        self._now_us = self._told_us = 0

    def observe(self, effects: Effects, now_us: int) -> None:
        self._now_us = now_us
        if effects.orders:
            self._marker.arrived(effects.orders, self._midpoint, now_us)
        self._marker.traded(effects.fills.values(), effects.finished)
        for attempt in effects.finished:
            if attempt.routing is not None and attempt.routing.costs:
                self._learn_from(attempt)

    def beat(self, now_us: int) -> Learned | None:
        self._now_us = now_us
        self._volatility.sample(self._midpoint, now_us)
        for marked in self._marker.complete(self._midpoint, now_us):
            self.marked.append(marked)
            if (adverse_bps := marked.adverse_bps()) is not None:
                key = estimates.toxicity_key(marked.fill.venue)
                self._note(key, adverse_bps, estimates.TOXICITY_MEMORY_US)
        if now_us - self._told_us < TELL_EVERY_US or not (self._seen or self._volatility.news):
            return None
        self._told_us = now_us
        return Learned(now_us, self._conclude())

    def _midpoint(self, symbol: str) -> Decimal | None:
        bid, ask = best_prices(self._books(symbol), self._now_us, self.max_quote_age_ms)
        return (bid + ask) / 2 if bid and ask else None

    def _learn_from(self, attempt: Attempt) -> None:
        order = attempt.order
        self._volatility.ordered(order.symbol, self._now_us)
        for each in attempt.slices:
            if each.costing is None or each.state is SliceState.NOT_SENT:
                continue
            bucket = each.costing["bucket"]
            key = estimates.fill_key(each.venue, order.symbol, order.side is Side.BUY, bucket)
            self._note(key, min(1.0, float(each.filled / each.quantity)), estimates.FILL_MEMORY_US)
            rejected = float(each.state is SliceState.REJECTED)
            self._note(estimates.reject_key(each.venue), rejected, estimates.REJECT_MEMORY_US)

    def _note(self, key: str, value: float, memory_us: int) -> None:
        total, count, _ = self._seen.get(key, (0.0, 0, 0))
        if count or len(self._seen) < MAX_ESTIMATES:
            self._seen[key] = total + value, count + 1, memory_us

    def _conclude(self) -> list[Estimate]:
        news, self._volatility.news = self._volatility.news, {}
        for key in list(islice(self._seen, ESTIMATES_AT_ONCE)):
            total, count, memory_us = self._seen.pop(key)
            old_total, old_weight = self._known.faded(key, memory_us, self._now_us)
            news[key] = old_total + total, old_weight + count
        told = [
            Estimate(self._pair, key, total, float(weight), self._now_us)
            for key, (total, weight) in news.items()
        ]
        self._known.learn(told)
        return told
