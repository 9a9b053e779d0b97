"""What each member is billed at each venue, over some days."""

from dataclasses import replace
from decimal import Decimal

from sqlalchemy import Engine, text

from control_panel.queries.billing import Selection, billing_chunks
from control_panel.queries.fill_costs import BILLABLE
from control_panel.queries.reading import Record, reading, shown_rows
from sor_hub.model.numbers import EXACT, ZERO, notional

_SUMS = ("fills", "quantity", "value", "fees", "fills_without_fee")
TOTALS_COLUMNS = ("first_day", "last_day", "member", "venue", *_SUMS)

_SINGLES = text("""
SELECT o.business_unit AS member, f.venue, count(*) AS fills, sum(f.quantity) AS quantity,
       sum(f.quantity * f.price) AS value, coalesce(sum(f.fee), 0) AS fees,
       count(*) - count(f.fee) AS fills_without_fee
FROM fills f JOIN orders o ON o.id = f.attempt_id AND o.day = :day
WHERE f.day = :day AND o.cross_id IS NULL AND f.state = ANY (CAST(:billable AS text[]))
  AND :member IN ('', o.business_unit) AND :venue IN ('', f.venue)
GROUP BY 1, 2
""")


def billing_totals(engine: Engine, chosen: Selection) -> list[Record]:
    """The sums of billing's rows. Each side of a cross counts for its own member."""
    totals: dict[tuple[str, str], Record] = {}
    span = {"first_day": chosen.days[0], "last_day": chosen.days[-1]}

    def add(member: str, venue: str, sums: Record) -> None:
        start = span | {"member": member, "venue": venue} | dict.fromkeys(_SUMS, ZERO)
        total = totals.setdefault((member, venue), start)
        for name in _SUMS:
            total[name] = EXACT.add(total[name], sums[name])

    values = {"member": chosen.member or "", "venue": chosen.venue or ""}
    for day in chosen.days:
        with reading(engine, whole_day=True) as connection:
            given = values | {"day": day, "billable": list(map(str, BILLABLE))}
            for row in shown_rows(connection, _SINGLES, given):
                add(row["member"], row["venue"], row)
    # Crosses are added up from their rows, so that the rules for their fees stand in one place.
    for rows in billing_chunks(engine, replace(chosen, only_crosses=True)):
        for row in rows:
            for side in ("", "seller_"):
                if (member := row[f"{side}member"]) and chosen.member in (None, member):
                    add(member, row["venue"], _sums(row, row[f"{side}billable_fee"]))
    return [row for _, row in sorted(totals.items()) if row["fills"] or row["fees"]]


def _sums(row: Record, fee: Decimal | None) -> Record:
    quantity = row["billable_quantity"]
    return {
        "fills": int(quantity > 0),
        "quantity": quantity,
        "value": notional(quantity, row["price"]),
        "fees": fee or ZERO,
        "fills_without_fee": int(quantity > 0 and fee is None),
    }


def grand_total(rows: list[Record]) -> Record:
    total = dict.fromkeys(_SUMS, ZERO)
    for row in rows:
        total = {name: EXACT.add(total[name], row[name]) for name in _SUMS}
    return total
