"""A venue's file against stored fills: the rules, and files as people save them."""

import io
from datetime import UTC, date, datetime
from decimal import Decimal

import openpyxl
import pytest
from sqlalchemy import delete, func, insert, select, update

from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reconciliations import all_differences, read_run
from control_panel.reconcile import run as running
from sor_hub.config.versions import apply_document
from sor_hub.lab.bench.history import fill_history
from sor_hub.model.errors import HubError
from sor_hub.model.ids import short_id
from sor_hub.store import schema
from sor_hub.store.database import open_engine
from sor_hub.store.tables.retention import day_notes
from sor_hub.store.tables.trading import fills, orders, slices

DAY, NEXT = date(2026, 3, 4), date(2026, 3, 5)
AT = datetime(2026, 3, 4, 15, tzinfo=UTC)
HEAD = "ExecID,ClOrdID,Side,Qty,Price,Status,ExecRefID\n"
ONE, SHORT, CROSS, PREFERRED = 1, 2, 3, 4


@pytest.fixture(scope="module")
def database(new_database):
    with open_engine(new_database()) as engine:
        schema.upgrade(engine)
        options = {"host": "127.0.0.1", "port": 1}
        venues = {name: {"options": options} for name in ("V01", "V02")}
        venues["V01"]["options"] = options | {"corrected_price_tag": 9620}
        venues["V02"]["file_columns"] = {"exec_id": "Nr", "price": "Kurs", "quantity": "Stück"}
        apply_document(engine, {"hub": {"comp_id": "SOR"}, "venues": venues}, author="tests")
        assert fill_history(engine, DAY, 1, 4)[0] == ONE
        with engine.begin() as connection:
            connection.execute(select(func.open_day(NEXT)))
            connection.execute(update(orders).values(symbol="ABC"))
            connection.execute(update(slices).values(venue="V01"))
            for order, values in {
                SHORT: {"side": "sell_short"},
                CROSS: {"cross_id": "X", "seller_business_unit": "BU9"},
                PREFERRED: {"symbol": "ABR-D"},
            }.items():
                connection.execute(update(orders).where(orders.c.id == order).values(values))
            named = update(slices).where(slices.c.attempt_id == PREFERRED)
            connection.execute(named.values(venue_symbol="ABR", venue_suffix="PRD"))
        yield engine


def fill(exec_id="E1", order=ONE, **changes):
    return {
        "attempt_id": order, "day": DAY, "slice_number": 1, "venue": "V01", "exec_id": exec_id,
        "order_id": f"O{order}", "quantity": 100, "price": Decimal("10.25"), "at": AT,
        "state": "reported", "market": "", "sell_side": False, "mirror": False, "late": False,
        "revisions": [], **changes,
    }  # fmt: skip


def revised(*ids, at=AT):
    return [{"exec_id": each, "at_us": int(at.timestamp() * 1e6)} for each in ids]


@pytest.fixture
def compare(database):
    def compare(data, *stored, day=DAY, venue="V01"):
        with database.begin() as connection:
            connection.execute(delete(fills))
            for number, each in enumerate(stored, 1):
                connection.execute(insert(fills).values(number=number, **each))
        file = io.BytesIO(data if isinstance(data, bytes) else data.encode())
        config = CurrentConfig(database)
        run = running.reconcile(database, config, venue, file, name="f", author="t", day=day)
        with database.connect() as connection:
            compare.run, rows = read_run(connection, run), all_differences(connection, run)
        return [(row["kind"], row["shares"], row["money"]) for row in rows]

    return compare


