"""A scenario's order, put through a real core whose venues are all connected."""

from datetime import date
from decimal import Decimal
from typing import Any

from sor_hub.core.hub import Core
from sor_hub.model import events
from sor_hub.model.attempts import Attempt, Slice
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.measures import Estimate, RoundTrip
from sor_hub.model.numbers import EXACT, ZERO, average_price, decimal_text
from sor_hub.model.orders import Side
from sor_hub.plan.scenario import Scenario
from sor_hub.routing.best_price.books import imbalance
from sor_hub.routing.best_price.costs import Formulas
from sor_hub.routing.best_price.estimates import volatility_key
from sor_hub.routing.best_price.offers import ONE, money, order_units, walk

_NOW_US = 1_000_000_000_000_000
_DAY = date(2001, 9, 9)


def decide(config: Config, scenario: Scenario) -> Attempt:
    """The order as it stands when its first slices are ready to leave."""
    order, books = scenario.order.as_received(), scenario.books(_NOW_US)
    partition = config.instruments[order.symbol].partition
    start = events.Recovered(_NOW_US, _DAY, (partition,), 1, b"plan")
    volatility = float(scenario.volatility)
    start.estimates = [Estimate(partition, volatility_key(order.symbol), volatility, 1.0, _NOW_US)]
    for venue in config.venues:
        rtt_us = _rtt_us(scenario, venue)
        start.round_trips.append(RoundTrip(partition, venue, rtt_us, rtt_us, 1, _NOW_US))
    core = Core(start, lambda _: config, lambda _: books)
    core.best_price.known.imbalance = lambda *_: _imbalance(scenario)
    for venue, settings in config.venues.items():
        core.handle(events.VenueUp(_NOW_US, venue, settings.options.get("aon") != "none"))
    core.handle(events.OrderReceived(_NOW_US, order, _NOW_US, new_id=1))
    effects = core.take_effects()
    if core.halted:
        raise HubError(f"the hub could not decide: {effects.alerts[-1].body.splitlines()[0]}")
    return effects.orders[0]


def average_cost(config: Config, scenario: Scenario, attempt: Attempt) -> Decimal | None:
    """A share's all-in cost, or for a sale its proceeds, if every slice fills."""
    if not attempt.slices:
        return None
    value = ZERO
    for each in attempt.slices:
        all_in = each.costing["all_in"] if each.costing else _all_in(config, scenario, each)
        value = EXACT.add(value, Decimal(all_in))
    return average_price(value, sum((each.quantity for each in attempt.slices), ZERO))


def describe(config: Config, scenario: Scenario) -> dict[str, Any]:
    attempt = decide(config, scenario)
    cost = average_cost(config, scenario, attempt)
    removed = attempt.routing.removed if attempt.routing else ()
    told: dict[str, Any] = {
        "slices": [_slice(each) for each in attempt.slices],
        "average_cost": None if cost is None else decimal_text(cost),
        "excluded": {venue: reason for venue, reason, _ in removed},
    }
    if removed:
        told["why"] = {venue: words for venue, _, words in removed}
    if attempt.reason is not None:
        told["refused"] = {"reason": attempt.reason, "text": attempt.reports[-1].text}
    return told


def _slice(each: Slice) -> dict[str, Any]:
    terms = {"price": decimal_text(each.price), "quantity": decimal_text(each.quantity)}
    return {"venue": each.venue, **terms, **({"post_only": True} if each.post_only else {})}


def _rtt_us(scenario: Scenario, venue: str) -> int:
    return round(scenario.rtt_us.get(venue, ZERO))


def _imbalance(scenario: Scenario) -> float:
    if scenario.imbalance is not None:
        return float(scenario.imbalance)
    return imbalance(scenario.books(_NOW_US), scenario.order.side is Side.BUY)


def _all_in(config: Config, scenario: Scenario, sent: Slice) -> Decimal:
    """The all-in cost of a slice that its policy did not cost.

    It is taken to fill from its venue's book as shown, and the rest at its limit.
    """
    order, venue = scenario.order, config.venues[sent.venue]
    buying, step = order.side is Side.BUY, config.instruments[order.symbol].quantity_step
    book = scenario.books(_NOW_US).get(venue.exchange_code or "")
    levels = () if not book or order.seller_business_unit else book.asks if buying else book.bids
    terms = Formulas(config.best_price).terms(
        venue, _rtt_us(scenario, sent.venue), float(scenario.volatility), _imbalance(scenario)
    )
    offer = terms.offer(sent.venue, levels, buying, *order_units(sent.price, step))
    offer.fill_rate = ONE
    wanted = int(sent.quantity // step)
    steps, _, cost = walk(offer, wanted)
    return EXACT.multiply(money(cost + (wanted - steps) * offer.ceiling), step)
