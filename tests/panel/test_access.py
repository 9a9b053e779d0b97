import re

import pytest
from fastapi.routing import APIRoute
from sqlalchemy import update

from control_panel.access import accounts, throttle
from control_panel.access.accounts import Role
from sor_hub.model.errors import HubError
from sor_hub.store.tables.access import sign_ins, tokens, users
from sor_hub.store.tables.operations import audit
from tests.support.panel import (
    ADMIN_TOKEN,
    PASSWORD,
    add_token,
    bearer,
    client_of,
    configure,
    csrf_of,
    rows_of,
    sign_in,
)

ROLES = ["viewer", "operator", "admin"]
OPEN = {"/healthz", "/sign-in"}


def every_route(routes):
    for route in routes:
        if isinstance(route, APIRoute):
            path = re.sub(r"\{[^}]+\}", "1", route.path)
            yield from ((method, path) for method in route.methods)
        else:
            yield from every_route(route.original_router.routes)


def role_needed(method, path):
    """The rule, stated apart from the routes: viewers read, admins configure, operators act."""
    if path in ("/configuration/import", "/configuration/users"):
        return "admin"
    if path.startswith("/commands/"):
        return "operator"
    if method == "GET" or path in ("/sign-out", "/password"):
        return "viewer"
    return "admin" if path.startswith(("/api/config", "/api/refdata", "/config")) else "operator"


def test_every_route_refuses_a_stranger_and_too_low_a_role(engine):
    configure(engine)
    client = client_of(engine, token=None)
    keys = {role: bearer(add_token(engine, role)) for role in ROLES}
    routes = [(method, path) for method, path in every_route(client.app.routes) if path not in OPEN]
    assert {("PUT", "/api/config"), ("POST", "/api/kill-switch"), ("GET", "/events")} < set(routes)
    for method, path in routes:
        stranger = client.request(method, path)
        sent_to_sign_in = stranger.headers.get("location", "").startswith("/sign-in")
        assert stranger.status_code == 401 or (sent_to_sign_in and "/api/" not in path), path
        assert client.request(method, path, headers=bearer("wrong")).status_code == 401, path
        rank = ROLES.index(role_needed(method, path))
        for role in ROLES[:rank]:
            assert client.request(method, path, headers=keys[role]).status_code == 403, path
        # The unknown view keeps the event stream, which never ends, from starting.
        address = f"{path}?view=none" if path == "/events" else path
        enough = client.request(method, address, headers=keys[ROLES[rank]])
        assert enough.status_code not in (401, 403), path


def test_every_change_from_a_browser_needs_its_csrf_token(engine):
    client, other = client_of(engine, token=None), client_of(engine, token=None)
    sign_in(client)
    sign_in(other)
    mine, theirs = csrf_of(client.get("/")), csrf_of(other.get("/"))
    changes = [(m, p) for m, p in every_route(client.app.routes) if m != "GET"]
    for method, path in changes:
        assert client.request(method, path).status_code == 403, path
        assert client.request(method, path, data={"csrf": theirs}).status_code == 403, path
    acknowledge = "/api/alerts/1/acknowledge"
    assert client.post(acknowledge, headers={"X-CSRF-Token": mine}).status_code == 404
    cookie = client.cookies["sor_sign_in"]
    assert client.post("/sign-out", data={"csrf": mine}).status_code == 303
    assert client.get("/api/status", headers={"Cookie": f"sor_sign_in={cookie}"}).status_code == 401


def test_only_health_and_sign_in_are_open_and_nothing_loads_from_elsewhere(engine):
    client = client_of(engine, token=None)
    assert client.get("/healthz").json() == {"status": "ok"}
    page = client.get("/sign-in")
    assert "default-src 'none'" in page.headers["content-security-policy"]
    assert "unsafe" not in page.headers["content-security-policy"]
    for path in ("/docs", "/redoc", "/openapi.json"):
        assert client.get(path, headers=bearer()).status_code == 404


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_cookies_are_hidden_from_scripts_and_secure_under_tls(engine, scheme):
    client = client_of(engine, token=None, base_url=f"{scheme}://testserver")
    cookie = sign_in(client).headers["set-cookie"].lower()
    assert "httponly" in cookie
    assert "samesite=lax" in cookie
    assert ("; secure" in cookie) == (scheme == "https")


