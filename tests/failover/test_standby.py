"""The two databases of docker-compose.yml: the standby's return, and the runbook's backup."""

import re
import shlex
import shutil
import subprocess

import pytest

from tests.support.compose import ROOT, SERVICES, Stack
from tests.support.waiting import wait_until

PRIMARY, STANDBY = "db-primary", "db-standby"


@pytest.fixture
def stack(tmp_path):
    with Stack(tmp_path) as stack:
        stack.start(PRIMARY)
        configure(stack, synchronous_standby_names="", fsync="off")
        yield stack
    for name in (PRIMARY, STANDBY):
        shutil.rmtree(tmp_path / name, ignore_errors=True)


def configure(stack, name=PRIMARY, **settings):
    for setting, value in settings.items():
        stack.sql(name, f"ALTER SYSTEM SET {setting} = '{value}'")
    stack.sql(name, "SELECT pg_reload_conf()")


def outrun_the_slot(stack):
    def lost():
        stack.sql(PRIMARY, "INSERT INTO marks VALUES (1)")
        stack.sql(PRIMARY, "SELECT pg_switch_wal()")
        stack.sql(PRIMARY, "CHECKPOINT")
        return stack.sql(PRIMARY, "SELECT wal_status FROM pg_replication_slots") == "lost"

    configure(stack, max_slot_wal_keep_size=0)
    wait_until(lost, "the slot to pass its cap", 60)
    configure(stack, max_slot_wal_keep_size="1GB")


def assert_returns(stack):
    stack.start(STANDBY)
    stack.wait_healthy(STANDBY)
    count = "SELECT count(*) FROM marks"
    wait_until(lambda: stack.sql(STANDBY, count) == stack.sql(PRIMARY, count), "the same rows")


@pytest.mark.timeout(600)
def test_a_standby_behind_its_cap_is_unhealthy_and_returns(stack):
    stack.sql(PRIMARY, "CREATE TABLE marks (mark int)")
    assert_returns(stack)

    # Cut off while it runs.
    configure(stack, STANDBY, primary_conninfo="")
    wait_until(lambda: not stack.is_healthy(STANDBY), "the health check to fail")
    outrun_the_slot(stack)
    stack.processes.pop(STANDBY).wait(60)
    assert_returns(stack)

    # With an empty volume.
    stack.kill(STANDBY)
    outrun_the_slot(stack)
    shutil.rmtree(stack.directory / STANDBY)
    assert_returns(stack)

    # A new primary is another cluster, whose word never costs the standby its copy.
    rows = stack.sql(STANDBY, "SELECT count(*) FROM marks")
    for name in (STANDBY, PRIMARY):
        stack.kill(name)
    shutil.rmtree(stack.directory / PRIMARY)
    stack.start(PRIMARY)
    configure(stack, synchronous_standby_names="")
    stack.sql(PRIMARY, "CREATE TABLE marks (mark int)")
    stack.sql(PRIMARY, "SELECT pg_create_physical_replication_slot('standby', true)")
    outrun_the_slot(stack)
    stack.start(STANDBY)
    wait_until(lambda: stack.try_to_run(STANDBY, "pg_isready").returncode == 0, "the standby", 60)
    assert not stack.is_healthy(STANDBY)
    assert stack.sql(STANDBY, "SELECT pg_promote()") == "t"
    assert stack.is_healthy(STANDBY)
    assert stack.sql(STANDBY, "SELECT count(*) FROM marks") == rows


def test_the_runbooks_backup_restores_under_compose(stack):
    stack.run("migrate", *SERVICES["migrate"]["command"])
    password = {"sor_hub": "HUB_DATABASE_PASSWORD", "postgres": "POSTGRES_PASSWORD"}
    stack.run(
        PRIMARY, "psql", "-U", "postgres", "sor_hub", "-c", "CREATE PUBLICATION p FOR ALL TABLES",
        PGPASSWORD=stack.secrets["POSTGRES_PASSWORD"],
    )  # fmt: skip
    section = (
        (ROOT / "docs/reference/runbooks.md").read_text().partition("## Backup and restore")[2]
    )
    pattern = r"^docker compose exec (?:-T )?(?:-e (\S+) +)?(\S+) (.+?)(?: ([<>]) (\S+))?$"
    steps = re.findall(pattern, section.replace("\\\n", ""), re.M)
    assert [step[2].split()[0] for step in steps] == [
        "pg_dump", "createdb", "pg_restore", "sor-hub", "dropdb",
    ]  # fmt: skip
    for variable, service, command, arrow, file in steps:
        words = shlex.split(command)
        if words[0] == "sor-hub":  # no hub has run, so there is nothing to replay
            words[1:] = ["config", "show"]
        call = stack._call(service, words)
        if variable:
            call["env"].update([stack._translate(service, variable).split("=", 1)])
        else:  # the image lets every role in on its socket
            call["env"]["PGPASSWORD"] = stack.secrets[password[words[words.index("-U") + 1]]]
        given = (stack.directory / file).read_bytes() if arrow == "<" else b""
        done = subprocess.run(**call | {"stdin": None}, input=given, capture_output=True)
        assert done.returncode == 0, done.stderr
        assert words[0] != "sor-hub" or b"NORTH" in done.stdout
        if arrow == ">":
            (stack.directory / file).write_bytes(done.stdout)
