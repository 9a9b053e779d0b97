"""What an order costs the hub and the database, with one pair and with two that share it."""

import asyncio
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import psutil

from sor_hub.lab.bench.cases import Case
from sor_hub.lab.bench.figures import Figure, measured
from sor_hub.lab.bench.rig import IN_FLIGHT, ROUND_ORDERS, Hub, Rig

_SIZES = """SELECT pg_backend_pid(), pg_database_size(current_database()),
    (pg_current_wal_lsn() - '0/0')::bigint"""


class _Use(NamedTuple):
    hubs_us: float  # of CPU
    database_us: float
    stored_bytes: float
    log_bytes: float


def measure(rig: Rig) -> Iterator[Figure]:
    case = Case(pairs=2)
    costs: dict[int, list[_Use]] = {1: [], 2: []}

    def throughput(hubs: list[Hub]) -> float:
        async def drive() -> float:
            runs = await asyncio.gather(*(hub.client.closed_loop(count, IN_FLIGHT) for hub in hubs))
            return max(run.all_filled().seconds for run in runs)

        count = rig.scaled(ROUND_ORDERS // len(hubs))
        before, seconds, after = _used(hubs), rig.run(drive()), _used(hubs)
        orders = count * len(hubs)
        each = ((new - old) / orders for old, new in zip(before, after, strict=True))
        costs[len(hubs)].append(_Use(*each))
        return orders / seconds

    with rig.own_hub(case) as first, rig.another_pair(first, case, 2) as second:
        ratio, both, alone = rig.compare(
            lambda: throughput([first, second]), lambda: throughput([first])
        )
    one, two = (_Use(*map(median, zip(*costs[pairs], strict=True))) for pairs in (1, 2))
    detail = f"{both:,.0f} against {alone:,.0f} orders a second"
    yield measured("two pairs", ratio, "x one pair", detail)
    for name, unit, with_one, with_two in zip(
        ("the hub's CPU", "PostgreSQL's CPU", "stored", "write-ahead log"),
        ("us/order", "us/order", "bytes/order", "bytes/order"),
        one,
        two,
        strict=True,
    ):
        yield measured(name, with_one, unit, f"{with_two:,.0f} with two pairs")


def _used(hubs: list[Hub]) -> _Use:
    with hubs[0].engine.connect() as connection:
        backend, stored, logged = connection.exec_driver_sql(_SIZES).one()
    server = psutil.Process(backend).parent()
    return _Use(
        sum(_cpu_us(psutil.Process(hub.process.pid)) for hub in hubs),
        sum(map(_cpu_us, (server, *server.children()))),
        stored,
        logged,
    )


def _cpu_us(process: psutil.Process) -> float:
    """With that of the children that have ended."""
    try:
        return float(sum(process.cpu_times()[:4]) * 1e6)
    except psutil.NoSuchProcess:
        return 0
