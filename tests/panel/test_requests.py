"""A request that is not quite right is refused, and never taken for another."""

import pytest

from sor_hub.store.tables.operations import commands
from tests.support.panel import add_pair, answering, client_of, configure, document, rows_of

ENGAGE = {"engaged": True, "reason": "a runaway member"}


@pytest.fixture
def client(engine):
    configure(engine, document() | {"sessions": {"NY/ME1": {}, "DESK:ALPHA": {}}})
    add_pair(engine)
    return client_of(engine)


def test_every_route_refuses_a_parameter_that_it_does_not_take(client):
    parts = {"name": "ALPHA", "kind": "instruments"}
    parts |= dict.fromkeys(("id", "version", "attempt_id", "fill_number"), "1")
    paths = client.app.openapi()["paths"]
    for path in paths.keys() - {"/healthz"}:
        for method in paths[path]:
            answer = client.request(method, path.format(**parts), params={"dry_run": "true"})
            assert answer.status_code == 422, path
            assert 'unknown parameter "dry_run"' in answer.json()["detail"], path


@pytest.mark.parametrize("unit", ["", " "])
def test_an_empty_business_unit_is_not_the_whole_hub(client, engine, unit):
    answer = client.post("/api/kill-switch", json=ENGAGE | {"business_unit": unit})
    assert answer.status_code == 422 and "business_unit" in answer.json()["detail"]
    assert rows_of(engine, commands) == []


def test_a_refused_parameter_changes_nothing(client, engine):
    assert client.post("/api/kill-switch?business_unit=BU1", json=ENGAGE).status_code == 422
    assert rows_of(engine, commands) == []
    answer = client.post("/api/refdata/instruments?dry_run=true", content="symbol\nXYZ")
    assert answer.json()["detail"].endswith("this route takes replace, comment, sheet")
    assert client.get("/api/config?format=toml").headers["etag"] == '"1"'


@pytest.mark.parametrize(
    ("address", "detail"),
    [
        ("orders?symbol=ABC&symbol=XYZ", "the parameter symbol is given more than once"),
        ("orders?until=20301225", "until: write the date as YYYY-MM-DD"),
        ("orders?since=2030", "since: write the date as YYYY-MM-DD"),
        ("reports/billing.csv?day=0", "day: write the date as YYYY-MM-DD"),
    ],
)
def test_a_filter_that_would_be_misread_is_refused(client, address, detail):
    answer = client.get(f"/api/{address}")
    assert (answer.status_code, answer.json()["detail"]) == (422, detail)


@pytest.mark.parametrize(
    ("content_type", "body", "words"),
    [
        ("application/x-www-form-urlencoded", "{}", "Content-Type: application/json"),
        ("application/json", "{engaged: true}", "not valid JSON: Expecting property name"),
    ],
)
def test_a_body_that_is_not_json_is_called_so(client, content_type, body, words):
    answer = client.post("/api/kill-switch", content=body, headers={"content-type": content_type})
    assert words in answer.json()["detail"]


def test_a_session_with_a_slash_in_its_name_takes_commands(client, engine):
    body = {"action": "logout", "reason": "asked to"}
    with answering(engine, pair1="applied"):
        assert client.post("/api/sessions/NY%2FME1/command", json=body).status_code == 200
    (command,) = rows_of(engine, commands)
    assert command.target == "NY/ME1"
    assert client.get("/api/audit").json()["items"][0]["command_id"] == str(command.id)


def test_only_a_venues_session_can_close_a_service(client):
    assert "This closes the ping" in client.get("/commands/session?target=venue:ALPHA").text
    assert "This closes" not in client.get("/commands/session?target=DESK:ALPHA").text


@pytest.mark.parametrize("moment", ["2030-12-25", "2030-12-25T09:30", "2030-12-25 09:30:00+01:00"])
def test_a_date_is_taken_with_or_without_a_time(client, moment):
    assert client.get("/api/orders", params={"since": moment, "until": ""}).status_code == 200
    assert client.get("/api/reports/billing.csv", params={"day": moment[:10]}).status_code == 200
