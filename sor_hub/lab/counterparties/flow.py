"""Seeded order flow: singles and crosses that the reference data allows."""

import itertools
import random
import secrets
from collections.abc import Iterator, Mapping, Sequence

from sor_hub.lab.counterparties.engine import Engine
from sor_hub.lab.counterparties.market import Market, price_text
from sor_hub.lab.counterparties.orders import Request
from sor_hub.lab.counterparties.pace import Pace
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.numbers import decimal_text
from sor_hub.model.orders import Service, Side

MAX_UNANSWERED = 10_000
SERVICE_WEIGHTS = {Service.LEG_IN: 6, Service.CROSS: 3, Service.PING: 1}
_SIDES = (Side.BUY, Side.BUY, Side.BUY, Side.SELL, Side.SELL, Side.SELL_SHORT)
_LOTS = (1, 1, 1, 2, 2, 3, 5, 10)
_THROUGH_CENTS = 2
_LOW_URGENCY_SHARE = 0.1  # of leg-ins, under best price
_REPEAT_SHARE = 0.2  # This share of orders reuses the exchange order id of the order before.


def seeded_flow(
    config: Config, session: str, market: Market, seed: int = 0, *, prefix: str | None = None
) -> Iterator[Request]:
    """Endless orders for one session. Only `prefix`, which starts each id, differs by run."""
    settings = config.sessions[session]
    allowed = [Service.CROSS] if settings.role == "application" else list(SERVICE_WEIGHTS)
    services = {each: SERVICE_WEIGHTS[each] for each in allowed if config.tiers.get(each)}
    symbols = [s for s in market.symbols if config.instruments[s].partition in settings.partitions]
    units = [name for name, unit in config.business_units.items() if unit.mpids]
    needs = {"tiers": services, "instruments": symbols, "members with MPIDs": units}
    for what, found in needs.items():
        if not found:
            raise HubError(f"no flow for session {session}: the configuration has no {what} for it")
    chance = random.Random(f"flow {session} {seed}")
    return _orders(config, market, chance, prefix or secrets.token_hex(4), services, symbols, units)


def _orders(
    config: Config,
    market: Market,
    chance: random.Random,
    prefix: str,
    services: Mapping[Service, float],
    symbols: Sequence[str],
    units: Sequence[str],
) -> Iterator[Request]:
    matching_order = symbol = ""
    for number in itertools.count(1):
        if not symbol or chance.random() >= _REPEAT_SHARE:
            matching_order, symbol = f"M{number}", chance.choice(symbols)
        (service,) = chance.choices(list(services), list(services.values()))
        cross = service is Service.CROSS
        side = Side.SELL if cross else chance.choice(_SIDES)
        through = 0 if cross else _THROUGH_CENTS if side is Side.BUY else -_THROUGH_CENTS
        may_rest = service is Service.LEG_IN and config.routing.get(service) == "best_price"
        yield Request(
            reference=f"{prefix}-{number}",
            service=service,
            symbol=symbol,
            side=side,
            quantity=decimal_text(config.instruments[symbol].round_lot * chance.choice(_LOTS)),
            price=price_text(market.mid_cents[symbol] + through),
            business_unit=chance.choice(units),
            seller_unit=chance.choice(units) if cross else "",
            exchange_order_id=matching_order,
            low_urgency=may_rest and chance.random() < _LOW_URGENCY_SHARE,
        )


async def send_flow(engine: Engine, orders: Iterator[Request], pace: Pace) -> None:
    """Send at the pace until cancelled. Orders that come due while logged out are not made.

    The engine connects when the first order is due, so a flow that is paused disturbs nobody.
    """
    async for due in pace.batches():
        engine.start()
        if engine.session.logged_on and len(engine.in_flight) < MAX_UNANSWERED:
            with engine.session.batch():
                for request in itertools.islice(orders, due):
                    engine.submit(request)
