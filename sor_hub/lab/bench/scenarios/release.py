"""This release beside the one that `--against` names, in alternating rounds."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

from sqlalchemy import text

from sor_hub.lab.bench.cases import Case
from sor_hub.lab.bench.client import FILLED
from sor_hub.lab.bench.figures import Figure, at_least, at_most, percentile
from sor_hub.lab.bench.rig import Hub, Rig
from sor_hub.lab.bench.scenarios import flow, round_trip
from sor_hub.model.errors import HubError

# The log is left out, since its size does not grow with the orders.
_BYTES_AN_ORDER = text("""
SELECT sum(pg_total_relation_size(inhrelid)) / (SELECT count(*) FROM orders)
FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE relkind = 'r'
""")
_UNIT = "x earlier"


def measure(rig: Rig) -> Iterator[Figure]:
    if rig.against is None:
        raise HubError("name a checkout of the earlier release with --against")
    with rig.own_hub(Case()) as new, rig.own_hub(Case(), rig.against) as old:

        def compare(figure: Callable[[Hub], float], unit: str) -> tuple[float, str]:
            ratio, ours, theirs = rig.compare(partial(figure, new), partial(figure, old))
            return ratio, f"{ours:,.2f} against {theirs:,.2f} {unit}"

        ratio, detail = compare(_round_trip_ms, "ms")
        yield at_most("median round trip", ratio, _UNIT, target=0.7, floor=1, detail=detail)

        tails: dict[int, list[float]] = {id(new): [], id(old): []}

        def median_under_flow(hub: Hub) -> float:
            times_ms = flow.times_ms(hub)
            tails[id(hub)].append(percentile(times_ms, 99))
            return percentile(times_ms, 50)

        ratio, detail = compare(median_under_flow, "ms")
        yield at_most("median under flow", ratio, _UNIT, target=0.6, floor=1, detail=detail)
        ratio, detail = compare(lambda hub: tails[id(hub)].pop(), "ms")
        yield at_most("its 99th percentile", ratio, _UNIT, target=1, floor=1.5, detail=detail)
        ratio, detail = compare(Hub.throughput, "orders a second")
        yield at_least("throughput", ratio, _UNIT, target=1.25, floor=0.9, detail=detail)
        ratio, detail = compare(_bytes_an_order, "bytes")
        yield at_most("stored for an order", ratio, _UNIT, target=1.15, floor=1.15, detail=detail)


def _round_trip_ms(hub: Hub) -> float:
    return median(hub.closed_loop(hub.rig.scaled(round_trip.ORDERS), 1).times_s[FILLED]) * 1000


def _bytes_an_order(hub: Hub) -> float:
    with hub.engine.connect() as connection:
        return float(connection.execute(_BYTES_AN_ORDER).scalar_one())
