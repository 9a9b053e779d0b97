"""The books as the policy should see them: without the hub's own orders, or what it has taken."""

from collections.abc import Mapping
from decimal import Decimal

from msgspec.structs import replace

from sor_hub.model.attempts import Slice
from sor_hub.model.numbers import ZERO
from sor_hub.model.quotes import NBBO, Books, Level
from sor_hub.routing.best_price.offers import UNITS
from sor_hub.routing.own_flow import OwnFlow, SliceKey

IMBALANCE_LEVELS = 3


def less_own_orders(fresh: Books, own_flow: OwnFlow) -> Books:
    if not own_flow.resting:
        return fresh
    return {
        code: replace(
            book,
            bids=_less(book.bids, own_flow.resting.get((code, book.symbol, True))),
            asks=_less(book.asks, own_flow.resting.get((code, book.symbol, False))),
        )
        for code, book in fresh.items()
    }


def _less(levels: tuple[Level, ...], own: Mapping[SliceKey, Slice] | None) -> tuple[Level, ...]:
    if not own:
        return levels
    sizes: dict[Decimal, Decimal] = {}
    for each in own.values():
        sizes[each.price] = sizes.get(each.price, ZERO) + each.quantity - each.filled
    left = ((price, size - sizes.get(price, ZERO)) for price, size in levels)
    return tuple(level for level in left if level[1] > 0)


def less_taken(levels: tuple[Level, ...], taken: Decimal) -> tuple[Level, ...]:
    """What is left once `taken` has gone from the top."""
    for depth, (price, size) in enumerate(levels):
        if size > taken:
            return ((price, size - taken), *levels[depth + 1 :])
        taken -= size
    return ()


def behind(levels: tuple[Level, ...], price: Decimal, buying: bool) -> tuple[Level, ...]:
    return tuple(each for each in levels if (each[0] > price if buying else each[0] < price))


def imbalance(fresh: Books, buying: bool) -> float:
    """How thin the side that the order takes is: 0 if it is the larger side, 1 if it is empty."""
    bids = asks = 0
    for code, book in fresh.items():
        if code != NBBO:
            for _, size in book.bids[:IMBALANCE_LEVELS]:
                bids += UNITS[size]
            for _, size in book.asks[:IMBALANCE_LEVELS]:
                asks += UNITS[size]
    against = bids - asks if buying else asks - bids
    return against / (bids + asks) if against > 0 else 0.0
