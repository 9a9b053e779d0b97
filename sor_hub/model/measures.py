"""What the hub has counted, measured and learned, and carries over a failover."""

from datetime import date
from decimal import Decimal

from msgspec import Struct

from sor_hub.model.numbers import ZERO

MAX_ESTIMATES = 20_000  # Past this, the estimate that was updated longest ago is dropped.


class Position(Struct, array_like=True, gc=False):
    """One member's standing fills in one instrument, in one trading day."""

    pair: int
    business_unit: str
    symbol: str
    day: date
    net: Decimal = ZERO  # Shares bought less shares sold.
    notional: Decimal = ZERO  # The value bought plus the value sold.


class RoundTrip(Struct, array_like=True, gc=False):
    """How fast a venue answers."""

    pair: int
    venue: str
    average_us: int
    baseline_us: int
    answers: int
    at_us: int  # when it was last sent a slice


class Estimate(Struct, array_like=True, frozen=True, gc=False):
    """A sum of observations and their count, as of `at_us`. Both fade with age."""

    pair: int
    key: str
    total: float
    weight: float
    at_us: int


class Windows(Struct, omit_defaults=True):
    """The times of what still counts against each limit on a rate, oldest first."""

    slices: dict[str, list[int]] = {}  # by venue
    orders: dict[str, list[int]] = {}  # by member
    reroutes: dict[str, list[int]] = {}  # by session
    # The venues that reached their rate limit and have not yet recovered.
    throttled: list[str] = []
