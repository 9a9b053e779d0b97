import csv
import io
from decimal import Decimal

import pytest
from sqlalchemy import update

from control_panel.formats import csv_cell
from control_panel.queries import reports
from sor_hub.bench.history import fill_history
from sor_hub.store.tables.trading import fills, orders, slices
from tests.support.panel import TODAY, client_of, rows_of


def download(engine, name, day=TODAY):
    response = client_of(engine).get(f"/api/reports/{name}.csv?day={day}")
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    return list(csv.DictReader(io.StringIO(response.text)))


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-1", "'-1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("\t =1", "'\t =1"),
        ("a;=1+1", "a;'=1+1"),
        ("A-1", "A-1"),
        (Decimal("-1.50"), "-1.5"),
        (Decimal("1.9E-7"), "0.00000019"),
    ],
)
def test_text_never_becomes_a_formula_and_numbers_stay_numbers(value, cell):
    assert csv_cell(value) == cell


def test_billing_has_each_fill_once_across_chunks(engine, monkeypatch):
    monkeypatch.setattr(reports, "CHUNK_ROWS", 7)
    fill_history(engine, TODAY, 1, 60)
    with engine.begin() as connection:
        connection.execute(update(orders).where(orders.c.id == 1).values(cl_ord_id='=1+1,"x"\n'))
    rows = download(engine, "billing")
    assert [(int(row["order_id"]), Decimal(row["quantity"])) for row in rows] == [
        (fill.attempt_id, fill.quantity) for fill in rows_of(engine, fills)
    ]
    assert rows[0]["cl_ord_id"] == '\'=1+1,"x" '
    assert download(engine, "billing", "2001-01-01") == []


def test_venue_quality_counts_each_venues_slices(engine):
    fill_history(engine, TODAY, 1, 300)
    stored = [row for row in rows_of(engine, slices) if row.venue == "V02"]
    filled = [row for row in stored if row.filled]
    (row,) = [row for row in download(engine, "venues") if row["venue"] == "V02"]
    assert int(row["slices"]) == len(stored)
    assert int(row["rejects"]) == len(stored) - len(filled) > 0
    assert float(row["fill_rate"]) == round(len(filled) / len(stored), 4)
    assert Decimal(row["quantity_filled"]) == sum(each.filled for each in filled)
    assert float(row["p99_ms"]) == 1.6
