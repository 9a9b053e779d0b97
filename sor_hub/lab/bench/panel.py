"""The panel's pages over HTTP, with few orders stored and with many."""

import http.client
import json
import secrets
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlencode

import psutil
from msgspec.structs import asdict
from sqlalchemy import Engine, insert, select, text

from sor_hub.config.versions import apply_document
from sor_hub.embedded import EmbeddedPostgres
from sor_hub.lab.bench.figures import Figure, at_most
from sor_hub.lab.bench.history import SESSION, VENUES, fill_history
from sor_hub.lab.counterparties.ports import LOOPBACK, free_ports
from sor_hub.lab.counterparties.processes import SOR_HUB, Child
from sor_hub.model.errors import HubError
from sor_hub.model.operations import VenueStatus
from sor_hub.store import schema
from sor_hub.store.database import open_engine
from sor_hub.store.tables.operations import venue_status
from sor_hub.store.tables.trading import orders

_WARM_UP_ROUNDS = 3
_READ_BYTES = 2**18
_TIMEOUT_S = 300

_ENDED_AGO = timedelta(minutes=3)  # so that the charts have every order
# One order in a hundred had a break, which its venue has busted.
_ALERTS = text(
    """INSERT INTO alerts (pair, at, kind, subject, body, recipients, venue, attempt_id, passed_at)
    SELECT pair, finished_at, 'break', 'Breaking a fill', '', '[]', venue, id, finished_at
    FROM attempts WHERE id % 100 = 0 ORDER BY id"""
)

_DOCUMENT = {
    "hub": {"comp_id": "SOR"},
    "sessions": {SESSION: {}},
    "tiers": {"leg_in": [list(VENUES)]},
    "venues": {name: {"options": {"host": LOOPBACK, "port": 1}} for name in VENUES},
}


@dataclass
class _Site:
    """A `sor-hub web` process on a database of its own."""

    engine: Engine
    process: Child
    port: int
    token: str
    day: date
    ids: range

    def fetch(self, path: str) -> Iterator[bytes]:
        with closing(http.client.HTTPConnection(LOOPBACK, self.port, _TIMEOUT_S)) as connection:
            connection.request("GET", path, headers={"Authorization": f"Bearer {self.token}"})
            response = connection.getresponse()
            if response.status != 200:
                raise HubError(f"the panel answered {path} with {response.status}")
            yield from iter(lambda: response.read(_READ_BYTES), b"")

    def time_ms(self, path: str) -> float:
        began = time.perf_counter()
        b"".join(self.fetch(path))
        return (time.perf_counter() - began) * 1000

    def wait_for_charts(self) -> None:
        deadline = time.monotonic() + _TIMEOUT_S * 3
        path = f"/api/reports/charts?day={self.day}"
        while not json.loads(b"".join(self.fetch(path)))["complete"]:
            if time.monotonic() > deadline:
                raise HubError("the panel has not counted the day for its charts")
            time.sleep(0.2)

    def received_at(self, attempt_id: int) -> str:
        with self.engine.connect() as connection:
            query = select(orders.c.received_at).where(orders.c.id == attempt_id)
            return str(connection.execute(query).scalar_one().isoformat())


# Each gives a page's path, given a site and one of its orders.
_PAGES: dict[str, Callable[[_Site, int], str]] = {
    "overview": lambda site, attempt: "/",
    "search by ClOrdID": lambda site, attempt: f"/orders?cl_ord_id=H{attempt}",
    "search by venue and outcome": lambda site, attempt: "/orders?venue=V02&outcome=rejected",
    "messages": lambda site, attempt: "/messages",
    "messages by identifier": lambda site, attempt: f"/messages?q=H{attempt}",
    "messages by number": lambda site, attempt: f"/messages?number={attempt - site.ids[0] + 1}",
    "session page": lambda site, attempt: f"/sessions/{SESSION}",
    "search by time": lambda site, attempt: (
        "/orders?" + urlencode({"until": site.received_at(attempt)})
    ),
    "venue's form": lambda site, attempt: "/configuration/venues/V02",
    "search of members": lambda site, attempt: "/configuration/members?q=b",
    "billing by member": lambda site, attempt: f"/reports/billing?day={site.day}&member=BU3",
    "reconciliation": lambda site, attempt: "/reports/reconciliation",
    "order page": lambda site, attempt: f"/orders/{attempt}",
    "alerts": lambda site, attempt: "/alerts",
    "charts": lambda site, attempt: f"/reports/charts?day={site.day}",
}


def measure_panel(small: int = 10_000, large: int = 1_000_000, rounds: int = 30) -> list[Figure]:
    """Each page's median time with `large` orders over that with `small`, taken in turns."""
    with _site(small) as few, _site(large) as many:
        few.wait_for_charts()
        many.wait_for_charts()
        figures = [_compare(name, few, many, rounds) for name in _PAGES]
        return [*figures, _report_memory(many)]


def _compare(name: str, few: _Site, many: _Site, rounds: int) -> Figure:
    times: tuple[list[float], list[float]] = ([], [])
    total = _WARM_UP_ROUNDS + rounds
    for number in range(total):
        for site, taken in zip((few, many), times, strict=True):
            attempt = site.ids[len(site.ids) * (number + 1) // (total + 1)]
            taken.append(site.time_ms(_PAGES[name](site, attempt)))
    few_ms, many_ms = (statistics.median(taken[_WARM_UP_ROUNDS:]) for taken in times)
    detail = f"{many_ms:.1f} ms with {len(many.ids):,} stored, {few_ms:.1f} with {len(few.ids):,}"
    return at_most(name, many_ms / few_ms, "x small", target=2, floor=2, detail=detail)


def _report_memory(site: _Site) -> Figure:
    process = psutil.Process(site.process.pid)
    before = most = process.memory_info().rss
    lines, began = 0, time.perf_counter()
    for piece in site.fetch(f"/api/reports/billing.csv?day={site.day}"):
        lines += piece.count(b"\n")
        most = max(most, process.memory_info().rss)
    detail = f"{lines - 1:,} rows in {time.perf_counter() - began:.1f} s"
    grown_mb = (most - before) / 1e6
    return at_most("billing report's memory", grown_mb, "MB", target=50, floor=50, detail=detail)


@contextmanager
def _site(count: int) -> Iterator[_Site]:
    day, token = datetime.now(UTC).date(), secrets.token_hex(16)
    with (
        TemporaryDirectory(prefix="sor-hub-bench-") as directory,
        EmbeddedPostgres(Path(directory, "postgres")) as server,
        open_engine(server.url) as engine,
    ):
        schema.upgrade(engine)
        apply_document(engine, _DOCUMENT, author="bench")
        ids = fill_history(engine, day, 1, count, _ENDED_AGO)
        with engine.begin() as connection:
            statuses = [asdict(VenueStatus(1, name, day)) for name in VENUES]
            connection.execute(insert(venue_status), statuses)
            connection.execute(_ALERTS)
        (port,) = free_ports(1)
        variables = {
            "SOR_DATABASE_URL": server.url,
            "SOR_HTTP_HOST": LOOPBACK,
            "SOR_HTTP_PORT": port,
            "SOR_ADMIN_TOKEN": token,
        }
        web = (*SOR_HUB, "web", "--data-dir", directory)
        with Child("the web app", web, Path(directory, "out"), variables) as process:
            process.wait_for("Control panel")
            yield _Site(engine, process, port, token, day, ids)