def test_a_sign_in_follows_its_user(engine):
    accounts.add_user(engine, "Night.Desk", Role.VIEWER, PASSWORD, "tests")
    client = client_of(engine, token=None)
    assert sign_in(client, "night.desk", "not the password").status_code == 401
    assert sign_in(client, "nobody", PASSWORD).status_code == 401
    assert sign_in(client, " NIGHT.DESK ", PASSWORD).status_code == 303
    assert client.get("/configuration/import").status_code == 403
    accounts.set_role(engine, "night.desk", Role.ADMIN, "tests")
    assert client.get("/configuration/import").status_code == 200
    accounts.set_password(engine, "night.desk", "another long password", "tests")
    assert client.get("/api/status").status_code == 401
    assert [row.action for row in rows_of(engine, audit)] == [
        "user.add", "sign_in", "user.set_role", "user.set_password",
    ]  # fmt: skip
    assert rows_of(engine, users)[0].password_hash.startswith("$argon2id$")


def test_a_sign_in_ends_with_its_token_or_its_time(engine):
    token = add_token(engine, "viewer")
    client = client_of(engine, token=None)
    sign_in(client, password=f" {token}\n")
    assert client.get("/api/status").status_code == 200
    stored = repr([rows_of(engine, table) for table in (tokens, sign_ins, audit)])
    assert token not in stored
    assert client.cookies["sor_sign_in"] not in stored
    accounts.remove(engine, tokens, "viewer", "tests")
    assert client.get("/api/status").status_code == 401

    sign_in(client, password=ADMIN_TOKEN)
    for admin_token, status in ((ADMIN_TOKEN, 200), ("a new token", 401), (None, 401)):
        restarted = client_of(engine, None, admin_token, cookies=client.cookies)
        assert restarted.get("/api/status").status_code == status
    with engine.begin() as connection:
        connection.execute(update(sign_ins).values(expires_at="2020-01-01Z"))
    assert client.get("/api/status").status_code == 401


def test_signing_in_leads_back_only_to_the_panel(engine):
    client = client_of(engine, token=None)
    assert client.get("/orders?q=A").headers["location"] == "/sign-in?next=%2Forders%3Fq%3DA"
    assert sign_in(client, next="/orders?q=A").headers["location"] == "/orders?q=A"
    for elsewhere in ("//example.com", "https://example.com", "/\\example.com", "/\t/example.com"):
        assert sign_in(client, next=elsewhere).headers["location"] == "/"


def test_wrong_tries_are_limited_even_if_the_next_is_right(engine):
    client = client_of(engine, token=None)
    client.app.state.panel.throttle = throttle.Throttle(lambda: 0)
    answers = [sign_in(client, password="wrong") for _ in range(throttle.TRIES_PER_ADDRESS)]
    assert {answer.status_code for answer in answers} == {401}
    refused = sign_in(client)
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "60")


def test_a_name_is_limited_from_any_address_and_good_tries_are_free():
    now = [0]
    limit = throttle.Throttle(lambda: now[0])
    for _ in range(30):
        assert limit.admit("a", "desk") == 0
        limit.forgive("a", "desk")
    assert [limit.admit(str(n), "Desk") for n in range(6)] == [0, 0, 0, 0, 0, 60]
    assert limit.admit("a", "other") == 0
    now[0] = 60
    assert limit.admit("a", "desk") == 0


def test_bad_accounts_are_refused_in_words(engine):
    add_token(engine, "viewer", "feed")
    with pytest.raises(HubError, match="already a token called feed"):
        add_token(engine, "admin", "FEED")
    with pytest.raises(HubError, match="10 to 256 characters"):
        accounts.add_user(engine, "desk", Role.ADMIN, "short", "tests")
    with pytest.raises(HubError, match="a name has"):
        accounts.add_user(engine, "token:feed", Role.ADMIN, PASSWORD, "tests")
    with pytest.raises(HubError, match="no user called 'desk'"):
        accounts.remove(engine, users, "desk", "tests")


def test_oversized_and_unstorable_requests_are_refused(engine):
    client = client_of(engine)
    assert client.post("/sign-in", content=b"x" * 70_000).status_code == 413
    chunks = iter([b" " * 40_000] * 2)
    assert client.post("/api/kill-switch", content=chunks).status_code == 413
    assert client.get("/api/orders?q=a%00b").status_code == 400
