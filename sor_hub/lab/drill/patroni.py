"""Three PostgreSQL servers under a real Patroni, with one etcd, all on loopback."""

import itertools
import json
import os
import secrets
import shutil
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http import HTTPStatus
from http.client import HTTPConnection
from pathlib import Path

import psutil
from psycopg import sql

from sor_hub.embedded.postgres import DATABASE, USER, find_launcher, hand_over, postgres_program
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.processes import Child
from sor_hub.lab.drill.pair import reserve_port
from sor_hub.lab.drill.replicated import Cluster, wait_for
from sor_hub.model.errors import HubError
from sor_hub.store.database import connect

_NAMES = ("db1", "db2", "db3")
_EXEC = "import os, sys; os.execv(sys.argv[1], sys.argv[1:])"
# Patroni lays this over the file that it is given, and a null removes a key.
_OVERRIDES = {
    # A watchdog would restart the machine when the drill kills Patroni.
    "watchdog": {"mode": "off"},
    # The drill's own etcd must be the only store that it can find.
    "etcd3": dict.fromkeys(("host", "url", "proxy", "srv")),
    **dict.fromkeys(("etcd", "consul", "zookeeper", "exhibitor", "kubernetes", "raft")),
}


class _Node:
    """What one machine would run: Patroni, and the PostgreSQL that it starts."""

    def __init__(
        self, stack: ExitStack, directory: Path, file: Path, shared: Mapping[str, str]
    ) -> None:
        self.port, self._api_port = reserve_port(stack), reserve_port(stack)
        self._directory = directory
        self._logs = (directory.with_suffix(f".{number}.log") for number in itertools.count(1))
        self._child: Child | None = None
        address, api = f"{LOOPBACK}:{self.port}", f"{LOOPBACK}:{self._api_port}"
        self._variables = {
            **shared,
            "PATRONI_NAME": directory.name,
            "PATRONI_RESTAPI_LISTEN": api,
            "PATRONI_RESTAPI_CONNECT_ADDRESS": api,
            "PATRONI_POSTGRESQL_LISTEN": address,
            "PATRONI_POSTGRESQL_CONNECT_ADDRESS": address,
            "PATRONI_POSTGRESQL_DATA_DIR": str(directory / "cluster"),
            "PATRONI_POSTGRESQL_PGPASS": str(directory / "pgpass"),
        }
        settings = directory / "settings"
        settings.mkdir(parents=True)
        shutil.copyfile(file, settings / "1.yml")
        (settings / "2.yml").write_text(json.dumps(_OVERRIDES))
        launcher, owner = find_launcher(directory)
        hand_over(directory, owner)
        self._command = [*launcher, _program("patroni"), str(settings)]
        stack.callback(self.kill)

    def start(self) -> None:
        title = f"Patroni on {self._directory.name}"
        self._child = _run(title, self._command, next(self._logs), self._variables)

    def may_be_promoted(self) -> bool:
        """Patroni records its synchronous standby a moment after PostgreSQL begins to use it."""
        with suppress(OSError), closing(HTTPConnection(LOOPBACK, self._api_port, timeout=2)) as api:
            api.request("GET", "/synchronous")
            return api.getresponse().status == HTTPStatus.OK
        return False

    def check(self) -> None:
        if self._child is not None:
            self._child.check()

    def kill(self) -> None:
        """Patroni goes first, so that it cannot hand over in good order."""
        if (child := self._child) is None:
            return
        self._child = None
        with suppress(psutil.NoSuchProcess):
            psutil.Process(child.pid).kill()
        # PostgreSQL leaves Patroni's process group, and is known by where it works.
        wait_for(lambda: not self._kill_postgres(), "PostgreSQL to die")
        child.stop()
        # PostgreSQL would trust this if its process id had been reused, or were a zombie's.
        (self._directory / "cluster" / "postmaster.pid").unlink(missing_ok=True)

    def _kill_postgres(self) -> bool:
        found = False
        # The oldest goes first, or it would see a child die and begin to recover.
        processes = psutil.process_iter(["create_time"], ad_value=0)
        for process in sorted(processes, key=lambda each: each.info["create_time"]):
            with suppress(psutil.Error):
                if process.name() == "postgres" and Path(process.cwd()).is_relative_to(
                    self._directory
                ):
                    process.kill()
                    found = True
        return found