E1 = "E1,1S1,B,100,10.25,,\n"
WHOLE = (100, 1025)
SELLER = {"sell_side": True, "mirror": True}
TWO_SIDES = [fill(order=CROSS), fill(order=CROSS, **SELLER)]
RULES = {
    "same": (E1, [fill()], []),
    "late": (E1, [fill(late=True)], []),
    "only the venue": (E1, [], [("only_venue", *WHOLE)]),
    "only the hub": ("", [fill()], [("only_hub", *WHOLE)]),
    "price": (E1, [fill(price=Decimal("10.26"))], [("differs", 0, 1)]),
    "quantity": (E1, [fill(quantity=60)], [("differs", 40, 410)]),
    "side": ("E1,1S1,S,100,10.25,,", [fill()], [("differs", *WHOLE)]),
    "another order": (E1, [fill(order=SHORT)], [("only_venue", *WHOLE), ("only_hub", *WHOLE)]),
    "a resend": (E1 * 2, [fill()], []),
    "two alike with no ExecID": (",1S1,B,100,10.25,,\n" * 2, [fill()], [("only_venue", *WHOLE)]),
    "one ExecID for two fills": (E1 + "E1,1S1,B,1,10,,", [fill()], [("only_venue", 1, 10)]),
    "by terms and a short id": (f"Z,{short_id('1S1')},B,100,10.25,,", [fill()], []),
    "acks and cancels": ("A,1S1,B,,,New,\n" + E1 + "C,1S1,B,100,10.25,Canceled,", [fill()], []),
    "stands": (E1, [fill(state="stands")], []),
    "breaking": (E1, [fill(state="breaking")], [("differs", *WHOLE)]),
    "broken already": ("", [fill(state="breaking")], [("only_hub", 0, 0)]),
    "busted at the hub": (E1, [fill(state="busted")], [("differs", *WHOLE)]),
    "busted and left out": ("", [fill(state="busted")], []),
    "a bust as a row": (E1 + "B1,,B,,,Bust,E1", [fill(state="busted")], []),
    "a bust that the hub missed": (E1 + "B1,,B,,,Bust,E1", [fill()], [("differs", *WHOLE)]),
    "a bust as a status": ("E1,1S1,B,100,10.25,Cancelled,", [fill()], [("differs", *WHOLE)]),
    "a bust of no fill": (E1 + "B1,1S1,B,100,10.25,Bust,", [fill()], [("only_venue", *WHOLE)]),
    "the wrong one busted": (
        E1 + "E2,1S1,B,100,10.25,Busted,",
        [fill(state="busted"), fill("E2")],
        [("differs", *WHOLE)] * 2,
    ),
    "corrections, newest first": (
        "C2,,B,50,10,Corrected,C1\nC1,,B,70,10,Corrected,E1\n" + E1,
        [fill(quantity=50, price=10, revisions=revised("C1", "C2"))],
        [],
    ),
    "missed corrections": (
        E1 + "C1,,B,70,10,Corrected,E1\nC2,,B,100,10,Corrected,C1",
        [fill()],
        [("differs", 0, 25)],
    ),
    "doubted and real": (E1, [fill(state="doubted")], [("differs", *WHOLE)]),
    "doubted and not real": (E1, [fill(), fill("E2", state="doubted")], []),
    "inferred from two": (
        E1 + "E2,1S1,B,100,10.75,,",
        [fill("E2", quantity=200, price=Decimal("10.5"), inferred=True), fill(state="doubted")],
        [],
    ),
    "a cross, by side": ("E1,3S1B,B,100,10.25,,\nE1,3S1X,S,100,10.25,,", TWO_SIDES, []),
    "a cross, once": ("E1,3S1,Cross,100,10.25,,", TWO_SIDES, []),
    "a cross heard once": ("E1,,B,100,10.25,,\nE1,,S,100,10.25,,", TWO_SIDES[:1], []),
    "a cross lacks a side": ("E1,3S1B,B,100,10.25,,", TWO_SIDES, [("only_hub", *WHOLE)]),
    "one side busted": (
        "E1,3S1,Cross,100,10.25,,",
        [fill(order=CROSS), fill(order=CROSS, state="busted", **SELLER)],
        [("differs", *WHOLE)],
    ),
    "own orders that met": (
        "E1,,S,100,10.25,,\nE1,,B,100,10.25,,",
        [fill(), fill(order=SHORT)],
        [],
    ),
    "zeros stripped": ("12,,B,100,10.25,,", [fill("00012")], []),
    "an id rounded": ("1.23E+11,1S1,B,100,10.25,,\n" * 2, [fill("123000000001")] * 2, []),
}


