import json
import tomllib
from types import SimpleNamespace
from typing import Annotated

import pytest
from fastapi import FastAPI, Header, HTTPException
from fastapi.testclient import TestClient
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from config_service.routes import build_router
from sor_hub.config.text import MAX_FILE_BYTES
from sor_hub.settings import Settings
from tests.support.refdata import workbook

ROLES = ["viewer", "operator", "admin"]
CSV = b"symbol,round_lot\nNA,10\n"


def require(role):
    def admit(x_role: Annotated[str, Header()]):
        if x_role not in ROLES[ROLES.index(role) :]:
            raise HTTPException(403)
        return SimpleNamespace(name=x_role)

    return admit


@pytest.fixture
def client(engine, starter):
    app = FastAPI()
    app.include_router(build_router(engine, Settings(), require))
    with TestClient(app, headers={"x-role": "admin"}) as client:
        assert client.get("/api/config").status_code == 404
        assert client.put("/api/config", content=starter).json() == {"version": 1}
        yield client


@pytest.mark.parametrize("form", ["json", "toml"])
def test_what_get_returns_can_be_put_back(client, starter, form):
    client.put("/api/config", content=starter.replace("9901", "9901\nreconnect_s = 0.1"))
    client.post("/api/refdata/instruments", content=CSV)
    got = client.get("/api/config", headers={"accept": f"application/{form}"})
    assert got.text == client.get(f"/api/config?format={form}").text
    document = (json if form == "json" else tomllib).loads(got.text)
    assert document["instruments"]["NA"]["round_lot"] == "10"
    headers = {"content-type": got.headers["content-type"], "if-match": got.headers["etag"]}
    assert client.put("/api/config", content=got.text, headers=headers).json() == {"version": 3}


def test_stale_editor_gets_412(client, starter):
    def put(size, tag):
        body = starter.replace("5000", size)
        return client.put("/api/config", content=body, headers={"if-match": tag}).status_code

    assert [put("1", '"1"'), put("2", '"1"'), put("2", "junk"), put("2", "*")] == [
        200,
        412,
        412,
        200,
    ]
    for path in ("/api/config/versions/1/rollback", "/api/refdata/instruments"):
        assert client.post(path, content=CSV, headers={"if-match": '"1"'}).status_code == 412


def test_faults_come_as_a_list(client):
    answer = client.put("/api/config", content="[hub]\ncompid = 1")
    assert answer.status_code == 422
    assert answer.json()["faults"] == [
        {"place": "hub.comp_id", "message": "is required", "line": 1},
        {"place": "hub.compid", "message": 'unknown key; did you mean "comp_id"?', "line": 2},
    ]


def test_check_preview_history_diff_and_rollback(client, starter):
    checked = client.post("/api/config/check", content=starter.replace("5000", "6000"))
    assert '+ venues.SOUTH.max_size = "6000"' in checked.json()["diff"]
    preview = client.post("/api/refdata/instruments/preview?replace=true", content=CSV).json()
    assert client.post("/api/refdata/instruments?replace=true", content=CSV).json()["version"] == 2
    assert client.get("/api/config/versions/2/diff").json() == preview
    assert client.post("/api/config/versions/1/rollback?comment=oops").headers["etag"] == '"3"'
    assert client.get("/api/config").json() == client.get("/api/config?version=1").json()
    page = client.get("/api/config/versions?limit=2").json()
    assert [item["version"] for item in page["items"]] == [3, 2]
    assert page["items"][0]["comment"] == "back to version 1: oops"
    rest = client.get(f"/api/config/versions?limit=2&before={page['next']}").json()
    assert (rest["items"][0]["author"], rest["next"]) == ("admin", None)
    assert client.get("/api/config/versions/9/diff").status_code == 404


def test_viewers_read_and_only_admins_do_more(client):
    for template, methods in client.app.openapi()["paths"].items():
        path = template.format(version=1, kind="instruments")
        for method in methods:
            roles = ("nobody", "viewer", "operator")
            got = [client.request(method, path, headers={"x-role": r}).status_code for r in roles]
            assert got == ([403, 200, 200] if method == "get" else [403] * 3), template


def test_body_over_the_limit_gets_413_whether_declared_or_not(client):
    declared = {"content-length": str(MAX_FILE_BYTES + 1)}
    assert client.put("/api/config", content=b"", headers=declared).status_code == 413
    chunks = (b" " * 2**20 for _ in range(MAX_FILE_BYTES // 2**20 + 1))
    assert client.post("/api/refdata/instruments", content=chunks).status_code == 413


AWKWARD = ["\x00", "\ud800", "[key]", "", "NORTH", 10**400, -1, 1e308, float("inf"), None, True]
VALUES = st.recursive(
    st.sampled_from(AWKWARD),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from([*AWKWARD[:5], "mpids", "options"]), inner, max_size=2)
    ),
    max_leaves=4,
)


def tables_in(table):
    yield table
    for value in table.values():
        if isinstance(value, dict):
            yield from tables_in(value)


@settings(max_examples=200, suppress_health_check=list(HealthCheck))
@given(value=VALUES, data=st.data())
def test_no_value_in_any_place_gives_a_500(client, starter, value, data):
    document = tomllib.loads(starter)
    table = data.draw(st.sampled_from(list(tables_in(document))))
    table[data.draw(st.sampled_from([*table, "\ud800", "[key]", "plugin", "schedule"]))] = value
    assert client.put("/api/config", content=json.dumps(document)).status_code in (200, 422)


def test_no_awkward_request_gives_a_500(client):
    as_json = {"content-type": "application/json"}
    deep = '{"hub":' * 100 + "1" + "}" * 100
    for body in ("", "null", "[]", "[" * 100_000, deep, "9" * 5000, b"\xff\xfe\x00", b"\x00"):
        assert client.put("/api/config", content=body, headers=as_json).status_code == 422
    assert client.get(f"/api/config/versions/{10**30}/diff").status_code == 422
    assert client.post("/api/refdata/instruments?comment=%00%ED%A0%80", content=CSV).is_success


def test_import_and_its_preview_answer_with_their_notes(client):
    data = workbook(Old=[["symbol"], ["OLD"]], New=[["Ticker"], ["abc"]])
    assert client.post("/api/refdata/instruments", content=data).status_code == 422
    for path in ("/api/refdata/instruments/preview", "/api/refdata/instruments"):
        notes = client.post(f"{path}?sheet=New", content=data).json()["notes"]
        assert notes[1] == 'The column symbol is read from "Ticker".'
        assert notes[2] == 'Row 2: "abc" is new, and differs from "ABC" only by letter case.'


def test_checking_and_applying_warn_of_imported_symbols_and_the_dictionary(client, starter):
    client.post("/api/refdata/instruments", content=b"symbol\nABC+\n")
    checked = client.post("/api/config/check", content=starter).json()
    assert (checked.pop("diff"), list(checked)) == ("", ["notes"])
    bare = starter.replace('profile = "standard"  #', "#").replace('symbology = "cms"', "")
    warnings = client.post("/api/config/check", content=bare).json()["warnings"]
    assert "tag 109" in warnings[0] and "ABC+ would lose its +" in warnings[1]
    applied = client.put("/api/config", content=bare).json()
    assert applied == {"version": 3, "warnings": warnings, **checked}
