"""Which alerts need a person, and acknowledging them in bulk."""

import re
from datetime import UTC, datetime

import pytest
from sqlalchemy import text

from control_panel.passed_alerts import mark_passed_alerts
from control_panel.severity import RULES
from sor_hub.lab.bench.history import fill_history
from sor_hub.model.operations import AlertKind
from sor_hub.store.tables.operations import alerts, audit
from sor_hub.store.tables.trading import breaks
from tests.support.panel import TODAY, add_pair, add_token, client_of, configure, rows_of, store

NOW = datetime.now(UTC)


def raise_alert(engine, kind, venue=None, **fields):
    alert = {"pair": 1, "at": NOW, "kind": kind, "subject": kind, "body": "", "recipients": []}
    store(engine, alerts, alert | {"venue": venue} | fields)


def change(engine, sql):
    with engine.begin() as connection:
        connection.execute(text(sql))


def needed(engine, client):
    mark_passed_alerts(engine)
    return [row["subject"] for row in client.get("/api/alerts?needs_action=true").json()["items"]]


def acknowledged(engine):
    return [row.id for row in rows_of(engine, alerts) if row.acknowledged_at]


@pytest.fixture
def client(engine):
    configure(engine)
    add_pair(engine)
    return client_of(engine)


def test_every_kind_has_a_severity_and_none_passes_without_rows_to_show_it(engine, client):
    assert set(RULES) == set(AlertKind)
    for kind in (*AlertKind, "from_a_newer_release"):
        raise_alert(engine, kind, "GONE", attempt_id=7)
    assert set(needed(engine, client)) == {*AlertKind, "from_a_newer_release"} - {"kill_switch"}
    by_severity = {
        severity: client.get(f"/api/alerts?severity={severity}").json()["items"]
        for severity in ("critical", "warning", "info")
    }
    assert sum(map(len, by_severity.values())) == len(AlertKind) + 1
    for severity, rows in by_severity.items():
        assert {list(row.items())[-1] for row in rows} == {("severity", severity)}
    assert by_severity["critical"][0]["kind"] == "from_a_newer_release"
    assert "From a newer release" in client.get("/alerts").text
    for wrong in ("severity=grave", "kind=brake", "venue=%01"):
        assert client.get(f"/api/alerts?{wrong}").status_code == 422


def test_a_break_needs_nobody_once_every_fill_of_it_is_undone(engine, client):
    cases = ["busted", "closed", "requested", "manual", "stands", "busted manual", "busted stands"]
    for attempt_id, case in enumerate(cases):
        raise_alert(engine, "break", "ALPHA", attempt_id=attempt_id, subject=case)
        for number, state in enumerate(case.split()):
            row = {"attempt_id": attempt_id, "fill_number": number, "state": state, "note": ""}
            row |= {"day": TODAY, "pair": 1, "venue": "ALPHA", "cause": "partial"}
            store(engine, breaks, row | {"opened_at": NOW})
    assert needed(engine, client)[::-1] == cases[2:]
    status = client.get("/api/status").json()
    assert status["unacknowledged_alerts"] == len(cases)
    assert list(status.items())[-1] == ("alerts_needing_action", 5)
    assert len(client.get("/api/alerts?open=true").json()["items"]) == len(cases)
    overview = client.get("/").text
    assert "5 warnings: break at ALPHA" in overview
    assert re.search(r'id="alert-count"[^>]*>5<', overview)


def test_a_trade_needs_someone_until_the_engine_has_answered_for_it(engine, client):
    cases = ["confirmed", "refused", "awaited", "unanswered", "", "confirmed,unanswered"]
    for attempt_id, case in zip(fill_history(engine, TODAY, 1, len(cases)), cases, strict=True):
        change(
            engine,
            "UPDATE attempts SET reports = (SELECT json_agg(json_strip_nulls(json_build_object("
            "'kind', 'late_fill', 'booking', nullif(booking, '')))) FROM regexp_split_to_table("
            f"'{case}', ',') booking) WHERE id = {attempt_id}",
        )
        for kind in ("late_fill", "unconfirmed_trade"):
            raise_alert(engine, kind, "ALPHA", attempt_id=attempt_id, subject=case)
    assert sorted(needed(engine, client)) == sorted(cases[2:] * 2)


def test_an_alert_passes_with_its_own_pairs_venue_and_does_not_come_back(engine, client):
    add_pair(engine, 2)
    change(engine, "UPDATE venue_status SET shut_off = true WHERE pair = 1")
    change(engine, "UPDATE service_status SET override = 'open' WHERE service = 'ping'")
    raise_alert(engine, "venue_shut_off", "ALPHA")
    raise_alert(engine, "no_venue", subject="No venue is left for cross, ping")
    assert len(needed(engine, client)) == 2
    change(engine, "UPDATE venue_status SET shut_off = false WHERE venue = 'ALPHA'")
    change(engine, "UPDATE service_status SET override = 'auto'")
    assert needed(engine, client) == []
    change(
        engine, "UPDATE venue_status SET shut_off = true; UPDATE service_status SET open = false"
    )
    assert needed(engine, client) == []


def test_a_bulk_acknowledgement_leaves_what_came_after_the_page_was_drawn(engine, client):
    raise_alert(engine, "late_fill", "ALPHA", id=1, pair=2)
    raise_alert(engine, "late_fill", "BRAVO", id=2)
    raise_alert(engine, "late_fill", "ALPHA", id=3)
    raise_alert(engine, "late_fill", "ALPHA", id=5)
    forms = re.findall(r"<form method.*?</form>", client.get("/alerts").text, re.DOTALL)
    (form,) = (each for each in forms if "late fill at ALPHA" in each)
    fields = {}
    for name, value in re.findall(r'name="(\w+)" value="(\w+)"', form):
        fields.setdefault(name, []).append(value)
    # The second pair commits an id that is lower than the newest on the page.
    raise_alert(engine, "late_fill", "ALPHA", id=4, pair=2)
    raise_alert(engine, "late_fill", "ALPHA", id=6)
    answer = client.post("/alerts/acknowledge?open=true&venue=ALPHA", data=fields)
    assert answer.headers["location"] == "/alerts?open=True&venue=ALPHA"
    assert acknowledged(engine) == [1, 3, 5]
    assert rows_of(engine, audit)[-1].target == "3 in bulk"


def test_the_api_acknowledges_in_bulk_only_what_is_plainly_asked(engine, client):
    for kind, venue in (("recovery", None), ("recovery", "ALPHA"), ("contradiction", "ALPHA")) * 2:
        raise_alert(engine, kind, venue)

    def post(asker=client, **body):
        return asker.post("/api/alerts/acknowledge", json=body)

    assert post(client_of(engine, add_token(engine, "viewer")), through=[6]).status_code == 403
    for wrong in ({"through": []}, {"venue": ""}, {"kind": ""}, {"knd": "recovery"}):
        assert post(**{"through": [6]} | wrong).status_code == 422
    assert post(severity="warning").status_code == 422
    assert post(through=[6, 99]).status_code == 404
    assert acknowledged(engine) == []
    assert post(through=["6"], venue="-").json() == {"acknowledged": True, "count": 2}
    assert post(through=["4"], severity="warning").json()["count"] == 1
    assert acknowledged(engine) == [1, 2, 4]