@pytest.mark.parametrize(("rows", "stored", "found"), RULES.values(), ids=RULES)
def test_the_rules(compare, rows, stored, found):
    assert compare(HEAD + rows, *stored) == found


def workbook(*rows):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(out)
    return out.getvalue()


def fix(*bodies, mark="|", prefix="", sender="DROP", end="\n"):
    frames = (f"8=FIX.4.2|9=1|{body}|49={sender}|52=20260305-01:00:00|10=000|" for body in bodies)
    return "".join(prefix + frame.replace("|", mark) + end for frame in frames)


BUY = "35=8|150=2|20=0|17=E1|37=O1|55=ABC|54=1|32=1000|31=10.125"
SALE = "35=8|150=F|17=E2|11=2S1|55=ABC|54=5|32=100|31=10.25"
PAIR = [fill(quantity=1000, price=Decimal("10.125")), fill("E2", SHORT)]
SAVED = [
    "Executions\n\nExec ID;B/S;Qty;Price\nE1;Buy;1.000;10,125\nE2;SS;100;10,25\nTotal;;1.100;\n",
    'trade id,shares,px\nE1,"1,000",$10.125\nE2,(100),10.25\n,900,\nEnd of report\n',
    "ExecID\tLastQty\tLastPx\r\nE1\t1000\t10.125\r\nE2\t100\t10.2500\r\n".encode("utf-16"),
    workbook(["Order ID", "Qty", "Price", "Date"], ["O1", 1000, 10.125, DAY], ["O2", 100, 10.25]),
    fix("35=A", "35=8|150=0|17=A|11=1S1", BUY, BUY + "|43=Y", SALE, prefix="12:00 IN : "),
    fix(BUY, SALE, mark="\x01", end=""),
    fix(BUY, SALE) + fix(SALE + "1", sender="V02") + fix(SALE + "2", sender="SOR"),
    fix(BUY.replace("10.125", "9"), SALE, "35=UCC|17=U|19=E1|32=1000|31=9|9620=10.125"),
    fix(BUY, SALE, SALE.replace("E2", "E3"), "35=8|150=2|20=1|17=B|19=E3|32=100|31=10.25"),
]


@pytest.mark.parametrize("data", SAVED, ids=range(len(SAVED)))
def test_a_file_reads_the_same_however_it_is_saved(compare, data):
    assert compare(data, *PAIR) == []
    assert compare.run["agreed"] == 2
    assert compare(data, PAIR[0], PAIR[1] | {"price": 10}) == [("differs", 0, 25)]


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-04", "20260304", "04/03/2026", "3/4/26", "4 Mar 2026", "04-MAR-26", "46085",
        "Wednesday, March 4th, 2026", "4. März 2026", "20260305-01:00:00.123", "1772636400000",
        "2026-03-05T01:00:00Z", "2026-03-04T20:00:00-05:00", "3/4/2026 8:00:00 PM",
    ],
)  # fmt: skip
def test_any_spelling_of_the_date(compare, text):
    assert compare(f'ExecID,Qty,Price,Time\nE1,100,10.25,"{text}"', fill()) == []
    with pytest.raises(HubError, match="another day's"):
        compare(f'ExecID,Qty,Price,Time\nE1,100,10.25,"{text}"', day=date(2026, 3, 6))


def test_of_several_days_only_the_one_asked_for_counts(compare):
    head, other = "Date,ExecID,Qty,Price\n", "2026-03-05,E1,100,10.25\n"
    assert compare(head + "2026-03-04,E1,100,10.25\n" + other, fill()) == []
    assert compare(
        head + "2026-03-04,E2,1,1\n" + other, fill(), fill("E2", quantity=1, price=1)
    ) == [("only_hub", *WHOLE)]
    late = fill(at=AT.replace(day=5), late=True)
    assert compare(head + other, late, day=None) == []
    assert compare.run["day"] == NEXT
    bust = "Date,ExecID,ExecRefID,Status,Qty,Price\n2026-03-05,B,E1,Bust,,"
    assert compare(bust + "\n2026-03-05,Z,,,1,1", fill(), day=NEXT) == [
        ("differs", *WHOLE),
        ("only_venue", 1, 1),
    ]


