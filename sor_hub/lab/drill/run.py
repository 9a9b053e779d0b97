"""A whole drill, in a directory of its own, and its result."""

from collections.abc import Callable
from contextlib import ExitStack
from datetime import date
from pathlib import Path
from statistics import median

import uvloop
from msgspec import Struct
from sqlalchemy import Engine

from sor_hub.clock import now_us
from sor_hub.config.versions import apply_document, load_config
from sor_hub.embedded import EmbeddedPostgres, EmbeddedValkey, postgres_in
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.world import World
from sor_hub.lab.drill import setup
from sor_hub.lab.drill.pair import Seat, reserve_port
from sor_hub.lab.drill.patroni import Patroni
from sor_hub.lab.drill.positions import position_faults
from sor_hub.lab.drill.reconcile import Books, reconcile
from sor_hub.lab.drill.replicated import Cluster, Replicated
from sor_hub.lab.drill.setup import Blow, Plan
from sor_hub.lab.drill.stage import Stage
from sor_hub.lab.drill.stored import read_tables
from sor_hub.model.config import Config
from sor_hub.pipeline.replay import replay_stored
from sor_hub.schedule.hours import trading_day
from sor_hub.store import schema
from sor_hub.store.database import open_engine

PAIR = 1
FREEZE_WORST_TARGET_S = 5


class Times(Struct):
    """From a blow to the next fill."""

    median_s: float
    worst_s: float
    each_s: list[float]


class Result(Struct):
    counts: dict[str, int]
    times: dict[str, Times]
    faults: list[str]
    missed_targets: list[str]


def run_drill(
    stack: ExitStack,
    directory: Path,
    plan: Plan,
    prepare: Callable[[Engine, date], object],
    say: Callable[[str], None],
) -> tuple[Result, Books]:
    """`prepare` may store history for the day, before the pair starts."""
    postgres = _start_database(stack, directory, plan)
    valkey = stack.enter_context(EmbeddedValkey(directory / "valkey"))
    database = stack.enter_context(open_engine(postgres.url))
    schema.upgrade(database)
    ports = {name: reserve_port(stack) for name in setup.BEHAVIOURS}
    backup_port = reserve_port(stack) if plan.counts.get(Blow.VENUE_MOVE) else None
    document = setup.configuration(
        ports,
        plan.policy,
        status_query=plan.status_query,
        backup_port=backup_port,
        heartbeat_s=plan.heartbeat_s,
    )
    apply_document(database, document, author="drill")
    _, config = load_config(database)
    prepare(database, trading_day(config, now_us()))
    urls = {"SOR_DATABASE_URL": postgres.url, "SOR_REDIS_URL": valkey.url}
    seats = [Seat(stack, name, directory, urls) for name in "ab"]
    world = _world(config, plan, seats, valkey.url)
    if not plan.status_query:
        world.obey("venue * queries=refuse")
    stage = Stage(world, seats, (postgres, valkey), database, say)
    uvloop.run(stage.play(plan))
    for seat in seats:
        seat.clear()
    say("Reconciling and replaying")
    books = _books(world, database)
    faults = stage.faults + reconcile(books) + query_faults(world)
    if plan.policy == "best_price":
        faults += position_faults(database)
    replayed = replay_stored(database, PAIR)
    if replayed.difference is not None:
        faults.append(f"the replay differs. {replayed.difference}")
    times = {
        blow.value: Times(round(median(each), 3), round(max(each), 3), [round(s, 3) for s in each])
        for blow, each in stage.times_s.items()
        if each
    }
    counts = _counts(books) | {"batches_replayed": replayed.batches}
    if plan.policy == "best_price":
        told = [report for reports in books.engine.reports().values() for report in reports]
        counts["trades_at_several_venues"] = sum(int(each.get("382", 0)) > 1 for each in told)
        counts["refused_at_a_limit"] = sum(each.get("20010") == "risk_limit" for each in told)
    return Result(counts, times, faults, missed_targets(times, plan.kill_median_s)), books


def _start_database(stack: ExitStack, directory: Path, plan: Plan) -> EmbeddedPostgres | Cluster:
    if plan.patroni is not None:
        return Patroni(stack, directory, plan.patroni)
    if plan.counts.get(Blow.DATABASE_FAILOVER):
        return Replicated(stack, directory)
    return stack.enter_context(postgres_in(directory))


def query_faults(world: World) -> list[str]:
    return [
        f"{name} takes no status query, and was sent {count}"
        for name, venue in world.venues.items()
        if (count := venue.counts["refused_queries"])
    ]


def missed_targets(times: dict[str, Times], kill_median_s: float) -> list[str]:
    missed = []
    if (kills := times.get(Blow.KILL)) and kills.median_s > kill_median_s:
        missed.append(f"the median time after a kill is over {kill_median_s:g} s")
    if (freezes := times.get(Blow.FREEZE)) and freezes.worst_s > FREEZE_WORST_TARGET_S:
        missed.append(f"the worst time after a freeze is over {FREEZE_WORST_TARGET_S} s")
    return missed


def _world(config: Config, plan: Plan, seats: list[Seat], redis_url: str) -> World:
    world = World(config, plan.seed, books=True)
    world.add_venues()
    world.add_quotes(redis_url, setup.QUOTES_A_SECOND)
    addresses = [(LOOPBACK, seat.port) for seat in seats]
    world.add_flow(addresses, 0, heartbeat_s=plan.heartbeat_s, reconnect_s=setup.RECONNECT_S)
    for name, words in setup.BEHAVIOURS.items():
        world.obey(f"venue {name} {words}")
    return world


def _books(world: World, database: Engine) -> Books:
    assert world.engine is not None and world.engine.book is not None
    venues = {name: venue.book for name, venue in world.venues.items() if venue.book is not None}
    sessions = [each for venue in world.venues.values() for each in venue.sessions.values()]
    return Books(
        world.engine.book, venues, [world.engine.session, *sessions], read_tables(database)
    )


def _counts(books: Books) -> dict[str, int]:
    told = [each.report for each in books.engine.told.entries]
    reports = {report["17"]: report for report in told}.values()
    venues = books.venues.values()
    return {
        "orders": len(books.engine.sent.entries),
        "slices": sum(len(book.received.entries) for book in venues),
        "fills": sum(len(book.filled.entries) for book in venues),
        "fills_broken": sum(len(book.busted.entries) for book in venues),
        "late_fills": sum(report.get("20011") == "Y" for report in reports),
        "attempts_interrupted": sum(report.get("20010") == "recovery" for report in reports),
        "reports_sent_again": sum("Y" in (each.get("43"), each.get("97")) for each in told),
    }
