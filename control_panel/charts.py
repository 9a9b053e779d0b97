"""The geometry of the charts. Positions are percentages, and the templates draw them as SVG."""

import math
from dataclasses import dataclass

from control_panel.queries.venues import RECENT_SLICES, VenueSummary

_FLOOR_MS = 0.1


@dataclass(frozen=True)
class LatencyChart:
    """SVG paths in a box of 100 by 100."""

    sla_y: float
    within: str
    slow: str
    timeouts: str


def latency_chart(venue: VenueSummary) -> LatencyChart:
    """A bar for each recent answer, the newest on the right, on a log scale up to the timeout."""
    ceiling_ms = max(venue.timeout_ms, 2 * venue.sla_ms)

    def top(took_ms: float) -> float:
        share = math.log(max(took_ms, _FLOOR_MS) / _FLOOR_MS) / math.log(ceiling_ms / _FLOOR_MS)
        return round(100 - 100 * min(max(share, 0.04), 1), 1)

    within, slow, timeouts = [], [], []
    step = 100 / RECENT_SLICES
    for place, took_ms in enumerate(venue.recent_ms, RECENT_SLICES - len(venue.recent_ms)):
        x = (place + 0.5) * step
        if took_ms is None:
            timeouts.append(f"M{x:g} 100V0")
        elif took_ms > venue.sla_ms:
            slow.append(f"M{x:g} 100V{top(took_ms):g}")
        else:
            within.append(f"M{x:g} 100V{top(took_ms):g}")
    return LatencyChart(top(venue.sla_ms), "".join(within), "".join(slow), "".join(timeouts))


def shares(counts: dict[str, int]) -> list[tuple[str, float, float]]:
    """The name, start and width of each part of a stacked bar."""
    total, before, parts = sum(counts.values()), 0, []
    for name, count in counts.items():
        parts.append((name, round(100 * before / total, 2), round(100 * count / total, 2)))
        before += count
    return parts
