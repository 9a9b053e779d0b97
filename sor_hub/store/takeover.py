"""What an instance reads when it becomes hot, and what it keeps up with while it is warm."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from importlib.metadata import version
from typing import Any

from sqlalchemy import Connection, Engine, cast, exists, func, null, select, union_all, update

from sor_hub.model.attempts import Outcome
from sor_hub.model.config import Config
from sor_hub.model.events import Recovered
from sor_hub.model.market import Restriction
from sor_hub.model.operations import Command, KillSwitch, ServiceStatus, VenueStatus
from sor_hub.model.session_events import SessionHistory
from sor_hub.model.wire import VENUE_PEER, SequenceNumbers
from sor_hub.store.closures import spread_closures
from sor_hub.store.commands import SEEN_WITHIN
from sor_hub.store.database import at_once
from sor_hub.store.duties import take_commands
from sor_hub.store.lease import Lease
from sor_hub.store.measures import read_measures
from sor_hub.store.recall import read_attempts
from sor_hub.store.records import to_record
from sor_hub.store.set_aside import decode_row, read_rows, sent_from
from sor_hub.store.tables.instances import (
    commit_log,
    fix_sessions,
    installation,
    instances,
    leases,
    session_histories,
    set_aside,
)
from sor_hub.store.tables.operations import (
    commands,
    kill_switches,
    restrictions,
    service_status,
    venue_status,
)
from sor_hub.store.tables.trading import attempts, orders

ORDERS_PAGE = 20_000
MAX_UNWRITTEN = 20_000
_RELEASE_WITHOUT_LOG = "0.1.0"


@dataclass(frozen=True)
class Takeover:
    start: Recovered
    numbers: dict[str, SequenceNumbers]
    unwritten: dict[str, bytes]  # by peer: stored traffic that may not have reached it
    earlier: dict[int, Config] = field(default_factory=dict)  # see `Recovered.earlier_versions`
    histories: list[SessionHistory] = field(default_factory=list)


def read_takeover(engine: Engine, lease: Lease, start: Recovered, last_id: int = 0) -> Takeover:
    """Fill `start` in from the tables. `last_id` is that of the day's latest order."""
    with engine.connect() as connection:

        def rows(table: Any) -> list[Any]:
            query = select(table).where(table.c.pair == lease.pair).order_by(*table.primary_key)
            return list(connection.execute(query).mappings())

        start.seed = connection.execute(select(installation.c.seed)).scalar_one()
        start.unplanned = lease.unplanned
        start.attempts = read_attempts(connection, _open_ids(connection, lease), start.day)
        start.venues = [to_record(VenueStatus, row) for row in rows(venue_status)]
        start.services = [to_record(ServiceStatus, row) for row in rows(service_status)]
        start.kill_switches = [to_record(KillSwitch, row) for row in rows(kill_switches)]
        start.restrictions = [to_record(Restriction, row) for row in rows(restrictions)]
        read_measures(connection, lease.pair, start, last_id)
        numbers = {row["peer"]: to_record(SequenceNumbers, row) for row in rows(fix_sessions)}
        unwritten = {
            peer: _unwritten(connection, lease.pair, each)
            for peer, each in numbers.items()
            if not peer.startswith(VENUE_PEER) and each.written < each.next_out - 1
        }
        histories = [to_record(SessionHistory, row) for row in rows(session_histories)]
    return Takeover(start, numbers, unwritten, histories=histories)


def take_waiting_commands(engine: Engine, lease: Lease) -> list[Command]:
    """What a new term obeys before its first order, oldest first."""
    holds_lease = exists().where(leases.c.partition == lease.pair, leases.c.epoch == lease.epoch)
    # A command's result is stored with its effect, so one that an earlier term left `taken` has had
    # no effect, and is taken again.
    unfinished = update(commands).where(
        commands.c.pair == lease.pair, commands.c.state == "taken", holds_lease
    )
    with at_once(engine) as connection:
        connection.execute(unfinished.values(state="pending"))
        spread_closures(connection)
        return take_commands(connection, lease.pair, lease.epoch)