class Patroni(Cluster):
    def __init__(self, stack: ExitStack, directory: Path, file: Path) -> None:
        # These could lead to a real deployment.
        for name in [name for name in os.environ if name.startswith(("PATRONI", "ETCD"))]:
            del os.environ[name]
        directory, password = directory.resolve(), secrets.token_hex(16)
        shared = {
            "PATRONI_ETCD3_HOSTS": _start_etcd(stack, directory),
            "PATRONI_POSTGRESQL_BIN_DIR": str(postgres_program("postgres").parent),
            "PATRONI_SUPERUSER_PASSWORD": password,
            "PATRONI_REPLICATION_PASSWORD": password,
            "PATRONI_RESTAPI_USERNAME": "patroni",
            "PATRONI_RESTAPI_PASSWORD": password,
        }
        # Linux tells a child to stop when the thread that started it ends, so this one stays.
        self._starter = stack.enter_context(ThreadPoolExecutor(1))
        self._nodes = [_Node(stack, directory / name, file, shared) for name in _NAMES]
        self._killed = self._nodes[0]
        hosts = ",".join(f"{LOOPBACK}:{node.port}" for node in self._nodes)
        self.url = f"postgresql://{USER}:{password}@{hosts}/{DATABASE}"
        self._admin_url = f"postgresql://postgres:{password}@{hosts}/postgres"
        for node in self._nodes:
            node.start()
        wait_for(self._is_whole, "Patroni to make a primary and two standbys")
        with connect(self._admin_url) as connection:
            role = sql.SQL("CREATE ROLE {} LOGIN PASSWORD {}")
            connection.execute(role.format(sql.Identifier(USER), password))
            connection.execute(f"CREATE DATABASE {DATABASE} OWNER {USER}")

    def kill(self) -> None:
        wait_for(self._is_whole, "a primary and two standbys")
        self._killed = self._leader()
        self._killed.kill()

    def start(self) -> None:
        self._starter.submit(self._killed.start).result()

    def fail_over(self) -> None:
        """Patroni does it all. The killed machine returns afterwards, and must rejoin."""
        try:
            wait_for(lambda: self.has_synchronous_standby(self._admin_url), "Patroni to promote")
        finally:
            self.start()
        wait_for(self._is_whole, "the old primary to return as a standby")

    def _leader(self) -> _Node:
        with connect(self._admin_url) as connection:
            return next(node for node in self._nodes if node.port == connection.info.port)

    def _is_whole(self) -> bool:
        for node in self._nodes:
            node.check()
        with connect(self._admin_url) as connection:
            query = "SELECT FROM pg_stat_replication WHERE state = 'streaming'"
            standbys = connection.execute(f"{query} AND application_name = ANY (%s)", [[*_NAMES]])
            all_stream = standbys.rowcount == len(_NAMES) - 1
        return all_stream and any(node.may_be_promoted() for node in self._nodes)


def _start_etcd(stack: ExitStack, directory: Path) -> str:
    """Returns its address."""
    clients, peers = (f"{LOOPBACK}:{reserve_port(stack)}" for _ in range(2))
    command = [
        _program("etcd"),
        f"--data-dir={directory / 'etcd'}",
        f"--listen-client-urls=http://{clients}",
        f"--advertise-client-urls=http://{clients}",
        f"--listen-peer-urls=http://{peers}",
        f"--initial-advertise-peer-urls=http://{peers}",
        f"--initial-cluster=default=http://{peers}",
    ]
    etcd = stack.enter_context(_run("etcd", command, directory / "etcd.log", {}))
    etcd.wait_for("ready to serve client requests")
    return clients


def _run(title: str, command: Sequence[str], log: Path, variables: Mapping[str, str]) -> Child:
    return Child(title, ["-c", _EXEC, *command], log, variables)


def _program(name: str) -> str:
    if (path := shutil.which(name)) is None:
        raise HubError(f"--patroni needs `{name}` on PATH")
    return str(Path(path).absolute())
