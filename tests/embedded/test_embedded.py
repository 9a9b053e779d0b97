import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import redis

from sor_hub.cli.common import database_url, open_database
from sor_hub.embedded import (
    EmbeddedValkey,
    lock_data_dir,
    postgres_in,
    unprivileged,
    with_services,
)
from sor_hub.model.errors import HubError
from sor_hub.settings import Settings
from sor_hub.store.database import connect

OWNER = """
import pathlib, sys
from sor_hub.embedded import lock_data_dir, postgres_in
with lock_data_dir(pathlib.Path(sys.argv[1])), postgres_in(pathlib.Path(sys.argv[1])) as server:
    print(server.pid, flush=True)
    sys.stdin.read()
"""


def ask(server, query):
    with connect(server.url) as connection:
        return connection.execute(query).fetchone()[0]


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    """An awkward place, in which the making of a database was once cut short."""
    path = tmp_path_factory.mktemp("embedded") / ("it's long, 100% & spaced é " * 4).strip()
    draft = path / "postgres" / "cluster.new"
    draft.mkdir(parents=True)
    (draft / "PG_VERSION").write_text("18\n")
    with postgres_in(path) as server, connect(server.url) as connection:
        connection.execute("CREATE TABLE kept (note text)")
    return path


def test_postgres_is_durable_private_and_deaf_to_the_terminal(data_dir, monkeypatch):
    monkeypatch.chdir(data_dir)
    with postgres_in(Path()) as server:
        names = ("fsync", "synchronous_commit", "listen_addresses", "server_encoding")
        assert [ask(server, f"SHOW {name}") for name in names] == ["on", "on", "", "UTF8"]
        assert server.directory.stat().st_mode & 0o777 == 0o700
        assert os.getsid(server.pid) != os.getsid(0)
        process = psutil.Process(server.pid)
        family = [process, *process.children()]
    assert all(map(gone, family))
    assert server.pid is None


def test_commit_survives_a_kill_and_the_url_stays(data_dir):
    with postgres_in(data_dir) as server:
        url, first = server.url, server.pid
        ask(server, "INSERT INTO kept VALUES ('killed') RETURNING 1")
        server.kill()
        assert server.pid is None
        server.start()
        assert server.url == url
        assert server.pid != first
        assert ask(server, "SELECT count(*) FROM kept WHERE note = 'killed'") == 1


def test_backend_that_outlives_its_postmaster_does_not_block_the_next_start(data_dir):
    with postgres_in(data_dir) as server, connect(server.url) as connection:
        backend = psutil.Process(connection.info.backend_pid)
        backend.suspend()
        os.kill(server.pid, signal.SIGKILL)
        server.start()
        assert gone(backend)
        assert ask(server, "SELECT 1") == 1


def test_server_of_a_killed_hub_is_adopted_and_stopped(data_dir):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", OWNER, data_dir], **pipes) as owner:
        orphan = psutil.Process(int(owner.stdout.readline()))
        in_use = pytest.raises(HubError, match=f"is in use by process {owner.pid}$")
        with in_use, lock_data_dir(data_dir):
            pass
        owner.kill()
    with lock_data_dir(data_dir), postgres_in(data_dir) as server:
        assert server.pid == orphan.pid
    assert gone(orphan)


def test_server_runs_until_its_last_user_leaves(data_dir):
    with postgres_in(data_dir) as hub, postgres_in(data_dir) as command:
        hub.stop()
        assert ask(command, "SELECT 1") == 1
    assert hub.pid is None


def test_server_that_cannot_start_says_why(data_dir):
    settings = data_dir / "postgres" / "cluster" / "postgresql.auto.conf"
    settings.write_text("work_mem = plenty\n")
    with pytest.raises(HubError, match=r"did not start: .*auto\.conf.* contains errors"):
        postgres_in(data_dir).start()
    settings.write_text("")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root has to give up its user id")
def test_root_without_user_namespaces_runs_postgres_as_nobody(data_dir, monkeypatch):
    modes = [parent.stat().st_mode for parent in data_dir.parents]
    monkeypatch.delitem(unprivileged.OWNERS, "namespace")
    with postgres_in(data_dir) as server:
        assert psutil.Process(server.pid).uids().real == unprivileged.NOBODY
        assert ask(server, "INSERT INTO kept VALUES ('nobody') RETURNING 1") == 1
    assert [parent.stat().st_mode for parent in data_dir.parents] == modes


def test_command_makes_no_database_in_a_mistyped_directory(tmp_path):
    with pytest.raises(HubError, match="there is no database in"), open_database(tmp_path / "typo"):
        pass
    assert list(tmp_path.iterdir()) == []


def test_command_that_makes_a_database_says_where_and_only_then(tmp_path, capsys):
    for said in (f"Made a new database in {tmp_path}.\n", ""):
        with database_url(tmp_path, create=True):
            assert capsys.readouterr().err == said


def test_file_in_the_place_of_the_data_directory_is_named(tmp_path):
    (tmp_path / "data").touch()
    with pytest.raises(HubError, match="data: it is a file"), lock_data_dir(tmp_path / "data"):
        pass


def test_only_the_missing_service_is_started(data_dir):
    with with_services(Settings(database_url="postgresql:///given"), data_dir) as settings:
        assert settings.database_url == "postgresql:///given"
        assert postgres_in(data_dir).pid is None
        with redis.from_url(settings.redis_url) as client:
            assert client.config_get("port", "save") == {"port": "0", "save": ""}
    assert EmbeddedValkey(data_dir / "valkey").pid is None
