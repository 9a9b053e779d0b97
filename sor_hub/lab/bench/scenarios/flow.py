"""The time to a fill at a steady 500 orders a second, against the bare relay."""

from collections.abc import Iterator

from sor_hub.lab.bench.client import FILLED
from sor_hub.lab.bench.figures import Figure, at_most, percentile
from sor_hub.lab.bench.rig import Rig, Target

ORDERS_PER_S = 500
ORDERS = 2500


def times_ms(target: Target) -> list[float]:
    """Each order's time in one round, from when it was due."""
    run = target.open_loop(target.rig.scaled(ORDERS), ORDERS_PER_S).all_filled()
    return [each * 1000 for each in run.times_s[FILLED]]


def measure(rig: Rig) -> Iterator[Figure]:
    relay = rig.fastest_relay
    ratio, hub_ms, relay_ms = rig.compare(
        lambda: percentile(times_ms(rig.hub), 50), lambda: percentile(times_ms(relay), 50)
    )
    detail = f"hub {hub_ms:.2f} ms, {relay.name} {relay_ms:.2f} ms"
    yield at_most("median under flow", ratio, "x relay", target=3, floor=10, detail=detail)
