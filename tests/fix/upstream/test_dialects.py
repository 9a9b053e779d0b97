"""Reading and writing FIX 4.2, FIX 5.0 SP2 and the `standard` dialect."""

from decimal import Decimal
from itertools import product
from xml.etree import ElementTree

import pytest
from msgspec.structs import replace

from sor_hub.fix.codec import frame, parse, parse_timestamp
from sor_hub.fix.faults import Flaw, Malformed
from sor_hub.fix.upstream.dictionary import dictionary_xml
from sor_hub.fix.upstream.reading import is_read, read
from sor_hub.fix.upstream.sender import Sender
from sor_hub.fix.upstream.writing import Writer
from sor_hub.fix.versions import FIX_42, FIX_44, FIX_50
from sor_hub.model import outputs
from sor_hub.model.allocations import AllocationAction, AllocationState
from sor_hub.model.attempts import Outcome, Report, ReportKind
from sor_hub.model.config import Hub, Session
from sor_hub.model.orders import Reason, Seller, Service, Side
from tests.support.core_harness import cross, order
from tests.support.stock_quickfix import stock_dictionaries, validated

NOW = "20260302-14:30:00"
HEADER = f"49=ME1|56=SOR|34=2|52={NOW}|"
ORDER = f"35=D|11=A|21=1|55=ABC|54=1|38=300|40=2|44=10.25|60={NOW}|"
PARTIES = "453=2|448=BU2|447=D|452=1|448=GIVE|447=D|452=14|"
each_version = pytest.mark.parametrize("version", [FIX_42, FIX_44, FIX_50], ids=lambda v: v.name)


def sender(version=FIX_42, symbology=None, **settings):
    settings = {
        "version": version.name,
        "dialect": "standard",
        "business_units": ["BU1"],
    } | settings
    return Sender.of("ME1", Session(**settings), Hub(comp_id="SOR", symbology=symbology))


def event(text, version=FIX_42, **settings):
    message = frame(version.name, (text + HEADER).replace("|", "\x01")).decode()
    return read(sender(version, **settings), *parse(message), parse_timestamp(NOW))


def test_the_dialect_follows_the_version_and_announcements_follow_the_dialect():
    sessions = [
        Session(),
        Session(version="FIX.4.2"),
        Session(dialect="standard"),
        Session(dialect="standard", announce_status=True),
        Session(version="FIX.4.2", dialect="hub"),
    ]
    assert [(each.dialect_in_use, each.gets_announcements) for each in sessions] == [
        ("hub", True),
        ("standard", False),
        ("standard", False),
        ("standard", True),
        ("hub", True),
    ]


@each_version
@pytest.mark.parametrize(
    ("fields", "member"),
    [("", ("BU1", None)), ("109=BU2|439=GIVE|", ("BU2", "GIVE")), (PARTIES, ("BU2", "GIVE"))],
)
def test_the_member_is_the_one_named_and_else_the_sessions(version, fields, member):
    received = event(ORDER + fields, version)
    assert (received.order.business_unit, received.order.give_up, received.fault) == (*member, None)


@pytest.mark.parametrize(
    ("version", "settings", "tag"),
    [
        (FIX_42, {"business_units": ["BU1", "BU2"]}, "ClientID (109)"),
        (FIX_44, {"business_units": None}, "NoPartyIDs (453)"),
        (FIX_44, {"dialect": "hub"}, "NoPartyIDs (453)"),
    ],
)
def test_an_order_with_no_member_to_fall_back_on_is_refused(version, settings, tag):
    assert event(ORDER, version, **settings).fault.startswith(tag)


def test_two_client_ids_break_fix():
    with pytest.raises(Malformed, match=r"ClientID \(109\) appears more than once"):
        event(ORDER + "109=BU1|109=BU2|")


@pytest.mark.parametrize(
    ("code", "side"), [("8", Side.SELL), ("9", Side.SELL_SHORT), ("A", Side.SELL_SHORT_EXEMPT)]
)
def test_a_cross_on_42_is_one_order(code, side):
    text = ORDER.replace("54=1", f"54={code}") + "109=BU1|59=4|"
    crossed = event(text + "76=BU2|100=V|").order
    assert (crossed.service, crossed.side, crossed.reference) == (Service.CROSS, Side.BUY, "A")
    assert (crossed.seller.business_unit, crossed.seller.side) == ("BU2", side)
    assert (crossed.all_or_none, crossed.named_venue) == (False, "V")
    assert event(text, business_units=None).fault.startswith("ExecBroker (76)")
    assert event(text, FIX_44).fault.startswith("Side (54)")


