"""A frozen hub is ended once a rival has its lease, and at no other time."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from psycopg.conninfo import make_conninfo

from sor_hub.runtime.watchdog import watch
from sor_hub.store.lease import LEASE_S, successor
from sor_hub.store.log.writer import connect_writer
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.pairs import assert_unbroken, take_over, win_lease
from tests.support.waiting import wait_until

EXTEND = "UPDATE leases SET expires_at = now() + interval '1 hour'"
BLOCKING_PLUGIN = """
import ctypes, os
from sor_generic_fix import GenericFix

class Blocking(GenericFix):
    def encode(self, request):
        while os.environ.get("BLOCK"):
            ctypes.PyDLL(None).sleep(600)  # It keeps the GIL.
        return super().encode(request)
"""
# It stands in for a hub: it starts a watchdog, and passes on what the test writes.
STAND_IN = """
import os, subprocess
from sor_hub.runtime.watchdog import first_process, watch
first_process.leave_first_process()
child = subprocess.Popen(watch.command(os.getpid(), "."), stdin=subprocess.PIPE, bufsize=0)
print(flush=True)
while data := os.read(0, 100):
    child.stdin.write(data)
raise SystemExit(7)
"""
AS_FIRST_PROCESS = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child"]


def watchdog_of(process):
    def find():
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.Error):
                if watch.__name__ in child.cmdline():
                    return child
        return None

    return wait_until(find, "a watchdog")


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def stand_in(tmp_path, database_url):
    started = []

    def start(term=b"", url=database_url, under=()):
        process = subprocess.Popen(
            [*under, sys.executable, "-c", STAND_IN],
            env=os.environ | {"SOR_DATABASE_URL": url},
            cwd=tmp_path,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        started.append(process)
        assert process.stdout.readline()
        process.stdin.write(term)
        return process

    yield start
    for process in started:
        with process:
            process.kill()


def test_a_plugin_that_holds_the_gil_loses_its_venue_to_the_other_instance(start_hub, tmp_path):
    (tmp_path / "blocking.py").write_text(BLOCKING_PLUGIN)
    plugins = {"SOR_PLUGIN_PATH": str(tmp_path)}
    with Venue() as venue:
        config = hub_config({"ALPHA": venue_settings(venue.port, plugin="blocking.py:Blocking")})
        hot = start_hub(config, command="serve", env=plugins | {"BLOCK": "1"})
        first = watchdog_of(hot.process)
        first.kill()
        warm = start_hub(role="warm", env=plugins)
        wait_until(lambda: "the watchdog" in hot.output, "a new watchdog")
        family = psutil.Process(hot.process.pid).children()
        hot.wait_for_venues("ALPHA")
        with Engine(hot.fix_port) as engine:
            engine.wait_open()
            engine.order()
            assert hot.process.wait(60) == -signal.SIGKILL
            take_over(warm, engine)
            wait_until(lambda: len(venue.find("A")) > 1, "the venue to be logged on again")
            warm.wait_for_venues("ALPHA")
            engine.wait_open()
            assert engine.final(engine.order())[150] == "F"
            assert_unbroken(engine, venue)
    assert "ending a frozen hub" in (hot.data_dir / "logs" / "hub.log").read_text()
    assert 'blocking.py", line 8 in encode' in hot.output
    wait_until(lambda: all(map(is_gone, family)), "its children to follow it")


def test_a_hub_with_no_rival_wakes_and_each_term_has_its_own_watchdog(start_hub):
    hub = start_hub(hub_config({}))
    first = watchdog_of(hub.process)
    hub.process.send_signal(signal.SIGSTOP)
    wait_until(lambda: hub.query("SELECT 1 FROM leases WHERE expires_at < now() - interval '1 s'"))
    hub.query("UPDATE leases SET epoch = epoch + 1")  # as an operator's command does
    time.sleep(0.5)  # the fault itself
    first.suspend()
    hub.process.send_signal(signal.SIGCONT)
    hub.wait_for("is hot", 2)
    assert not first.is_running()
    second = watchdog_of(hub.process)
    second.suspend()
    hub.kill()
    wait_until(lambda: is_gone(second), "even a stopped watchdog to follow its hub")


def test_only_a_silent_hub_whose_lease_is_with_another_is_ended(stand_in, engine, database_url):
    with connect_writer(database_url) as rival:
        win_lease(rival)
        rival.execute(f"{EXTEND}, epoch = 5")
    spared = {
        "holds the lease": stand_in(b"5 1\n"),
        "has another partition": stand_in(b"4 2\n"),
        "has no database": stand_in(b"4 1\n", make_conninfo(database_url, dbname="absent")),
        "is warm": stand_in(),
        "beats": stand_in(b"4 1\n"),
        "was paused with its watchdog": stand_in(b"4 1\n"),
    }
    paused = watchdog_of(spared["was paused with its watchdog"])
    time.sleep(0.3)
    paused.suspend()
    began_s, ended = time.monotonic(), stand_in(b"4 1 2\n")

    def has_ended():
        spared["beats"].stdin.write(b".")
        return ended.poll()

    assert wait_until(has_ended, "the silent one to be ended", 60) == -signal.SIGKILL
    assert time.monotonic() - began_s >= LEASE_S
    paused.resume()
    time.sleep(0.5)  # A watchdog that counted its own pause would act by now.
    assert [name for name, process in spared.items() if process.poll() is not None] == []


def test_a_hub_is_still_watched_after_one_beat_and_during_a_stop(stand_in, engine, database_url):
    hub = stand_in(b"0 1\n")
    watchdog = watchdog_of(hub)
    with connect_writer(database_url) as rival:
        others = """SELECT 1 FROM pg_stat_activity
            WHERE datname = current_database() AND query LIKE 'SELECT holder%'"""
        wait_until(lambda: rival.execute(others).rowcount, "the watchdog to ask")
        watchdog.terminate()  # systemd begins a stop by signalling every process of the service.
        hub.stdin.write(b".")
        wait_until(lambda: watchdog.cmdline()[-2:] == ["0", "1"], "it to start afresh")
        win_lease(rival)
        rival.execute(EXTEND)
    assert hub.wait(60) == -signal.SIGKILL


def test_a_later_epoch_that_nobody_holds_is_no_successor(engine, database_url):
    with connect_writer(database_url) as connection:
        epoch = win_lease(connection).epoch
        connection.execute(EXTEND)
        assert [successor(connection, [1], each) for each in (epoch - 1, epoch)] == ["rival", None]
        connection.execute("UPDATE leases SET expires_at = now()")
        assert successor(connection, [1], epoch - 1) is None


def test_a_containers_first_process_is_ended_and_keeps_signals_and_status(
    stand_in, engine, database_url
):
    if subprocess.run(["env", *AS_FIRST_PROCESS, "true"], capture_output=True).returncode:
        pytest.skip("this user cannot make a process namespace")
    with connect_writer(database_url) as rival:
        win_lease(rival)
        rival.execute(EXTEND)
    frozen, stopped, exits = (stand_in(t, under=AS_FIRST_PROCESS) for t in (b"0 1\n", b"", b""))
    psutil.Process(stopped.pid).children()[0].terminate()
    exits.stdin.close()
    assert [each.wait(60) for each in (frozen, stopped, exits)] == [137, 143, 7]
