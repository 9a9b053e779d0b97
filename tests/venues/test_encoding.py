import tomllib
from decimal import Decimal

import pytest
import quickfix
from msgspec.structs import replace

from sor_generic_fix import GenericFix
from sor_hub.plugin import FixMessage, Share, Side
from sor_hub.venues.loader import option_faults
from sor_hub.venues.rendering import render
from tests.support.stock_quickfix import stock_dictionaries
from tests.support.stock_venue import SHARED, every_request, validate
from tests.support.venues import (
    ALLOCATION,
    BREAK,
    CANCEL,
    CROSS,
    EXECUTION,
    ID,
    QUERY,
    SLICE,
    generic,
    on_the_wire,
)

OLD = {"version": "FIX.4.2"}


def tags(request, **options):
    return dict(on_the_wire(request, **options))


@pytest.mark.parametrize(
    ("symbol", "nasdaq", "plain"),
    [
        ("ABC", ("ABC", None), ("ABC", None)),
        ("ABC.D", ("ABC", ".D"), ("ABC", "D")),
        ("ABC1", ("ABC", "1"), ("ABC", None)),
        ("AB-C.D", ("AB", "-C.D"), ("AB", "C.D")),
        ("7203", ("7203", None), ("7203", None)),
    ],
)
def test_a_symbol_is_split_at_its_first_character_that_is_not_a_letter(symbol, nasdaq, plain):
    for suffix, expected in (("nasdaq", nasdaq), ("plain", plain)):
        sent = tags(replace(SLICE, symbol=symbol), suffix=suffix)
        assert (sent["55"], sent.get("65")) == expected


@pytest.mark.parametrize("price", ["0.00000019", "123456789.12345678", "100"])
def test_prices_go_out_exact(price):
    assert tags(replace(SLICE, price=Decimal(price).normalize()))["44"] == price


@pytest.mark.parametrize("order", [SLICE, CROSS])
def test_all_or_none_follows_the_option(order):
    order = replace(order, all_or_none=True)
    assert (tags(order)["59"], tags(order).get("110")) == ("4", None)
    assert tags(order, aon="min_qty").items() >= {"59": "3", "110": "100"}.items()
    assert generic(aon="none").encode(order) is None
    assert not generic(aon="none").all_or_none


def test_a_subclass_that_takes_no_all_or_none_slices_is_sent_none():
    class Choosy(GenericFix):
        all_or_none = False

    plugin = Choosy(generic().options)
    assert not plugin.all_or_none
    assert plugin.encode(replace(SLICE, all_or_none=True)) is None


def test_post_only_is_a_day_order_that_keeps_the_venues_own_instructions():
    order = replace(SLICE, post_only=True)
    assert tags(order).items() >= {"59": "0", "18": "6"}.items()
    assert tags(order, exec_inst="1")["18"] == "1 6"


@pytest.mark.parametrize(
    ("side", "code", "locate", "reason"),
    [
        (Side.BUY, "1", None, None),
        (Side.SELL, "2", None, None),
        (Side.SELL_SHORT, "5", "N", None),
        (Side.SELL_SHORT_EXEMPT, "6", "N", "0"),
    ],
)
def test_short_sale_tags_go_on_short_sales_alone(side, code, locate, reason):
    options = {"locate_required": "N", "short_exempt_reason": 0}
    sent = tags(replace(SLICE, side=side), **options)
    assert (sent["54"], sent.get("114"), sent.get("1688")) == (code, locate, reason)
    sent = tags(replace(CROSS, seller_side=side), **options)
    assert (sent.get("114"), sent.get("1688")) == (locate, reason)


def test_an_old_cross_is_one_order_with_both_members():
    sent = tags(CROSS, **OLD, mpid_tag=115, contra_mpid_tag=9375)
    assert sent.items() >= {"35": "D", "54": "8", "115": "ONEA", "9375": "TWOA"}.items()
    for short in (Side.SELL_SHORT, Side.SELL_SHORT_EXEMPT):
        assert tags(replace(CROSS, seller_side=short), **OLD)["54"] == "9"


def test_a_cancel_names_a_cross_as_the_venue_knows_it():
    cancel = replace(CANCEL, slice=CROSS)
    assert (tags(cancel)["41"], tags(cancel)["54"]) == (f"{ID}B", "1")
    assert (tags(cancel, **OLD)["41"], tags(cancel, **OLD)["54"]) == (ID, "8")


def test_breaking_the_sell_side_of_a_cross_speaks_for_the_seller():
    sent = tags(replace(BREAK, slice=CROSS, sell_side=True), mpid_tag=115)
    assert (sent["54"], sent["115"]) == ("2", "TWOA")


def test_qcc_is_marked_only_on_qcc_slices_of_a_venue_with_a_tag_for_it():
    qcc = replace(CROSS, qcc=True)
    assert tags(qcc, qcc_tag=9500, qcc_value="Q")["9500"] == "Q"
    assert "9500" not in tags(CROSS, qcc_tag=9500)
    assert tags(qcc).keys() == tags(CROSS).keys()


