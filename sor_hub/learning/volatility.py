"""Each traded symbol's recent realised volatility, against its usual level."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from math import log, sqrt

from sor_hub.model.measures import Estimate
from sor_hub.routing.best_price.estimates import MAX_VOLATILITY, volatility_key

SAMPLE_US = 250_000
RECENT_SAMPLES = 20  # five seconds
USUAL_SAMPLES = 2400  # ten minutes
MIN_SAMPLES = 40
MAX_SYMBOLS = 500  # one more pushes out the one that has gone longest without an order
# Only this many are sampled in one beat, so that sampling does not delay an order.
SYMBOLS_AT_ONCE = 25
_STORE_USUAL_EVERY = 120  # samples
_USUAL = "usual\t"


@dataclass(slots=True)
class _Series:
    ordered_us: int
    usual: float = 0.0  # variances of the midpoint's return over one sample
    recent: float = 0.0
    samples: int = 0
    told: float = 0.0
    middle: Decimal | None = None
    due_us: int = 0

    @property
    def volatility(self) -> float:
        """0 at or below the usual level, and 1 at twice it.

        It moves in steps of 0.05, so that small changes cause no event.
        """
        if self.samples < MIN_SAMPLES or not self.usual:
            return 0.0
        return min(MAX_VOLATILITY, max(0, round((sqrt(self.recent / self.usual) - 1) * 20)) / 20)


class Volatility:
    def __init__(self, stored: Iterable[Estimate]) -> None:
        self.news: dict[str, tuple[float, float]] = {}  # by key: an estimate's total and weight
        self._series: OrderedDict[str, _Series] = OrderedDict()  # the next one due is first
        by_key = {each.key: each for each in stored}
        for key, usual in by_key.items():
            if key.startswith(_USUAL):
                symbol = key.removeprefix(_USUAL)
                told = last.total if (last := by_key.get(volatility_key(symbol))) else 0.0
                recent = usual.total * (1 + told) ** 2
                self._add(
                    symbol, _Series(usual.at_us, usual.total, recent, int(usual.weight), told)
                )

    def ordered(self, symbol: str, now_us: int) -> None:
        if series := self._series.get(symbol):
            series.ordered_us = now_us
        else:
            self._add(symbol, _Series(now_us))

    def sample(self, midpoint: Callable[[str], Decimal | None], now_us: int) -> None:
        for _ in range(min(SYMBOLS_AT_ONCE, len(self._series))):
            symbol, series = next(iter(self._series.items()))
            if series.due_us > now_us:
                return
            self._series.move_to_end(symbol)
            last, series.middle, series.due_us = series.middle, midpoint(symbol), now_us + SAMPLE_US
            if last and series.middle:
                self._take(symbol, series, log(series.middle / last) ** 2)

    def _add(self, symbol: str, series: _Series) -> None:
        if len(self._series) >= MAX_SYMBOLS:
            idle = min(self._series, key=lambda each: self._series[each].ordered_us)
            if self._series.pop(idle).told:
                self.news[volatility_key(idle)] = 0.0, 1.0
        self._series[symbol] = series

    def _take(self, symbol: str, series: _Series, variance: float) -> None:
        series.samples += 1
        series.usual += (variance - series.usual) / min(series.samples, USUAL_SAMPLES)
        series.recent += (variance - series.recent) / min(series.samples, RECENT_SAMPLES)
        changed = series.volatility != series.told
        if changed:
            series.told = series.volatility
            self.news[volatility_key(symbol)] = series.told, 1.0
        if changed or series.samples % _STORE_USUAL_EVERY == 0:
            self.news[_USUAL + symbol] = series.usual, series.samples
