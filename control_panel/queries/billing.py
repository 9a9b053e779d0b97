"""A trading day's billing report, with one row for each fill."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal

from sqlalchemy import Connection, Engine, text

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
_BILLING = text(f"""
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
ORDER BY f.attempt_id, f.number LIMIT :rows
""")
_OF_CROSSES = text(f"""
SELECT f.attempt_id::text AS order_id, f.number AS fill, f.mirror, {_COSTS}
FROM fills f WHERE f.day = :day AND f.attempt_id = ANY (CAST(:ids AS bigint[]))
ORDER BY f.attempt_id, f.number
""")


def billing_page(
    connection: Connection, day: date, cursor: str | None = None, limit: int = PAGE_ROWS
) -> Page:
    attempt_id, number = read_cursor(cursor or "0/0", 2)
    values = {"day": day, "attempt_id": attempt_id, "number": number, "rows": limit + 1}
    stored = stored_rows(connection, _BILLING, values)
    crosses, ids = _fills_of_crosses(connection, day, stored), VenueIds(connection)
    rows = [_billed(row, crosses, ids) for row in stored]
    return page_of(rows, limit, lambda row: f"{row['order_id']}/{row['fill']}")


def billing_chunks(engine: Engine, day: date) -> Iterator[list[Record]]:
    """No transaction stays open while a slow reader takes a chunk."""
    cursor = None
    while True:
        with reading(engine) as connection:
            page = billing_page(connection, day, cursor, CHUNK_ROWS)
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
