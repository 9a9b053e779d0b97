"""What each upstream message means, and what each output looks like."""

from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest
import quickfix

from sor_hub.fix.codec import frame, parse
from sor_hub.fix.faults import Malformed
from sor_hub.fix.upstream.dictionary import dictionary_xml
from sor_hub.fix.upstream.reading import read
from sor_hub.fix.upstream.sender import Sender
from sor_hub.fix.upstream.writing import Writer
from sor_hub.fix.versions import FIX_44
from sor_hub.model import outputs
from sor_hub.model.allocations import AllocationAction, AllocationState, Share
from sor_hub.model.attempts import Outcome, Report, ReportKind
from sor_hub.model.config import Hub, Session
from sor_hub.model.orders import Order, Reason, Seller, Service, Side

STANDARD = Path(__file__).parents[4] / "shared" / "fix" / "FIX44.xml"
SENDER = Sender.of("ME1", Session(), Hub(comp_id="SOR"))
write = Writer(FIX_44, standard=False).write
HEADER = "34=2|49=ME1|56=SOR|52=19700101-00:00:09|"
SINGLE = "35=D|11=A|453=1|448=BU|447=D|452=1|55=ABC|54=5|60=19700101-00:00:00|38=300|40=2|44=1.5|"
CROSS = (
    "35=s|548=X|549=1|550=0|552=2|54=6|11=S|453=2|448=BS|452=1|448=GS|452=14|38=300|1=AS|"
    "54=1|38=300.0|526=M|11=B|453=1|448=BB|452=1|55=ABC|60=19700101-00:00:00|40=2|44=1.5|100=V|"
)
ALLOCATION = "35=J|70=L|71=0|73=1|11=A|37=7|54=2|53=3|75=20260102|78=2|79=a|80=1|79=b|80=2|"


def event(text):
    return read(SENDER, *parse(frame("FIX.4.4", (text + HEADER).replace("|", "\x01")).decode()), 5)


def test_a_single_has_its_defaults():
    received = event(SINGLE)
    terms = (Side.SELL_SHORT, Decimal(300), Decimal("1.5"))
    assert received.order == Order("ME1", "A", Service.LEG_IN, "ABC", *terms, "BU", "A", "ABC")
    assert (received.sent_us, received.repeat, received.fault) == (9_000_000, False, None)


@pytest.mark.parametrize(
    ("extra", "name", "value"),
    [
        ("65=D", "symbol", "ABC.D"),
        ("65=.D", "product_id", "ABC.D"),
        ("65=1", "symbol", "ABC1"),
        ("65=-A", "symbol", "ABC-A"),
        ("526=M", "exchange_order_id", "M"),
        ("48=P", "product_id", "P"),
        ("1=ACC", "account", "ACC"),
        ("59=4", "all_or_none", True),
        ("18=1 G", "all_or_none", True),
        ("18=1", "all_or_none", False),
        ("20001=P", "service", Service.PING),
        ("20002=Y", "qcc", True),
        ("20003=L", "low_urgency", True),
        ("100=V", "named_venue", None),
    ],
)
def test_an_optional_tag_sets_its_term(extra, name, value):
    assert getattr(event(f"{SINGLE}{extra}|").order, name) == value


def test_a_suffix_is_not_added_twice():
    assert event(SINGLE.replace("55=ABC", "55=ABC.D|65=D")).order.symbol == "ABC.D"


def test_a_repeat_is_as_old_as_its_first_sending():
    resent = event(f"{SINGLE}43=Y|122=19700101-00:00:02.5|")
    assert (resent.repeat, resent.sent_us) == (True, 2_500_000)
    assert event(f"{SINGLE}97=Y|").repeat


def test_two_business_units_are_not_guessed_between():
    assert "(452)" in event(SINGLE.replace("453=1|", "453=2|448=B2|447=D|452=1|")).fault


def test_each_side_of_a_cross_keeps_its_own_fields():
    order = event(CROSS).order
    assert (order.reference, order.business_unit, order.give_up) == ("X", "BB", None)
    assert (order.key, order.named_venue) == ((Service.CROSS, "M", "", "ABC"), "V")
    assert order.seller == Seller("S", Side.SELL_SHORT_EXEMPT, "BS", "GS", "S", "AS")


def test_an_allocation_is_read_whole():
    asked = event(ALLOCATION)
    assert (asked.action, asked.cl_ord_id, asked.order_id) == (AllocationAction.NEW, "A", "7")
    assert (asked.trade_date, asked.side, asked.fault) == (date(2026, 1, 2), Side.SELL, None)
    assert asked.shares == (Share("a", Decimal(1)), Share("b", Decimal(2)))
    assert event("35=J|70=M|71=2|72=L|").fault is None


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("53=3", "53=4", "is 4, but the accounts add up to 3"),
        ("80=1", "80=0", "(80)"),
        ("71=0", "71=1", "(72)"),
        ("73=1", "73=2|11=B", "(73)"),
        ("78=2|79=a|80=1|79=b|80=2|", "", "(78)"),
    ],
)
def test_an_allocation_that_cannot_be_right_has_a_fault(old, new, fault):
    assert fault in event(ALLOCATION.replace(old, new)).fault