def test_header_tags_lead_every_message_and_other_extra_tags_go_on_slices_alone():
    options = {"mpid_tag": 115, "extra_tags": {"9303": "R", "57": "DESK"}}
    for request in (SLICE, CANCEL, QUERY, BREAK, ALLOCATION):
        sent = on_the_wire(request, **options)
        assert set(sent[1:3]) == {("57", "DESK"), ("115", "ONEA")}
        assert (("9303", "R") in sent) == (request is SLICE)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"extra_tags": {"34": "1"}}, "tag 34, which belongs to the session"),
        ({"extra_tags": {"38": "1"}}, "tag 38, which belongs to the slice"),
        ({"extra_tags": {"109": "X"}}, "belongs to mpid_tag"),
        ({"extra_tags": {"100": "X"}, "ex_destination": "Y"}, "belongs to ex_destination"),
        ({"extra_tags": {"375": "X"}, **OLD}, "belongs to contra_mpid_tag"),
        ({"extra_tags": {"9303": "a\x0138=1"}}, "printable"),
        ({"extra_tags": {"x": "1"}}, "integer"),
        ({"mpid_tag": 448, **OLD}, "no Parties"),
        ({"mpid_tag": 448, "extra_tags": {"448": "X"}}, "belongs to mpid_tag"),
        ({"mpid_tag": 55}, "mpid_tag cannot use tag 55"),
        ({"qcc_tag": 109}, "qcc_tag cannot use tag 109"),
        ({"short_exempt_reason": 10}, "9"),
        ({"tls_ca_file": "ca.pem"}, "without tls = true"),
        ({"tls": True, "tls_key_file": "key.pem"}, "needs tls_cert_file"),
        ({"sufix": "plain"}, "did you mean 'suffix'"),
    ],
)
def test_options_that_would_corrupt_a_message_are_refused(options, words):
    ((_, text),) = option_faults("generic_fix", {"host": "h", "port": 1, **options}, None)
    assert words in text


def test_no_value_can_end_its_field():
    request = replace(ALLOCATION, shares=(Share("A\x0180=9{0}", Decimal(100)),))
    sent = on_the_wire(request)
    assert ("79", "A 80=9{0}") in sent
    assert [value for tag, value in sent if tag == "80"] == ["100"]


def test_ids_go_back_byte_for_byte_and_prose_goes_as_utf8():
    sent = tags(replace(BREAK, execution=replace(EXECUTION, exec_id="E\xe9"), text="\xe9\n"))
    assert (sent["17"], sent["58"]) == ("E\xe9", "\xc3\xa9 ")


@pytest.mark.parametrize(
    ("kind", "field"),
    [("A", ("11", "1")), ("D\x01", ("11", "1")), ("D", ("34", "1")), ("D", ("1\x012", "1")),
     ("D", (11, "1")), ("D", ("44", 10.25))],
)  # fmt: skip
def test_a_plugin_cannot_send_what_would_upset_the_session(kind, field):
    with pytest.raises((ValueError, TypeError)):
        render(FixMessage(kind, [field]))


@pytest.mark.skipif(not (SHARED / "fix").is_dir(), reason="the standard dictionaries are absent")
@pytest.mark.parametrize(
    ("version", "options", "added"),
    [
        ("FIX.4.4", {}, {"109"}),
        ("FIX.4.4", {"mpid_tag": 115, "aon": "min_qty", "exec_inst": "1", "locate_required": "N",
                     "ex_destination": "X", "security_type": "CS",
                     "extra_tags": {"57": "A", "528": "A", "1": "ACC"}}, set()),
        ("FIX.4.2", {}, {"375"}),
        ("FIX.4.2", {"mpid_tag": 115, "contra_mpid_tag": 76, "aon": "min_qty", "rule_80a": "A",
                     "exec_inst": "1", "locate_required": "N", "suffix": "nasdaq"}, set()),
    ],
)  # fmt: skip
def test_every_message_is_valid_against_the_standard_dictionary(version, options, added):
    dictionary = stock_dictionaries(version)
    for request in every_request():
        sent = on_the_wire(request, version=version, **options)
        validate(dictionary, version, [field for field in sent if field[0] not in added])
    without_side = [field for field in on_the_wire(QUERY, mpid_tag=115) if field[0] != "54"]
    with pytest.raises(quickfix.RequiredTagMissing):
        validate(dictionary, version, without_side)


@pytest.mark.skipif(not (SHARED / "examples").is_dir(), reason="the example file is absent")
def test_the_example_venue_gets_each_tag_that_it_asks_for():
    venues = tomllib.loads((SHARED / "examples/hub.toml").read_text())["venues"]
    assert not any(option_faults("generic_fix", each["options"], None) for each in venues.values())
    options = {k: v for k, v in venues["BRAVO"]["options"].items() if k not in ("host", "port")}
    sent = tags(replace(SLICE, side=Side.SELL_SHORT_EXEMPT), **options)
    wanted = {"18": "1", "47": "A", "114": "N", "100": "SMART", "1688": "1", "167": "CS"}
    assert sent.items() >= (wanted | {"9303": "R", "115": "ONEA"}).items()