@pytest.mark.parametrize(("cells", "agrees"), [("ABR,PRD", 1), ("ABR,", 0), ("ABR,PRE", 0)])
def test_a_symbol_in_the_venues_form(compare, cells, agrees):
    compare(f"ExecID,Qty,Price,Symbol,Suffix\nE1,100,10.25,{cells}", fill(order=PREFERRED))
    assert compare.run["agreed"] == agrees


def test_the_venues_own_headings(compare):
    data = "Nr;Stück;Kurs\nE1;100;10,25".encode("cp1252")
    assert compare(data, fill(venue="V02"), venue="V02") == []


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ("", {}, "it is empty"),
        (HEAD, {"day": date(2020, 1, 1)}, "the hub has no orders"),
        (HEAD + E1, {"day": NEXT}, "another day's: the hub has its orders at V01 on 2026-03-04"),
        (fix(BUY), {"venue": "V02"}, "another venue's: the hub has its orders at V01"),
        (
            fix(BUY.replace("E1", "Z"), sender="V02"),
            {},
            "another venue's: its messages are from V02",
        ),
        (HEAD + E1, {"venue": "v01"}, "did you mean V01"),
        ("Symbol,Qty,Price\nABC,1,1", {}, "no column exec_id"),
        ("ExecID,Qty\nE1,1", {}, "price is missing.*file_columns"),
        ("ExecID;Qty;Price\nE1;100;10,125", {}, "row 2.*may or may not mean"),
        ("ExecID,Qty,Price\nE1,100,10,25", {}, "row 2.*more cells"),
        ("ExecID,Qty,Price\nE1,100,10.25\n,50,10.25", {}, "row 3.*no ExecID"),
        ("ExecID,Qty,Price\nE1,100", {}, "row 2.*cut short"),
        ("ExecID,Qty,Price\n1.23E+11,100,10.25", {}, "rounded the id"),
        ("ExecID,Qty,Price,Note\nE1,100,10.25,Busted", {}, "is not read"),
        (HEAD + "E1,1S1,B,100,10.25,Q,", {}, "not clear if the status"),
        (HEAD + E1 + "E1,1S1,B,-100,10.25,,", {}, "sale or a reversal"),
        ("Date,ExecID,Qty,Price\n04/03/2026,E1,1,1", {"day": None}, "2026-03-04 or 2026-04-03"),
        ("Date,ExecID,Qty,Price\n20260304,A,1,1\n20260305,B,1,1", {"day": None}, "give the day"),
        (fix(BUY) + fix(SALE)[:50], {}, "line 2.*cut short"),
        (fix("35=AE|17=E1"), {}, "TradeCaptureReports"),
    ],
)
def test_what_cannot_be_compared_is_refused(compare, data, options, words):
    stored = [PAIR[0]] if "37=O1" in data else [fill()]
    with pytest.raises(HubError, match=words):
        compare(data, *stored, **options)


def test_limits_and_an_archived_day(compare, database, monkeypatch):
    monkeypatch.setattr(running, "MAX_KEPT", 2)
    assert len(compare(HEAD + "".join(f"N{n},,B,1,1,,\n" for n in range(5)))) == 2
    assert (compare.run["only_venue"], compare.run["money"]) == (5, 5)
    with database.begin() as connection:
        connection.execute(insert(day_notes).values(day=date(2026, 1, 2), note="archived"))
    with pytest.raises(HubError, match="is archived"):
        compare("Date,ExecID,Qty,Price\n2026-01-02,E1,1,1", day=None)
    monkeypatch.setattr(running, "MAX_BYTES", 10)
    with pytest.raises(HubError, match="over the limit"):
        compare(HEAD)


