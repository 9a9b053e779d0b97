"""What has been learned, as the policy reads it. It arrives in recorded events."""

from bisect import bisect_left
from collections.abc import Iterable
from decimal import Decimal

from sor_hub.model.measures import MAX_ESTIMATES, Estimate

PRIOR_SLICES = 10  # the weight of what is assumed before anything has been seen
FILL_MEMORY_US = 600_000_000  # evidence of this age counts for half
TOXICITY_MEMORY_US = 600_000_000
REJECT_MEMORY_US = 30_000_000
MAX_VOLATILITY = 5.0

_SIZE_EDGES_LOTS = (1, 5, 20, 100)
_DISTANCE_EDGES_BPS = (0.0, 5.0, 25.0)
POSTED = "posted"


def size_bucket(quantity: Decimal, round_lot: Decimal) -> int:
    return bisect_left(_SIZE_EDGES_LOTS, quantity / round_lot)


def distance_bucket(price: Decimal, touch: Decimal) -> int:
    return bisect_left(_DISTANCE_EDGES_BPS, abs(float(price) / float(touch) - 1) * 1e4)


# The keys are joined with tabs, which no name can contain.
def fill_key(venue: str, symbol: str, buying: bool, bucket: str) -> str:
    return f"fill\t{venue}\t{symbol}\t{'buy' if buying else 'sell'}\t{bucket}"


def toxicity_key(venue: str) -> str:
    return f"toxicity\t{venue}"


def reject_key(venue: str) -> str:
    return f"reject\t{venue}"


def volatility_key(symbol: str) -> str:
    return f"volatility\t{symbol}"


class Estimates:
    def __init__(self, stored: Iterable[Estimate]) -> None:
        self.by_key: dict[str, Estimate] = {}
        self.learn(stored)

    def learn(self, estimates: Iterable[Estimate]) -> None:
        for estimate in estimates:
            self.by_key.pop(estimate.key, None)
            self.by_key[estimate.key] = estimate
        while len(self.by_key) > MAX_ESTIMATES:
            del self.by_key[next(iter(self.by_key))]

    def faded(self, key: str, memory_us: int, now_us: int) -> tuple[float, float]:
        """An estimate's total and weight. They fade, so a venue out of favour is tried again."""
        estimate = self.by_key.get(key)
        if estimate is None:
            return 0.0, 0.0
        kept = memory_us / (memory_us + max(0, now_us - estimate.at_us))
        return estimate.total * kept, estimate.weight * kept

    def fill_probability(self, key: str, prior: float, in_flight: int, now_us: int) -> float:
        """The mean of a Beta posterior. A slice counts as a miss until it is answered."""
        filled, sent = self.faded(key, FILL_MEMORY_US, now_us)
        return (prior * PRIOR_SLICES + filled) / (PRIOR_SLICES + sent + in_flight)

    def toxicity_bps(self, venue: str, now_us: int) -> float:
        """How far the price moves against the hub after a fill there. It is never a bonus."""
        total, fills = self.faded(toxicity_key(venue), TOXICITY_MEMORY_US, now_us)
        return max(0.0, total / (PRIOR_SLICES + fills))

    def reject_rate(self, venue: str, now_us: int) -> float:
        rejects, sent = self.faded(reject_key(venue), REJECT_MEMORY_US, now_us)
        return rejects / (PRIOR_SLICES + sent)

    def volatility(self, symbol: str) -> float:
        estimate = self.by_key.get(volatility_key(symbol))
        return estimate.total if estimate else 0.0
