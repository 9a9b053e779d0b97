"""A simulation: round robin and the three modes, each on the same seeded market and flow.

Each order meets a market of its own, so that one policy's trades do not change the next order's
books. They are refilled every 50 ms. While a slice travels, somebody else may take its venue's
best level, the more likely the slower the venue is.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from heapq import heappop, heappush

from sor_hub.lab.bench.figures import Figure, measured
from sor_hub.lab.bench.offline import FEES_BPS, RTTS_US, Bench, leg_in
from sor_hub.lab.bench.rig import Rig
from sor_hub.lab.counterparties.depth import Depth
from sor_hub.lab.counterparties.market import Market
from sor_hub.model import events
from sor_hub.model.attempts import Attempt
from sor_hub.model.orders import Side
from sor_hub.model.outputs import Placement
from sor_hub.model.venue_messages import Ended, Filled
from sor_hub.routing.best_price.allocation import MODES

ORDERS = 2000
LOTS = (1, 2, 5, 10, 20, 40)
THROUGH_CENTS = 4  # the limit price, from the midpoint
REFILL_US = 50_000
_BEATEN_PER_US = 1e-4


@dataclass
class Outcome:
    orders: int = 0
    ordered: Decimal = Decimal(0)
    filled: Decimal = Decimal(0)
    share_bps: Decimal = Decimal(0)  # each share's all-in cost against the arrival midpoint, summed
    slices: int = 0
    took_us: int = 0

    @property
    def cost_bps(self) -> float:
        return float(self.share_bps / self.filled) if self.filled else 0.0

    def add(self, attempt: Attempt, mid: Decimal) -> None:
        sign = 1 if attempt.order.side is Side.BUY else -1
        for fill in attempt.fills:
            bps = (sign * (fill.price - mid) * 10_000 + fill.price * FEES_BPS[fill.venue]) / mid
            self.share_bps += fill.quantity * bps
        self.orders += 1
        self.ordered += attempt.order.quantity
        self.filled += attempt.filled
        self.slices += len(attempt.slices)
        self.took_us += (attempt.finished_us or 0) - attempt.received_us


def measure(rig: Rig) -> Iterator[Figure]:
    for policy in ("round_robin", *MODES):
        outcome = simulate(policy, max(20, rig.scaled(ORDERS)))
        detail = (
            f"simulated: {outcome.filled / outcome.ordered:.1%} of the shares filled; "
            f"{outcome.slices / outcome.orders:.1f} slices and "
            f"{outcome.took_us / outcome.orders / 1000:.1f} ms an order"
        )
        name = f"all-in cost, {policy.replace('_', ' ')}"
        yield measured(name, outcome.cost_bps, "bps", detail)


def simulate(policy: str, orders: int) -> Outcome:
    bench, outcome = Bench(policy), Outcome()
    for number in range(orders):
        outcome.add(*_Episode(bench, number).play())
    return outcome


class _Episode:
    def __init__(self, bench: Bench, number: int) -> None:
        self._bench, self._number = bench, number
        self._market = Market(["ABC"], number)
        self._depth = Depth(self._market, list(FEES_BPS), number)
        self._chance = random.Random(f"order {number}")
        self._travelling: list[tuple[int, int, Placement]] = []

    def play(self) -> tuple[Attempt, Decimal]:
        bench, chance, timers = self._bench, self._chance, self._bench.core.state.timers
        buying, cents = chance.random() < 0.5, self._market.mid_cents["ABC"]
        limit = Decimal(cents + (THROUGH_CENTS if buying else -THROUGH_CENTS)) / 100
        order = leg_in(self._number, buying, Decimal(100 * chance.choice(LOTS)), limit)
        self._beaten = {
            name for name, us in RTTS_US.items() if chance.random() < us * _BEATEN_PER_US
        }
        bench.now_us += REFILL_US
        self._publish(*FEES_BPS)
        attempt = bench.core.state.attempt(bench.send(order))
        refill_us = bench.now_us + REFILL_US
        while attempt.finished_us is None:
            for each in bench.release():
                heappush(self._travelling, (bench.now_us + RTTS_US[each.venue], each.number, each))
            answer_us = self._travelling[0][0] if self._travelling else refill_us
            bench.now_us = max(
                bench.now_us, min(answer_us, refill_us, timers.next_due_us or refill_us)
            )
            if bench.now_us >= refill_us:
                refill_us += REFILL_US
                self._depth.refill("ABC")
                self._publish(*FEES_BPS)
            elif bench.now_us >= answer_us:
                self._answer(heappop(self._travelling)[2], buying)
            else:
                bench.core.handle(events.Tick(bench.now_us))
        return attempt, Decimal(cents) / 100

    def _publish(self, *venues: str) -> None:
        for name in venues:
            self._bench.books[name] = self._depth.book((name, "ABC"), self._bench.now_us)

    def _answer(self, placed: Placement, buying: bool) -> None:
        bench, sent, key = self._bench, placed.request, (placed.venue, "ABC")
        if placed.venue in self._beaten:
            self._beaten.remove(placed.venue)
            book = self._depth.book(key)
            price, size = (book.asks if buying else book.bids)[0]
            self._depth.take(key, buying, size, price)
        fills = self._depth.take(key, buying, sent.quantity, sent.price)
        self._publish(placed.venue)
        reports: list[Filled | Ended] = [
            Filled(sent.slice_id, str(next(bench.ids)), *fill) for fill in fills
        ]
        reports.append(Ended(sent.slice_id))
        for report in reports:
            bench.core.handle(events.VenueReported(bench.now_us, placed.venue, report))