FIRST = "35=8|150=F|17=E1|11=1S1|55=ABC|54=1|32=100|31=10.25"
SECOND = FIRST.replace("E1", "E2")
TERMS = "ExecID,Symbol,Side,Qty,Price\nE1,ABC,B,100,10.25\n"
DAYS = "Date,ExecID,Qty,Price,Status,ExecRefID\n2026-03-04,E1,100,10.25,,\n"
NEXT_DAYS_BUST = "2026-03-05,B1,100,10.25,Bust,E1\n"
UNREADABLE = {
    "no MsgType": (fix(FIRST, SECOND.replace("35=8|", "")), "MsgType"),
    "a garbled MsgType": (fix(FIRST, SECOND.replace("35=8|150=F", "35=#|39=2")), "MsgType"),
    "no start, after a message": (fix(FIRST, end="") + fix(SECOND)[12:], "lost its start"),
    "no start, before a message": (fix(SECOND, end="")[12:] + fix(FIRST), "lost its start"),
    "only a tail": (fix(FIRST) + "32=100|31=10.25|10=000|\n", "lost its start"),
    "cut in the start": (fix(FIRST) + "8=FIX.4", "cut short"),
    "cut before the id": ("Side,Qty,Price,ExecID\nB,100,10.25,E1\nB,10", "cut short"),
    "cut before the status": (HEAD + E1 + "E1,1S1,B,100,10.25", "cut short"),
    "no id, and the sum's quantity": (TERMS + ",ABC,,100,10.30\n", "no ExecID"),
    "no id and no price": (TERMS + ",ABC,B,50,\n", "needs a quantity"),
    "an unread side": ("ExecID,Action,Qty,Price\nE1,SELL,100,10.25\n", "Action.*the side"),
}


@pytest.mark.parametrize(("data", "words"), UNREADABLE.values(), ids=UNREADABLE)
def test_what_may_hide_a_trade_is_not_passed_over(compare, data, words):
    with pytest.raises(HubError, match=words):
        compare(data, fill())


HIDDEN = {
    "a fill while a cancel is pending": (
        fix(FIRST, "35=8|39=6|17=E2|11=1S1|32=1|31=10"),
        ("only_venue", 1, 10),
    ),
    "a corrected symbol": (
        fix(FIRST, "35=8|150=G|17=C|19=E1|55=XYZ|32=100|31=10.25"),
        ("differs", *WHOLE),
    ),
    "another symbol": ("ExecID,Security Symbol,Qty,Px\nE1,XYZ,100,10.25", ("differs", *WHOLE)),
    "an account called Total": (
        "Account,ExecID,Qty,Price\nA,E1,100,10.25\nTotal Return,E2,100,10.25",
        ("only_venue", *WHOLE),
    ),
    "a cancelled trade with its own id": (
        "Trade ID,Order ID,Qty,Px,Trade Status\nE1,O1,100,10.25,\nE9,O1,100,10.25,Cancelled",
        ("only_venue", *WHOLE),
    ),
    "the next day's bust": (DAYS + NEXT_DAYS_BUST, ("differs", *WHOLE)),
}


@pytest.mark.parametrize(("data", "found"), HIDDEN.values(), ids=HIDDEN)
def test_a_difference_that_is_easy_to_miss(compare, data, found):
    assert compare(data, fill()) == [found]


def test_a_bust_of_the_next_days_fill_with_the_same_id_is_left_out(compare):
    assert compare(DAYS + "2026-03-05,E1,100,10.25,,\n" + NEXT_DAYS_BUST, fill()) == []


def test_the_sides_of_a_cross_are_told_apart_by_order_id(compare):
    data = "ExecID,OrderID,Qty,Price\nE1,O3,100,10.25\nE1,O9,100,10.25\n"
    assert compare(data, TWO_SIDES[0], TWO_SIDES[1] | {"order_id": "O9"}) == []


def test_a_symbol_without_its_suffix_is_noted(compare):
    assert compare("ExecID,Symbol,Qty,Price\nE1,ABR,100,10.25", fill(order=PREFERRED)) == []
    assert "Fills whose symbol the file gives without its suffix: 1." in compare.run["notes"]


@pytest.mark.parametrize("footer", ["Generated 2026-03-04 17:00", "EOF", "Total,1"])
def test_a_footer_with_no_line_end_is_not_a_row_cut_short(compare, footer):
    assert compare(TERMS + footer, fill()) == []
