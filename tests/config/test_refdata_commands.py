import pytest
from sqlalchemy import select
from typer.testing import CliRunner

from sor_hub.cli.refdata import app
from sor_hub.store.tables.operations import audit
from tests.support.panel import configure, document
from tests.support.refdata import workbook

DIRECTORY = (
    "ACT Symbol|CQS Symbol|Round Lot Size|NASDAQ Symbol\nABC|ABC|40|ABC\nABC.W|ABC.WS|10|ABC+\n"
)


@pytest.fixture
def run(engine, database_url, tmp_path, monkeypatch):
    monkeypatch.setenv("SOR_DATABASE_URL", database_url)
    monkeypatch.chdir(tmp_path)
    configure(engine, document() | {"instruments": {"ABC": {"partition": 2, "quantity_step": 5}}})

    def invoke(command, content=""):
        (tmp_path / "list").write_bytes(content.encode() if isinstance(content, str) else content)
        result = CliRunner().invoke(app, f"refdata {command}", catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return invoke


def test_import_says_what_it_took_and_keeps_what_the_file_lacks(run):
    for flag in ("--dry-run", ""):
        output = run(f"import instruments list {flag}", DIRECTORY)
        assert 'symbol is read from "NASDAQ Symbol"' in output
        assert 'round_lot is read from "Round Lot Size"' in output
        assert output.count('Columns not read: "ACT Symbol", "CQS Symbol"') == 1
        assert output.count("cannot name 1 of the 2 instruments") == len(document()["venues"])
    exported = run("export instruments")
    assert exported == "symbol,round_lot,quantity_step,partition\nABC,40,5,2\nABC+,10,1,1\n"
    assert "Nothing changed" in run("import instruments list --replace", exported)


def test_doubtful_names_are_imported_and_pointed_out(run, engine):
    configure(engine, document() | {"hub": document()["hub"] | {"symbology": "cqs"}})
    output = run("import instruments list", "symbol\nXW\nXw\nABC+\n1-Mar\n")
    assert "4 added" in output
    assert 'Row 3: "Xw" is new, and differs from "XW" only by letter case' in output
    assert 'Row 4: "ABC+" fits no form' in output
    assert 'Row 5: "1-Mar" looks like' in output
    assert '"Xw" fits' not in output
    assert "letter case" not in run("import instruments list", "symbol\nXW\nXw\n")
    assert "And 5 more rows fit no form" in run(
        "import instruments list", "symbol\n" + "".join(f"?{number}\n" for number in range(105))
    )


def test_member_is_imported_pointed_out_and_removed(run, engine):
    venue = next(iter(document()["venues"]))
    before = run("export entitlements")
    known = before.splitlines()[1].split(",")[0].strip('="')
    twin = known.swapcase()
    rows = [["Member", "Venue", "MPID"], [twin, venue, "M"]]
    output = run("import entitlements list --sheet B", workbook(A=rows[:1], B=rows))
    assert f'"{twin}" is new, and differs from "{known}" only by letter case' in output
    leavers = f"Member,Venue\n{twin},{venue}\n{twin},GONE\n"
    assert "1 removed" in run("remove entitlements list --dry-run", leavers)
    assert run("export entitlements") != before
    output = run("remove entitlements list --comment left", leavers)
    assert "Applied version 3" in output
    assert f'Row 3: there is no "{twin}" at "GONE"' in output
    assert run("export entitlements") == before
    with engine.connect() as connection:
        row = connection.execute(select(audit).where(audit.c.action == "refdata remove")).one()
    assert (row.target, row.detail) == ("version 3", "left (entitlements: 1 removed)")


def test_removal_goes_by_the_exact_name_and_never_by_an_ambiguous_one(run):
    output = run("remove instruments list", "Ticker,round_lot\nabc,lots")
    assert "Nothing changed" in output
    assert 'Row 2: there is no "abc", but there is "ABC"' in output
    run("import instruments list", "symbol\nABC.A\nABC+A")
    run("remove instruments list", "Symbol|NASDAQ Symbol\nABC.A|ABC+A\nABC|ABC")
    assert run("export instruments").splitlines()[1:] == ["ABC.A,100,1,1"]