@pytest.mark.parametrize(
    ("text", "tag"),
    [
        (ALLOCATION.replace("75=20260102", "75=20261302"), "75"),
        (ALLOCATION.replace("78=2", "78=3"), "78"),
        (CROSS.replace("552=2", "552=3"), "552"),
        (CROSS.replace("11=S|", ""), "11"),
        ("35=F|11=C|", "41"),
        ("35=BN|37=7|17=7R1|1036=9|", "1036"),
        ("35=Q|37=7|17=7R1|", "127"),
        ("35=P|70=L|", "793"),
        ("35=g|335=R|336=LUNCH|", "336"),
        (f"{SINGLE}x=1|", "'x'"),
        (f"{SINGLE}0=1|", "'0'"),
    ],
)
def test_a_malformed_request_names_its_tag(text, tag):
    with pytest.raises(Malformed) as error:
        event(text)
    assert error.value.tag == tag


def test_requests_name_their_subject():
    assert event("35=F|11=C|41=B|548=X|").orig_cl_ord_id == "X"
    assert event("35=H|11=X|55=ABC|54=8|").cl_ord_id == "X"
    assert event("35=g|335=R|336=PING|").service is Service.PING
    assert event("35=BN|37=7|17=7R1|1036=1|").booked
    assert not event("35=BN|37=7|17=7R1|1036=2|").booked
    assert event("35=BN|37=7|17=7R1|1036=0|") is None
    assert event("35=Q|37=7|17=7R1|127=B|58=oops|").text == "wrong side: oops"


def reported(kind, text=SINGLE, copy=False, **terms):
    return outputs.Reported("ME1", 7, event(text).order, Report(2, kind, 0, **terms), copy=copy)


def traded(kind=ReportKind.TRADE, total=300, **terms):
    sizes = {"quantity": Decimal("1E+2"), "total": Decimal(total), "venue": "V"}
    return reported(kind, price=Decimal("1.9E-7"), average=Decimal("1.50"), **sizes, **terms)


def status(outcome):
    report = Report(1, ReportKind.ACK, 0)
    return outputs.OrderStatus("ME1", 0, 7, event(SINGLE).order, outcome, report, "Q")


WRITTEN = [
    (reported(ReportKind.ACK), "37=7|17=7R2|11=A|55=ABC|54=5|38=300|150=0|39=0|151=300|14=0|6=0"),
    (reported(ReportKind.ACK, CROSS), "548=X|11=B|54=8"),
    *[(reported(ReportKind.NAK, reason=reason), f"150=8|39=8|20010={reason}") for reason in Reason],
    (
        reported(ReportKind.NO_TRADE, reason=Reason.CANCELLED, cancel_id="C"),
        "150=4|39=4|14=0|11=A|41=A|583=C",
    ),
    (traded(), "150=F|39=2|151=0|14=300|6=1.5|32=100|31=0.00000019|30=V"),
    (traded(total=100), "150=F|39=4|151=0"),
    (traded(ReportKind.LATE_FILL), "150=F|39=2|20011=Y"),
    (traded(ReportKind.BUST, 0, refers_to=1), "150=H|39=4|19=7R1"),
    (traded(ReportKind.CORRECTION, refers_to=1), "150=G|19=7R1"),
    (traded(venues=(("V", Decimal(60)), ("W", Decimal(40)))), "382=2|375=V|437=60|375=W|437=40"),
    (traded(copy=True, text=CROSS), "797=Y|453=3|448=BB|448=BS|452=17|448=ME1|452=13"),
    *[(status(outcome), "150=I|17=0|790=Q") for outcome in Outcome],
    (status(Outcome.WORKING), "39=0|151=300"),
    (outputs.UnknownOrder("ME1", 0, "A", "ABC", Side.SELL), "37=NONE|150=I|39=8|103=5"),
    (outputs.CancelRejected("ME1", "C", "A", "a\x0155=B"), "37=NONE|102=1|58=a 55=B"),
    (outputs.CancelRejected("ME1", "C", "A", "", 7, Outcome.WORKING), "39=6|102=3"),
    (outputs.CancelRejected("ME1", "C", "A", "", 7, Outcome.FILLED), "39=2|102=0"),
    (outputs.ServiceAnnounced("ME1", Service.CROSS, False), "336=CROSS|340=3|325=Y"),
    *[
        (outputs.AllocationResult("ME1", 0, "L", state, "why", date(2026, 1, 2)), f"{code}|58=why")
        for state, code in zip(
            AllocationState, ["87=3", "87=3", "87=0", *["87=1|88=7"] * 3], strict=True
        )
    ],
    (outputs.Declined("ME1", "refusal", "7R1", "no", False), "372=Q|379=7R1|380=6"),
    (outputs.Declined("ME1", "confirmation", "7R1", "no"), "372=BN|380=1"),
]


@pytest.mark.parametrize(("output", "expected"), WRITTEN, ids=[row[1] for row in WRITTEN])
def test_an_output_has_its_fields(output, expected):
    assert set(expected.split("|")) <= set(write(output)[1].split("\x01"))


@pytest.mark.parametrize("source", ["printed", "standard"])
def test_every_output_is_valid_against_the_dictionary(tmp_path, source):
    path = STANDARD
    if source == "printed":
        (path := tmp_path / "hub.xml").write_text(dictionary_xml())
    elif not path.exists():
        pytest.skip("the standard FIX 4.4 dictionary is not beside the repository")
    dictionary = quickfix.DataDictionary(str(path))
    dictionary.checkUserDefinedFields(source == "printed")
    for output, _ in WRITTEN:
        msg_type, body = write(output)
        content = f"35={msg_type}|{HEADER}".replace("|", "\x01") + body
        dictionary.validate(quickfix.Message(frame("FIX.4.4", content).decode(), dictionary))
