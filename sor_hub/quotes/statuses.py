"""Each symbol's latest status. Unlike a book, it is kept when Redis is lost."""

from collections.abc import Callable
from itertools import islice

import redis

from sor_hub.model.market import MarketStatus

STATUS_HASH = "sor:status"
MAX_STATUSES = 400_000  # Past this, only the statuses of the hub's own instruments are kept.
_TIMEOUT_S = 5


class HashRefused(ConnectionError):
    """Redis is there, but will not show the hash."""


class Statuses:
    """It keeps those of unknown symbols too, since one may be added while it is halted."""

    def __init__(self) -> None:
        self.latest: dict[str, MarketStatus] = {}
        self.on_news: Callable[[list[MarketStatus]], None] = lambda statuses: None
        self._news: dict[str, MarketStatus] = {}

    def keep(self, status: MarketStatus, *, is_traded: bool) -> None:
        if is_traded or status.symbol in self.latest or len(self.latest) < MAX_STATUSES:
            self.latest[status.symbol] = status
        if is_traded:
            # A halt that is lifted within one read must still stop the orders at work.
            if (before := self._news.get(status.symbol)) and before.halted != status.halted:
                self.tell()
            self._news[status.symbol] = status

    def tell(self) -> None:
        if self._news:
            news, self._news = list(self._news.values()), {}
            self.on_news(news)


def read_hash(redis_url: str) -> list[bytes]:
    """It blocks. Raises HashRefused, or another ConnectionError."""
    timeouts = {"socket_timeout": _TIMEOUT_S, "socket_connect_timeout": _TIMEOUT_S}
    try:
        with redis.Redis.from_url(redis_url, **timeouts) as client:
            entries = islice(client.hscan_iter(STATUS_HASH, count=2000), MAX_STATUSES)
            return [value for _, value in entries]
    except redis.ResponseError as error:
        raise HashRefused(f"{error}; the user needs +hscan ~{STATUS_HASH}") from error
    except redis.RedisError as error:
        raise ConnectionError(str(error)) from error
