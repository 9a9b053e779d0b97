"""For the panel's tests: a configuration, an in-process client, and a pair that is only rows."""

import re
import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from msgspec.structs import asdict
from sqlalchemy import func, insert, select, update
from starlette.testclient import TestClient

from control_panel.access import accounts
from control_panel.app import create_app
from sor_hub.config.versions import apply_document
from sor_hub.model.operations import ServiceStatus, VenueStatus
from sor_hub.settings import Settings
from sor_hub.store.tables.instances import instances, leases
from sor_hub.store.tables.operations import commands, service_status, venue_status

ADMIN_TOKEN = "the-admin-token-of-these-tests"
PASSWORD = "a password for tests"
TODAY = datetime.now(UTC).date()


def document(**ports):
    """Venues ALPHA and BRAVO. BU2 may trade only at BRAVO, which takes no odd lots."""
    venues = {
        name: {"options": {"host": "127.0.0.1", "port": ports.get(name, 1)}}
        for name in ("ALPHA", "BRAVO")
    }
    venues["BRAVO"]["odd_lots"] = False
    return {
        "hub": {"comp_id": "SOR"},
        "sessions": {"ME1": {}},
        "tiers": {"leg_in": [["ALPHA"], ["BRAVO"]], "cross": [["BRAVO"]], "ping": [["ALPHA"]]},
        "venues": venues,
        "business_units": {
            "BU1": {"mpids": {"ALPHA": "ONEA", "BRAVO": "ONEB"}},
            "BU2": {"mpids": {"BRAVO": "TWOB"}},
        },
        "instruments": {"ABC": {}},
    }


def configure(engine, changed=None):
    return apply_document(engine, changed or document(), author="tests")


def bearer(token=ADMIN_TOKEN):
    return {"Authorization": f"Bearer {token}"}


def client_of(engine, token=ADMIN_TOKEN, admin_token=ADMIN_TOKEN, **options):
    app = create_app(engine, Settings(admin_token=admin_token))
    headers = bearer(token) if token else {}
    return TestClient(app, headers=headers, follow_redirects=False, **options)


def add_token(engine, role, name=None):
    return accounts.add_token(engine, name or role, accounts.Role(role), "tests")


def csrf_of(response):
    return re.search(r'name="csrf" value="([^"]+)"', response.text)[1]


def sign_in(client, name="", password=ADMIN_TOKEN, **fields):
    form = {"name": name, "password": password, "csrf": csrf_of(client.get("/sign-in"))}
    return client.post("/sign-in", data=form | fields)


def store(engine, table, *rows):
    with engine.begin() as connection:
        for row in rows:
            connection.execute(insert(table).values(row if isinstance(row, dict) else asdict(row)))


def rows_of(engine, table):
    with engine.connect() as connection:
        return connection.execute(select(table).order_by(*table.primary_key)).all()


def add_pair(engine, pair=1, *, hot=True, **venues):
    """The rows of a running pair, with its venues connected unless `venues` says otherwise."""
    until = datetime.now(UTC) + timedelta(hours=1 if hot else -1)
    lease = {"partition": pair, "epoch": 1, "pair": pair, "holder": f"hub{pair}", "batch": 1}
    store(engine, leases, lease | {"expires_at": until, "released": False, "working_from": 0})
    instance = {"name": f"hub{pair}", "pair": pair, "partitions": [pair], "role": "hot"}
    times = {"started_at": until, "seen_at": until}
    store(engine, instances, instance | times | {"version": "1", "config_version": 1})
    for name in {"ALPHA", "BRAVO", *venues}:
        status = {"connected": True} | venues.get(name, {})
        store(engine, venue_status, VenueStatus(pair, name, TODAY, **status))
    for service in ("cross", "leg_in", "ping"):
        store(engine, service_status, ServiceStatus(pair, service, open=True))


@contextmanager
def answering(engine, **states):
    """Moves pending commands to a state, by pair: `pair1="applied"`. Other pairs stay silent."""
    stop = threading.Event()

    def answer():
        while not stop.wait(0.01):
            with engine.begin() as connection:
                for name, state in states.items():
                    mine = commands.c.pair == int(name.removeprefix("pair"))
                    connection.execute(
                        update(commands)
                        .where(mine, commands.c.state == "pending")
                        .values(state=state, result=f"{state} by {name}", finished_at=func.now())
                    )

    thread = threading.Thread(target=answer)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
