"""A command that meets an operator's slip, or a fault of the file system, says so in one line."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from psycopg.conninfo import make_conninfo

from sor_hub.cli import config, operate, send, simulate
from sor_hub.cli.slips import find_slip
from sor_hub.model.errors import HubError
from sor_hub.settings import misspelt_variables, read_settings


def failure(*arguments, cwd, stdout=subprocess.DEVNULL, status=1, **variables):
    command = [sys.executable, "-m", "sor_hub", *arguments]
    pipes = {"stdout": stdout, "stderr": subprocess.PIPE, "text": True}
    result = subprocess.run(command, cwd=cwd, env=os.environ | variables, timeout=120, **pipes)
    assert result.returncode == status
    return result.stderr


def test_a_path_that_cannot_be_looked_at_is_named(tmp_path):
    name = "x" * 300
    said = failure("serve", "--config", name, cwd=tmp_path)
    assert said == f"sor-hub: cannot use {name}: File name too long\n"


@pytest.mark.parametrize("line", ["config init", "--version"])
def test_output_that_does_not_fit_on_the_disk_fails_the_command(tmp_path, line):
    with Path("/dev/full").open("wb") as full:
        said = failure(*line.split(), cwd=tmp_path, stdout=full)
    assert said == "sor-hub: cannot write the output: No space left on device\n"


def test_a_closed_standard_stream_is_an_empty_one(engine, database_url):
    script = '"$0" -m sor_hub user add desk --role viewer <&- >&-'
    variables = os.environ | {"SOR_DATABASE_URL": database_url}
    result = subprocess.run(
        ["sh", "-c", script, sys.executable], env=variables, capture_output=True, text=True
    )
    assert result.stderr == "sor-hub: a password has 10 to 256 characters\n"


@pytest.mark.parametrize(
    ("line", "slip"),
    [
        ("config apply f --comment --dry-run", "--comment has no value before --dry-run"),
        ("kill-switch engage --reason --help", "--reason has no value before --help"),
        (
            "kill-switch lift --reason --business-unit=BU1",
            "--reason has no value before --business-unit",
        ),
        ("send buy 1 A 1 --unit B --account --aon", "--account has no value before --aon"),
        (
            "kill-switch engage --business-unit A --business-unit=B",
            "--business-unit takes one value, and is given twice",
        ),
        ("send buy 1 A 1 --unit B --id=", "--id is empty"),
        ("config apply f --data-dir ", "--data-dir is empty"),
        ("config apply f --dry-run --comment ", None),
        ("config apply f --comment=--odd --dry-run --dry-run", None),
        ("config apply --comment -1 -- --comment", None),
        ("simulate --hub a:1 --hub b:1 --config f --config f", None),
        ("venue close A --reason", None),
        ("venue shut --reason=", None),
    ],
)
def test_options_that_the_parser_would_misread_are_found(line, slip):
    app = typer.Typer()
    for module in (config, operate, send, simulate):
        app.add_typer(module.app)
    assert find_slip(typer.main.get_command(app), line.split(" ")) == slip


def test_a_slip_is_a_wrong_command_line_and_nothing_is_done(tmp_path):
    said = failure("db", "upgrade", "--data-dir", "", cwd=tmp_path, status=2)
    assert (said, list(tmp_path.iterdir())) == ("sor-hub: --data-dir is empty\n", [])


def test_a_misspelt_variable_is_pointed_out(tmp_path):
    said = failure("config", "init", cwd=tmp_path, status=0, SOR_PARTITION="2")
    assert said == "sor-hub: SOR_PARTITION is not a setting. Did you mean SOR_PARTITIONS?\n"


def test_other_variables_are_not_taken_for_misspelt_ones(monkeypatch):
    for name in ("SOR_ME1_PASSWORD", "SOR_HUB_PORT", "SOR_FIX_PORT", "SOR_DATABSE_URL"):
        monkeypatch.setenv(name, "1")
    assert misspelt_variables() == {"SOR_DATABSE_URL": "SOR_DATABASE_URL"}


def test_a_bad_variable_is_named_once(monkeypatch):
    monkeypatch.setenv("SOR_PARTITIONS", "one")
    with pytest.raises(HubError, match=r"^SOR_PARTITIONS: [^;]*valid integer[^;]*$"):
        read_settings()


def test_a_hub_that_could_not_listen_after_a_takeover_does_not_start(tmp_path):
    said = failure("hub", cwd=tmp_path, SOR_FIX_HOST="127.0.0.1..")
    assert said.startswith("sor-hub: cannot listen for FIX on 127.0.0.1..: ")
    assert said.endswith(" (SOR_FIX_HOST)\n")


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"connect_timeout": "soon"}, "SOR_DATABASE_URL: bad value for connect_timeout: 'soon'"),
        (
            {"options": "-c role=pg_monitor"},
            "permission denied for table alembic_version: "
            "SOR_DATABASE_URL must name the role that owns the tables",
        ),
    ],
)
def test_a_wrong_option_or_role_in_the_url_is_named(engine, database_url, tmp_path, option, words):
    url = make_conninfo(database_url, **option)
    assert failure("status", cwd=tmp_path, SOR_DATABASE_URL=url) == f"sor-hub: {words}\n"
