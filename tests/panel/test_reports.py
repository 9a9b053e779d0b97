import csv
import io
from datetime import date
from decimal import Decimal

import pytest
from sqlalchemy import func, select, update

from control_panel.formats import csv_cell
from control_panel.queries import billing
from sor_hub.bench.history import fill_history
from sor_hub.store.archive import archive_day, restore_day
from sor_hub.store.tables.trading import fills, orders, slices
from tests.support.panel import TODAY, client_of, configure, rows_of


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
    monkeypatch.setattr(billing, "CHUNK_ROWS", 7)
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


def test_an_archived_day_is_refused_until_it_is_restored(engine, tmp_path):
    day, archive = date(2020, 1, 2), tmp_path / "archive"
    client = client_of(engine)
    names = ("billing", "venues", "execution")
    paths = [path for name in names for path in (f"/reports/{name}", f"/api/reports/{name}.csv")]

    def assert_refused():
        for path in paths:
            response = client.get(f"{path}?day={day}")
            assert response.status_code == 409, path
            assert f"sor-hub db restore {day}" in response.text

    configure(engine)
    fill_history(engine, day, 1, 10)
    billed = download(engine, "billing", day)
    assert archive_day(engine, archive, day).rows
    assert_refused()
    with engine.begin() as connection:  # as a restore leaves it while it runs, or if it fails
        connection.execute(select(func.open_day(day)))
    assert_refused()
    assert client.get("/api/reports/billing.csv?day=2020-01-01").status_code == 200
    restore_day(engine, archive, day)
    assert {client.get(f"{path}?day={day}").status_code for path in paths} == {200}
    assert download(engine, "billing", day) == billed != []
