"""What the client and the venue carry with nothing between them: they must limit neither side."""

from collections.abc import Iterator

from sor_hub.lab.bench.figures import Figure, at_least
from sor_hub.lab.bench.rig import Rig


def measure(rig: Rig) -> Iterator[Figure]:
    sides = (rig.hub, rig.fastest_relay)
    ratio, alone, faster = rig.compare(
        rig.direct.throughput, lambda: max(side.throughput() for side in sides)
    )
    detail = f"alone {alone:,.0f}, the faster of hub and relay {faster:,.0f} orders a second"
    yield at_least("client and venue alone", ratio, "x faster", target=3, floor=2, detail=detail)
