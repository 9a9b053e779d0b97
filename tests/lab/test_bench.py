"""The benchmark's machinery, at a tiny size. No speed is asserted."""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

import sor_hub
from sor_hub.lab.bench.client import FILLED, Run
from sor_hub.lab.bench.figures import at_least, at_most, percentile
from sor_hub.lab.bench.rig import Rig
from sor_hub.lab.counterparties.processes import SOR_HUB
from sor_hub.model.errors import HubError


def test_a_figure_is_judged_in_its_own_direction():
    higher = [at_least("", value, "", target=1, floor=0.6).verdict for value in (1, 0.6, 0.59)]
    lower = [at_most("", value, "", target=4, floor=6).verdict for value in (4, 6, 6.1)]
    assert higher == lower == ["met", "missed", "FAILED"]
    assert at_most("", float("nan"), "", target=4, floor=6).failed


def test_a_percentile_is_the_nearest_rank():
    assert [percentile(range(200, 0, -1), percent) for percent in (50, 99, 100)] == [100, 198, 200]


def test_a_round_in_which_an_order_did_not_fill_gives_no_figure():
    with pytest.raises(HubError, match="only 2 of 3 orders filled: 1 timeout"):
        Run(3, 1, {FILLED: [0.1, 0.1], "timeout": [0.5]}).all_filled()


def test_rounds_alternate_and_the_median_ratio_counts():
    turns, firsts, seconds = [], iter([1, 8, 90]), iter([1, 2, 3])
    with ExitStack() as stack:
        result = Rig(stack, 1, 3).compare(
            lambda: turns.append("a") or next(firsts), lambda: turns.append("b") or next(seconds)
        )
    assert ("".join(turns), result) == ("abbaab", (4, 8, 2))


def test_both_relays_fill_orders_and_listen_on_loopback_alone():
    others = set(psutil.Process().children())
    with ExitStack() as stack:
        for relay in Rig(stack, 0.001, 3).relays:
            assert relay.open_loop(50, 1000).results == {FILLED: 50}
        started = set(psutil.Process().children()) - others
        sockets = [each for process in started for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
    assert not any(process.is_running() for process in started)


def test_the_benchmark_gives_figures_and_check_follows_their_floors():
    scenarios = ["throughput", "round-trip", "flow", "ceiling", "tail", "quotes", "controls"]
    command = [sys.executable, *SOR_HUB, "bench", *scenarios, "--scale=0.003", "--rounds=3"]
    command += ["--json", "--check", "--against", Path(sor_hub.__file__).parents[1]]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout, done.stderr
    result = json.loads(done.stdout)
    figures = result["figures"]
    assert (result["errors"], [figure["scenario"] for figure in figures]) == (
        {},
        scenarios + ["release"] * 5,
    )
    assert all(figure["value"] > 0 for figure in figures)
    assert done.returncode == any(figure["verdict"] == "FAILED" for figure in figures)
