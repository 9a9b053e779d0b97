"""The billing report, with one row for each fill."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal

from sqlalchemy import Connection, Engine, text

from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.fill_costs import BILLABLE, COST_COLUMNS, cost_columns
from control_panel.queries.reading import (
    PAGE_ROWS,
    Page,
    Record,
    page_of,
    read_cursor,
    reading,
    shown_rows,
    stored_rows,
)
from control_panel.queries.report_day import check_member, check_venue, days_to_report
from control_panel.queries.story import revisions
from control_panel.queries.venue_ids import VenueIds
from sor_hub.fix.codec import readable
from sor_hub.model.ids import slice_id

CHUNK_ROWS = 2000

BySlice = dict[tuple[str, int], list[Record]]

BILLING_COLUMNS = (
    "day", "time", "order_id", "fill", "session", "cl_ord_id", "service", "symbol", "side",
    "member", "give_up", "mpid", "seller_member", "seller_give_up", "seller_mpid",
    "venue", "market", "exec_id", "quantity", "price", "state", "billable_quantity", "late",
    "corrections", "original_quantity", "original_price", "revised_at", "break_cause",
    "inferred", "mismatch", *COST_COLUMNS,
)  # fmt: skip

_MEMBER = ("member", "give_up", "mpid")
_SINGLE = (("venue_cl_ord_id", None),)
_SIDES_OF_CROSS = (("venue_cl_ord_id", False), ("seller_venue_cl_ord_id", True))
_COSTS = """f.sell_side, f.state, f.revisions, f.slice_number, f.liquidity, f.fee_code, f.fee,
       f.cl_ord_id AS venue_cl_ord_id, f.order_id AS venue_order_id"""

# A cross is one row that names both members, so a mirror fill would bill its shares twice. The
# exception is a side that stands `alone`: the venue would not break it, and has rejected or undone
# the other side.
_BILLING = f"""
SELECT f.day, f.at AS time, f.attempt_id::text AS order_id, f.number AS fill, o.*, s.*,
       f.venue, f.market, f.exec_id, f.quantity, f.price, f.late, f.inferred, f.mismatch,
       {_COSTS},
       (SELECT cause FROM breaks b
        WHERE b.attempt_id = f.attempt_id AND b.fill_number = f.number) AS break_cause
FROM fills f, LATERAL (
    SELECT session, coalesce(cross_id, cl_ord_id) AS cl_ord_id, service, symbol,
           CASE WHEN cross_id IS NULL THEN side ELSE 'cross' END AS side,
           business_unit AS member, give_up, seller_business_unit AS seller_member, seller_give_up,
           config_version
    FROM orders WHERE id = f.attempt_id AND day = :day LIMIT 1
) o, LATERAL (
    SELECT mpid, seller_mpid, CASE WHEN f.state = 'stands' AND o.side = 'cross' THEN (
        SELECT coalesce(
            NOT bool_or(other.state IN ('reported', 'stands')),
            (other_tally->>'ended')::bool AND coalesce((other_tally->>'total')::numeric, 0) = 0)
        FROM fills other WHERE other.attempt_id = f.attempt_id AND other.day = :day
          AND other.slice_number = f.slice_number AND other.sell_side <> f.sell_side
    ) END AS alone
    FROM slices,
        LATERAL (SELECT CASE WHEN f.sell_side THEN tally ELSE seller_tally END) t (other_tally)
    WHERE attempt_id = f.attempt_id AND number = f.slice_number AND day = :day LIMIT 1
) s
WHERE f.day = :day AND (NOT f.mirror OR s.alone)
  AND (f.attempt_id, f.number) > (CAST(:attempt_id AS bigint), CAST(:number AS bigint))
  {{filters}}
ORDER BY f.attempt_id, f.number LIMIT :rows
"""
_OF_VENUE = " AND f.venue = :venue"
_OF_MEMBER = """
  AND (o.member = :member AND NOT (s.alone IS TRUE AND f.sell_side)
       OR o.seller_member = :member AND NOT (s.alone IS TRUE AND NOT f.sell_side))
  AND f.attempt_id = ANY (CAST(:orders AS bigint[]))"""
_OF_ORDERS = " AND f.attempt_id = ANY (CAST(:orders AS bigint[]))"
# A member's orders and the crosses are found first, by their indexes, a stretch at a time. Given a
# plain equality, the planner would walk the primary key through every other member's orders.
_ORDERS_AT_ONCE = 2000
_MEMBERS_ORDERS = text("""
(SELECT id FROM orders WHERE day = :day AND business_unit <= :member
   AND (business_unit, id) >= (:member, CAST(:attempt_id AS bigint))
 ORDER BY business_unit, id LIMIT :rows)
UNION
(SELECT id FROM orders WHERE day = :day AND seller_business_unit <= :member
   AND (seller_business_unit, id) >= (:member, CAST(:attempt_id AS bigint))
 ORDER BY seller_business_unit, id LIMIT :rows)
