"""Real hub processes for tests.

    def test_it(start_hub):
        hub = start_hub(hub_config({"ALPHA": venue_settings(venue.port)}))
        hub.wait_for_venues("ALPHA")
        ...  # connect to hub.fix_port; read the tables with hub.query

`start_hub` is a fixture (see tests/conftest.py). For a hub that a module shares, use
`HubProcess(directory, database_url, redis_url, config)` as a context manager.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import tomli_w
from psycopg.rows import namedtuple_row

from sor_hub.config.versions import apply_document
from sor_hub.embedded import postgres_in
from sor_hub.store.database import connect, open_engine
from sor_hub.store.log.follow import catch_up
from tests.support.waiting import free_port, wait_until

TOKEN = "test-admin-token-0123456789"


def venue_settings(port, version="FIX.4.4", options=None, **settings):
    """Patient enough that a loaded machine times nothing out."""
    return {
        "sla_ms": 1000,
        "timeout_ms": 10_000,
        "options": {"host": "127.0.0.1", "port": port, "version": version, **(options or {})},
        **settings,
    }


def hub_config(venues, **sections):
    """Sessions ME1 and ME2, units BU1 and BU2, and every venue in one tier of each service."""
    patient = {"budget_ms": {"cross": 20_000, "single": 20_000}}
    tiers = [list(venues)]
    return {
        "hub": {"comp_id": "SOR", "max_order_age_ms": 60_000},
        "sessions": {"ME1": dict(patient), "ME2": dict(patient)},
        "tiers": {"cross": tiers, "leg_in": tiers, "ping": tiers} if venues else {},
        "venues": venues,
        "business_units": {
            unit: {"mpids": {name: f"{unit}{name[0]}" for name in venues}}
            for unit in ("BU1", "BU2")
        },
        "instruments": {"ABC": {}, "ABC.D": {}, "XYZ": {}},
        **sections,
    }


class HubProcess:
    """`sor-hub hub`, or `serve`. With no `database_url`, `serve` runs its embedded servers."""

    def __init__(
        self, directory, database_url, redis_url, config=None, *, command="hub", env=None, **popen
    ):
        self.directory = directory
        self.data_dir = directory / "data"
        self.database_url = database_url
        self.fix_port, self.http_port, self.metrics_port = free_port(), free_port(), free_port()
        self.env = {
            "SOR_DATABASE_URL": database_url or "",
            "SOR_REDIS_URL": redis_url or "",
            "SOR_FIX_PORT": str(self.fix_port),
            "SOR_HTTP_PORT": str(self.http_port),
            "SOR_METRICS_PORT": str(self.metrics_port),
            "SOR_ADMIN_TOKEN": TOKEN,
            **(env or {}),
        }
        self.fix_port = int(self.env["SOR_FIX_PORT"])
        self.arguments = [command, "--data-dir", str(self.data_dir)]
        self.process = None
        self._popen = popen
        directory.mkdir(parents=True, exist_ok=True)
        if command == "serve":
            (directory / "hub.toml").write_text(tomli_w.dumps(config))
            self.arguments += ["--config", str(directory / "hub.toml")]
        elif config is not None:
            self.apply(config, wait=False)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.close()

    @property
    def output(self):
        return (self.directory / "output.txt").read_text(errors="replace")

    def start(self, role="hot"):
        with (self.directory / "output.txt").open("w") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "sor_hub", *self.arguments],
                env=os.environ | self.env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                **self._popen,
            )
        if role:
            self.wait_for(f"is {role}")
        return self

    def wait_for(self, text, times=1):
        def said():
            assert self.process.poll() is None or self.output.count(text) >= times, self.output
            return self.output.count(text) >= times

        wait_until(said, f"the hub to say {text!r}", 60)

    def wait_for_venues(self, *names):
        query = "SELECT venue FROM venue_status WHERE connected"
        wait_until(lambda: set(names) <= {row.venue for row in self.query(query)}, f"{names} up")

    def query(self, sql, *values):
        """Rows as named tuples, with all that the hub has committed."""
        url = self.database_url or postgres_in(self.data_dir).url
        with connect(url) as connection:
            if connection.execute("SELECT FROM commit_log LIMIT 1").rowcount:
                with open_engine(url) as engine:
                    catch_up(engine)
            cursor = connection.cursor(row_factory=namedtuple_row).execute(sql, values or None)
            return cursor.fetchall() if cursor.description else None

    def apply(self, config, wait=True):
        """Store a new version of the configuration, and wait until every instance runs it."""
        with open_engine(self.database_url) as engine:
            version = apply_document(engine, config, author="test")
        query = "SELECT config_version FROM instances WHERE seen_at > now() - interval '3 s'"
        if wait:
            wait_until(lambda: {row.config_version for row in self.query(query)} == {version})
        return version

    def run(self, *arguments):
        """Another `sor-hub` command, with this hub's environment."""
        return subprocess.run(
            [sys.executable, "-m", "sor_hub", *arguments],
            env=os.environ | self.env,
            capture_output=True,
            text=True,
            timeout=120,
        )

    def stop(self):
        """A planned stop. Returns the exit code."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        if self.process is None or self.process.poll() is not None:
            return
        if self.arguments[0] == "serve":  # it has children to stop
            self.process.send_signal(signal.SIGCONT)
            with suppress(subprocess.TimeoutExpired):
                self.stop()
        self.kill()