@each_version
@pytest.mark.parametrize(
    "field",
    [
        *("167=OPT", "167=FUT", "461=OCXXXX", "200=202612", "202=25", "541=20261218"),
        *("15=EUR", "120=GBP", "168=20260302-15:00:00", "126=20260302-14:00:00"),
        *("18=S", "18=1 P", "128=NYSE", "99=10.1", "211=-0.01", "63=1", "423=1", "854=1"),
        *("64=20270601", "152=5", "516=50", "460=4", "847=1", "849=10", "231=100", "201=1"),
        *("775=1", "121=Y", "389=0.05", "78=1", "236=4.5", "192=100", "18=D", "18=1 9"),
        *("59=1", "59=2", "59=6", "110=100"),
        *("1100=4", "1102=10", "1094=2", "957=1", "1089=100", "1803=1", "18=h", "18=1 i"),
    ],
)
def test_a_field_that_would_make_it_another_order_is_named(version, field):
    assert f"({field.partition('=')[0]})" in event(f"{ORDER}{field}|", version).fault


@each_version
def test_what_ordinary_clients_add_does_no_harm(version):
    extras = "167=CS|461=ESVUFR|15=USD|128=SOR|18=1 5|99=0.00|63=0|59=0|47=A|100=SMART|111=100|"
    extras += "114=N|460=5|152=0|231=1.0|775=0|121=N|201=0|"
    assert event(f"{ORDER}{extras}168={NOW}|", version).fault is None
    assert event(ORDER + "15=EUR|", version, currency="EUR").fault is None


def cross_text(buyer="", seller="", seller_side=2):
    sides = f"552=2|54=1|11=B|{buyer}38=100|54={seller_side}|11=S|{seller}38=100|"
    return f"35=s|548=X|549=1|550=0|{sides}55=ABC|40=2|44=10.25|60={NOW}|"


def test_a_short_sale_that_asks_for_a_locate_is_refused():
    singles = [ORDER.replace("54=1", f"54={side}") for side in "569A"]
    for text, version in [*product(singles, [FIX_42]), (cross_text(seller_side=5), FIX_44)]:
        assert "LocateReqd (114)" in event(text + "114=Y|", version).fault
        assert event(text + "114=N|", version).fault is None
    assert event(ORDER + "114=Y|").fault is None


def test_each_side_of_a_standard_cross_is_read_apart():
    def members(**sides):
        order = event(cross_text(**sides), FIX_44).order
        return order.business_unit, order.give_up, order.seller.business_unit, order.seller.give_up

    assert members(buyer="109=BU2|439=G|") == ("BU2", "G", "BU1", None)
    assert members(buyer="109=BU2|", seller="109=BU3|439=G|") == ("BU2", None, "BU3", "G")
    assert "BookingType (775)" in event(cross_text("775=1|", "775=0|"), FIX_44).fault


def test_an_allocation_names_one_side_of_a_cross():
    text = "35=J|70=L|71=0|73=1|11=X|54={}|78=1|79=FUND|80=100|".format
    for side, dialect in product("89A", ("standard", "hub")):
        assert "Side (54) must be 1, 2, 5 or 6" in event(text(side), dialect=dialect).fault
    assert [event(text(side)).fault for side in "1256"] == [None] * 4
    assert event(text(8), FIX_44, dialect="hub").fault is None


def test_the_hub_dialect_passes_over_what_it_always_has():
    assert event(f"{ORDER}{PARTIES}167=OPT|15=EUR|128=X|", FIX_44, dialect="hub").fault is None
    assert "TimeInForce (59)" in event(f"{ORDER}{PARTIES}59=0|", FIX_44, dialect="hub").fault


@pytest.mark.parametrize(
    ("symbology", "suffix", "symbol"),
    [
        ("nasdaq", "PRA", "ABC-A"),
        ("nasdaq", "WI", "ABC#"),
        ("cqs", "B", "ABC.B"),
        (None, "WS", "ABC.WS"),
    ],
)
def test_a_suffix_is_read_into_the_hubs_form(symbology, suffix, symbol):
    assert event(f"{ORDER}65={suffix}|", symbology=symbology).order.symbol == symbol


def test_each_session_reads_its_own_messages_and_codes():
    senders = (sender(FIX_42), sender(FIX_44), sender(FIX_44, dialect="hub"))
    assert [(is_read(each, "s"), is_read(each, "G")) for each in senders] == [
        (False, True),
        (True, True),
        (True, False),
    ]
    assert "OrdType (40)" in event(ORDER.replace("40=2", "40=5")).fault
    assert event("35=J|70=L|71=3|73=1|11=A|78=1|79=F|80=1|109=X|").action is AllocationAction.NEW


