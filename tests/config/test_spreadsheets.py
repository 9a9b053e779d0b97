import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sor_hub.config.faults import ConfigError
from sor_hub.config.imports.commands import entries_csv
from sor_hub.config.refdata import Entries, Kind
from sor_hub.config.sheets.grid import as_text
from sor_hub.config.text import MAX_FILE_BYTES
from tests.support.refdata import read, read_or_refuse, reading

CLEAN = "symbol,round_lot,partition\nNA,100,1\nTRUE,10,2\n0700,1,3\n"
ENTRIES = {("NA",): ("100", "1", "1"), ("TRUE",): ("10", "1", "2"), ("0700",): ("1", "1", "3")}
SAVED = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": f"Société, liste;;\n;;\n{CLEAN.replace(',', ';')};;\n".encode("cp1252"),
    "title that is a heading": f"Symbol\n\n{CLEAN}".encode(),
    "delimiter hint": f"sep=;\n{CLEAN.replace(',', ';')}".encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "headings": b' Partition ,Name,"ROUND LOT" ,Symbol\n'
    b'1,"a, b",100.0,NA\n2,,10, TRUE\n3,,1,="0700"',
    "labels above the header": f"Ticker,Lot Size,Partition No,Qty Step\n{CLEAN}".encode(),
    "joined": (CLEAN + CLEAN).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_form_reads_like_the_clean_file(form):
    assert read(Kind.INSTRUMENTS, SAVED[form]) == ENTRIES


@pytest.mark.parametrize(
    ("text", "round_lot"), [("symbol,Pilot\nA,Y", "100"), ("symbol,Odd lot,round_lot\nA,Y,5", "5")]
)
def test_column_that_stands_in_for_none_is_passed_over(text, round_lot):
    assert read(Kind.INSTRUMENTS, text.encode()) == {("A",): (round_lot, "1", "1")}


@pytest.mark.parametrize(
    ("header", "entry", "notes"),
    [
        ("Ticker,x,Round Lot Size", ("A", "7"), ['from "Ticker".', 'from "Round Lot Size".']),
        ("Ticker,Symbol,round_lot", ("B", "7"), ['from "Symbol", and not from "Ticker".']),
        ("Ticker,x,lotsize", ("A", "7"), ['from "Ticker".', 'from "lotsize".']),
        # Release 0.1.0 imported these, and so they read as they did.
        ("symbol,x,lotsize", ("A", "100"), ['To have "lotsize" read, name it round_lot.']),
        ("Symbol,NASDAQ Symbol,round_lot", ("A", "7"), ['and not from "NASDAQ Symbol".']),
    ],
)
def test_heading_that_is_plainly_the_column_is_read_and_said(header, entry, notes):
    got = reading(Kind.INSTRUMENTS, f"{header}\nA,B,7".encode())
    assert [(key[0], values[0]) for key, values in got.entries.items()] == [entry]
    assert all(note.endswith(end) for note, end in zip(got.notes, notes, strict=True))


def test_members_come_under_a_back_office_s_headings():
    entries = read(Kind.ENTITLEMENTS, b"Member,Exchange,MP ID\nB,NORTH,M")
    assert entries == {("B", "NORTH"): ("M",)}


@pytest.mark.parametrize(
    "data",
    [
        b'symbol|Security Name|round_lot\n"A"|"x|y\nz"|5\n"B"|""|6',
        b'symbol|note|round_lot|remark\nA|"x|y"|5\nB||6|',
    ],
)
def test_bars_with_csv_quoting_are_still_csv(data):
    assert read(Kind.INSTRUMENTS, data) == {("A",): ("5", "1", "1"), ("B",): ("6", "1", "1")}


@pytest.mark.parametrize("name", ["ABC=", "ABC+", "ABC-A", "BRK.B", "ABRpD", "NA"])
def test_export_leaves_alone_what_a_spreadsheet_would(name):
    assert as_text(name) == name


@pytest.mark.parametrize("name", ["TRUE", "0700", "MAR1", "1E5", "=A1", "+A", "-A", "@A", "'A"])
def test_export_keeps_as_text_what_a_spreadsheet_would_change(name):
    assert as_text(name) == f'="{name}"'


NAMES = st.lists(st.sampled_from([*'A0=+-";,| &', '="', '"&CHAR(59)&"']), min_size=1, max_size=5)


@given(st.sets(NAMES.map("".join).map(str.strip).filter(bool), min_size=1, max_size=4))
def test_export_reads_back_exactly(names):
    entries = {(name,): ("1000", "1.125", "2") for name in names}
    text = entries_csv(Kind.INSTRUMENTS, Entries(entries))
    assert ";" not in text
    assert read(Kind.INSTRUMENTS, text.encode()) == entries


