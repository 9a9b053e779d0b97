"""Reading orders back from the database, whole, for the core."""

from collections.abc import Collection, Iterator, Mapping
from datetime import date, timedelta
from typing import Any

from sqlalchemy import (
    ARRAY,
    BigInteger,
    ColumnElement,
    Connection,
    Engine,
    Table,
    Text,
    any_,
    literal,
    or_,
    select,
    true,
)

from sor_hub.model.allocations import Allocation
from sor_hub.model.attempts import Attempt, Break, Fill, Slice
from sor_hub.model.batch import Wanted
from sor_hub.model.orders import Order, RouteKey, Seller, Service
from sor_hub.store import set_aside
from sor_hub.store.records import to_record
from sor_hub.store.tables.base import is_daily
from sor_hub.store.tables.trading import allocations, attempts, breaks, fills, orders, slices

_RECENT = timedelta(days=7)
_ORDER = orders.join(attempts, (attempts.c.id == orders.c.id) & (attempts.c.day == orders.c.day))

Row = Mapping[Any, Any]


def recall(
    engine: Engine, partitions: tuple[int, ...], today: date, wanted: Wanted
) -> tuple[list[Attempt], dict[RouteKey, str]]:
    """The orders and cursors that `wanted` names, of those that these partitions' pair made."""
    with engine.connect() as connection:
        ids = wanted.ids | set(_named(connection, today, wanted))
        cursors = _cursors(connection, partitions, today, wanted.keys) if wanted.keys else {}
        found = read_attempts(connection, ids, today)
        return [
            each for each in found if each.pair in partitions and wanted.names(each, today)
        ], cursors


def read_attempts(connection: Connection, ids: Collection[int], today: date) -> list[Attempt]:
    """Read these orders whole.

    The queries name their days where they can. One that did not would open every day's partition,
    while a message waits for it.
    """
    if not ids:
        return []
    aside = set_aside.rows_of(connection, ids)
    states = _states(connection, ids, today) | {row["id"]: row for row in aside["attempts"]}
    wanted, days = _any_id(states), sorted({today, *(row["day"] for row in states.values())})
    terms = _rows(connection, orders, (orders.c.id == wanted) & orders.c.day.in_(days))
    found = {
        row["id"]: _attempt(row, states[row["id"]])
        for row in (*terms, *aside["orders"])
        if row["id"] in states
    }
    children = (
        (slices, Slice, "slices", "number"),
        (fills, Fill, "fills", "number"),
        (breaks, Break, "breaks", "fill_number"),
        (allocations, Allocation, "allocations", "id"),
    )
    for table, kind, name, order in children:
        ours = table.c.attempt_id == wanted
        rows = _rows(connection, table, ours & table.c.day.in_(days) if is_daily(table) else ours)
        latest = {(row["attempt_id"], row[order]): row for row in (*rows, *aside[name])}
        for _, row in sorted(latest.items()):
            if attempt := found.get(row["attempt_id"]):  # else its day has been archived
                getattr(attempt, name).append(to_record(kind, row))
    return [found[attempt_id] for attempt_id in sorted(found)]


def _states(connection: Connection, ids: Collection[int], today: date) -> dict[int, Row]:
    """The last week is tried first, and the other days only for what it lacks."""
    states: dict[int, Row] = {}
    for span in (attempts.c.day >= today - _RECENT, true()):
        if missing := set(ids) - states.keys():
            rows = _rows(connection, attempts, (attempts.c.id == _any_id(missing)) & span)
            states |= {row["id"]: row for row in rows}
    return states


def _any_id(ids: Collection[int]) -> Any:
    return any_(literal(sorted(ids), ARRAY(BigInteger)))


def _rows(connection: Connection, table: Table, condition: ColumnElement[bool]) -> list[Row]:
    return list(connection.execute(select(table).where(condition)).mappings())


def _attempt(row: Row, state: Row) -> Attempt:
    seller = None
    if row["seller_cl_ord_id"] is not None:
        seller = [row[f"seller_{name}"] for name in Seller.__struct_fields__]
    order = [seller if name == "seller" else row[name] for name in Order.__struct_fields__]
    none: list[object] = []
    fields = {**row, **state}
    return to_record(
        Attempt, fields, order=order, slices=none, fills=none, breaks=none, allocations=none
    )


def _any_of(texts: Collection[str]) -> Any:
    return any_(literal(sorted(texts), ARRAY(Text)))


def _named(connection: Connection, today: date, wanted: Wanted) -> Iterator[int]:
    columns = (orders.c.cl_ord_id, orders.c.cross_id, orders.c.seller_cl_ord_id)
    pairs = (*wanted.references, *wanted.alloc_ids)
    if every_name := wanted.cl_ord_ids | {name for _, name in pairs}:
        yield from set_aside.attempts_named(connection, every_name)
    if wanted.references:
        names = _any_of({reference for _, reference in wanted.references})
        query = select(orders.c.id, orders.c.session, *columns).where(
            orders.c.day >= today - timedelta(days=1),
            or_(*(column == names for column in columns)),
        )
        for attempt_id, session, *its_names in connection.execute(query):
            if any((session, name) in wanted.references for name in its_names):
                yield attempt_id
        recent = attempts.c.day >= today - timedelta(days=1)
        yield from connection.scalars(
            select(attempts.c.id).where(recent, attempts.c.cancel_id == names)
        )
    if wanted.cl_ord_ids:
        names = _any_of(wanted.cl_ord_ids)
        yield from connection.scalars(
            select(orders.c.id).where(or_(*(column == names for column in columns)))
        )
    if wanted.alloc_ids:
        known = select(allocations.c.attempt_id, allocations.c.session, allocations.c.alloc_id)
        names = _any_of({alloc_id for _, alloc_id in wanted.alloc_ids})
        for attempt_id, *key in connection.execute(known.where(allocations.c.alloc_id == names)):
            if attempt_id is not None and tuple(key) in wanted.alloc_ids:
                yield attempt_id


def _cursors(
    connection: Connection, partitions: tuple[int, ...], today: date, keys: set[RouteKey]
) -> dict[RouteKey, str]:
    """A key's cursor is where the last of its orders to trade left it."""
    names = _any_of({exchange_order_id for _, exchange_order_id, _, _ in keys})
    key = (orders.c.service, orders.c.exchange_order_id, orders.c.account, orders.c.product_id)
    rows = connection.execute(
        select(attempts.c.cursor_after, *key)
        .select_from(_ORDER)
        .where(
            orders.c.day == today,
            orders.c.pair.in_(partitions),
            attempts.c.cursor_after.is_not(None),
            or_(
                orders.c.cl_ord_id == names,
                (orders.c.exchange_order_id == names)
                & (orders.c.exchange_order_id != orders.c.cl_ord_id),
            ),
        )
        .order_by(attempts.c.finished_at, attempts.c.id)
    )
    found = {(Service(service), *rest): cursor for cursor, service, *rest in rows}
    return {each: found[each] for each in keys if each in found}