@pytest.mark.parametrize("dialect", ["hub", "standard"])
def test_a_message_on_fixt_may_name_no_version_but_sp2(dialect):
    assert event(f"{ORDER}{PARTIES}1128=9|", FIX_50, dialect=dialect).fault is None
    with pytest.raises(Malformed, match=r"ApplVerID \(1128\) must be 9 .*, not '6'") as refusal:
        event(f"{ORDER}{PARTIES}1128=6|", FIX_50, dialect=dialect)
    assert refusal.value.flaw == 18
    assert event(f"{ORDER}{PARTIES}1128=6|", FIX_44, dialect=dialect).fault is None


def test_every_code_of_sp2_is_well_formed_and_those_not_taken_are_named():
    root = ElementTree.parse(stock_dictionaries(FIX_50.name)[1]).getroot()
    stock = {field.get("number"): {v.get("enum") for v in field} for field in root.find("fields")}
    for layout in sender(FIX_50).layouts.values():
        for tag, codes in layout.coded:
            assert codes >= stock.get(tag, set()), tag
    for old, new in (("40=2", "40=R"), ("54=1", "54=H"), ("21=1", "59=A")):
        assert f"({new[:2]})" in event(ORDER.replace(old, new), FIX_50).fault
    assert "(549)" in event(cross_text().replace("549=1", "549=5"), FIX_50).fault
    assert "a reversal" in event("35=J|70=L|71=6|73=1|11=A|78=1|79=F|80=1|", FIX_50).fault


def test_sp2_names_a_service_as_a_market_segment():
    asked = ("1300=PING|336=1|", "336=PING|", "336=1|", "")
    services = [event(f"35=g|335=R|{fields}", FIX_50).service for fields in asked]
    assert services == [Service.PING, Service.PING, None, None]
    for fields, version in (("1300=X|", FIX_50), ("336=X|", FIX_50), ("336=1|", FIX_44)):
        with pytest.raises(Malformed, match="must be CROSS, LEG_IN or PING"):
            event(f"35=g|335=R|{fields}", version)


def every_output():
    short = replace(
        cross(give_up="GIVE", account="A"), seller=Seller("S", Side.SELL_SHORT_EXEMPT, "B")
    )
    orders = (order(), order(side=Side.SELL_SHORT_EXEMPT), cross(), short)
    terms = (Decimal(40), Decimal("1.5"), Decimal(40), Decimal("1.5"), "V", (("V", Decimal(40)),))
    for each, kind, copy in product(orders, ReportKind, (False, True)):
        report = Report(2, kind, 0, *terms, refers_to=1, cancel_id="C")
        yield outputs.Reported("ME1", 7, each, report, copy=copy)
    for reason in Reason:
        report = Report(0, ReportKind.NAK, 0, reason=reason, text="x" * 4000)
        yield outputs.Reported("ME1", 7, orders[0], report)
        for outcome in Outcome:
            yield outputs.OrderStatus("ME1", 0, 7, orders[2], outcome, report, "Q")
    yield outputs.UnknownOrder("ME1", 0, "A", "ABC", Side.SELL, "Q")
    for outcome, replacing in product((None, *Outcome), (False, True)):
        yield outputs.CancelRejected("ME1", "C", "A", "no", outcome and 7, outcome, "", replacing)
    for request_id in (None, "R"):
        yield outputs.ServiceAnnounced("ME1", Service.CROSS, False, request_id)
    for state in AllocationState:
        yield outputs.AllocationResult("ME1", 0, "L", state, "why")
    for unknown in (False, True):
        yield outputs.Declined("ME1", "refusal", "7R1", "no", unknown)


@each_version
@pytest.mark.parametrize(
    ("source", "standard"), [("stock", True), ("printed", True), ("printed", False)]
)
def test_every_output_is_valid_against_the_dictionary(tmp_path, version, source, standard):
    if source == "stock":
        paths = stock_dictionaries(version.name)
    else:
        paths = (tmp_path / "transport.xml", tmp_path / "application.xml")
        for path, transport in zip(paths, (version.is_fixt, False), strict=True):
            path.write_text(dictionary_xml(version, standard, transport))
    writer = Writer(version, standard)
    messages = [writer.write(output) for output in every_output()]
    for flaw in Flaw:
        messages.append(
            ("3", Malformed(flaw, "44", "is bad").reject_body({"34": "2", "35": "D"}, version))
        )
    for msg_type, body in messages:
        text = frame(version.name, f"35={msg_type}|{HEADER}".replace("|", "\x01") + body).decode()
        validated(text, paths)


@each_version
def test_the_standard_dialects_dictionary_has_only_standard_fields(version):
    def numbers(root):
        return {field.get("number") for field in root.find("fields")}

    stock = ElementTree.parse(stock_dictionaries(version.name)[1]).getroot()
    assert numbers(ElementTree.fromstring(dictionary_xml(version, standard=True))) < numbers(stock)
