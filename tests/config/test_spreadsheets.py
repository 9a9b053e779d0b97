import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sor_hub.config.faults import ConfigError
from sor_hub.config.refdata import Kind
from sor_hub.config.text import MAX_FILE_BYTES
from tests.support.refdata import read, read_or_refuse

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
        ("symbol,round_lots\nA,1", 'did you mean "round_lot"?'),
        ("Symbol,Lot Size\nA,1", 'did you mean "round_lot"?'),
        ("symbol,BoardLot\nA,1", 'did you mean "round_lot"?'),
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