def read_partner_without_log(engine: Engine, partitions: tuple[int, ...], name: str) -> str | None:
    """An instance that was left running over the upgrade, and cannot read the commit log."""
    query = select(instances.c.name).where(
        instances.c.version == _RELEASE_WITHOUT_LOG,
        instances.c.seen_at > func.clock_timestamp() - SEEN_WITHIN,
        instances.c.partitions.op("&&")(cast(list(partitions), instances.c.partitions.type)),
        instances.c.name != name,
        # An editable install goes on giving the release that it was installed as.
        instances.c.version != version("sor-hub"),
    )
    with at_once(engine) as connection:
        return next(iter(connection.scalars(query)), None)


def read_pairs(engine: Engine, partitions: tuple[int, ...]) -> set[int]:
    """Those of the partitions that are now a pair's number, which is its lowest partition.

    A pair that has gone still counts until the tables have all its orders.
    """
    if len(partitions) == 1:
        return set(partitions)
    present = select(leases.c.pair).where(leases.c.pair.in_(partitions))
    gone = select(leases.c.partition).where(
        leases.c.partition.in_(partitions),
        leases.c.partition != leases.c.pair,
        exists().where(commit_log.c.pair == leases.c.partition),
    )
    with at_once(engine) as connection:
        return set(connection.scalars(union_all(present, gone)))


def read_orders_after(engine: Engine, pair: int, day: date, after_id: int) -> list[tuple[Any, ...]]:
    """A page of a pair's orders: id, session, reference, and the four parts of the key."""
    key = ("service", "exchange_order_id", "account", "product_id")
    reference = func.coalesce(orders.c.cross_id, orders.c.cl_ord_id)
    terms = (orders.c.session, reference, *(orders.c[name] for name in key))
    stored = select(orders.c.id, *terms, null()).where(
        orders.c.day == day, orders.c.id > after_id, orders.c.pair == pair
    )
    refused = select(set_aside.c.attempt_id, *(null() for _ in terms), set_aside.c.raw).where(
        set_aside.c.table_name == "orders",
        set_aside.c.day >= day,
        set_aside.c.attempt_id > after_id,
        set_aside.c.pair == pair,
    )
    # One statement, so that no commit comes between the two tables.
    first = stored.order_by(orders.c.id).limit(ORDERS_PAGE + 1)
    with at_once(engine) as connection:
        rows = list(connection.execute(union_all(first, refused).order_by("id")))
    page: list[tuple[Any, ...]] = []
    for order_id, *values, raw in rows:
        if len(page) >= ORDERS_PAGE and order_id != page[-1][0]:
            break
        if raw is not None:
            row = decode_row("orders", raw)
            values = [row["session"], row["cross_id"] or row["cl_ord_id"], *map(row.get, key)]
        page.append((order_id, *values))
    return page


def open_days(engine: Engine, day: date) -> None:
    """Tomorrow's partitions are made ahead, so that the day roll waits for nothing."""
    with at_once(engine) as connection:
        for each in (day, day + timedelta(days=1)):
            connection.execute(select(func.open_day(each)))


def _open_ids(connection: Connection, lease: Lease) -> set[int]:
    ours = select(attempts.c.id).where(attempts.c.pair.in_(lease.partitions))
    ids = set(connection.scalars(ours.where(attempts.c.follow_up)))
    for first, last in lease.working:
        working = ours.where(
            attempts.c.id.between(first, last), attempts.c.outcome == Outcome.WORKING
        )
        ids.update(connection.scalars(working))
    refused = (set_aside.c.table_name == "attempts") & set_aside.c.pair.in_(lease.partitions)
    for row in read_rows(connection, refused)["attempts"]:
        if row["follow_up"] or row["outcome"] == Outcome.WORKING:
            ids.add(row["id"])
    return ids


def _unwritten(connection: Connection, pair: int, numbers: SequenceNumbers) -> bytes:
    first = max(numbers.written, numbers.next_out - MAX_UNWRITTEN) + 1
    sent = sent_from(pair, numbers.peer, numbers.generation, first, None)
    return b"".join(connection.scalars(select(sent.c.sent).order_by(sent.c.last_out)))
