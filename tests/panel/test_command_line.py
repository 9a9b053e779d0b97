from importlib import import_module

import pytest
from typer.testing import CliRunner

from control_panel.access.credentials import Credentials
from sor_hub.cli import operate
from sor_hub.cli.main import COMMANDS, main
from sor_hub.lab.bench.history import fill_history
from sor_hub.store.tables.operations import commands
from tests.support.panel import PASSWORD, TODAY, add_pair, answering, client_of, configure, rows_of


@pytest.fixture
def run(database_url):
    def run(line, typed=None):
        name, *rest = line.split()
        app = import_module(f"sor_hub.cli.{COMMANDS[name]}").app
        arguments = rest if name == "status" else [name, *rest]
        return CliRunner().invoke(app, arguments, typed, {"SOR_DATABASE_URL": database_url})

    return run


def test_each_operator_command_writes_its_row_and_needs_a_reason(engine, run):
    written = {
        "venue force-open ALPHA": ("venue", "ALPHA", "force_open", None),
        "service auto ping": ("service", "ping", "auto", None),
        "break close 7/1": ("break", "7/1", "close", None),
        "break stand 7/2": ("break", "7/2", "stand", None),
        "slice settle 7S1": ("slice", "7S1", "settle", None),
        "kill-switch engage --business-unit BU1": ("kill_switch", "BU1", "engage", None),
        "kill-switch lift": ("kill_switch", "", "lift", None),
        "session disable venue:ALPHA": ("session", "venue:ALPHA", "disable", None),
        "session set-sequence ME1 --next-out 9": ("session", "ME1", "set_sequence", 9),
    }
    add_pair(engine)
    with answering(engine, pair1="applied"):
        for line in written:
            assert run(line).exit_code == 2
            assert run(f"{line} --reason drill").stdout == "applied by pair1\n"
    rows = [(row.kind, row.target, row.action, row.next_out) for row in rows_of(engine, commands)]
    assert rows == list(written.values())


@pytest.mark.parametrize("name", ["", "  "])
def test_an_empty_business_unit_is_not_the_whole_hub(
    engine, database_url, monkeypatch, capsys, name
):
    add_pair(engine)
    monkeypatch.setenv("SOR_DATABASE_URL", database_url)
    line = ["sor-hub", "kill-switch", "lift", "--reason", "drill", "--business-unit", name]
    monkeypatch.setattr("sys.argv", line)
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == 2
    assert capsys.readouterr().err == "sor-hub: --business-unit is empty\n"
    assert rows_of(engine, commands) == []


def test_an_empty_name_is_called_empty():
    result = CliRunner().invoke(operate.app, ["venue", "close", "", "--reason=drill"])
    assert str(result.exception) == "no venue is named: the argument is empty"


def test_a_database_that_the_url_overrides_is_pointed_out(engine, run, tmp_path):
    assert run(f"user list --data-dir {tmp_path}").stderr == ""
    (tmp_path / "postgres" / "cluster").mkdir(parents=True)
    said = run(f"user list --data-dir {tmp_path}").stderr
    assert said == f"Using SOR_DATABASE_URL, and not the database in {tmp_path}.\n"


def test_users_and_tokens_made_in_a_shell_work(engine, run):
    credentials = Credentials(engine, None)
    run("user add desk --role operator", f"{PASSWORD}\r\n")
    assert credentials.by_password("desk", PASSWORD).role == "operator"
    token = run("token add monitor --role viewer").stdout.strip()
    assert credentials.by_token(token).name == "token:monitor"
    assert "desk" in run("user list").stdout
    run("user remove desk")
    run("token remove monitor")
    assert credentials.by_password("desk", PASSWORD) is credentials.by_token(token) is None


def test_status_leads_with_what_is_wrong_and_passes_no_escape_sequence(engine, run):
    configure(engine)
    add_pair(engine, ALPHA={"shut_off": True, "timeouts": 3, "shutoff_reason": "[/bad] \x1b[2J"})
    lines = [" ".join(line.split()) for line in run("status").stdout.splitlines()]
    assert lines[2] == "ALPHA is shut off: [/bad] [2J"
    assert "hub1 1 hot 1 1" in lines
    assert any(line.startswith("ALPHA 1 shut off 3 of 3") for line in lines)
    assert lines[-2].startswith("Timeouts are since the venue was last reopened")


@pytest.mark.parametrize("name", ["billing", "venues"])
def test_a_report_is_the_same_from_a_shell_and_over_http(engine, run, name):
    fill_history(engine, TODAY, 1, 20)
    over_http = client_of(engine).get(f"/api/reports/{name}.csv?day={TODAY}").content
    assert run(f"report {name} --day {TODAY}").stdout_bytes == over_http
    assert b"V01" in over_http


@pytest.mark.parametrize("name", ["billing", "venues"])
def test_a_report_says_when_its_day_has_no_orders(engine, run, name):
    fill_history(engine, TODAY, 1, 1)
    assert run(f"report {name} --day {TODAY}").stderr == ""
    result = run(f"report {name} --day 1999-01-02")
    assert (result.exit_code, result.stderr) == (0, "The database holds no order for 1999-01-02.\n")
