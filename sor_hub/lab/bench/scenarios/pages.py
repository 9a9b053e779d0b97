"""The panel's pages with a million orders stored, against ten thousand."""

from collections.abc import Iterator

from sor_hub.lab.bench.figures import Figure
from sor_hub.lab.bench.panel import measure_panel
from sor_hub.lab.bench.rig import Rig

_FETCHES_PER_ROUND = 10


def measure(rig: Rig) -> Iterator[Figure]:
    fetches = rig.rounds * _FETCHES_PER_ROUND
    yield from measure_panel(rig.scaled(10_000), rig.scaled(1_000_000), fetches)