ORDER BY id LIMIT :rows
""")
_CROSSES = text("""
SELECT id FROM orders WHERE day = :day AND cross_id IS NOT NULL AND id >= :attempt_id
ORDER BY id LIMIT :rows
""")
_OF_CROSSES = text(f"""
SELECT f.attempt_id::text AS order_id, f.number AS fill, f.mirror, {_COSTS}
FROM fills f WHERE f.day = :day AND f.attempt_id = ANY (CAST(:ids AS bigint[]))
ORDER BY f.attempt_id, f.number
""")


@dataclass(frozen=True)
class Selection:
    days: list[date]
    member: str | None = None
    venue: str | None = None
    only_crosses: bool = False

    @property
    def name(self) -> str:
        first, last = self.days[0], self.days[-1]
        return str(first) if first == last else f"{first}-to-{last}"


def select_billing(
    engine: Engine,
    current: CurrentConfig,
    day: date | None,
    to: date | None = None,
    member: str | None = None,
    venue: str | None = None,
) -> Selection:
    if member:
        check_member(engine, current.get().config, member)
    if venue:
        check_venue(engine, current.get().config, venue)
    return Selection(days_to_report(engine, current, day, to), member or None, venue or None)


def billing_page(
    connection: Connection, chosen: Selection, cursor: str | None = None, limit: int = PAGE_ROWS
) -> Page:
    """A cursor is an order and a fill, with the day's place in the range before them if not 0."""
    cursor = cursor or "0/0"
    skipped, attempt_id, number = read_cursor(f"0/{cursor}" if cursor.count("/") < 2 else cursor, 3)
    rows: list[Record] = []
    ids = VenueIds(connection)
    for day in chosen.days[skipped:]:
        one_day = replace(chosen, days=[day])
        stored = _stored(connection, one_day, attempt_id, number, limit + 1 - len(rows))
        crosses = _fills_of_crosses(connection, day, stored)
        rows += [_billed(row, crosses, ids) for row in stored]
        if len(rows) > limit:
            break
        attempt_id = number = 0

    def cursor_of(row: Record) -> str:
        return f"{chosen.days.index(row['day'])}/{row['order_id']}/{row['fill']}".removeprefix("0/")

    return page_of(rows, limit, cursor_of)


def _stored(
    connection: Connection, chosen: Selection, attempt_id: int, number: int, wanted: int
) -> list[Record]:
    values: Record = {"day": chosen.days[0], "member": chosen.member, "venue": chosen.venue}
    values |= {"attempt_id": attempt_id, "number": number, "rows": wanted}
    narrowed = _OF_MEMBER if chosen.member else _OF_ORDERS if chosen.only_crosses else ""
    query = text(_BILLING.format(filters=narrowed + _OF_VENUE * bool(chosen.venue)))
    if not narrowed:
        return stored_rows(connection, query, values)
    rows: list[Record] = []
    finder, start = _CROSSES if chosen.only_crosses else _MEMBERS_ORDERS, attempt_id
    while len(rows) < wanted:
        stretch = values | {"attempt_id": start, "rows": _ORDERS_AT_ONCE}
        if not (orders := connection.scalars(finder, stretch).all()):
            break
        rest = {"orders": orders, "rows": wanted - len(rows)}
        rows += stored_rows(connection, query, values | rest)
        start = orders[-1] + 1
    return rows


def billing_chunks(engine: Engine, chosen: Selection) -> Iterator[list[Record]]:
    """No transaction stays open while a slow reader takes a chunk."""
    cursor = None
    while True:
        with reading(engine) as connection:
            page = billing_page(connection, chosen, cursor, CHUNK_ROWS)
        yield page.items
        if (cursor := page.next) is None:
            return


def _fills_of_crosses(connection: Connection, day: date, rows: list[Record]) -> BySlice:
    found: BySlice = {}
    if ids := sorted({int(row["order_id"]) for row in rows if row["side"] == "cross"}):
        for fill in shown_rows(connection, _OF_CROSSES, {"day": day, "ids": ids}):
            found.setdefault((fill["order_id"], fill["slice_number"]), []).append(fill)
    return found


def _billed(row: Record, crosses: BySlice, ids: VenueIds) -> Record:
    for key, value in row.items():
        if isinstance(value, str) and not (value.isascii() and value.isprintable()):
            row[key] = readable(value)
    row |= cost_columns(row, crosses.get((row["order_id"], row["slice_number"]), []))
    name = slice_id(int(row["order_id"]), row.pop("slice_number"))
    version = row.pop("config_version")
    for column, side in _SIDES_OF_CROSS if row["side"] == "cross" else _SINGLE:
        row[column] = row[column] or ids.cl_ord_id(version, row["venue"], name, side)
    sell_side = row.pop("sell_side")
    if row.pop("alone"):
        row |= {name if sell_side else f"seller_{name}": None for name in _MEMBER}
    changes = revisions(row.pop("revisions"))
    return row | {
        "billable_quantity": row["quantity"] if row["state"] in BILLABLE else Decimal(0),
        "corrections": sum(not change["bust"] for change in changes),
        "original_quantity": changes[0]["old_quantity"] if changes else None,
        "original_price": changes[0]["old_price"] if changes else None,
        "revised_at": changes[-1]["at"] if changes else None,
    }