def test_mpid_keeps_its_leading_zeros():
    entries = read(Kind.ENTITLEMENTS, b"MPID;Business Unit;Venue\n0012;NA;NORTH")
    assert entries == {("NA", "NORTH"): ("0012",)}


@pytest.mark.parametrize(
    ("delimiter", "cell", "number"),
    [
        (";", "0,001", "0.001"),
        (";", "1 000", "1000"),
        (";", "1.000,50", "1000.5"),
        (",", '"1,000"', "1000"),
        (",", "1.000", "1"),
        (",", "1E-05", "0.00001"),
        (",", "", "100"),
    ],
)
def test_number_is_read_as_a_spreadsheet_wrote_it(delimiter, cell, number):
    data = f"symbol{delimiter}round_lot\nA{delimiter}{cell}".encode()
    assert read(Kind.INSTRUMENTS, data)[("A",)][0] == number


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{CLEAN}\nB,ten,1", 'row 6, column round_lot: "ten" is not a plain number'),
        (f"{CLEAN}B,0,1", "row 5, column round_lot"),
        (f"{CLEAN}B,1,1.5", "row 5, column partition"),
        (f"{CLEAN},1,1", "row 5, column symbol: is empty"),
        (f"{CLEAN}#N/A,1,1", "lost the value"),
        (f"{CLEAN}Total,111,6", "row of totals"),
        (f"{CLEAN}NA,10,1", "also in row 2"),
        (f"{CLEAN}B,1,000,1", "row 5: its cells do not line up"),
        (f"{CLEAN}B,1", "row 5: its cells do not line up"),
        ('symbol,note\nA,"open\nB,x', "row 2: a quote is not closed"),
        ("symbol;round_lot\nA;1.000", "may or may not mean 1000"),
        ("symbol,rond_lot\nA,1", 'did you mean "round_lot"?'),
        ("Symbol,Odd Lot\nA,1", 'did you mean "round_lot"?'),
        ("Ticker,Stock Symbol\nA,B", '"Ticker" and "Stock Symbol" could each be symbol'),
        ("symbol,Lot Size,BoardLot\nA,1,2", "could each be round_lot"),
        ("ACT Symbol,Round Lot Size\nNE.A,1", "a warrant looks like a class"),
        ("symbol,STEP_SIZE\nA,1", 'did you mean "quantity_step"?'),
        ("symbol,Symbol\nA,B", "stands twice"),
        ("round_lot\n1", "symbol is missing"),
        ("symbol\n", "no rows"),
        ("A,1,1", "no header"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_bad_row_refuses_the_file_by_row_and_column(text, words):
    with pytest.raises(ConfigError) as refusal:
        read(Kind.INSTRUMENTS, text.encode())
    assert words in str(refusal.value)


@pytest.mark.parametrize("cell", ["N/A", "n/a", "-", "?"])
def test_placeholder_for_an_mpid_entitles_nobody(cell):
    with pytest.raises(ConfigError, match=r"row 2, column mpid: .* stands for no MPID"):
        read(Kind.ENTITLEMENTS, f"business_unit,venue,mpid\nB,NORTH,{cell}".encode())


def test_every_bad_cell_is_listed():
    with pytest.raises(ConfigError) as refusal:
        read(Kind.ENTITLEMENTS, "business_unit,venue,mpid\nB,north,\nÉ,SOUTH,M".encode())
    assert [fault.place for fault in refusal.value.faults] == [
        "row 2, column venue",
        "row 2, column mpid",
        "row 3, column business_unit",
    ]


def test_file_over_the_limit_is_refused():
    with pytest.raises(ConfigError, match="limit of 32 MiB"):
        read(Kind.INSTRUMENTS, CLEAN.encode().ljust(MAX_FILE_BYTES + 1))


PIECES = [*',;\t\n\r"= \x00\xa0.', "A", "1", "000", "NORTH", ",1,1\n", ",NORTH,M\n", "symbol"]


@given(
    st.sampled_from(["", "symbol\n", CLEAN, "business_unit,venue,mpid\nB"]),
    st.lists(st.sampled_from(PIECES), max_size=12),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.binary(max_size=1),
)
@example("symbol\tnote\n", ['"A"x'], "utf-8", b"")
def test_any_file_is_read_whole_or_refused(start, pieces, encoding, tail):
    read_or_refuse((start + "".join(pieces)).encode(encoding) + tail)
