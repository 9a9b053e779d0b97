"""Counting orders that have the same terms under new ids, as a looping engine sends them."""

from collections import deque

from sor_hub.model.orders import Order

MAX_REMEMBERED = 200_000  # Past this many orders in one window, the oldest are forgotten early.

_Terms = tuple[object, ...]


class LikeOrders:
    def __init__(self) -> None:
        self._counts: dict[_Terms, int] = {}
        self._seen: deque[tuple[int, _Terms]] = deque()

    def count(self, order: Order, now_us: int, window_ms: int) -> int:
        """How many like it the window holds, with this one and those that were rejected for it."""
        counts, seen, since_us = self._counts, self._seen, now_us - window_ms * 1000
        while seen and (seen[0][0] <= since_us or len(seen) >= MAX_REMEMBERED):
            _, old = seen.popleft()
            if left := counts.pop(old) - 1:
                counts[old] = left
        price = None if order.market else order.price
        terms = (
            order.session,
            order.business_units,
            order.symbol,
            order.side,
            order.quantity,
            price,
        )
        seen.append((now_us, terms))
        counts[terms] = count = counts.get(terms, 0) + 1
        return count
