"""The hub's throughput while quotes for its symbols arrive, against its quiet figure."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle, islice

from sor_hub.lab.bench.cases import Case
from sor_hub.lab.bench.figures import Figure, at_least
from sor_hub.lab.bench.rig import IN_FLIGHT, ROUND_ORDERS, Rig
from sor_hub.lab.counterparties.market import Market
from sor_hub.lab.counterparties.pace import Pace
from sor_hub.lab.counterparties.quotes import QuotePublisher, seeded_books
from sor_hub.model.errors import HubError

QUOTES_PER_S = 2000
_BOOKS = 10_000  # made beforehand, so that the client's process does little more than before
_SUBSCRIBE_TIMEOUT_S = 30


def measure(rig: Rig) -> Iterator[Figure]:
    hub = rig.hub
    books = cycle(list(islice(seeded_books(Market(Case().symbols()), "QNPZ"), _BOOKS)))
    delivered, seconds = 0, 0.0

    async def busy_round() -> float:
        nonlocal delivered, seconds
        feed = QuotePublisher(hub.redis_url, books, Pace(QUOTES_PER_S))
        publishing = asyncio.create_task(feed.run())
        try:
            before = await _first_delivery(feed)
            run = await hub.client.closed_loop(rig.scaled(ROUND_ORDERS), IN_FLIGHT)
            delivered, seconds = delivered + feed.delivered - before, seconds + run.seconds
            return hub.sustained(run.all_filled())
        finally:
            publishing.cancel()
            with suppress(asyncio.CancelledError):
                await publishing

    ratio, busy, quiet = rig.compare(lambda: rig.run(busy_round()), hub.throughput)
    detail = (
        f"{busy:,.0f} against {quiet:,.0f} orders a second, "
        f"with {delivered / seconds:,.0f} quotes a second delivered"
    )
    yield at_least("throughput with quotes", ratio, "x quiet", target=0.8, floor=0.8, detail=detail)


async def _first_delivery(feed: QuotePublisher) -> int:
    for _ in range(_SUBSCRIBE_TIMEOUT_S * 100):
        if feed.delivered:
            return feed.delivered
        await asyncio.sleep(0.01)
    raise HubError(feed.fault or "the hub does not subscribe to the quotes")
