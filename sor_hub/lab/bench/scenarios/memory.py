"""The resident memory of the hub's own process over a million orders."""

from collections.abc import Iterator
from statistics import linear_regression

import psutil

from sor_hub.lab.bench.cases import Case
from sor_hub.lab.bench.figures import Figure, at_most
from sor_hub.lab.bench.rig import Rig

ORDERS = 1_000_000
SAMPLES = 20
IN_FLIGHT = 1000  # big batches need the most memory, and finish sooner


def measure(rig: Rig) -> Iterator[Figure]:
    step = rig.scaled(ORDERS // SAMPLES)
    counts = range(step, step * SAMPLES + 1, step)
    resident = []
    with rig.own_hub(Case(venues=50, sessions=20)) as hub:
        process = psutil.Process(hub.process.pid)
        for _ in counts:
            hub.closed_loop(step, IN_FLIGHT)
            resident.append(process.memory_info().rss)
    detail = f"the most of {SAMPLES} samples over {counts[-1]:,} orders"
    yield at_most("memory", max(resident) / 1e6, "MB", target=400, floor=400, detail=detail)
    # The first quarter is left out: bounded caches are still filling then. After that nothing
    # should grow, since the duplicate check's size is fixed.
    settled = SAMPLES // 4
    growth = linear_regression(counts[settled:], resident[settled:]).slope
    detail = f"from {resident[settled] / 1e6:.0f} MB to {resident[-1] / 1e6:.0f} MB"
    yield at_most("memory growth", growth, "bytes/order", target=10, floor=30, detail=detail)
