"""A primary and its synchronous standby, which the drill fails over as an operator would."""

import shutil
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from sor_hub.embedded import EmbeddedPostgres
from sor_hub.embedded.postgres import postgres_program
from sor_hub.model.errors import HubError
from sor_hub.store.database import connect

PATIENCE_S = 120
_POLL_S = 0.05


class Cluster(ABC):
    """Several servers, of which one takes writes. Its methods block."""

    url: str  # It names every server.

    @abstractmethod
    def kill(self) -> None:
        """End every process of the primary, as a crash would."""

    @abstractmethod
    def start(self) -> None:
        """Start the killed server again, on its own files."""

    @abstractmethod
    def fail_over(self) -> None:
        """After `kill`, return once another server is the primary and has a synchronous standby."""

    def has_synchronous_standby(self, url: str) -> bool:
        query = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync' AND state = 'streaming'"
        with connect(url) as connection:
            return bool(connection.execute(query).rowcount)


class Member(EmbeddedPostgres):
    """An embedded server that may be a standby."""

    def connect(self) -> psycopg.Connection[tuple[object, ...]]:
        return connect(make_conninfo(self.url, target_session_attrs="any"))

    def copy_from(self, primary: EmbeddedPostgres) -> None:
        """Replace the files of this server, which is not running, with a standby's."""
        self.directory.mkdir(mode=0o700, exist_ok=True)
        shutil.rmtree(self._cluster, ignore_errors=True)
        command = [str(postgres_program("pg_basebackup")), "-d", primary.url, f"-D{self._cluster}"]
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        done = subprocess.run([*command, *options], capture_output=True, text=True, check=False)
        if done.returncode:
            raise HubError(f"cannot copy the primary: {done.stderr.strip()}")

    def _answers(self) -> bool:
        if not (self._cluster / "standby.signal").exists():
            return super()._answers()
        try:
            self.connect().close()
        except psycopg.OperationalError:
            return False
        return True


class Replicated(Cluster):
    def __init__(self, stack: ExitStack, directory: Path) -> None:
        self.primary, self.standby = Member(directory / "db1"), Member(directory / "db2")
        members = (self.primary, self.standby)
        hosts = ",".join(str(conninfo_to_dict(each.url)["host"]) for each in members)
        self.url = make_conninfo(self.primary.url, host=hosts)
        for each in members:
            stack.callback(each.stop)
        self.primary.start()
        # Every copy inherits these. So a promoted server confirms no commit until it has a standby
        # of its own, and the next failover cannot lose one.
        with self.primary.connect() as connection:
            connection.execute("ALTER SYSTEM SET synchronous_standby_names = '*'")
            connection.execute("ALTER SYSTEM SET wal_keep_size = '256MB'")
            connection.execute("SELECT pg_reload_conf()")
        self._make_standby()

    def kill(self) -> None:
        self.primary.kill()

    def start(self) -> None:
        self.primary.start()

    def fail_over(self) -> None:
        with self.standby.connect() as connection:
            if connection.execute("SELECT pg_promote()").fetchone() != (True,):
                raise HubError("the standby was not promoted in time")
        self.primary, self.standby = self.standby, self.primary
        self._make_standby()

    def _make_standby(self) -> None:
        self.standby.copy_from(self.primary)
        self.standby.start()
        wait_for(lambda: self.has_synchronous_standby(self.url), "a synchronous standby")


def wait_for(condition: Callable[[], object], what: str) -> None:
    """A database that is out of reach counts as not yet."""
    deadline_s = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline_s:
        with suppress(psycopg.OperationalError):
            if condition():
                return
        time.sleep(_POLL_S)
    raise HubError(f"it waited {PATIENCE_S} s for {what}")
