import re

from control_panel.access import accounts
from control_panel.access.throttle import TRIES_PER_NAME
from sor_hub.store.tables.access import users
from sor_hub.store.tables.operations import audit
from tests.support.panel import PASSWORD, add_token, client_of, csrf_of, rows_of, sign_in

USERS = "/configuration/users"


def act(client, action, name, **fields):
    return client.post(USERS, data={"action": action, "name": name, **fields})


def browser_of(engine, name, password=PASSWORD):
    client = client_of(engine, token=None)
    assert sign_in(client, name, password).status_code == 303
    return client


def test_the_last_admin_is_neither_removed_nor_demoted(engine):
    client = client_of(engine)
    act(client, "add_user", "One", role="admin", password=PASSWORD)
    assert "last admin" in act(client, "remove_user", "ONE").text
    assert "last admin" in act(client, "set_role", "one", role="viewer").text
    act(client, "add_user", "two", role="admin", password=PASSWORD)
    assert act(client, "set_role", "one", role="viewer").status_code == 303
    assert act(client, "remove_user", "two").status_code == 422
    assert act(client, "remove_user", "one").status_code == 303
    assert [(row.name, row.role) for row in rows_of(engine, users)] == [("two", "admin")]
    actions = [row.action for row in rows_of(engine, audit)]
    assert actions == ["user.add", "user.add", "user.set_role", "user.remove"]


def test_a_token_is_shown_once_and_the_only_way_in_is_not_revoked(engine):
    client = client_of(engine, add_token(engine, "admin"), admin_token=None)
    token = re.search(r"sor_[0-9a-f]{48}", act(client, "add_token", "watch").text)[0]
    assert token not in client.get(USERS).text + act(client, "add_token", "watch").text
    assert client_of(engine, token).get("/api/status").status_code == 200
    assert act(client, "remove_token", "watch").status_code == 303
    assert client_of(engine, token).get("/api/status").status_code == 401
    assert "last admin" in act(client, "remove_token", "admin").text


def test_a_new_password_needs_the_old_one_and_ends_other_sign_ins(engine):
    accounts.add_user(engine, "desk", accounts.Role.ADMIN, PASSWORD, "tests")
    here, there = browser_of(engine, "desk"), browser_of(engine, "desk")

    def change(old, again="a newer password"):
        fields = {"old": old, "new": "a newer password", "again": again}
        return here.post("/password", data=fields | {"csrf": csrf_of(here.get("/password"))})

    own = act(here, "set_password", "Desk", password="x" * 10, csrf=csrf_of(here.get(USERS)))
    assert own.status_code == 422
    assert "differ" in change(PASSWORD, "something else").text
    assert there.get("/api/status").status_code == 200
    assert change(PASSWORD).status_code == 303
    assert [it.get("/api/status").status_code for it in (here, there)] == [200, 401]
    browser_of(engine, "desk", "a newer password")
    tries = [change(PASSWORD).status_code for _ in range(TRIES_PER_NAME + 1)]
    assert tries == [422] * TRIES_PER_NAME + [429]
