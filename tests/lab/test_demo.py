"""The demo: its plot under a fake clock, and the whole of it as a user runs it."""

import os
import shlex
import socket
import subprocess
import sys

import psutil
import pytest

from sor_hub.lab.counterparties.processes import SOR_HUB
from sor_hub.lab.demo.run import own_command
from sor_hub.lab.demo.setup import BEHAVIOURS, SLOW_BEHAVIOUR, demo_directory, hub_variables
from sor_hub.lab.demo.story import Story
from sor_hub.model.errors import HubError
from sor_hub.settings import Settings
from tests.support.waiting import free_port

NO_TRADE = 4  # the exit status of `send`


def test_the_slow_venue_recovers_is_reopened_and_goes_slow_again():
    done = []
    story = Story(
        done.append, lambda venue: done.append(f"reopen {venue}"), lambda *halt: done.append(halt)
    )
    for second in range(32):
        story.advance(second, ["BRAVO"] if second >= 6 and len(done) < 3 else [])
    slow = f"venue BRAVO {SLOW_BEHAVIOUR}"
    assert done == [
        slow,
        f"venue BRAVO {BEHAVIOURS['BRAVO']}",
        "reopen BRAVO",
        ("KLM", True),
        ("KLM", False),
        slow,
    ]


def test_a_default_port_that_is_taken_gives_way_and_a_chosen_one_does_not(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setenv("SOR_HTTP_PORT", str(port))
        variables = hub_variables(Settings(fix_port=port))
    assert variables["SOR_HTTP_PORT"] == str(port) != variables["SOR_FIX_PORT"]


def test_the_demo_keeps_out_of_a_real_hubs_directory(tmp_path):
    (tmp_path / "postgres" / "cluster").mkdir(parents=True)
    with pytest.raises(HubError, match="not a demo's"), demo_directory(tmp_path):
        pass


def test_the_hint_names_this_program_as_a_shell_would_find_it(tmp_path, monkeypatch):
    mine, other = tmp_path / "my bin" / "sor-hub", tmp_path / "other" / "sor-hub"
    for program in (mine, other):
        program.parent.mkdir()
        program.touch(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["my bin/sor-hub", "demo"])
    for path, word in ((tmp_path, mine), (other.parent, mine), (mine.parent, "sor-hub")):
        monkeypatch.setenv("PATH", str(path))
        assert shlex.split(own_command()) == [str(word)]
    monkeypatch.setattr(sys, "argv", ["sor_hub/__main__.py", "demo"])
    assert shlex.split(own_command()) == [sys.executable, "-m", "sor_hub"]


def test_the_demo_tells_its_story_leaves_nothing_behind_and_runs_again(tmp_path):
    command = [sys.executable, *SOR_HUB, "demo", "--data-dir", tmp_path / "data"]
    variables = os.environ | {
        "SOR_DATABASE_URL": f"postgresql:///none?host={tmp_path}",
        "SOR_REDIS_URL": f"unix://{tmp_path}/none",
        "SOR_FIX_PORT": str(free_port()),
        "SOR_HTTP_PORT": str(free_port()),
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    output = ""
    with subprocess.Popen([*command, "--seconds=90"], env=variables, **pipes) as demo:
        try:
            while "(halted)" not in output and (line := demo.stdout.readline()):
                output += line
            family = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.terminate()
        output += demo.stdout.read()
    assert demo.returncode == 0, output
    for words in (
        "with the token",
        "filled in",
        "goes slow",
        "shut BRAVO off",
        "reopened",
        "halts KLM",
        "orders in",
    ):
        assert words in output
    assert len(family) >= 4
    assert [p for p in family if p.is_running() and p.status() != psutil.STATUS_ZOMBIE] == []

    on_a_terminal = variables | {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "100"}
    again = subprocess.run([*command, "--seconds=2"], env=on_a_terminal, **pipes)
    assert again.returncode == 0, again.stdout
    assert "Venues tried" in again.stdout
    assert f"--unit BU1 --hub 127.0.0.1:{variables['SOR_FIX_PORT']}\n" in again.stdout


@pytest.mark.parametrize("policy", ["round_robin", "best_price"])
def test_the_order_that_the_demo_suggests_fills(tmp_path, policy):
    command = [sys.executable, *SOR_HUB, "demo", "--policy", policy, "--data-dir", tmp_path]
    ports = {"SOR_FIX_PORT": str(free_port()), "SOR_HTTP_PORT": str(free_port())}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*command, "--seconds=90"], env=os.environ | ports, **pipes) as demo:
        try:
            hint = next(line for line in demo.stdout if line.startswith("Try: "))
            next(line for line in demo.stdout if "filled in" in line)
            # The demo's venues turn some orders down on purpose, and one goes slow.
            for _ in range(5):
                sent = subprocess.run(shlex.split(hint.removeprefix("Try: ")), **pipes)
                if sent.returncode != NO_TRADE:
                    break
        finally:
            demo.terminate()
            demo.stdout.read()
    assert sent.returncode == 0, sent.stdout
