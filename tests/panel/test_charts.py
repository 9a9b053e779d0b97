"""The figures of each minute, and the charts that are drawn from them."""

import csv
import re
from datetime import timedelta

import pytest
from sqlalchemy import text
from typer.testing import CliRunner

from control_panel.minutes import count_minutes
from control_panel.queries.venue_quality import read_venue_quality
from sor_hub.cli.report import app
from sor_hub.config.versions import load_config
from sor_hub.lab.bench.history import fill_history
from sor_hub.store.duties import ID_BLOCK
from tests.support.panel import TODAY, client_of, configure

DAY = TODAY - timedelta(days=30)
AGO = timedelta(days=30)


def change(engine, sql):
    with engine.begin() as connection:
        connection.execute(text(sql))


def arrive(engine, pair, first_id, count, at, seconds_apart=1):
    change(engine, f"UPDATE installation SET next_id = {first_id}")
    fill_history(engine, DAY, pair, count, AGO)
    change(
        engine,
        f"UPDATE orders SET received_at = timestamptz '{DAY} {at}Z' + (id - {first_id}) * interval"
        f" '{seconds_apart} s' WHERE id BETWEEN {first_id} AND {first_id + count - 1}",
    )


def figures(client, **query):
    return client.get("/api/reports/charts", params={"day": str(DAY), **query}).json()


def assert_agrees_with_the_report(engine, client):
    count_minutes(engine)
    names = ("slices", "slices_filled", "rejects", "timeouts")
    report = read_venue_quality(engine, load_config(engine)[1], DAY)
    assert {
        venue: [sum(step[name] for step in steps) for name in names]
        for venue, steps in figures(client)["venues"].items()
    } == {row["venue"]: [row[name] for name in names] for row in report}
    return report


@pytest.fixture
def client(engine):
    configure(engine)
    return client_of(engine)


def test_a_day_stored_without_figures_says_so_until_it_is_counted(engine, client):
    arrive(engine, 1, 1, 300, "14:00:30", 0.01)
    assert not figures(client)["complete"]
    assert "still being counted" in client.get(f"/reports/charts?day={DAY}").text
    report = assert_agrees_with_the_report(engine, client)
    found = figures(client)
    assert found["complete"]
    for row in report:
        (step,) = found["venues"][row["venue"]]
        assert all(step[name] == row[name] for name in ("fill_rate", "median_ms", "p99_ms"))
    page = client.get(f"/reports/charts?day={DAY}").text
    assert len(re.findall(r'role="img"><title>\w', page)) == 2 + 3 * len(report)
    assert "300 orders, with a peak of 300 a minute" in page
    tables = client.get(f"/reports/charts?day={DAY}&table=true").text
    assert all(f"{row['slices_filled'] / row['slices']:.1%}" in tables for row in report)
    assert client.get("/api/reports/charts?step=0").status_code == 422


def test_each_order_counts_once_in_its_minute_however_the_pairs_ids_interleave(engine, client):
    arrive(engine, 1, 1, 40, "14:00:00")
    arrive(engine, 1, 2 * ID_BLOCK + 1, 50, "14:00:40")
    count_minutes(engine)
    # The second pair's block lies between the first's two, and it was idle until now.
    arrive(engine, 2, ID_BLOCK + 1, 70, "14:01:50")
    assert_agrees_with_the_report(engine, client)
    count_minutes(engine)
    steps = [(step["at"][11:16], step["orders"]) for step in figures(client)["orders"]]
    assert steps == [("14:00", 60), ("14:01", 40), ("14:02", 60)]
    assert [step["orders"] for step in figures(client, step=2)["orders"]] == [100, 60]
    arrive(engine, 2, ID_BLOCK + 71, 1, "20:30:00")
    count_minutes(engine)
    assert figures(client)["step_minutes"] == 5


def test_a_minute_is_counted_again_when_an_unknown_slice_is_answered(engine, client):
    arrive(engine, 1, 1, 20, "14:00:00")
    change(
        engine,
        "UPDATE slices SET state = 'unknown', violation = true, filled = 0, answered_at = NULL,"
        " timeout_ms = 250 WHERE attempt_id = 1",
    )
    assert_agrees_with_the_report(engine, client)
    assert figures(client)["venues"]["V01"][0]["p99_ms"] == 250
    change(
        engine,
        "UPDATE slices SET state = 'filled', filled = quantity,"
        " answered_at = sent_at + interval '4 s' WHERE attempt_id = 1",
    )
    assert_agrees_with_the_report(engine, client)
    assert figures(client)["venues"]["V01"][0]["p99_ms"] == 4000


def test_a_minute_that_has_not_ended_is_not_counted_and_is_not_overdue(engine, client):
    fill_history(engine, DAY, 1, 10, -timedelta(minutes=1))
    count_minutes(engine)
    assert (figures(client)["complete"], figures(client)["orders"]) == (True, [])


def test_the_command_line_counts_the_day_and_gives_its_minutes(engine, client, database_url):
    arrive(engine, 1, 1, 200, "14:00:30")
    done = CliRunner().invoke(
        app, ["report", "charts", f"--day={DAY}"], env={"SOR_DATABASE_URL": database_url}
    )
    rows = list(csv.DictReader(done.stdout.splitlines()))
    venues = figures(client, step=1)["venues"]
    expected = [(name, step["slices"]) for name, steps in venues.items() for step in steps]
    assert [(row["venue"], int(row["slices"])) for row in rows] == expected != []
