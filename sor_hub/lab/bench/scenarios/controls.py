"""Throughput with every control on and quotes coming through `sor-hub feed`, against none."""

import asyncio
import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import redis
from sqlalchemy import select

from sor_hub.config.versions import apply_document
from sor_hub.feed.process import READY
from sor_hub.lab.bench.cases import Case
from sor_hub.lab.bench.client import BUSINESS_UNIT, FILLED
from sor_hub.lab.bench.figures import Figure, at_least
from sor_hub.lab.bench.rig import IN_FLIGHT, ROUND_ORDERS, Hub, Rig
from sor_hub.lab.counterparties.market import price_text
from sor_hub.lab.counterparties.market_data import MarketDataSource
from sor_hub.lab.counterparties.pace import Pace
from sor_hub.lab.counterparties.ports import LOOPBACK, free_ports
from sor_hub.lab.counterparties.processes import SOR_HUB, Child
from sor_hub.model.errors import HubError
from sor_hub.store.tables.instances import instances

QUOTES_PER_S = 2000
_EXCHANGES = "QNPZ"
_BIDS = [price_text(cents) for cents in range(1024, 1019, -1)]  # The client buys at 10.25.
_ASKS = [price_text(cents) for cents in range(1025, 1030)]
_NEVER_REACHED = 10**9
_READY_TRIES = 300


def measure(rig: Rig) -> Iterator[Figure]:
    symbols = Case().symbols()
    source = MarketDataSource("SOURCE", {symbol: (symbol, "") for symbol in symbols})
    for symbol in symbols:
        source.set_bands(symbol, "9.50", "11.00")
        source.restrict_short_sales(symbol)
        for exchange in _EXCHANGES:
            source.show(
                symbol, exchange, *([(price, 100) for price in side] for side in (_BIDS, _ASKS))
            )
    (port,) = free_ports(1)
    published, seconds = 0, 0.0

    async def controlled_round() -> float:
        # The source is down between these rounds, so that repeats do not slow the other hub's.
        nonlocal published, seconds
        await source.start(port=port)
        quoting = asyncio.create_task(_quote(source, symbols))
        try:
            await _wait_for_books(hub, source)
            before = _published(server)
            run = await hub.client.closed_loop(rig.scaled(ROUND_ORDERS), IN_FLIGHT)
            published, seconds = published + _published(server) - before, seconds + run.seconds
            return hub.sustained(run.all_filled())
        finally:
            quoting.cancel()
            source.stop()

    with ExitStack() as stack:
        # Both are new, since a database is faster once it has write-ahead log files to use again.
        plain, hub = (stack.enter_context(rig.own_hub(Case())) for _ in range(2))
        _turn_controls_on(hub, port)
        server = stack.enter_context(redis.Redis.from_url(hub.redis_url))
        variables = {"SOR_DATABASE_URL": hub.database_url, "SOR_REDIS_URL": hub.redis_url}
        feed = Child("the feed", (*SOR_HUB, "feed"), hub.process.log.with_name("feed"), variables)
        stack.enter_context(feed).wait_for(READY)
        ratio, on, off = rig.compare(lambda: rig.run(controlled_round()), plain.throughput)
    detail = (
        f"{on:,.0f} against {off:,.0f} orders a second, "
        f"with {published / seconds:,.0f} quotes a second published"
    )
    yield at_least(
        "throughput with controls", ratio, "x none", target=0.85, floor=0.85, detail=detail
    )


def _turn_controls_on(hub: Hub, port: int) -> None:
    limits = dict.fromkeys(("max_order_size", "max_order_notional", "max_position"), _NEVER_REACHED)
    limits["max_price_deviation_pct"] = 5
    daily = {"max_daily_notional": _NEVER_REACHED * 100}
    own = {"orders_per_second": _NEVER_REACHED, "instruments": {Case().symbols()[0]: limits}}
    document: dict[str, Any] = hub.document | {
        "risk": daily
        | {
            "default_limits": limits | daily | own,
            "unlisted_units": "refuse",
            "require_quote": True,
            "price_increments": True,
            "max_like_orders": _NEVER_REACHED,
        },
        "feeds": {"SOURCE": {"options": {"host": LOOPBACK, "port": port, "reconnect_s": 0.2}}},
    }
    document["hub"]["max_clock_offset_ms"] = 50
    for session in document["sessions"].values():
        session |= {"market_collar_pct": 1, "may_name_venue": True}
    for venue in document["venues"].values():
        venue["options"]["carry_tags"] = {"528": 528, "114": 114, "1": 1}
    hub.client.account = f"{BUSINESS_UNIT}-1"
    version = apply_document(hub.engine, document, author="bench")

    def runs_it() -> bool:
        with hub.engine.connect() as connection:
            return bool(connection.scalar(select(instances.c.config_version)) == version)

    hub.process.wait_until(runs_it, "turn the controls on")


async def _quote(source: MarketDataSource, symbols: list[str]) -> None:
    """Each update is for another book, so that the feed can merge none of them."""
    levels = [(price, price in _BIDS) for price in _BIDS + _ASKS]
    changes = itertools.cycle(itertools.product(range(200, 1000, 100), levels, _EXCHANGES, symbols))
    async for due in Pace(QUOTES_PER_S).batches():
        with source.batch():
            for size, (price, bid), exchange, symbol in itertools.islice(changes, due):
                source.resize(symbol, exchange, price, str(size), bid=bid)


async def _wait_for_books(hub: Hub, source: MarketDataSource) -> None:
    """With `require_quote`, an order in each symbol fills only once the hub has every book."""
    symbols = len(source.subscribers)
    for _ in range(_READY_TRIES):
        if all(source.subscribers.values()):  # Until then, its books may be the last round's.
            run = await hub.client.closed_loop(symbols, symbols)
            if run.results[FILLED] == symbols:
                return
        await asyncio.sleep(0.1)
    raise HubError("the feed's books do not reach the hub")


def _published(server: redis.Redis) -> int:
    counts: Any = server.info("commandstats")
    return int(counts["cmdstat_publish"]["calls"])
