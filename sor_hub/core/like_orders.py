"""Counting orders that have the same terms under new ids, as a looping engine sends them."""

from collections import deque

from msgspec import Struct

from sor_hub.model.orders import Order

MAX_REMEMBERED = 200_000  # Past this many orders in one window, the oldest are forgotten early.

_Terms = tuple[object, ...]


class _Count(Struct, gc=False):
    terms: _Terms
    orders: int = 0


class LikeOrders:
    def __init__(self) -> None:
        self._counts: dict[_Terms, _Count] = {}
        self._seen: deque[tuple[int, _Count]] = deque()

    def count(self, order: Order, now_us: int, window_ms: int) -> int:
        """How many like it the window holds, with this one and those that were rejected for it."""
        counts, seen, since_us = self._counts, self._seen, now_us - window_ms * 1000
        while seen and (seen[0][0] <= since_us or len(seen) >= MAX_REMEMBERED):
            old = seen.popleft()[1]
            old.orders -= 1
            if not old.orders:
                del counts[old.terms]
        price = None if order.market else order.price
        members = order.business_units
        terms = (order.session, members, order.symbol, order.side, order.quantity, price)
        if (count := counts.get(terms)) is None:
            count = counts[terms] = _Count(terms)
        seen.append((now_us, count))
        count.orders += 1
        return count.orders
