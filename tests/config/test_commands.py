import json
import re

import pytest
import typer
from typer.testing import CliRunner

from sor_hub.cli import config, refdata
from sor_hub.model.errors import HubError

APP = typer.Typer()
APP.add_typer(config.app)
APP.add_typer(refdata.app)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(command):
        result = CliRunner().invoke(APP, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return invoke


def test_starter_passes_with_no_database_and_is_never_overwritten(run, tmp_path):
    run("config init")
    assert "hub.toml is valid" in run("config check hub.toml")
    assert [path.name for path in tmp_path.iterdir()] == ["hub.toml"]
    (tmp_path / "hub.toml").write_text("mine")
    with pytest.raises(HubError, match="File exists"):
        run("config init")
    assert (tmp_path / "hub.toml").read_text() == "mine"
    with pytest.raises(HubError, match=r"cannot read gone\.toml"):
        run("config check gone.toml")


def test_apply_import_show_and_roll_back(run, tmp_path, database_url, monkeypatch):
    monkeypatch.setenv("SOR_DATABASE_URL", database_url)
    (tmp_path / "list.csv").write_text("Symbol;Name\nNA;A bank\n")
    run("config init")
    assert run("config apply hub.toml --comment first") == "Applied version 1.\n"
    assert "Nothing changed" in run("config apply hub.toml")
    preview = run("refdata import instruments list.csv --dry-run")
    assert "1 added" in preview
    assert 'Columns not read: "Name"' in preview
    assert "Applied version 2" in run("refdata import instruments list.csv")
    assert list(json.loads(run("config show --json"))["instruments"]) == ["ABC", "NA"]
    assert "+ instruments.NA" in run("config show --diff")
    (tmp_path / "shown.toml").write_text(run("config show"))
    assert run("config apply shown.toml --dry-run") == "Nothing would change.\n"
    with pytest.raises(HubError, match="at version 2, not 1"):
        run("config rollback 1 --if-version 1")
    assert "- instruments.NA" in run("config rollback 1")
    assert "back to version 1" in run("config history").splitlines()[2]


@pytest.mark.parametrize(
    ("kind", "rows", "place", "name"),
    [
        ("entitlements", "business_unit,venue,mpid\nBU9,NORTH,NINE", "business_units", "BU9"),
        ("instruments", "symbol\nNA", "instruments", "NA"),
    ],
)
def test_an_apply_says_which_imports_it_kept_and_how_to_remove_them(
    run, tmp_path, database_url, monkeypatch, kind, rows, place, name
):
    monkeypatch.setenv("SOR_DATABASE_URL", database_url)
    (tmp_path / "list.csv").write_text(rows)
    run("config init")
    run("config apply hub.toml")
    run(f"refdata import {kind} list.csv")
    shown = json.loads(run("config show --json"))
    (tmp_path / "shown.json").write_text(json.dumps(shown))
    assert "Note" not in run("config apply shown.json")
    del shown[place][name]
    for change in ({}, {"max_order_age_ms": 4321}):
        (tmp_path / "shown.json").write_text(json.dumps(shown | {"hub": shown["hub"] | change}))
        for flag in ("--dry-run", ""):
            said = run(f"config apply shown.json {flag}")
            assert f"imported {kind} that the configuration leaves out are kept" in said
            assert f"still trade: {name}" in said
    heading, command = re.search(r"headed (\S+) and run: sor-hub (.+)", said).groups()
    key = rows.split("\n")[1].split(",")[: heading.count(",") + 1]
    (tmp_path / "FILE").write_text(f"{heading}\n{','.join(key)}")
    run(command)
    assert name not in json.loads(run("config show --json"))[place]
    assert "Note" not in run("config apply shown.json")


def test_a_rollback_warns_as_the_apply_did(run, tmp_path, database_url, monkeypatch):
    monkeypatch.setenv("SOR_DATABASE_URL", database_url)
    assert "--config 'my hub.toml'" in run("config init 'my hub.toml'")
    text = (tmp_path / "my hub.toml").read_text()
    (tmp_path / "odd.toml").write_text(text.replace('profile = "standard"  #', "#"))
    warned = CliRunner().invoke(APP, "config apply odd.toml").stderr
    run("config apply 'my hub.toml'")
    assert "tag 109" in warned == CliRunner().invoke(APP, "config rollback 1").stderr
