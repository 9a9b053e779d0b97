"""Finding orders, newest first, at a cost that does not grow with the tables.

One index gives candidates, and the other conditions filter them. A page looks at no more than about
MAX_CANDIDATES, so a rare combination may give a short page that still has a `next`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from sqlalchemy import (
    ARRAY,
    BigInteger,
    ColumnElement,
    Connection,
    Select,
    any_,
    func,
    literal,
    or_,
    select,
    true,
    union,
)

from control_panel.queries.letter_case import in_any_case, spellings
from control_panel.queries.reading import (
    PAGE_ROWS,
    Page,
    Record,
    along_index,
    milliseconds,
    published,
    read_cursor,
    shown_rows,
    whole_number,
)
from control_panel.queries.time_bounds import id_bounds
from control_panel.queries.unanswered import ORDERS_WITH_UNANSWERED
from sor_hub.model.attempts import Outcome
from sor_hub.model.ids import split_id, typed_id
from sor_hub.model.orders import Reason
from sor_hub.store.tables.instances import leases
from sor_hub.store.tables.trading import allocations, attempts, fills, orders, slices

MAX_CANDIDATES = 20_000
_STATE_COLUMNS = ("outcome", "reason", "venue", "filled", "average", "finished_at")

# The indexed columns that each typed field is looked for in.
_COLUMNS = {
    "identifier": (
        *(orders.c.cl_ord_id, orders.c.cross_id, orders.c.seller_cl_ord_id),
        *(orders.c.exchange_order_id, orders.c.seller_exchange_order_id),
        *(fills.c.exec_id, fills.c.order_id),
    ),
    "symbol": (orders.c.symbol,),
    "member": (orders.c.business_unit, orders.c.seller_business_unit),
    "venue": (slices.c.venue,),
}

Candidates = Select[Any]


@dataclass(frozen=True)
class Search:
    identifier: str | None = None  # of any kind
    cl_ord_id: str | None = None  # either side's, or the CrossID
    symbol: str | None = None
    member: str | None = None
    venue: str | None = None
    outcome: Outcome | None = None
    reason: Reason | None = None
    since: datetime | None = None
    until: datetime | None = None
    unknown: bool = False  # Only orders with a slice that its venue has not answered for.
    # How each of the typed fields is spelt in the tables.
    spelt: Mapping[str, list[str]] = field(default_factory=dict)


def search_orders(
    connection: Connection, search: Search, cursor: str | None = None, limit: int = PAGE_ROWS
) -> Page:
    typed = {name: text for name in _COLUMNS if (text := getattr(search, name))}
    search = replace(search, spelt={k: _as_stored(connection, k, typed[k]) for k in typed})
    low, high = id_bounds(connection, search.since, search.until)
    if cursor:
        high = min(high, read_cursor(cursor)[0] - 1)
    if search.outcome == Outcome.WORKING:
        low = max(low, connection.scalar(select(func.min(leases.c.working_from))) or 0)
    found: list[Record] = []
    for window in (limit + 1, MAX_CANDIDATES // 10, MAX_CANDIDATES * 9 // 10):
        ids = _candidate_ids(connection, search, low, high, window)
        found += _sift(connection, search, ids, limit + 1 - len(found))
        if len(found) > limit:
            return Page(found[:limit], found[limit - 1]["id"])
        if len(ids) < window:
            return Page(found, None)
        high = ids[-1] - 1
    return Page(found, str(high + 1))


def summary(row: Record) -> Record:
    """An order's row of `orders` and `attempts`, as the API gives it."""
    took_ms = milliseconds(row["received_at"], row["finished_at"])
    carried = {name: dict(row[name] or ()) for name in ("carried", "seller_carried")}
    return newest_last(published(row | {"id": str(row["id"]), "took_ms": took_ms} | carried))


def newest_last(order: Record) -> Record:
    """An order's fields that release 0.1.0 did not have come after those that it had."""
    last = {name: order.pop(name) for name in ("market", "carried", "seller_carried")}
    return order | last


def _as_stored(connection: Connection, name: str, typed: str) -> list[str]:
    """As it was typed if that is stored, or else in each letter case that is."""
    exact = spellings(typed)
    if name == "identifier":
        sources = _by_any_identifier(typed, exact)
    else:
        sources = [
            select(column).where(column.in_(exact)).order_by(column) for column in _COLUMNS[name]
        ]
        exact += [typed.upper()] * (name == "symbol" and typed != typed.upper())
    if any(connection.execute(source.limit(1)).first() for source in sources):
        return exact
    others = (text for column in _COLUMNS[name] for text in in_any_case(connection, column, typed))
    # An AllocID's index is not in byte order, so it is only tried in capitals and in small letters.
    return list(dict.fromkeys(others)) or [typed.upper(), typed.lower()]


def _candidate_ids(
    connection: Connection, search: Search, low: int, high: int, count: int
) -> list[int]:
    sources = _sources(search, low, high, count)
    merged = (union(*sources) if len(sources) > 1 else sources[0]).subquery()
    column = merged.c[0]
    query = select(column).where(column.between(low, high)).order_by(column.desc()).limit(count)
    return list(connection.scalars(query))


