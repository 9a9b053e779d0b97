"""Tail latency under steady flow at half capacity. An order's clock starts when it is due."""

from collections.abc import Iterator
from statistics import median

from sor_hub.lab.bench.client import FILLED
from sor_hub.lab.bench.figures import Figure, at_most, percentile
from sor_hub.lab.bench.rig import Rig

SECONDS = 6


def measure(rig: Rig) -> Iterator[Figure]:
    rate = median(rig.hub.throughput() for _ in range(rig.rounds)) / 2
    rounds = []
    for _ in range(rig.rounds):
        times_s = rig.hub.open_loop(rig.scaled(int(rate * SECONDS)), rate).all_filled().times_s
        tail_ms, median_ms = (percentile(times_s[FILLED], p) * 1000 for p in (99, 50))
        rounds.append((tail_ms / median_ms, tail_ms, median_ms))
    ratio, tail_ms, median_ms = sorted(rounds)[len(rounds) // 2]
    detail = f"{tail_ms:.1f} ms against {median_ms:.1f} ms, at {rate:,.0f} orders a second"
    yield at_most("99th percentile", ratio, "x median", target=5, floor=10, detail=detail)
