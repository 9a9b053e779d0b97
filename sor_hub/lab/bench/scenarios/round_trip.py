"""The median time from an order to its fill with one in flight, against the bare relay."""

import os
from collections.abc import Callable, Iterator
from statistics import median

from sor_hub.lab.bench.client import FILLED
from sor_hub.lab.bench.figures import Figure, at_most
from sor_hub.lab.bench.machine import disk_sync_ms
from sor_hub.lab.bench.rig import Rig, Target

ORDERS = 1200


def measure(rig: Rig) -> Iterator[Figure]:
    def timer(target: Target, orders: int) -> Callable[[], float]:
        return lambda: median(target.closed_loop(rig.scaled(orders), 1).times_s[FILLED]) * 1000

    os.sync()  # what earlier work has left unwritten would compete with the commits
    plain, threaded = rig.relays
    race = rig.compare(timer(plain, ORDERS // 4), timer(threaded, ORDERS // 4))
    relay = plain if race.ratio <= 1 else threaded
    ratio, hub_ms, relay_ms = rig.compare(timer(rig.hub, ORDERS), timer(relay, ORDERS))
    # The hub waits for two syncs and the relay for none, so a slow disk moves the ratio.
    detail = f"hub {hub_ms:.2f} ms, {relay.name} {relay_ms:.2f} ms; a sync {disk_sync_ms():.2f} ms"
    yield at_most("median round trip", ratio, "x relay", target=4, floor=8, detail=detail)
