"""Nasdaq's symbol directory, as downloaded and as a spreadsheet saves it."""

import csv
import io
from pathlib import Path

import pytest

from sor_hub.config.refdata import Kind
from tests.support.refdata import read, reading, workbook

REAL = Path(__file__).parents[3] / "shared" / "reference"
FOOTER = "File Creation Time: 0102202621:31|||||"
TRADED = [
    "Nasdaq Traded|Symbol|Security Name|Listing Exchange|Market Category|ETF|Round Lot Size|"
    "Test Issue|Financial Status|CQS Symbol|NASDAQ Symbol|NextShares",
    'Y|NA|"Open, Inc. - Class A|Q|S|N|100|N|N||NA|N',
    'Y|TRUE|Shut, the "Firm"|Q|Q|N|40|N|N||TRUE|N',
    'Y|ABC.A|"ABC" Warrants, Series A, 2030|N| |N|10|N||ABC.WS.A|ABC+A|N',
    "Y|ABC$D|ABC Preferred|N| |N|1|N||ABCpD|ABC-D|N",
    "N|ZZ.A|Test|Q|G||100|Y|N||ZZ.A|N",
    FOOTER,
]
SYMBOLS = {
    None: ["NA", "TRUE", "ABC+A", "ABC-D", "ZZ.A"],
    "nasdaq": ["NA", "TRUE", "ABC+A", "ABC-D", "ZZ.A"],
    "cqs": ["NA", "TRUE", "ABC.WS.A", "ABCpD", "ZZ.A"],
    "cms_spaced": ["NA", "TRUE", "ABC WSA", "ABC PRD", "ZZ A"],
}


def split(lines, delimiter):
    rows = [line.split(delimiter) for line in lines]
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]


def as_csv(rows, delimiter=","):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(rows)
    return text.getvalue().encode("utf-8-sig")


SAVED = {
    "downloaded": lambda lines: "\r\n".join([*lines, ""]).encode(),
    "split at bars": lambda lines: as_csv(split(lines, "|"), ";"),
    "not split": lambda lines: as_csv(split(lines, "\t")),
    "split at commas": lambda lines: as_csv(split(lines, ",")),
    "workbook": lambda lines: workbook(List=split(lines, "|")),
    "workbook, not split": lambda lines: workbook(List=split(lines, "\t")),
    "workbook, split at commas": lambda lines: workbook(List=split(lines, ",")),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("symbology", SYMBOLS)
def test_symbols_come_in_the_hub_s_form_with_their_round_lots(saved, symbology):
    entries = read(Kind.INSTRUMENTS, SAVED[saved](TRADED), symbology=symbology)
    assert [key[0] for key in entries] == SYMBOLS[symbology]
    assert [values[0] for values in entries.values()] == ["100", "40", "10", "1", "100"]


def test_symbol_that_would_change_its_meaning_is_left_out_by_row():
    data = b"Symbol|Market Category|Financial Status\nAB.A|Q|N\nAB.U|Q|N"
    got = reading(Kind.INSTRUMENTS, data, symbology="cms_spaced")
    assert list(got.entries) == [("AB A",)]
    assert got.notes[-1].startswith('Row 3: "AB.U" is left out')


@pytest.mark.skipif(not REAL.exists(), reason="Nasdaq's files are not beside the checkout")
@pytest.mark.parametrize("saved", ["downloaded", "split at commas"])
@pytest.mark.parametrize(
    ("name", "symbology", "column"),
    [
        ("nasdaqlisted.txt", None, "Symbol"),
        ("otherlisted.txt", None, "NASDAQ Symbol"),
        ("otherlisted.txt", "cqs", "CQS Symbol"),
    ],
)
def test_real_file_is_read_whole(name, symbology, column, saved):
    data = (REAL / name).read_bytes()
    lines = data.decode().splitlines()
    rows = csv.DictReader(lines[:-1], delimiter="|", quoting=csv.QUOTE_NONE)
    expected = {(row[column],): (row["Round Lot Size"], "1", "1") for row in rows}
    data = data if saved == "downloaded" else SAVED[saved](lines)
    assert read(Kind.INSTRUMENTS, data, symbology=symbology) == expected
