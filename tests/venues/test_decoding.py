from decimal import Decimal

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from sor_hub.plugin import (
    Accepted,
    AllocationAnswered,
    Busted,
    Corrected,
    Ended,
    Filled,
    FixMessage,
    NotFound,
    PossibleFill,
    Rejected,
    Side,
    Unreadable,
    VenueReport,
)
from sor_hub.venues.reports import MAX_ID_CHARS, checked
from tests.support.venues import ID, SLICE, generic, message

D = Decimal
PRICE = D("10.25")
PART = "35=8|11=ID|17=E1|150=F|39=1|32=40|31=10.25|14=40|6=10.25"
PART_FILL = Filled(ID, "E1", D(40), PRICE, cum_quantity=D(40))
WHOLE_FILL = Filled(ID, "E1", D(100), PRICE, cum_quantity=D(100), final=True)


def hear(text):
    return [checked(report) for report in generic().decode(message(text))]


def kinds(reports):
    return [type(report) for report in reports]


@pytest.mark.parametrize(
    "text",
    [
        "11=ID|150=F|39=2|32=100|31=10.25|14=100",
        "11=ID|20=0|150=2|39=2|32=100|31=10.25|14=100",
        "11=ID|39=2|32=100|31=10.25|14=100",
        "11=ID|150=2|32=100|31=10.25|14=100",
        "11=ID|150=F|151=0|32=100|31=10.25|14=100",
        "11=ID|150=F|39=2|32=1e2|31=1.025E+1|14=100.000",
        "11=ID |150=F|39=2|32= 0100|31=+010.2500000000000000000 |14=100",
        "11=ID|150=F|39=2|32=100|31=10.2500000000000001|14=100",
        "11=ID|150=F|39=2|32=100|31=10.25|14=100|6=NaN|9999=x|54=?",
        "11=IDC1|41=ID|150=F|39=2|32=100|31=10.25|14=100",
        "11=IDC1|150=F|39=2|32=100|31=10.25|14=100",
        "11=THEIRS|41=ID|150=F|39=2|32=100|31=10.25|14=100",
        "548=ID|54=8|150=F|39=2|32=100|31=10.25|14=100",
    ],
)
def test_a_fill_reads_the_same_however_it_is_written(text):
    assert hear(f"35=8|17=E1|38=100|{text}") == [WHOLE_FILL]


def test_a_fill_passes_on_what_the_venue_says_that_it_traded():
    (fill,) = hear(f"{PART}|54=5|55=BRK|65=B|97=Y")
    assert fill == replace(PART_FILL, side=Side.SELL_SHORT, symbol="BRK", suffix="B", resent=True)
    assert hear(f"{PART}|55=[N/A]") == [PART_FILL]


def test_filled_with_no_order_qty_means_the_whole_slice():
    assert hear(PART.replace("39=1", "39=2")) == [replace(PART_FILL, final=True, complete=True)]
    assert hear(PART.replace("39=1", "39=2|38=100")) == [PART_FILL, Ended(ID, D(100))]


def test_a_fill_with_no_exec_id_gets_one_that_a_repeat_shares():
    bare = PART.replace("17=E1|", "")
    first, repeat = hear(f"{bare}|34=5"), hear(f"{bare}|34=9")
    (second,) = hear(bare.replace("14=40", "14=80"))
    assert first == repeat == [replace(PART_FILL, exec_id="cum-40")]
    assert second.exec_id == "cum-80"
    assert hear(bare.replace("14=40", "34=5"))[0].exec_id == "seq-5"


@pytest.mark.parametrize("lacking", ["32=40|", "31=10.25|"])
def test_a_fill_that_is_not_stated_in_full_is_left_to_the_hub(lacking):
    assert kinds(hear(PART.replace(lacking, ""))) == [PossibleFill]


