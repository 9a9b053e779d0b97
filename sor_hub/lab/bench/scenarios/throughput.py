"""Orders a second with 200 in flight, against the bare relay."""

from collections.abc import Iterator

from sor_hub.lab.bench.figures import Figure, at_least
from sor_hub.lab.bench.rig import Rig


def measure(rig: Rig) -> Iterator[Figure]:
    relay = rig.fastest_relay
    ratio, hub_rate, relay_rate = rig.compare(rig.hub.throughput, relay.throughput)
    detail = f"hub {hub_rate:,.0f}, {relay.name} {relay_rate:,.0f} orders a second"
    yield at_least("throughput", ratio, "x relay", target=1, floor=0.8, detail=detail)
