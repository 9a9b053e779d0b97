"""`sor-hub plugin`: each rule of the conformance suite is shown to fail a plugin that breaks it."""

import subprocess
import sys

import pytest
import structlog
from typer.testing import CliRunner

from sor_hub.cli.plugin import app
from sor_hub.model.errors import HubError
from sor_hub.venues.conformance import Samples, check_plugin, fix, general

BROKEN = """import time
from decimal import Decimal
from msgspec.structs import replace
from sor_hub.plugin import *
from sor_generic_fix import GenericFix
from sor_paper import Paper

class Fix(GenericFix):
    sent = False
    def encode(self, r):
        self.sent = True
        if isinstance(r, SliceOrder): r = {order}
        return {encode}
    def decode(self, m):
        tags, reports = dict(m.fields), super().decode(m)
        fill = lambda: [Filled(tags["11"], tags["17"], Decimal(80), Decimal("10.25"))]
        return {decode}

class General(Paper):
    def start(self):
        report = self.host.report
        self.host.report = lambda r: report({report})
        {start}
    def send(self, r):
        if isinstance(r, SliceOrder): r = {order}
        return {send}
"""
SOUND = {
    "order": "r",
    "encode": "super().encode(r)",
    "decode": "reports",
    "report": "r",
    "start": "self.host.up()",
    "send": "super().send(r)",
}


def change(kind, changes):
    return f"replace(r, {changes}) if isinstance(r, {kind}) else r"


def each(kind, changes):
    return f"[{change(kind, changes)} for r in reports]"


def ignoring(kind):
    return f"isinstance(r, {kind}) or super().send(r)"


FIX_FAULTS = {
    fix._slice: {"order": "replace(r, mpid='')"},
    fix._prices: {"order": "replace(r, price=Decimal(float(r.price)))"},
    fix._terms: {"order": "replace(r, all_or_none=False)"},
    fix._cross: {"order": "replace(r, seller_side=None, seller_mpid=None)"},
    fix._other_requests: {"encode": "super().encode(getattr(r, 'slice', r))"},
    fix._fill: {"decode": each("Filled", "price=float(r.price)")},
    fix._last_fill: {"decode": each("Filled", "cum_quantity=None")},
    fix._repeat: {"decode": each("Filled", "exec_id=tags.get('34')")},
    fix._sloppy_fill: {"decode": "tags['6'] and reports"},
    fix._after_failover: {"decode": "reports if self.sent else []"},
    fix._cancel: {"decode": each("Ended", "cum_quantity=None")},
    fix._echo: {"decode": "fill() if tags.get('32') else reports"},
    fix._reject: {"decode": "[r for r in reports if not isinstance(r, Rejected)]"},
    fix._status: {"decode": "fill() if tags.get('150') == 'I' else reports"},
    fix._cancel_reject: {"decode": "[Ended(tags.get('41'))] if m.type == '9' else reports"},
    fix._revisions: {"decode": "[] if '19' in tags else reports"},
    fix._nonsense: {"decode": "[Decimal(tags.get('14', 0))] and reports"},
    fix._prompt: {"order": "time.sleep(0.025) or r"},
}
GENERAL_FAULTS = {
    general._lifetime: {"start": "pass"},
    general._slices: {"report": change("Filled", "price=r.price + 1")},
    general._all_or_none: {"order": "replace(r, all_or_none=False)"},
    general._cross: {"order": "replace(r, seller_side=None)"},
    general._cancel: {"send": ignoring("CancelSlice")},
    general._query: {"report": change("Ended", "cum_quantity=Decimal(0)")},
    general._strange_slice: {"send": "super().send(r.slice if isinstance(r, QuerySlice) else r)"},
    general._break: {"report": change("Busted", "ref_exec_id='other'")},
    general._allocation: {"send": ignoring("Allocate")},
    general._prompt: {"order": "time.sleep(0.025) or r"},
}


def results(directory, kind, fault, **keywords):
    (directory / "broken.py").write_text(BROKEN.format_map(SOUND | fault))
    checks = check_plugin(f"broken.py:{kind}", str(directory), {}, Samples(), **keywords)
    return {result.rule: result.outcome for result in checks}


@pytest.mark.parametrize("kind", ["Fix", "General"])
def test_the_shipped_plugins_pass_every_check(tmp_path, kind):
    assert set(results(tmp_path, kind, {}).values()) == {"passed"}


@pytest.mark.parametrize("version", ["FIX.4.2", "FIXT.1.1"])
def test_the_kits_venue_speaks_the_plugins_version(tmp_path, version):
    # This plugin reads nothing that is in another version's form.
    decode = f"reports if m.type != '8' or ('20' in tags) == {version == 'FIX.4.2'} else []"
    (tmp_path / "broken.py").write_text(BROKEN.format_map(SOUND | {"decode": decode}))
    checks = check_plugin("broken.py:Fix", str(tmp_path), {"version": version}, Samples())
    assert {result.outcome for result in checks} == {"passed"}


