"""A venue's cost, term by term. Each is worked out once, so that a level needs only integers."""

from decimal import Decimal
from math import exp

from msgspec import Struct

from sor_hub.model.config import BestPrice, Venue
from sor_hub.model.numbers import decimal_text
from sor_hub.model.quotes import Level
from sor_hub.routing.best_price.offers import ONE, UNITS, Offer, money

BPS = ONE // 10_000
_COST_PLACES = Decimal("1e-8")
# Fill rates are rounded, so that a platform's last bit of `exp` cannot change a decision or a
# replay.
_FILL_RATE_PLACES = 9


class Terms(Struct, gc=False):
    """The terms of a venue's cost, in units of `ONE`.

    Every cost but `per_share` is a fraction of the price.
    """

    fee: int
    per_share: int
    latency: int
    rtt_us: int
    fill_rate: int
    impact: int
    miss: int = 0
    toxicity: int = 0
    rejects: int = 0
    fill_probability: float = 1.0
    bucket: str = ""

    def offer(
        self, venue: str, levels: tuple[Level, ...], buying: bool, limit: int, per_step: int
    ) -> Offer:
        """`limit` and `per_step` are from `order_units`."""
        added = self.fee + self.latency + self.miss + self.toxicity + self.rejects
        # For a sale the slope is kept negative, so that a higher bid ranks as better however dear
        # the venue is.
        slope = ONE + added if buying else added - ONE if added < ONE else -1
        fixed = self.per_share * ONE
        ceiling = limit * slope + fixed
        return Offer(venue, levels, slope, fixed, ceiling, self.fill_rate, per_step, self.impact)

    def in_words(self, offer: Offer) -> dict[str, str]:
        """For the order's page: the best level's price and cost, and each term that is not zero."""
        price = offer.levels[0][0]
        cost = money(UNITS[price] * offer.slope + offer.fixed)
        words = {
            "price": decimal_text(price),
            "cost": decimal_text(cost.quantize(_COST_PLACES)),
            "rtt_us": str(self.rtt_us),
            "fill_rate": f"{self.fill_rate / ONE:.3f}",
        }
        for name, term in (
            ("fee_bps", self.fee),
            ("latency_bps", self.latency),
            ("miss_bps", self.miss),
            ("toxicity_bps", self.toxicity),
            ("reject_bps", self.rejects),
        ):
            if term:
                words[name] = f"{term / BPS:.4f}".rstrip("0").rstrip(".")
        if self.per_share:
            words["fee_per_share"] = decimal_text(Decimal(self.per_share) / ONE)
        return words


class Formulas:
    """The settings' constants, as the numbers that the arithmetic wants."""

    def __init__(self, settings: BestPrice) -> None:
        self.settings = settings
        self._penalty_per_us = float(settings.penalty_per_us)
        self._penalty_volatility = float(settings.penalty_volatility)
        self._penalty_imbalance = float(settings.penalty_imbalance)
        self._decay_per_us = float(settings.fill_decay_per_us)
        self._fill_volatility = float(settings.fill_volatility)
        self._fill_imbalance = float(settings.fill_imbalance)
        self._min_fill_rate = float(settings.min_fill_rate)
        self.miss_weight = float(settings.fill_probability_weight_bps) * BPS
        self.toxicity_weight = float(settings.toxicity_weight) * BPS
        self.reject_weight = float(settings.reject_weight_bps) * BPS

    def penalty(self, rtt_us: int, volatility: float, imbalance: float) -> float:
        return (
            self._penalty_per_us
            * rtt_us
            * (1 + self._penalty_volatility * volatility)
            * (1 + self._penalty_imbalance * imbalance)
        )

    def fill_rate(self, rtt_us: int, volatility: float, imbalance: float) -> float:
        rate = (
            exp(-self._decay_per_us * rtt_us)
            * max(0.0, 1 - self._fill_volatility * volatility)
            * (1 - self._fill_imbalance * imbalance)
        )
        return round(max(self._min_fill_rate, rate), _FILL_RATE_PLACES)

    def terms(
        self, venue: Venue, rtt_us: int, volatility: float, imbalance: float, *, maker: bool = False
    ) -> Terms:
        """All but the learned terms."""
        return Terms(
            UNITS[venue.maker_fee_bps if maker else venue.taker_fee_bps] // 10_000,
            UNITS[venue.maker_fee_per_share if maker else venue.taker_fee_per_share],
            round(self.penalty(rtt_us, volatility, imbalance) * ONE),
            rtt_us,
            round(self.fill_rate(rtt_us, volatility, imbalance) * ONE),
            UNITS[venue.impact_bps] // 10_000,
        )
