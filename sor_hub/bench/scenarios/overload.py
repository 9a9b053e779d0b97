"""Twice the flow that the hub can carry, under the default budget and timeouts."""

from collections.abc import Iterator
from statistics import median

from sor_hub.bench.cases import Case
from sor_hub.bench.client import FILLED
from sor_hub.bench.figures import Figure, at_least, at_most, percentile
from sor_hub.bench.rig import Rig
from sor_hub.model.config import Budget
from sor_hub.model.orders import Reason
from sor_hub.store.tables.operations import venue_status

SECONDS = 10


def measure(rig: Rig) -> Iterator[Figure]:
    rate = 2 * median(rig.hub.throughput() for _ in range(rig.rounds))
    with rig.own_hub(Case(patient=False)) as hub:
        run = hub.open_loop(rig.scaled(int(rate * SECONDS)), rate)
        shut_off = hub.venues_where(venue_status.c.shut_off)
    budget_ms = Budget().single
    results = ", ".join(f"{count:,} {result}" for result, count in run.results.items())
    # Any other refusal counts as an order that was taken and not served.
    taken = run.count - run.results[Reason.OVERLOADED]
    served = sum(took_s * 1000 <= budget_ms for took_s in run.times_s.get(FILLED, ()))
    yield at_least(
        "overload: filled within budget", 100 * served / max(1, taken), "% of taken",
        target=100, floor=99, detail=f"at {rate:,.0f} orders a second: {results}",
    )  # fmt: skip
    if refusals_s := run.times_s.get(Reason.OVERLOADED):
        tail_ms, median_ms = (percentile(refusals_s, p) * 1000 for p in (99, 50))
        yield at_most(
            "overload: time to refuse", tail_ms / budget_ms, "x budget", target=0.2, floor=1,
            detail=f"99th percentile {tail_ms:.0f} ms, median {median_ms:.0f} ms",
        )  # fmt: skip
    names = ", ".join(shut_off)
    yield at_most("overload: shut off", len(shut_off), "venues", target=0, floor=0, detail=names)
