"""The state of the market in one symbol, and the prices that it may trade at."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from msgspec import Struct

from sor_hub.model.config import Instrument
from sor_hub.model.numbers import EXACT, decimal_text

_CENT, _BELOW_A_DOLLAR = Decimal("0.01"), Decimal("0.0001")


class MarketStatus(Struct, array_like=True, frozen=True, gc=False):
    """What the feed last said of a symbol. Each replaces the one before."""

    symbol: str
    at_us: int
    halted: bool = False
    short_sale_restricted: bool = False
    limit_down: Decimal | None = None
    limit_up: Decimal | None = None


class Restriction(Struct, array_like=True, gc=False):
    """What is stored of a symbol's state. Price bands are not, since they are soon out of date."""

    pair: int
    symbol: str
    halted: bool = False  # By the market.
    short_sale_restricted: bool = False
    at_us: int = 0  # When either of those last changed.
    halted_by: str = ""  # An operator, whose halt the feed cannot lift.
    reason: str = ""


def increment(instrument: Instrument, price: Decimal) -> Decimal:
    return instrument.price_increment or (_CENT if price >= 1 else _BELOW_A_DOLLAR)


def on_increment(instrument: Instrument, price: Decimal, *, up: bool) -> Decimal:
    """The nearest price that way which is a multiple of its increment."""
    step = increment(instrument, price)
    steps = EXACT.divide(price, step).to_integral_value(ROUND_CEILING if up else ROUND_FLOOR)
    return Decimal(decimal_text(EXACT.multiply(steps, step)))
