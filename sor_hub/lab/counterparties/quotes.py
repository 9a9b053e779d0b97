"""A quote feed: books for each symbol and exchange in turn, on the hub's Redis channel."""

import asyncio
import itertools
import random
from collections.abc import Iterator, Sequence

import msgspec
import redis.asyncio as redis

from sor_hub.lab.counterparties.market import Market, price_text
from sor_hub.lab.counterparties.pace import Pace
from sor_hub.model.errors import HubError
from sor_hub.quotes.books import CHANNEL

LEVELS = 5
_TIMEOUT_S = 2
_BEHIND_SHARE = 0.2  # of books that stand a cent off the best


def seeded_books(market: Market, exchanges: Sequence[str], seed: int = 0) -> Iterator[bytes]:
    chance = random.Random(f"quotes {seed}")

    def side(mid: int, direction: int) -> list[tuple[str, str]]:
        best = 1 + (chance.random() < _BEHIND_SHARE)
        return [
            (price_text(mid + direction * away), f"{int(chance.random() * 20) + 1}00")
            for away in range(best, best + LEVELS)
        ]

    for symbol in itertools.cycle(market.symbols):
        market.move(symbol)
        mid = market.mid_cents[symbol]
        for exchange in exchanges:
            book = {"symbol": symbol, "exchange": exchange}
            yield msgspec.json.encode(book | {"bids": side(mid, -1), "asks": side(mid, 1)})


class QuotePublisher:
    """Books that come due while Redis is away are dropped, and it carries on when Redis is back."""

    def __init__(self, url: str, books: Iterator[bytes], pace: Pace) -> None:
        self.pace = pace
        self.published = 0
        self.delivered = 0  # counted once for each subscriber
        self.fault = ""
        self._books = books
        try:
            self._client = redis.Redis.from_url(url, socket_timeout=None)
        except ValueError as error:
            raise HubError(
                "SOR_REDIS_URL is not a Redis URL (redis://... or unix://...)"
            ) from error

    async def run(self) -> None:
        """Publish until cancelled."""
        try:
            async for due in self.pace.batches():
                await self._publish(due)
        finally:
            await self._client.aclose()

    async def _publish(self, count: int) -> None:
        pipeline = self._client.pipeline(transaction=False)
        for book in itertools.islice(self._books, count):
            pipeline.publish(CHANNEL, book)
        try:
            # The client's own timeout can swallow a cancellation, so it is off.
            async with asyncio.timeout(_TIMEOUT_S):
                receivers = await pipeline.execute()
        except (redis.RedisError, OSError) as error:
            self.fault = f"cannot reach Redis: {str(error) or 'no answer'}"
        else:
            self.fault = ""
            self.published += len(receivers)
            self.delivered += sum(receivers)
