"""Twice the flow that the hub can carry, under the default budget and timeouts."""

from collections import Counter
from collections.abc import Iterator
from statistics import median

from sor_hub.lab.bench.cases import Case
from sor_hub.lab.bench.client import FILLED, Run
from sor_hub.lab.bench.figures import Figure, at_least, at_most, percentile
from sor_hub.lab.bench.rig import Rig
from sor_hub.model.config import Budget
from sor_hub.model.orders import Reason
from sor_hub.store.tables.operations import venue_status

SECONDS = 5


def measure(rig: Rig) -> Iterator[Figure]:
    rates: list[float] = []
    runs: list[Run] = []
    with rig.own_hub(Case(patient=False)) as hub:
        for _ in range(rig.rounds):
            rates.append(rate := 2 * rig.hub.throughput())
            runs.append(hub.open_loop(rig.scaled(int(rate * SECONDS)), rate))
        shut_off = hub.venues_where(venue_status.c.shut_off)
    budget_ms = Budget().single
    results = sum((run.results for run in runs), Counter[str]())
    # An order that is rejected for any other reason counts as taken and not served.
    taken = results.total() - results[Reason.OVERLOADED]
    served = sum(s * 1000 <= budget_ms for run in runs for s in run.times_s.get(FILLED, ()))
    counts = ", ".join(f"{count:,} {result}" for result, count in results.items())
    yield at_least(
        "overload: filled within budget", 100 * served / max(1, taken), "% of taken",
        target=100, floor=99, detail=f"at {median(rates):,.0f} orders a second: {counts}",
    )  # fmt: skip
    if refusals := [times_s for run in runs if (times_s := run.times_s.get(Reason.OVERLOADED))]:
        tail_ms, median_ms = (median(percentile(s, p) for s in refusals) * 1000 for p in (99, 50))
        yield at_most(
            "overload: time to refuse", tail_ms / budget_ms, "x budget", target=0.2, floor=1,
            detail=f"99th percentile {tail_ms:.0f} ms, median {median_ms:.0f} ms",
        )  # fmt: skip
    names = ", ".join(shut_off)
    yield at_most("overload: shut off", len(shut_off), "venues", target=0, floor=0, detail=names)