def test_a_fill_that_also_says_cancelled_gives_both():
    assert hear(PART.replace("39=1", "39=4")) == [PART_FILL, Ended(ID, D(40))]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("11=ID|37=V1|150=0|39=0|32=0|31=0|14=0", [Accepted(ID, "V1")]),
        ("11=ID|150=A|39=A", [Accepted(ID)]),
        ("11=IDC1|41=ID|150=6|39=6|14=0", []),
        ("11=ID|150=Z|39=?", []),
        ("11=IDC1|41=ID|150=4|39=4|14=40", [Ended(ID, D(40))]),
        ("11=ID|150=C|39=C|14=0|58=gone", [Ended(ID, D(0), text="gone")]),
        ("11=ID|150=3|39=3", [Ended(ID)]),
        ("11=ID|150=8|39=8|14=0|103=2", [Rejected(ID, "OrdRejReason 2")]),
        ("11=ID|150=8|39=8|14=40", [Ended(ID, D(40))]),
        ("11=IDC1|41=ID|150=8|39=8|14=0", []),
        ("11=ID|17=0|150=I|39=2|38=100|32=100|31=10.25|14=100", [Ended(ID, D(100))]),
        ("11=ID|17=0|20=3|150=2|39=2|32=100|31=10.25", [Ended(ID, complete=True)]),
        ("11=ID|20=3|150=1|39=1|32=40|31=10.25|14=40", [Accepted(ID, "", D(40))]),
        ("11=ID|150=I|39=8|58=never seen", [Rejected(ID, "never seen")]),
        ("11=ID|17=E2|150=H|19=E1|39=0", [Busted(ID, "E2", "E1")]),
        ("11=ID|17=E2|20=1|150=2|19=E1|32=100|31=10.25", [Busted(ID, "E2", "E1", quantity=D(100))]),
        ("11=ID|17=E2|150=G|19=E1|32=0|31=10", [Busted(ID, "E2", "E1")]),
        ("11=ID|17=E2|150=G|19=E1|32=90|31=10", [Corrected(ID, "E2", "E1", D(90), D(10))]),
        ("11=ID|17=E2|20=2|150=2|19=E1|32=90|31=10", [Corrected(ID, "E2", "E1", D(90), D(10))]),
        ("11=OTHER|150=8|39=8", [Rejected("OTHER")]),
    ],
)
def test_each_kind_of_execution_report_says_its_one_thing(text, expected):
    assert hear(f"35=8|{text}") == expected


@pytest.mark.parametrize(
    "text",
    [
        "35=8|17=E1|150=F|32=100|31=10.25",
        "35=8|11=ID",
        "35=8|11=ID|150=4|39=4|14=NaN",
        "35=8|11=ID|17=E2|150=H",
        "35=8|11=ID|17=E2|150=G|19=E1",
        "35=P|70=1A1|87=9",
        "35=AE|571=1",
    ],
)
def test_what_cannot_be_understood_is_kept_raw(text):
    (report,) = hear(text)
    assert isinstance(report, Unreadable)
    assert report.raw == message(text).raw


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("39=8|102=1", [NotFound(ID)]),
        ("39=8|58=unknown", [NotFound(ID, "unknown")]),
        ("39=8|102=2", []),
        ("39=4|102=1|14=0", [NotFound(ID)]),
        ("39=2|102=1", []),
        ("39=8|102=1|14=40", []),
        ("39=4|102=0", []),
        ("39=0|102=3", []),
        ("39=4|102=0|14=40", [Ended(ID, D(40))]),
        ("39=2|102=0", [Ended(ID, complete=True)]),
    ],
)
def test_a_cancel_reject_ends_a_slice_only_if_it_tells_how_much_traded(text, expected):
    assert hear(f"35=9|11=IDC1|41=ID|434=1|{text}") == expected


@pytest.mark.parametrize(
    ("names", "side"),
    [
        ("11=IDB|548=ID|54=1", Side.BUY),
        ("11=IDX|548=ID|54=2", Side.SELL),
        ("11=IDX", Side.SELL),
        ("11=IDB", Side.BUY),
        ("11=THEIRS|548=ID|54=5", Side.SELL_SHORT),
        ("11=ID|54=8", None),
        ("11=ID|54=2", Side.SELL),
    ],
)
def test_a_fill_of_a_cross_knows_its_side(names, side):
    reports = hear(f"35=8|{names}|17=E1|150=F|39=2|38=100|32=100|31=10.25|14=100")
    own_id = ID + names[5] if names[5] in "BX" else ""
    assert reports == [replace(WHOLE_FILL, side=side, cl_ord_id=own_id)]


