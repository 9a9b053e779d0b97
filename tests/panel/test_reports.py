import csv
import io
from datetime import date, timedelta
from decimal import Decimal

import pytest
from sqlalchemy import func, select, update

from control_panel.formats import csv_cell
from control_panel.queries import billing
from sor_hub.lab.bench.history import fill_history
from sor_hub.model.attempts import FillState
from sor_hub.store.archive import archive_day, restore_day
from sor_hub.store.tables.trading import fills, orders, slices
from tests.support.panel import TODAY, add_pair, client_of, configure, rows_of, store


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


def change(engine, table, where=True, **values):
    with engine.begin() as connection:
        connection.execute(update(table).where(where).values(values))


@pytest.mark.parametrize(("answered", "p99_ms"), [(True, 900), (False, 500)])
def test_slices_that_timed_out_are_slow_and_are_in_the_percentiles(engine, answered, p99_ms):
    configure(engine)
    add_pair(engine)
    ids = fill_history(engine, TODAY, 1, 60)
    change(engine, slices, venue="ALPHA", timeout_ms=500)
    late = {"answered_at": slices.c.sent_at + timedelta(milliseconds=900)}
    ending = late if answered else {"answered_at": None, "state": "unknown"}
    change(engine, slices, slices.c.attempt_id < ids[6], violation=True, **ending)
    count = sum(row.violation for row in rows_of(engine, slices))
    (row,) = download(engine, "venues")
    assert int(row["timeouts"]) == int(row["slow_answers"]) == count >= 5
    assert (float(row["p99_ms"]), int(row["unanswered"])) == (p99_ms, 0 if answered else count)
    assert float(row["median_ms"]) < 2
    alpha = client_of(engine).get("/api/venues").json()[0]
    assert (alpha["p99_ms"], alpha["recent_ms"].count(None)) == (p99_ms, count)


def one_fill(engine):
    """A day whose only order has one fill."""
    configure(engine)
    fill_history(engine, TODAY, 1, 1)
    (fill,) = rows_of(engine, fills)
    return fill


@pytest.mark.parametrize("state", FillState)
def test_only_a_fill_that_is_reported_or_stands_is_billed_and_costed(engine, state):
    fill = one_fill(engine)
    change(engine, fills, state=state, late=True)
    traded = fill.quantity if state in ("reported", "stands") else 0
    (row,) = download(engine, "billing")
    assert (row["state"], Decimal(row["billable_quantity"])) == (state, traded)
    assert sum(Decimal(row["quantity_filled"]) for row in download(engine, "execution")) == traded
    (row,) = [row for row in download(engine, "venues") if row["venue"] == fill.venue]
    assert row["late_fills"] + row["doubted_fills"] == ("01" if state == "doubted" else "10")


@pytest.mark.parametrize(
    ("buyer", "seller", "seller_tally", "billed"),
    [
        ("stands", None, None, [("B", "S")]),  # the venue reports a cross once
        ("stands", None, {"ended": True}, [("B", "")]),  # it rejected the seller's side
        ("stands", None, {"ended": True, "total": "100"}, [("B", "S")]),
        ("stands", "stands", None, [("B", "S")]),
        ("stands", "busted", None, [("B", "")]),
        ("busted", "stands", None, [("", "S")]),
        ("reported", "reported", None, [("B", "S")]),
        ("busted", "busted", None, []),
    ],
)
def test_a_cross_is_billed_once_to_the_sides_that_stand(
    engine, buyer, seller, seller_tally, billed
):
    fill = one_fill(engine)
    change(engine, orders, cross_id="X", business_unit="B", seller_business_unit="S")
    change(engine, slices, seller_tally=seller_tally)
    change(engine, fills, state=buyer)
    if seller:
        other = {"number": 2, "sell_side": True, "mirror": True, "state": seller}
        store(engine, fills, fill._asdict() | other)
    rows = [row for row in download(engine, "billing") if row["billable_quantity"] != "0"]
    assert [(row["member"], row["seller_member"]) for row in rows] == billed


def test_a_doubted_or_mismatched_fill_is_explained_and_outlasts_an_archive(engine, tmp_path):
    day, client = date(2020, 1, 2), client_of(engine)
    configure(engine)
    fill_history(engine, day, 1, 1)
    (fill,) = rows_of(engine, fills)
    change(engine, fills, state="stands", mismatch="symbol XYZ")
    change(engine, slices, tally={"total": "100", "ended": True})
    store(engine, fills, fill._asdict() | {"number": 2, "state": "doubted", "inferred": True})
    page = client.get(f"/orders/{fill.attempt_id}").text
    for words in ("filled as symbol XYZ", "is not counted", "worked out from totals"):
        assert words in page
    billed = download(engine, "billing", day)
    assert [(row["inferred"], row["mismatch"]) for row in billed] == [
        ("no", "symbol XYZ"),
        ("yes", ""),
    ]
    archive_day(engine, tmp_path, day)
    restore_day(engine, tmp_path, day)
    assert download(engine, "billing", day) == billed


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
