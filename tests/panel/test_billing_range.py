"""Billing over several days, by member and venue, and its totals."""

import csv
import io
from collections import Counter
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import update

from control_panel.queries import billing
from sor_hub.lab.bench.history import fill_history
from sor_hub.store.tables.retention import day_notes
from sor_hub.store.tables.trading import fills, orders
from tests.support.panel import TODAY, client_of, store

FIRST = TODAY - timedelta(3)


def test_a_range_is_its_days_and_filters_and_totals_follow_its_rows(engine, monkeypatch):
    monkeypatch.setattr(billing, "CHUNK_ROWS", 7)
    monkeypatch.setattr(billing, "_ORDERS_AT_ONCE", 3)
    for day in (TODAY, FIRST):
        fill_history(engine, day, 1, 40)
    with engine.begin() as connection:
        crossed = update(orders).where(orders.c.id % 5 == 0)
        connection.execute(crossed.values(cross_id="X", seller_business_unit="BU2"))
        connection.execute(update(fills).where(fills.c.attempt_id % 2 == 0).values(fee=0.25))
        connection.execute(update(fills).where(fills.c.attempt_id % 3 == 0).values(state="busted"))
    client = client_of(engine)

    def rows(query, name="billing"):
        return list(
            csv.DictReader(io.StringIO(client.get(f"/api/reports/{name}.csv?{query}").text))
        )

    span = f"day={FIRST}&to={TODAY}"
    every = rows(span)
    assert every == rows(f"day={FIRST}") + rows(f"day={TODAY}")
    members = [row for row in every if "BU2" in (row["member"], row["seller_member"])]
    assert rows(f"{span}&member=BU2") == members != []
    assert rows(f"{span}&member=BU2&venue=V02") == [r for r in members if r["venue"] == "V02"] != []
    sums = Counter()
    for row in every:
        for side in ("", "seller_"):
            key, shares = (row[f"{side}member"], row["venue"]), Decimal(row["billable_quantity"])
            if key[0]:
                sums[*key, "quantity"] += shares
                sums[*key, "value"] += shares * Decimal(row["price"])
                sums[*key, "fees"] += Decimal(row[f"{side}billable_fee"] or 0)
    totals = rows(span, "billing-totals")
    assert +sums == +Counter({
        (row["member"], row["venue"], name): Decimal(row[name])
        for row in totals
        for name in ("quantity", "value", "fees")
    })  # fmt: skip
    assert rows(f"{span}&member=BU2", "billing-totals") == [
        row for row in totals if row["member"] == "BU2"
    ]
    assert "Total" in client.get(f"/reports/billing/totals?{span}").text


def test_a_selection_that_would_mislead_is_refused(engine):
    store(engine, day_notes, {"day": FIRST + timedelta(1), "note": "archived"})
    client = client_of(engine)
    for query, words in {
        f"day={FIRST}&to={TODAY}": "is archived",
        f"day={TODAY}&to={FIRST}": "is before the first",
        f"day=2001-01-01&to={TODAY}": "at most 366 days",
        "member=NOBODY": "no member called",
        "venue=NOWHERE": "no venue called",
    }.items():
        assert words in client.get(f"/api/reports/billing.csv?{query}").json()["detail"]
