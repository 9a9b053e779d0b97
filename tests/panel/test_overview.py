import pytest

from control_panel.queries.venues import state_of
from sor_hub.lab.bench.history import fill_history
from sor_hub.model.config import Venue
from sor_hub.model.operations import VenueStatus
from sor_hub.store.tables.operations import alerts, audit, kill_switches
from tests.support.panel import (
    TODAY,
    add_pair,
    add_token,
    client_of,
    configure,
    document,
    rows_of,
    store,
)

PAGES = [
    "/", "/orders", "/sessions", "/breaks", "/allocations", "/alerts", "/audit", "/reports/billing",
    "/messages", "/reports/reconciliation", "/reports/billing/totals",
    "/reports/execution", "/reports/positions", "/reports/charts", "/alerts?all=true",
    "/reports/venues", "/configuration", "/configuration/versions", "/configuration/import",
    "/configuration/venues", "/configuration/venues/new", "/configuration/sessions",
    "/configuration/sessions/new", "/configuration/tiers", "/configuration/overrides",
    "/configuration/members", "/configuration/members/new", "/configuration/instruments",
    "/configuration/instruments/new", "/configuration/users", "/password",
    "/commands/kill_switch", "/commands/symbol", "/slices/unanswered", "/commands/slice?target=7S1",
]  # fmt: skip


@pytest.mark.parametrize(
    ("enabled", "status", "hot", "state"),
    [
        (True, {"connected": True}, True, "open"),
        (True, {"connected": True, "override": "force_open"}, True, "open"),
        (True, {"connected": True}, False, "disconnected"),
        (True, {}, True, "disconnected"),
        (True, {"shut_off": True}, False, "shut_off"),
        (True, {"shut_off": True, "override": "closed"}, True, "closed"),
        (False, {"shut_off": True, "connected": True}, True, "closed"),
    ],
)
def test_closed_outranks_shut_off_which_outranks_disconnected(enabled, status, hot, state):
    stored = VenueStatus(1, "ALPHA", TODAY, **status)
    assert state_of(Venue(enabled=enabled), stored, hot)[0] == state


def test_every_page_stands_on_an_empty_database_and_says_that_no_hub_runs(engine):
    client = client_of(engine)
    for path in PAGES:
        response = client.get(path)
        assert (path, response.status_code) == (path, 200)
        assert "No hot instance" in response.text


def test_each_pair_shows_the_configured_venues_and_no_others(engine):
    configure(engine)
    add_pair(engine, 1, ALPHA={"shut_off": True, "timeouts": 3}, REMOVED={})
    add_pair(engine, 2, hot=False)
    client = client_of(engine)
    venues = client.get("/api/venues").json()
    assert [(row["name"], row["pair"], row["state"], row["timeouts"]) for row in venues] == [
        ("ALPHA", 1, "shut_off", 3),
        ("ALPHA", 2, "disconnected", 0),
        ("BRAVO", 1, "open", 0),
        ("BRAVO", 2, "disconnected", 0),
    ]
    status = client.get("/api/status").json()
    assert [(row["name"], row["role"]) for row in status["instances"]] == [("hub1", "hot")]
    assert {(row["pair"], row["state"]) for row in status["services"]} == {
        (1, "open"),
        (2, "closed"),
    }
    page = client.get("/").text
    assert "No hot instance for pair 2" in page
    assert "ALPHA is shut off (pair 1)" in page
    assert "<th>Timeouts since reopened</th>" in page


def test_latency_is_of_the_latest_slices_only(engine):
    changed = document()
    changed["venues"]["V01"] = changed["venues"]["ALPHA"]
    configure(engine, changed)
    add_pair(engine, V01={})
    fill_history(engine, TODAY, 1, 1000)
    venues = {row["name"]: row for row in client_of(engine).get("/api/venues").json()}
    assert len(venues["V01"]["recent_ms"]) == 100
    assert (venues["V01"]["median_ms"], venues["V01"]["p99_ms"]) == pytest.approx((1.1, 1.6), 0.1)
    assert (venues["ALPHA"]["recent_ms"], venues["ALPHA"]["median_ms"]) == ([], None)


def test_closing_the_last_usable_venue_of_a_service_carries_a_warning(engine):
    configure(engine)
    add_pair(engine)
    page = client_of(engine).get("/commands/venue?target=ALPHA").text
    assert page.count("This closes") == 1
    assert "This closes the ping service" in page


def test_an_engaged_kill_switch_shows_on_every_page_and_a_viewer_gets_no_buttons(engine):
    add_pair(engine)
    switch = {"pair": 1, "reason": "<runaway>", "author": "operator", "at": "2026-01-05Z"}
    store(engine, kill_switches, switch | {"business_unit": "BU1", "engaged": True})
    store(engine, kill_switches, switch | {"business_unit": "", "engaged": False})
    client = client_of(engine)
    for path in PAGES:
        page = client.get(path).text
        assert page.count("Kill switch engaged for") == 1
        assert "engaged for BU1" in page
        assert "&lt;runaway&gt;" in page
    assert "/commands/" not in client_of(engine, add_token(engine, "viewer")).get("/").text


def test_an_alert_is_acknowledged_once_by_its_first_reader(engine):
    alert = {"pair": 1, "at": "2026-01-05Z", "kind": "break", "body": "", "recipients": []}
    store(engine, alerts, *(alert | {"subject": f"alert {number}"} for number in (1, 2, 3)))
    first, second = client_of(engine, add_token(engine, "operator")), client_of(engine)
    assert first.post("/api/alerts/2/acknowledge").status_code == 200
    assert second.post("/alerts/acknowledge", data={"id": [2, 3]}).status_code == 303
    by = [row.acknowledged_by for row in rows_of(engine, alerts)]
    assert by == [None, "token:operator", "token:SOR_ADMIN_TOKEN"]
    assert [row.target for row in rows_of(engine, audit)[1:]] == ["2", "3"]
    assert [row["id"] for row in first.get("/api/alerts?open=true").json()["items"]] == ["1"]
    page = first.get("/api/alerts?limit=2").json()
    rest = first.get(f"/api/alerts?limit=2&cursor={page['next']}").json()
    assert [row["id"] for row in page["items"] + rest["items"]] == ["3", "2", "1"]
    assert rest["next"] is None