def _sources(search: Search, low: int, high: int, count: int) -> list[Candidates]:
    """Queries for the ids that may match, from the index that is likely to give the fewest."""

    def newest(lead: ColumnElement[Any], value: str, column: ColumnElement[Any]) -> Candidates:
        query = select(column).where(along_index(lead, value, column, low, high), lead.is_not(None))
        return query.order_by(lead.desc(), column.desc()).limit(count)

    if search.identifier:
        return _by_any_identifier(search.identifier, search.spelt["identifier"])
    if search.cl_ord_id:
        return _by_cl_ord_id(spellings(search.cl_ord_id))
    if search.unknown:
        return [ORDERS_WITH_UNANSWERED]
    if search.reason:
        return [newest(attempts.c.reason, search.reason, attempts.c.id)]
    if search.symbol:
        return [newest(orders.c.symbol, text, orders.c.id) for text in search.spelt["symbol"]]
    if search.member:
        sides = (orders.c.business_unit, orders.c.seller_business_unit)
        return [newest(s, text, orders.c.id) for s in sides for text in search.spelt["member"]]
    if search.venue:
        return [newest(slices.c.venue, text, slices.c.attempt_id) for text in search.spelt["venue"]]
    # A rejected order always has a reason, so that index finds them all. A No Trade need not have
    # one: its trade may have been refused or busted.
    if search.outcome == Outcome.REJECTED:
        return [newest(attempts.c.reason, reason, attempts.c.id) for reason in Reason]
    every = select(attempts.c.id).where(attempts.c.id.between(low, high))
    return [every.order_by(attempts.c.id.desc()).limit(count)]


def _cl_ord_ids() -> tuple[ColumnElement[Any], ...]:
    return (orders.c.cl_ord_id, orders.c.cross_id, orders.c.seller_cl_ord_id)


def _by_cl_ord_id(texts: list[str]) -> list[Candidates]:
    return [select(orders.c.id).where(column.in_(texts)) for column in _cl_ord_ids()]


def _by_any_identifier(text: str, texts: list[str]) -> list[Candidates]:
    sources = _by_cl_ord_id(texts)
    # An exchange order id is indexed only where it differs from its side's ClOrdID.
    for column, usual in (
        (orders.c.exchange_order_id, orders.c.cl_ord_id),
        (orders.c.seller_exchange_order_id, orders.c.seller_cl_ord_id),
    ):
        sources.append(select(orders.c.id).where(column.in_(texts), column != usual))
    for column in (fills.c.exec_id, fills.c.order_id, allocations.c.alloc_id):
        sources.append(select(column.table.c.attempt_id).where(column.in_(texts)))
    if (attempt_id := attempt_id_in(text)) is not None:
        sources.append(select(orders.c.id).where(orders.c.id == literal(attempt_id, BigInteger)))
    return sources


def attempt_id_in(text: str) -> int | None:
    """The id of the order that one of the hub's own ids belongs to."""
    for letter in "SRA":
        if parts := split_id(typed_id(text).upper(), letter):
            return parts[0]
    return whole_number(text)


def _sift(connection: Connection, search: Search, ids: list[int], count: int) -> list[Record]:
    if not ids:
        return []
    state = (
        select(*(attempts.c[name] for name in _STATE_COLUMNS))
        .where(attempts.c.id == orders.c.id, attempts.c.day == orders.c.day)
        .limit(1)
        .lateral()
    )
    query = (
        select(
            *(column for column in orders.c if column.name not in ("routing", "reply_to")), state
        )
        .select_from(orders.join(state, true()))
        .where(orders.c.id == any_(literal(ids, ARRAY(BigInteger))), *_conditions(search))
        .order_by(orders.c.id.desc())
        .limit(count)
    )
    if search.outcome:
        query = query.where(state.c.outcome == search.outcome.value)
    if search.reason:
        query = query.where(state.c.reason == search.reason.value)
    return [summary(row) for row in shown_rows(connection, query)]


def _conditions(search: Search) -> list[ColumnElement[bool]]:
    conditions: list[ColumnElement[bool]] = []
    if search.cl_ord_id:
        conditions.append(_one_of(_cl_ord_ids(), spellings(search.cl_ord_id)))
    if search.symbol:
        conditions.append(_one_of((orders.c.symbol,), search.spelt["symbol"]))
    if search.member:
        sides = (orders.c.business_unit, orders.c.seller_business_unit)
        conditions.append(_one_of(sides, search.spelt["member"]))
    if search.venue:
        of_order = (slices.c.attempt_id == orders.c.id, slices.c.day == orders.c.day)
        tried = (
            select(slices.c.venue)
            .where(*of_order, _one_of((slices.c.venue,), search.spelt["venue"]))
            .limit(1)
        )
        conditions.append(tried.scalar_subquery().is_not(None))
    if search.unknown:
        conditions.append(orders.c.id.in_(ORDERS_WITH_UNANSWERED))
    if search.since:
        conditions.append(orders.c.received_at >= search.since)
    if search.until:
        conditions.append(orders.c.received_at < search.until)
    return conditions


def _one_of(columns: tuple[ColumnElement[Any], ...], texts: list[str]) -> ColumnElement[bool]:
    # IS TRUE stops the planner from using these columns' indexes, so that it finds the rows by id.
    return or_(*(column.in_(texts) for column in columns)).is_(True)
