"""A few hundred seeds, and the command that runs more."""

import os
import subprocess
import sys
from collections import Counter

import pytest
from typer.testing import CliRunner

from sor_hub.cli.seeds import app
from sor_hub.core.fills import Fills
from sor_hub.lab.seeded.conduct import AWKWARD, UNTRUE
from sor_hub.lab.seeded.dialect import Habit
from sor_hub.lab.seeded.seeds import run_seed
from sor_hub.lab.seeded.true_book import Lie
from sor_hub.model.attempts import BreakCause, ReportKind, SliceState
from sor_hub.model.errors import HubError

SEEDS = range(1, 401)
RARE_PATHS = [
    *(f"break: {cause}" for cause in BreakCause),
    *(f"report: {kind}" for kind in ReportKind),
    *(f"slice: {state}" for state in SliceState if state != "live"),
    *(f"crash {when}" for when in ("before commit", "after commit", "while sending")),
    *(f"freeze {when}" for when in ("before commit", "after commit")),
    *(f"allocation: {action} accepted" for action in ("new", "replace", "cancel")),
    *(f"alert: {kind}" for kind in ("missing_fill", "allocation_timeout", "venue_shut_off")),
    *(f"reason: {reason}" for reason in ("recovery", "kill_switch", "risk_limit", "not_on_nbbo")),
    *(f"reason: {reason}" for reason in ("halted", "price_band", "short_sale_restricted")),
    *(f"venue: {way.__name__.replace('_', ' ')}" for way in (*AWKWARD, *UNTRUE)),
    *(f"habit: {habit}" for habit in Habit),
    *(f"lie: {lie}" for lie in Lie if lie is not Lie.SIDE_OUT_OF_TURN),
    *("takeover between the two writes", "honest venues", "alert: contradiction", "slow look-up"),
    *("fenced", "pause", "planned stop", "slow commit", "disconnect", "message sent again"),
    *("attempt recalled", "cursor recalled", "day roll", "checkpoint", "new configuration"),
    *("cross reported per side", "interrupted and reported", "break closed: closed", "drop copy"),
    *("policy: best_price", "filled at several venues", "slice that rests", "report repeated"),
]


@pytest.fixture(scope="module")
def results():
    return [run_seed(seed) for seed in SEEDS]


def test_every_seed_passes(results):
    assert [f"sor-hub seeds --seed {r.seed}: {r.failure}" for r in results if r.failure] == []


def test_the_seeds_reach_the_rare_paths(results):
    reached = sum((result.reached for result in results), Counter())
    assert {path: reached[path] for path in RARE_PATHS if reached[path] < 5} == {}


def test_a_seed_has_the_same_trace_in_any_process():
    script = "from sor_hub.lab.seeded.seeds import *\nfor s in range(8): run_seed(s, trace=print)"
    traces = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": salt}, text=True
        )
        for salt in ("1", "2")
    }
    assert len(traces) == 1
    assert "SliceOrder" in traces.pop()


def test_several_processes_count_what_one_does():
    one, two = (CliRunner().invoke(app, ["--count", "4", "--jobs", jobs]) for jobs in "12")
    assert one.output.splitlines()[:-1] == two.output.splitlines()[:-1]
    assert "4 of 4 seeds passed" in two.output


@pytest.mark.patches_compiled
def test_a_failing_seed_prints_the_command_that_repeats_it(monkeypatch):
    monkeypatch.setattr(Fills, "filled", lambda *_, **named: None)
    many = CliRunner().invoke(app, ["--count", "3", "--policy", "best_price"])
    assert isinstance(many.exception, HubError)
    failure, advice = many.output.splitlines()[:2]
    again = CliRunner().invoke(app, advice.split("sor-hub seeds")[1].split())
    assert failure in again.output
    assert "OrderReceived" in again.output
