"""Breaks, allocations, alerts and the audit trail, a page at a time, newest first."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Connection,
    Select,
    Table,
    func,
    literal,
    select,
    true,
    tuple_,
)

from control_panel.queries.alerts import NEEDS_ACTION, AlertFilter
from control_panel.queries.reading import (
    PAGE_ROWS,
    Page,
    Record,
    page_of,
    published,
    read_cursor,
    shown_rows,
    stored_rows,
)
from control_panel.severity import severity_of
from sor_hub.fix.codec import wire_text
from sor_hub.store.tables.operations import alerts, audit, commands
from sor_hub.store.tables.trading import allocations, breaks, fills, orders

# One request's rows in `commands` share a time, and have ids within this many of its first.
_COMMAND_ID_SPAN = 1000
_IDS = ("id", "attempt_id", "command_id")


def list_breaks(
    connection: Connection,
    cursor: str | None = None,
    limit: int = PAGE_ROWS,
    *,
    only_open: bool = False,
    attempt_id: int | None = None,
) -> Page:
    of_break = (fills.c.attempt_id == breaks.c.attempt_id, fills.c.day == breaks.c.day)
    fill = (
        select(fills.c.exec_id, fills.c.order_id, fills.c.quantity, fills.c.price, fills.c.mismatch)
        .where(*of_break, fills.c.number == breaks.c.fill_number)
        .limit(1)
        .lateral()
    )
    symbol = select(orders.c.symbol).where(
        orders.c.id == breaks.c.attempt_id, orders.c.day == breaks.c.day
    )
    query = (
        select(breaks, fill, symbol.scalar_subquery().label("symbol"))
        .select_from(breaks.outerjoin(fill, true()))
        .order_by(breaks.c.attempt_id.desc(), breaks.c.fill_number.desc())
    )
    if only_open:
        query = query.where(breaks.c.closed_at.is_(None))
    if attempt_id is not None:
        query = query.where(breaks.c.attempt_id == attempt_id)
    if cursor:
        last = (literal(part, BigInteger) for part in read_cursor(cursor, 2))
        query = query.where(tuple_(breaks.c.attempt_id, breaks.c.fill_number) < tuple_(*last))
    rows = shown_rows(connection, query.limit(limit + 1))
    return _page([row | {"id": f"{row['attempt_id']}/{row['fill_number']}"} for row in rows], limit)


def list_allocations(
    connection: Connection,
    cursor: str | None = None,
    limit: int = PAGE_ROWS,
    *,
    alloc_id: str | None = None,
    attempt_id: int | None = None,
) -> Page:
    query = _newest(allocations, cursor, limit)
    if alloc_id:
        query = query.where(allocations.c.alloc_id.in_((alloc_id, wire_text(alloc_id))))
    if attempt_id is not None:
        query = query.where(allocations.c.attempt_id == attempt_id)
    rows = shown_rows(connection, query)
    return _page([row | {"parts": list(map(published, row["parts"]))} for row in rows], limit)


def list_alerts(
    connection: Connection,
    cursor: str | None = None,
    limit: int = PAGE_ROWS,
    *,
    chosen: AlertFilter | None = None,
    attempt_id: int | None = None,
) -> Page:
    query = _newest(alerts, cursor, limit).add_columns(NEEDS_ACTION.label("needs_action"))
    if chosen:
        query = query.where(chosen.condition())
    if attempt_id is not None:
        query = query.where(alerts.c.attempt_id == attempt_id)
    rows = stored_rows(connection, query)
    return _page([row | {"severity": severity_of(row["kind"])} for row in rows], limit)


def list_audit(connection: Connection, cursor: str | None = None, limit: int = PAGE_ROWS) -> Page:
    outcome = func.json_build_object(
        "pair", commands.c.pair, "state", commands.c.state, "result", commands.c.result
    )
    results = select(func.json_agg(outcome)).where(
        commands.c.id.between(audit.c.command_id, audit.c.command_id + _COMMAND_ID_SPAN),
        commands.c.created_at == audit.c.at,
    )
    query = _newest(audit, cursor, limit).add_columns(results.scalar_subquery().label("results"))
    rows = stored_rows(connection, query)
    return _page([row | {"results": row["results"] or []} for row in rows], limit)


def _newest(table: Table, cursor: str | None, limit: int) -> Select[Any]:
    query = select(table).order_by(table.c.id.desc()).limit(limit + 1)
    return query.where(table.c.id < read_cursor(cursor)[0]) if cursor else query


def _page(rows: list[Record], limit: int) -> Page:
    for row in rows:
        # Ids are text, as they are in FIX.
        row.update({key: str(row[key]) for key in _IDS if row.get(key) is not None})
    return page_of(list(map(published, rows)), limit, lambda row: row["id"])
