"""The geometry of the charts over a day. Paths are in a box one unit wide a step, and 100 high."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from control_panel.queries.day_figures import DayFigures, Step
from sor_hub.model.config import Config

# A day's first minutes are drawn as narrow bars, with room for those to come.
_MIN_STEPS = 20


@dataclass(frozen=True)
class Strip:
    """The charts of all orders, or of one venue's slices."""

    name: str
    total: int
    fill_rate: float
    peak: float  # a minute
    peak_at: datetime
    worst_ms: float | None
    worst_at: datetime
    flow: str
    rejected: str
    fills: str
    median: str
    p99: str
    sla_ms: int | None
    sla_y: float | None


@dataclass(frozen=True)
class DayCharts:
    width: int
    times: list[datetime]  # at the left edge, the middle and the right edge
    orders: Strip
    orders_top: float
    # All venues are drawn to the same scales, so that they can be compared by eye.
    venues: list[Strip]
    slices_top: float
    floor_ms: float
    ceiling_ms: float


def day_charts(figures: DayFigures, config: Config) -> DayCharts:
    steps = [step for each in figures.venues.values() for step in each]
    slas = {name: config.venues[name].sla_ms for name in figures.venues if name in config.venues}
    lowest = min((step.median_ms for step in steps if step.median_ms), default=1)
    highest = max(1, *slas.values(), *(step.p99_ms or 0 for step in steps), 1)
    low = math.floor(math.log10(max(0.01, min(lowest, *slas.values(), 1))))
    high = math.floor(math.log10(highest)) + 1

    def height(took_ms: float) -> float:
        return 100 * (math.log10(max(took_ms, 10**low)) - low) / (high - low)

    def strip(name: str, own: list[Step], top: float) -> Strip:
        total, scale = sum(step.total for step in own), 100 / (top * figures.step_minutes)
        peak = max(own, key=lambda step: step.total)
        worst = max(own, key=lambda step: step.p99_ms or 0)
        return Strip(
            name=name,
            total=total,
            fill_rate=sum(step.filled for step in own) / total if total else 0,
            peak=peak.total / figures.step_minutes,
            peak_at=figures.time_of(peak.place),
            worst_ms=worst.p99_ms,
            worst_at=figures.time_of(worst.place),
            flow=_bars((s.place, s.total * scale) for s in own),
            rejected=_bars((s.place, s.rejected * scale) for s in own if s.rejected),
            fills=_line((s.place, 100 * s.filled / s.total) for s in own if s.total),
            median=_line((s.place, height(s.median_ms)) for s in own if s.median_ms is not None),
            p99=_line((s.place, height(s.p99_ms)) for s in own if s.p99_ms is not None),
            sla_ms=slas.get(name),
            sla_y=round(100 - height(slas[name]), 1) if name in slas else None,
        )

    def top_of(some: list[Step]) -> float:
        return _round_up(max((step.total for step in some), default=1) / figures.step_minutes)

    width = max(_MIN_STEPS, (figures.orders[-1].place + 2) // 2 * 2)
    orders_top, slices_top = top_of(figures.orders), top_of(steps)
    return DayCharts(
        width=width,
        times=[figures.time_of(place) for place in (0, width // 2, width)],
        orders=strip("", figures.orders, orders_top),
        orders_top=orders_top,
        venues=[strip(name, own, slices_top) for name, own in figures.venues.items()],
        slices_top=slices_top,
        floor_ms=10**low,
        ceiling_ms=10**high,
    )


def _round_up(value: float) -> int:
    power: int = 10 ** math.floor(math.log10(max(value, 1)))
    return next(power * each for each in (1, 2, 3, 5, 10) if power * each >= value)


def _bars(points: Iterable[tuple[int, float]]) -> str:
    """A bar is never so short that it cannot be seen."""
    return "".join([f"M{place}.5 100V{100 - max(2, round(up))}" for place, up in points])


def _line(points: Iterable[tuple[int, float]]) -> str:
    """It is level across each step, and broken where a step has no figure."""
    parts, expected = [], -1
    for place, up in points:
        parts.append(f"{'V' if place == expected else f'M{place} '}{100 - round(up)}h1")
        expected = place + 1
    return "".join(parts)
