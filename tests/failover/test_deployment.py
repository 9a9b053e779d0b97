"""The deployment's files: validated, and then run as plain processes."""

import re
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

from tests.support.compose import HAPROXY, ROOT, SERVICES, Stack, needs_haproxy
from tests.support.waiting import wait_until

TOOLS = Path(sys.executable).parent
SCHEMA = [TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec"]
HUBS = ("hub-a", "hub-b")


@pytest.mark.parametrize(
    "command",
    [
        pytest.param([*SCHEMA, "docker-compose.yml"], id="compose"),
        pytest.param([TOOLS / "hadolint", "Dockerfile"], id="hadolint"),
        pytest.param(
            [HAPROXY, "-c", "-f", "deploy/haproxy.cfg"], id="haproxy", marks=needs_haproxy
        ),
    ],
)
def test_the_file_is_valid(command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_image_builds_the_official_quickfix_by_default_and_fetches_only_by_hash():
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", "")
    assert re.findall(r"^ARG QUICKFIX=(.*)", text, re.M) == ["official"]
    builds = [service["build"] for service in SERVICES.values() if "build" in service]
    assert {build["args"]["QUICKFIX"] for build in builds} == {"${QUICKFIX:-official}"}
    calls = re.findall(r"/pip ([^&;\n]+)", text)
    assert any("requirements-quickfix.lock" in call for call in calls)
    for call in calls:
        # A wheel built in isolation would fetch its backend with no hash.
        assert call.startswith("install") or "--no-build-isolation" in call, call
        assert ("--require-hashes" if " -r " in call else "--no-deps") in call, call


def test_no_secret_has_a_default_and_ports_are_published_on_loopback():
    for service in SERVICES.values():
        for name, value in service.get("environment", {}).items():
            if re.search("PASSWORD|TOKEN", name):
                assert re.fullmatch(r"\$\{\w+:\?\}", value), name
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))


@needs_haproxy
@pytest.mark.timeout(600)
def test_the_services_trade_through_the_loss_of_a_hub_and_of_each_database(tmp_path):
    with Stack(tmp_path) as stack:

        def ask(query):
            url = stack.variables("web")["SOR_DATABASE_URL"]
            password = stack.secrets["HUB_DATABASE_PASSWORD"]
            options = {"password": password, "target_session_attrs": "read-write"}
            with psycopg.connect(url, **options) as connection:
                return connection.execute(query).fetchone()[0]

        def trades_again():
            newest = ask("SELECT coalesce(max(id), 0) FROM attempts")
            query = f"SELECT count(*) FROM attempts WHERE outcome = 'filled' AND id > {newest}"
            wait_until(lambda: ask(query), "a fill", 120)

        for name in ("db-primary", "db-standby", "redis"):
            stack.start(name)
        stack.wait_healthy("db-standby")
        stack.run("migrate", *SERVICES["migrate"]["command"])
        assert stack.sql("db-primary", "SELECT sync_state FROM pg_stat_replication") == "sync"
        for name in (*HUBS, "web", "haproxy", "simulator", "feed"):
            stack.start(name)
        for name in (*HUBS, "web"):
            wait_until(lambda name=name: stack.log(name), f"{name} to start", 180)
            stack.wait_healthy(name)
        trades_again()
        wait_until(lambda: ask("SELECT max(state) FROM feeds") == "publishing", "the feed")
        generations = "SELECT sum(generation) FROM fix_sessions"
        before = ask(generations)

        first = ask("SELECT holder FROM leases")
        stack.kill(first)
        wait_until(lambda: ask("SELECT holder FROM leases") != first, "the takeover")
        trades_again()

        # With the synchronous standby dead nothing commits, until an operator goes on without it.
        stack.kill("db-standby")
        waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
        wait_until(lambda: ask(waiting), "commits to wait")
        stack.sql("db-primary", "ALTER SYSTEM RESET synchronous_standby_names")
        stack.sql("db-primary", "SELECT pg_reload_conf()")
        trades_again()
        stack.start("db-standby")
        stack.wait_healthy("db-standby")
        stack.sql("db-primary", "ALTER SYSTEM SET synchronous_standby_names = 'standby'")
        stack.sql("db-primary", "SELECT pg_reload_conf()")
        state = "SELECT state || ' ' || sync_state FROM pg_stat_replication"
        wait_until(lambda: stack.sql("db-primary", state) == "streaming sync", "the standby")
        trades_again()

        fills = ask("SELECT count(*) FROM fills")
        stack.kill("db-primary")
        assert stack.sql("db-standby", "SELECT pg_promote()") == "t"
        trades_again()
        assert ask("SELECT count(*) FROM fills") > fills
        assert ask(generations) == before, "a sequence was reset"
        fresh = "SELECT sum(books) FROM feeds WHERE seen_at > now() - interval '1 s'"
        wait_until(lambda: ask(fresh) == 2, "the feed to report to the new primary")

        stack.directory.joinpath("migrate-hub.toml").write_text("not a configuration")
        stack.run("migrate", *SERVICES["migrate"]["command"])
        assert ask("SELECT max(version) FROM config_versions") == 1
