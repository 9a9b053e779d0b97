"""The hub's side of a reconciliation."""

from collections import Counter
from collections.abc import Iterator
from datetime import date
from typing import Any

from sqlalchemy import Engine, text

from control_panel.queries.reading import Record, reading, stored_rows
from control_panel.reconcile.records import Line
from sor_hub.model.ids import split_id

_OF_DAY = text("""
SELECT f.attempt_id || 'S' || f.slice_number, (extract(epoch FROM f.at) * 1e6)::bigint,
       CASE WHEN f.revisions::text <> '[]' THEN f.revisions END,
       f.attempt_id, f.exec_id, '', f.order_id, o.symbol, s.venue_symbol, s.venue_suffix,
       CASE WHEN f.sell_side OR (o.cross_id IS NULL AND o.side <> 'buy') THEN 'sell' ELSE 'buy' END,
       trim_scale(f.quantity)::text, trim_scale(f.price)::text, f.state,
       o.cross_id IS NOT NULL, f.mirror, f.inferred
FROM fills f, LATERAL (
    SELECT symbol, side, cross_id FROM orders WHERE id = f.attempt_id AND day = :day LIMIT 1
) o, LATERAL (
    SELECT venue_symbol, venue_suffix FROM slices
    WHERE attempt_id = f.attempt_id AND number = f.slice_number AND day = :day LIMIT 1
) s
WHERE f.day = :day AND f.venue = :venue
""")
_BY_EXEC_ID = text("""
SELECT day, venue, attempt_id, exec_id, trim_scale(quantity)::text AS quantity,
       trim_scale(price)::text AS price, state, at, revisions
FROM fills WHERE exec_id = ANY (CAST(:names AS text[])) LIMIT 10000
""")
_SLICES = text("""
SELECT attempt_id, number, venue, day FROM slices WHERE attempt_id = ANY (CAST(:ids AS bigint[]))
""")
_HAS_ORDERS = text("SELECT EXISTS (SELECT FROM orders WHERE day = :day)")


def fills_of_day(engine: Engine, venue: str, day: date) -> Iterator[Any]:
    with reading(engine, whole_day=True) as connection:
        values = {"venue": venue, "day": day}
        with connection.execute(_OF_DAY, values, execution_options={"yield_per": 5000}) as rows:
            yield from rows


def has_orders(engine: Engine, day: date) -> bool:
    with reading(engine) as connection:
        return bool(connection.scalar(_HAS_ORDERS, {"day": day}))


def fills_named(engine: Engine, names: list[str]) -> list[Record]:
    """The fills of any venue and day that have these ExecIDs."""
    with reading(engine) as connection:
        return stored_rows(connection, _BY_EXEC_ID, {"names": [n for n in names if "\0" not in n]})


def homes(engine: Engine, sample: list[tuple[str, Line]]) -> Counter[tuple[str, date]]:
    """How many of these rows the hub has under each venue and day."""
    slices = [found for name, line in sample if line.cl_ord_id and (found := split_id(name, "S"))]
    with reading(engine) as connection:
        rows = connection.execute(_SLICES, {"ids": [order for order, _ in slices]})
        sent = {(order, number): (venue, day) for order, number, venue, day in rows}
    if found_at := Counter(sent[each] for each in slices if each in sent):
        return found_at
    terms = {(line.exec_id, line.quantity, line.price) for _, line in sample}
    return Counter(
        (fill["venue"], fill["day"])
        for fill in fills_named(engine, [exec_id for exec_id, _, _ in terms if exec_id])
        if (fill["exec_id"], fill["quantity"], fill["price"]) in terms
    )
