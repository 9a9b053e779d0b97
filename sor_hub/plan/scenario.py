"""A scenario file: one order, and the market that it meets. A bad one is refused with its place."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError

from sor_hub.config.faults import (
    ConfigError,
    Fault,
    Finding,
    dotted,
    quoted,
    suggestion,
    unknown_venue,
)
from sor_hub.config.messages import schema_findings
from sor_hub.config.plain import plain
from sor_hub.config.syntax import parse_text
from sor_hub.config.text import decode, read_file
from sor_hub.model.config import Config, Section
from sor_hub.model.orders import Order, Seller, Service, Side
from sor_hub.model.quotes import NBBO, Book, Level
from sor_hub.model.values import Amount, Flag, Fraction, Name, Number
from sor_hub.quotes.parser import MAX_LEVELS
from sor_hub.routing.best_price.estimates import MAX_VOLATILITY

MAX_RTT_US = 86_400_000_000


def _any_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _pair(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError('must be a price and a size, such as ["10.25", "900"]')
    return value


_AnyCase = BeforeValidator(_any_case)
_Levels = tuple[Annotated[tuple[Amount, Amount], BeforeValidator(_pair)], ...]


class ScenarioOrder(Section):
    symbol: Name
    side: Annotated[Side, _AnyCase]
    quantity: Amount
    price: Amount
    business_unit: Name
    session: Name
    service: Annotated[Service, _AnyCase] = Service.LEG_IN
    urgency: Annotated[Literal["high", "low"], _AnyCase] = "high"
    all_or_none: Flag = False
    qcc: Flag = False
    give_up: Name | None = None
    seller_business_unit: Name | None = None

    def as_received(self) -> Order:
        seller = self.seller_business_unit
        return Order(
            self.session,
            "PLAN",
            self.service,
            self.symbol,
            self.side,
            self.quantity,
            self.price,
            self.business_unit,
            "PLAN",
            self.symbol,
            give_up=self.give_up,
            all_or_none=self.all_or_none,
            qcc=self.qcc,
            low_urgency=self.urgency == "low",
            seller=Seller("PLAN", Side.SELL, seller) if seller else None,
        )


class Quote(Section):
    symbol: Name
    exchange: Name
    bids: _Levels = ()
    asks: _Levels = ()


class Scenario(Section):
    order: ScenarioOrder
    quotes: tuple[Quote, ...] = ()
    rtt_us: dict[str, Annotated[Number, Field(ge=0, le=MAX_RTT_US)]] = Field(default_factory=dict)
    volatility: Annotated[Number, Field(ge=0, le=MAX_VOLATILITY)] = Decimal(0)
    imbalance: Fraction | None = None  # by default, that of the quotes

    def books(self, at_us: int) -> dict[str, Book]:
        """As on the feed, an exchange's later quote replaces its earlier one."""
        return {
            each.exchange: Book(
                each.symbol, each.exchange, at_us, each.bids[:MAX_LEVELS], each.asks[:MAX_LEVELS]
            )
            for each in self.quotes
            if each.symbol == self.order.symbol
        }


def read_scenario(path: Path, config: Config) -> Scenario:
    source = str(path)
    document = parse_text(decode(read_file(path), source), "json", source)
    if not isinstance(document, dict):
        raise ConfigError([Fault("", 'it must be an object with the key "order"')], source)
    findings: list[Finding] = []
    try:
        scenario = Scenario.model_validate(plain(document, findings))
        findings += [*_name_findings(scenario, config), *_quote_findings(scenario)]
        findings += _spelling_findings(scenario, config)
        if not findings:
            return scenario
    except ValidationError as error:
        unusable = {place for place, _ in findings}
        findings += [each for each in schema_findings(error, Scenario) if each[0] not in unusable]
    raise ConfigError([Fault(dotted(place), words) for place, words in findings], source)


def _name_findings(scenario: Scenario, config: Config) -> Iterator[Finding]:
    order = scenario.order
    for key, what, known in (
        ("symbol", "instrument", config.instruments),
        ("session", "session", config.sessions),
        ("business_unit", "member", config.business_units),
        ("seller_business_unit", "member", config.business_units),
        ("give_up", "give-up", config.give_ups),
    ):
        name = getattr(order, key)
        if name is not None and name not in known:
            yield ("order", key), f"there is no {what} {quoted(name)}{suggestion(name, known)}"
    is_cross = order.service is Service.CROSS
    if is_cross != (order.seller_business_unit is not None):
        yield ("order", "seller_business_unit"), 'goes with "service": "cross", which needs it'
    if is_cross and order.side is not Side.BUY:
        yield ("order", "side"), 'must be "buy": a cross is given from its buy side'
    for venue in scenario.rtt_us:
        if venue not in config.venues:
            yield ("rtt_us", venue), unknown_venue(venue, config.venues)


def _spelling_findings(scenario: Scenario, config: Config) -> Iterator[Finding]:
    """Find near misses in names. Other names are allowed, so a typo would silently lose a book."""
    codes = {venue.exchange_code for venue in config.venues.values() if venue.exchange_code}
    for index, quote in enumerate(scenario.quotes):
        for key, given, known, meant in (
            ("symbol", quote.symbol, config.instruments, [scenario.order.symbol]),
            ("exchange", quote.exchange, codes, [*sorted(codes), NBBO]),
        ):
            alike = [each for each in meant if _bare(each) == _bare(given)]
            if alike and given not in known and given not in alike:
                yield ("quotes", index, key), f"{quoted(given)} must be spelt {quoted(alike[0])}"


def _bare(name: str) -> str:
    return "".join(filter(str.isalnum, name)).upper()


def _quote_findings(scenario: Scenario) -> Iterator[Finding]:
    for index, quote in enumerate(scenario.quotes):
        if not quote.model_fields_set & {"bids", "asks"}:
            yield ("quotes", index), "needs bids or asks"
        for name, levels, sign in (("bids", quote.bids, -1), ("asks", quote.asks, 1)):
            if (depth := _first_out_of_order(levels, sign)) is not None:
                words = f"is better than the level before it: {name} must be sorted, best first"
                yield ("quotes", index, name, depth), words
        if quote.bids and quote.asks and quote.bids[0][0] > quote.asks[0][0]:
            yield ("quotes", index), "the book is crossed: its bid is above its ask"


def _first_out_of_order(levels: tuple[Level, ...], sign: int) -> int | None:
    pairs = enumerate(pairwise(price for price, _ in levels), 1)
    return next((depth for depth, (one, other) in pairs if sign * (other - one) < 0), None)