def test_an_allocation_is_answered_once_the_venue_has_decided():
    assert hear("35=P|70=1A1|87=3") == []
    assert hear("35=P|70=1A1|87=0") == [AllocationAnswered("1A1", True)]
    refusal = AllocationAnswered("1A1", False, "the block was rejected (AllocRejCode 0)")
    assert hear("35=P|70=1A1|87=1|88=0") == [refusal]


VALUES = st.sampled_from(
    [ID, f"{ID}X", f"{ID}C1", "", "0", "1", "2", "4", "8", "F", "G", "H", "I", "40", "100", "1e99",
     "1e-99", "-0", "sNaN", "\xb2", "9" * 400, "\ud800"]
)  # fmt: skip
TAGS = ["6", "11", "14", "17", "19", "20", "31", "32", "37", "38", "39", "54", "58", "150", "151"]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.dictionaries(st.sampled_from(TAGS), VALUES, max_size=6), max_size=4))
def test_any_report_decodes_to_something_that_the_journal_can_hold(changes):
    plugin = generic()
    plugin.encode(SLICE)
    for change in changes:
        fields = list((dict(message(PART).fields) | change).items())
        for report in map(checked, plugin.decode(FixMessage("8", fields))):
            assert msgspec.json.decode(msgspec.json.encode(report), type=VenueReport) == report


@pytest.mark.parametrize(
    "report",
    [
        "filled",
        None,
        SLICE,
        replace(PART_FILL, quantity=40.0),
        replace(PART_FILL, quantity=True),
        replace(PART_FILL, quantity=D(0)),
        replace(PART_FILL, quantity=D(-1)),
        replace(PART_FILL, quantity=D("1e12")),
        replace(PART_FILL, price=D("NaN")),
        replace(PART_FILL, price=D("Infinity")),
        replace(PART_FILL, price=D("1e-13")),
        replace(PART_FILL, exec_id=""),
        replace(PART_FILL, slice_id=None),
        Ended(ID, D(-1)),
        Corrected(ID, "E2", "E1", D(1), "10"),
        AllocationAnswered("1A1", "no"),
    ],
)
def test_an_unfit_report_becomes_unreadable_with_its_message(report):
    result = checked(report, lambda: "the\x01raw\x00")
    assert isinstance(result, Unreadable)
    assert result.raw == "the|raw\\u0000"


def test_a_fill_is_mended_rather_than_lost():
    sloppy = Filled(ID, "E\x00\ud800" + "x" * 9000, 40, PRICE, None, D("NaN"), True, market="Q\n")
    fill = checked(sloppy)
    assert fill == Filled(ID, fill.exec_id, D(40), PRICE, market="Q ")
    assert len(fill.exec_id.encode()) == MAX_ID_CHARS
    assert checked(Busted(ID, "E2", sloppy.exec_id)).ref_exec_id == fill.exec_id
    assert checked(replace(sloppy, exec_id=sloppy.exec_id + "y")).exec_id != fill.exec_id


@pytest.mark.parametrize(
    ("fields", "tag", "price"),
    [
        ("20=1|31=10.25", 31, None),
        ("31=10.25", 31, None),
        ("20=2|31=10.2", 31, "10.2"),
        ("20=1|31=10.25|9620=10.2", 9620, None),
        ("31=10.25|9620=0", 9620, None),
        ("20=2|31=10.25|9620=10.2", 9620, "10.2"),
        ("20=2 |31=10.25|9620=10.2", 9620, "10.2"),
        ("31=10.25|9620=10.2", 9620, "10.2"),
    ],
)
def test_a_venues_own_message_is_a_bust_unless_it_gives_a_new_price(fields, tag, price):
    plugin = generic(bust_message="UCC", corrected_price_tag=tag)
    (report,) = plugin.decode(message(f"35=UCC|11=ID|17=E2|19=E1|32=100|{fields}"))
    bust = Busted(ID, "E2", "E1", quantity=D(100))
    assert report == (Corrected(ID, "E2", "E1", D(100), D(price)) if price else bust)