@pytest.mark.parametrize("check", fix._CHECKS)
def test_each_rule_for_fix_plugins_can_fail(tmp_path, monkeypatch, check):
    monkeypatch.setattr(fix, "_CHECKS", [check])
    assert results(tmp_path, "Fix", FIX_FAULTS[check])[check.__doc__] == "failed"


@pytest.mark.parametrize("check", [general._lifetime, *general._CHECKS])
def test_each_rule_for_general_plugins_can_fail(tmp_path, monkeypatch, check):
    monkeypatch.setattr(general, "_CHECKS", [check])
    outcomes = results(tmp_path, "General", GENERAL_FAULTS[check], patience_s=0.2)
    assert outcomes[check.__doc__] == "failed"


@pytest.mark.parametrize(
    ("reports", "outcome"),
    [
        ("fill, Ended(id)", "passed"),
        ("Ended(id, Decimal(80)), fill, fill", "passed"),
        ("replace(fill, sell_side=True, final=True), replace(fill, exec_id='E2')", "passed"),
        ("Ended(id), fill", "failed"),
        ("Ended(id, Decimal(0)), fill", "failed"),
        ("Rejected(id, 'no'), fill", "failed"),
        ("replace(fill, final=True), replace(fill, exec_id='E2')", "failed"),
        ("fill, replace(fill, quantity=Decimal(20)), Ended(id)", "failed"),
    ],
)
def test_reports_that_would_double_or_lose_shares_fail(tmp_path, monkeypatch, reports, outcome):
    monkeypatch.setattr(general, "_CHECKS", [general._slices])
    names = "id := r.slice_id, fill := Filled(id, 'E1', Decimal(80), r.price)"
    send = f"({names}) and list(map(self.host.report, [{reports}]))"
    assert results(tmp_path, "General", {"send": send})[general._slices.__doc__] == outcome


@pytest.mark.parametrize(("tag", "outcome"), [("59", "failed"), ("448", "passed")])
def test_a_slice_may_repeat_only_the_tags_of_a_group(tmp_path, monkeypatch, tag, outcome):
    monkeypatch.setattr(fix, "_CHECKS", [fix._slice])
    encode = f"FixMessage('D', super().encode(r).fields + [('{tag}', '0')] * 2)"
    assert results(tmp_path, "Fix", {"encode": encode})[fix._slice.__doc__] == outcome


@pytest.fixture
def plugin_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SOR_PLUGIN_PATH", str(tmp_path))
    logging = structlog.get_config()
    yield lambda *words: CliRunner().invoke(app, ["plugin", *words])
    structlog.configure(**logging)


def test_a_plugin_that_connects_is_not_even_made_unless_asked(tmp_path, plugin_command):
    (tmp_path / "real.py").write_text("""from sor_paper import Paper
class Real(Paper):
    connects = True
    def __init__(self, *arguments):
        open("reached", "w").close()
        super().__init__(*arguments)
""")
    assert "pass --connect" in plugin_command("check", "real.py:Real").output
    assert not (tmp_path / "reached").exists()
    assert "0 failed, 0 skipped" in plugin_command("check", "real.py:Real", "--connect").output
    assert (tmp_path / "reached").exists()


def test_a_failed_check_fails_the_command(tmp_path, plugin_command):
    (tmp_path / "broken.py").write_text(BROKEN.format_map(SOUND | FIX_FAULTS[fix._status]))
    result = plugin_command("check", "broken.py:Fix", "--option", "heartbeat_s=5")
    assert "FAILED  a status answer is never a fill" in result.output
    assert "failed 1 of" in str(result.exception)


def test_the_list_shows_each_plugin_with_its_options(plugin_command):
    lines = [" ".join(line.split()) for line in plugin_command("list").output.splitlines()]
    for start in ("generic_fix (sor-hub", "port required", "paper (sor-hub", "latency_ms 0"):
        assert any(line.startswith(start) for line in lines)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["new", "../up"], "cannot name a plugin"),
        (["new", "paper"], "installed already"),
        (["new", "taken"], "exists already"),
        (["check", "paper", "--option", "latency"], "KEY=VALUE"),
        (["check", "paper", "--option", "latency=1"], "did you mean 'latency_ms'"),
        (["check", "paper", "--price", "NaN"], "--price"),
        (["list", "absent"], "no plugin named 'absent'"),
    ],
)
def test_bad_input_gets_a_plain_error(tmp_path, plugin_command, words, cause):
    (tmp_path / "taken").write_text("mine")
    error = plugin_command(*words).exception
    assert isinstance(error, HubError)
    assert cause in str(error)
    assert (tmp_path / "taken").read_text() == "mine"


@pytest.mark.parametrize("flags", [[], ["--fix"]])
def test_a_new_plugin_passes_its_own_tests(tmp_path, plugin_command, flags):
    assert plugin_command("new", "dark_pool", *flags).exit_code == 0
    result = subprocess.run(
        ["env", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1", sys.executable, "-m", "pytest", "-q"],
        cwd=tmp_path / "dark_pool",
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout
