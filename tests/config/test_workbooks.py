import io
import zipfile
from datetime import date

import pytest

from sor_hub.config.faults import ConfigError
from sor_hub.config.refdata import Kind
from sor_hub.config.sheets import workbook as reader
from sor_hub.config.text import MAX_FILE_BYTES
from tests.support.refdata import read, read_or_refuse, reading, workbook

HEADER = ["Ticker", "Lot Size", "quantity_step"]
ONE = [HEADER, ["A", 77]]
OLD_FORMAT = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"


def zipped(parts):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return saved.getvalue()


def rewritten(data, old, new):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in parts.values())
    return zipped({name: content.replace(old, new) for name, content in parts.items()})


def test_cells_are_read_as_the_spreadsheet_shows_them():
    def pad(book):
        book["List"]["A7"].number_format = "0000"

    rows = [["Our list"], [], HEADER, ["NA", 100.0, 1.125, "a remark"], [True, "10"]]
    rows += [[" ABC= ", 0.1 * 3 * 10, 1e-5], [700]]
    got = reading(Kind.INSTRUMENTS, workbook(pad, Cover=[["Read me"]], List=rows))
    assert got.entries == {
        ("NA",): ("100", "1.125", "1"),
        ("TRUE",): ("10", "1", "1"),
        ("ABC=",): ("3", "0.00001", "1"),
        ("0700",): ("100", "1", "1"),
    }
    assert got.rows[("0700",)] == 7
    assert got.notes[0] == 'The sheet "List" is read, and not "Cover".'


def test_each_kind_finds_its_sheet_and_a_hidden_one_comes_last():
    def hide(book):
        book["Old"].sheet_state = "hidden"

    members = [["Member", "Venue", "MPID"], ["B", "NORTH", 12.0]]
    data = workbook(hide, Members=members, Old=[HEADER, ["Z"]], New=ONE)
    assert list(read(Kind.INSTRUMENTS, data)) == [("A",)]
    assert read(Kind.ENTITLEMENTS, data) == {("B", "NORTH"): ("12",)}


def test_two_sheets_that_would_do_need_a_choice():
    data = workbook(NYSE=ONE, Nasdaq=[["symbol"], ["B"]])
    with pytest.raises(ConfigError, match='"NYSE", "Nasdaq" all have the columns'):
        read(Kind.INSTRUMENTS, data)
    assert list(read(Kind.INSTRUMENTS, data, title="nasdaq")) == [("B",)]
    with pytest.raises(ConfigError, match='no sheet "Arca": its sheets are "NYSE", "Nasdaq"'):
        read(Kind.INSTRUMENTS, data, title="Arca")


@pytest.mark.parametrize(
    ("saved", "round_lot"),
    [(b"><f>5*2</f><v>10</v>", "10"), (b' t="str"><f>""</f><v></v>', "100")],
)
def test_formula_gives_the_value_saved_with_it(saved, round_lot):
    data = rewritten(workbook(List=ONE), b' t="n"><v>77</v>', saved)
    assert read(Kind.INSTRUMENTS, data)[("A",)][0] == round_lot


def test_merged_cell_holds_for_each_of_its_rows():
    def merge(book):
        for cells in ("A1:A2", "B1:B2", "C1:D1", "B3:B4"):
            book["List"].merge_cells(cells)

    rows = [["Ticker", "Lot Size", "Price"], [None, None, "Low", "High"], ["A", 10], ["B"], ["C"]]
    entries = read(Kind.INSTRUMENTS, workbook(merge, List=rows))
    assert {key[0]: cells[0] for key, cells in entries.items()} == {
        "A": "10",
        "B": "10",
        "C": "100",
    }


def test_shifted_row_of_an_unsplit_file_is_refused():
    with pytest.raises(ConfigError, match="row 2: its cells do not line up"):
        read(Kind.INSTRUMENTS, workbook(List=[["Name|symbol"], ["A|B|C"]]))


def test_rows_beyond_the_declared_size_are_read():
    data = rewritten(workbook(List=ONE), b'ref="A1:C2"', b'ref="A1"')
    assert read(Kind.INSTRUMENTS, data) == {("A",): ("77", "1", "1")}


REFUSED = {
    "row 2, column symbol: the spreadsheet has made it a date or time (2026-03-01)": workbook(
        List=[HEADER, [date(2026, 3, 1)]]
    ),
    'row 2, column round_lot: the formula "=5*2" has no saved value': workbook(
        List=[HEADER, ["A", "=5*2"]]
    ),
    "lost the value": workbook(List=[HEADER, ["#N/A"], [1.234567e20]]),
    "may or may not mean 1000": workbook(List=[HEADER, ["A", "1.000"]]),
    "no header row": workbook(List=[]),
    "cut short or damaged": workbook(List=ONE)[:-40],
    "more than 1,100,000 rows": rewritten(workbook(List=ONE), b'row r="2"', b'row r="2000000000"'),
    "old format (.xls)": OLD_FORMAT,
    "password": OLD_FORMAT + "EncryptedPackage".encode("utf-16-le"),
    "(.ods)": zipped({"content.xml": ""}),
    "unpack it first": zipped({"list.csv": "symbol\nA"}),
    "unpacked, it is over the limit of 32 MiB": zipped({"xl/a": bytes(MAX_FILE_BYTES + 1)}),
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusal_names_its_cause(words):
    with pytest.raises(ConfigError) as refusal:
        read(Kind.INSTRUMENTS, REFUSED[words])
    assert words in str(refusal.value)


def test_xml_entities_are_not_expanded():
    data = rewritten(workbook(List=ONE), b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "7">]><worksheet')
    with pytest.raises(ConfigError, match="damaged"):
        read(Kind.INSTRUMENTS, data)


@pytest.mark.parametrize(("limit", "words"), [("MAX_CELLS", "1 cells"), ("MAX_SHEETS", "1 sheets")])
def test_limits_hold(monkeypatch, limit, words):
    monkeypatch.setattr(reader, limit, 1)
    with pytest.raises(ConfigError, match=f"more than {words}"):
        read(Kind.INSTRUMENTS, workbook(List=ONE, Other=[]))


def test_workbook_damaged_anywhere_is_read_or_refused():
    data = workbook(List=ONE)
    for at in range(4, len(data), 97):
        read_or_refuse(data[:at] + b"\xff" + data[at + 1 :])
