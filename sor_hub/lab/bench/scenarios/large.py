"""Whether throughput holds when the configuration and the stored day are ten times as big."""

from collections.abc import Iterator

from sor_hub.lab.bench.cases import Case
from sor_hub.lab.bench.figures import Figure, at_least
from sor_hub.lab.bench.rig import Rig


def measure(rig: Rig) -> Iterator[Figure]:
    small_case = Case(5, 2, rig.scaled(5000), rig.scaled(100_000))
    large_case = Case(50, 20, rig.scaled(50_000), rig.scaled(1_000_000))
    with rig.own_hub(small_case) as small, rig.own_hub(large_case) as large:
        ratio, large_rate, small_rate = rig.compare(large.throughput, small.throughput)
    detail = (
        f"{large_rate:,.0f} against {small_rate:,.0f} orders a second, "
        f"with {large_case.stored_attempts:,} orders stored"
    )
    yield at_least("large case", ratio, "x small", target=0.9, floor=0.75, detail=detail)
