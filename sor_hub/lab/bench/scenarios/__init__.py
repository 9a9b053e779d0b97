"""The scenarios. To add one, write a module with a `measure(rig)` and give it a row here."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from sor_hub.lab.bench.figures import Figure
from sor_hub.lab.bench.rig import Rig
from sor_hub.lab.bench.scenarios import (
    ceiling,
    controls,
    decision,
    flow,
    large,
    memory,
    overload,
    pages,
    policies,
    quotes,
    reconcile,
    release,
    round_trip,
    scale,
    tail,
    throughput,
)


class Scenario(NamedTuple):
    measure: Callable[[Rig], Iterator[Figure]]
    by_default: bool = False


SCENARIOS = {
    "throughput": Scenario(throughput.measure, by_default=True),
    "round-trip": Scenario(round_trip.measure, by_default=True),
    "flow": Scenario(flow.measure, by_default=True),
    "ceiling": Scenario(ceiling.measure, by_default=True),
    "decision": Scenario(decision.measure, by_default=True),
    "policies": Scenario(policies.measure),
    "tail": Scenario(tail.measure),
    "quotes": Scenario(quotes.measure),
    "controls": Scenario(controls.measure),
    "large": Scenario(large.measure),
    "memory": Scenario(memory.measure),
    "overload": Scenario(overload.measure),
    "scale": Scenario(scale.measure),
    "reconcile": Scenario(reconcile.measure),
    "release": Scenario(release.measure),
    "panel": Scenario(pages.measure),
}
