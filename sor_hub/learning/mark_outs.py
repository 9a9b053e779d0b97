"""Where the market stood when an order arrived, and at three times after each of its fills."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from decimal import Decimal

from sor_hub.model.attempts import Attempt, Fill
from sor_hub.model.orders import Order, Side

HORIZONS_US = (50_000, 500_000, 5_000_000)
# At most this many are followed, so that the cost does not grow with the flow.
ORDERS_A_SECOND = 200
MAX_FOLLOWED = 10_000  # The most orders, and the most fills, that are followed at once.
_TURN_US = 100_000

Midpoint = Callable[[str], Decimal | None]


@dataclass(slots=True)
class Marked:
    order: Order
    fill: Fill
    arrival: Decimal
    later: list[Decimal | None] = field(default_factory=list)  # at each of the horizons

    def adverse_bps(self) -> float | None:
        """By how much the fill's price was worse than the later midpoints, on average."""
        known = [each for each in self.later if each]
        if not known:
            return None
        worse = float(self.fill.price * len(known) / sum(known) - 1) * 1e4
        return worse if self.order.side is Side.BUY else -worse


class Marker:
    def __init__(self) -> None:
        # By order id: the order, the midpoint at its arrival, and the number of its last fill.
        self._followed: dict[int, tuple[Order, Decimal, int]] = {}
        self._waiting: list[deque[Marked]] = [deque() for _ in HORIZONS_US]
        self._turn_ends_us = self._allowance = 0

    def arrived(self, attempts: list[Attempt], midpoint: Midpoint, now_us: int) -> None:
        """Record the midpoint for new orders. Call it before their slices can move the market."""
        if now_us >= self._turn_ends_us:
            self._turn_ends_us = now_us + _TURN_US
            self._allowance = ORDERS_A_SECOND * _TURN_US // 1_000_000
        for attempt in attempts[: self._allowance]:
            self._allowance -= 1
            order = attempt.order
            wanted = attempt.slices and order.seller is None and len(self._followed) < MAX_FOLLOWED
            if wanted and (arrival := midpoint(order.symbol)):
                self._followed[attempt.id] = order, arrival, 0

    def traded(self, fills: Iterable[Fill], finished: list[Attempt]) -> None:
        if not self._followed:
            return
        for fill in fills:
            followed = self._followed.get(fill.attempt_id)
            if followed and fill.number > followed[2]:
                order, arrival, _ = followed
                self._followed[fill.attempt_id] = order, arrival, fill.number
                if sum(map(len, self._waiting)) < MAX_FOLLOWED:
                    self._waiting[0].append(Marked(order, fill, arrival))
        for attempt in finished:
            self._followed.pop(attempt.id, None)

    def complete(self, midpoint: Midpoint, now_us: int) -> list[Marked]:
        """Read the midpoints that are due. One that the hub was too busy to read is left empty."""
        done: list[Marked] = []
        stages = zip(HORIZONS_US, self._waiting, (*self._waiting[1:], done), strict=True)
        for horizon_us, waiting, onward in stages:
            while waiting and (age_us := now_us - waiting[0].fill.at_us) >= horizon_us:
                marked = waiting.popleft()
                in_time = age_us <= 2 * horizon_us
                marked.later.append(midpoint(marked.order.symbol) if in_time else None)
                onward.append(marked)
        return done
