"""An order's own fields, from the engine's message to the venue's."""

import pytest
from msgspec.structs import replace
from pydantic import ValidationError

from sor_hub.config.advice import warnings
from sor_hub.config.reader import parse_config
from sor_hub.fix.codec import frame, parse, parse_timestamp
from sor_hub.fix.upstream.reading import read
from sor_hub.fix.upstream.sender import Sender
from sor_hub.model.carrying import tags_to_carry
from sor_hub.model.config import Hub, Session
from sor_hub.pipeline import journal
from sor_hub.plugin import CancelSlice, Side
from tests.support.fix_peer import Engine, Venue, silent
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.stock_quickfix import stock_dictionaries
from tests.support.stock_venue import every_request, validate
from tests.support.venues import CROSS, SLICE, generic, on_the_wire

NOW = "20260302-14:30:00"
TERMS = f"55=ABC|40=2|44=10|60={NOW}|"
UNIT = "453=1|448=BU1|447=D|452=1|"
WITH_LENDER = "453=2|448=BU1|447=D|452=1|448=LEND|447=C|452=8|"
WANTED = frozenset({"1", "47", "114", "528", "5700", "9001"})
OLD = {"version": "FIX.4.2"}


def received(text, version="FIX.4.4", wanted=WANTED):
    sender = Sender.of("ME1", Session(version=version), Hub(comp_id="SOR"), wanted)
    content = f"{text[:5]}49=ME1|56=SOR|34=2|52={NOW}|{text[5:]}".replace("|", "\x01")
    return read(sender, *parse(frame(version, content).decode()), parse_timestamp(NOW))


def single(more, side=1, parties=UNIT, **settings):
    return received(f"35=D|11=A|{parties}54={side}|38=100|{TERMS}{more}", **settings)


def sides(event):
    assert event.fault is None
    return dict(event.order.carried or ()), dict(event.order.seller_carried or ())


def sent(request, **options):
    return "|".join(map("=".join, on_the_wire(request, **options))) + "|"


def configured(options, **venue):
    venue["options"] = {"host": "127.0.0.1", "port": 1} | options
    return parse_config({"hub": {"comp_id": "SOR", "symbology": "nasdaq"}, "venues": {"V": venue}})


def test_nothing_is_read_unless_a_venue_asks():
    assert tags_to_carry(configured({})) == frozenset()
    assert tags_to_carry(configured({"carry_tags": {"528": 47, "01": 1}})) == {"1", "47", "528"}
    event = single("528=?|1=ACC|", wanted=frozenset())
    assert (event.order.carried, event.fault) == (None, None)


def test_a_locate_counts_only_on_a_short_sale_and_may_be_a_party():
    assert sides(single("114=N|5700=LEND|9001=007|"))[0] == {"9001": "007"}
    assert sides(single("114=N|", 5, WITH_LENDER))[0] == {"114": "N", "5700": "LEND"}
    assert sides(single("5700=OWN|", 6, WITH_LENDER))[0] == {"5700": "OWN"}


@pytest.mark.parametrize(
    ("more", "fault"),
    [
        (f"9001={'x' * 5000}|", "Tag 9001 is longer than 128 characters"),
        ("9001=a|9001=b|", "Tag 9001 has two values"),
        ("528=B|", "(528) must be one of A G I P R W, not 'B'"),
        ("47=G|", "not 'G'"),
    ],
    ids=["long", "twice", "528", "47"],
)
def test_a_value_that_cannot_be_carried_rejects_the_order(more, fault):
    event = single(more)
    assert fault in event.fault
    assert len(event.order.carried[0][1]) <= 255


@pytest.mark.parametrize("seller_first", [False, True])
@pytest.mark.parametrize("terms_first", [False, True])
def test_each_side_of_a_cross_keeps_its_own(seller_first, terms_first):
    buy = f"54=1|11=B|{UNIT}1=BUYER|38=100|528=P|"
    sell = f"54=5|11=S|{UNIT}38=100|9001=own|"
    group = "548=X|549=1|550=0|552=2|" + (sell + buy if seller_first else buy + sell)
    shared = f"{TERMS}47=A|114=N|9001=both|"
    text = shared + group if terms_first else group + shared
    assert sides(received(f"35=s|{text}5700=LEND|")) == (
        {"1": "BUYER", "528": "P", "9001": "both"},
        {"47": "A", "114": "N", "5700": "LEND", "9001": "own"},
    )


def test_a_cross_in_one_order_shares_its_capacity():
    event = single("109=BU1|76=BU2|1=ACC|47=P|5700=LEND|", "A", "", **OLD)
    assert sides(event) == ({"1": "ACC", "47": "P"}, {"47": "P", "5700": "LEND"})


@pytest.mark.parametrize(
    ("given", "tag", "plain", "code"),
    [
        ({"47": "J"}, 47, False, "J"),
        ({"47": "J"}, 528, False, "I"),
        ({"47": "J"}, 47, True, "A"),
        ({"47": "D"}, 528, True, "P"),
        ({"528": "G"}, 528, False, "G"),
        ({"528": "G"}, 47, False, "P"),
        ({"528": "R", "47": "P"}, 528, True, "R"),
        ({"1": "ACC"}, 47, False, "W"),
    ],
)
def test_a_capacity_is_translated_and_replaces_the_default(given, tag, plain, code):
    options = {"rule_80a" if tag == 47 else "capacity": "W", "plain_capacity": plain}
    order = replace(SLICE, carried=tuple(given.items()))
    fields = on_the_wire(order, carry_tags={528: tag}, **options)
    assert [field for field in fields if field[0] in WANTED] == [(str(tag), code)]


def test_of_several_tags_that_lead_to_one_its_own_wins_and_then_the_lowest():
    routes = {9003: 9002, 9002: 9002, 9001: 9002}
    for tags, winner in (("9001 9002 9003", "9002"), ("9003 9001", "9001")):
        order = replace(SLICE, carried=tuple((tag, tag) for tag in tags.split()))
        assert sent(order, carry_tags=routes).endswith(f"|40=2|9002={winner}|")


def test_text_is_not_encoded_twice():
    text = "café".encode().decode("latin-1")
    assert sent(replace(SLICE, carried=(("58", text),)), carry_tags={58: 58}).endswith(f"={text}|")


SHORT_CROSS = replace(
    CROSS,
    seller_side=Side.SELL_SHORT_EXEMPT,
    carried=(("528", "P"), ("1", "BUYER")),
    seller_carried=(("9001", "own"), ("47", "I"), ("114", "N"), ("5700", "LEND")),
)


def test_a_cross_has_each_sides_fields_or_else_the_default():
    routes = {528: 528, 1: 1, 114: 114, 5700: 448, 9001: 9001}
    defaults = {"extra_tags": {1: "HOUSE", 9001: "none"}, "capacity": "A", "locate_required": "Y"}
    text = sent(SHORT_CROSS, carry_tags=routes, **defaults)
    assert "|453=1|448=ONEA|447=D|452=1|1=BUYER|38=100|528=P|9001=none|54=6|" in text
    assert (
        "|453=2|448=TWOA|447=D|452=1|448=LEND|447=D|452=8|1=HOUSE|38=100|528=I|9001=own|55=" in text
    )
    assert text.endswith("|59=3|21=1|40=2|114=N|")


def test_a_42_cross_has_the_buyers_fields_and_the_sellers_locate():
    routes = {"carry_tags": {528: 47, 1: 1, 5700: 5700}, "contra_carry_tags": {528: 9002}}
    fields = dict(on_the_wire(SHORT_CROSS, exempt_cross_side="A", **routes, **OLD))
    tags = ("54", "47", "1", "5700", "9002", "9001")
    assert list(map(fields.get, tags)) == ["A", "P", "BUYER", "LEND", "I", None]
    fields = dict(on_the_wire(SHORT_CROSS, exempt_in_rule_80a=True, **routes, **OLD))
    assert (fields["54"], fields["47"]) == ("9", "H")


@pytest.mark.parametrize("version", ["FIX.4.2", "FIX.4.4", "FIXT.1.1"])
def test_the_stock_dictionary_accepts_what_standard_carries(version):
    options = dict(configured({"version": version}, profile="standard").venues["V"].options)
    del options["host"], options["port"]
    options["carry_tags"] = options["carry_tags"] | {"1": 1, "376": 376, "377": 377}
    own = (("528", "G"), ("1", "ACC"), ("114", "N"), ("5700", "LEND"), ("376", "C"), ("377", "N"))
    for request in every_request(venue_symbol="ABC"):
        if hasattr(request, "carried"):
            fields = on_the_wire(replace(request, carried=own, seller_carried=own[:4]), **options)
            validate(stock_dictionaries(version), version, fields)
            assert (("448", "LEND") in fields) == (version != "FIX.4.2")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"carry_tags": {1: tag}}, f"use tag {tag},") for tag in (11, 18, 38, 44, 49, 54, 96)),
        *(({"carry_tags": {1: tag}}, f"use tag {tag},") for tag in (109, 110, 115, 448, 552)),
        ({"carry_tags": {448: 1}}, "cannot read tag 448"),
        ({"carry_tags": {5700: 448}, **OLD}, "use tag 448"),
        ({"carry_tags": {1: 375}, **OLD}, "contra_mpid_tag"),
        ({"carry_tags": {1: 100}, "ex_destination": "X"}, "ex_destination"),
        ({"carry_tags": {1: 9303}, "post_only_tags": {9303: "P"}}, "post_only_tags"),
        ({"carry_tags": {1: 336}, "add_tags": {"D": ["336=2"]}}, "add_tags.D"),
        ({"carry_tags": {1: 1}, "omit_tags": {"D": [1]}}, "omit_tags.D"),
        ({"carry_tags": {1: 1}, "contra_carry_tags": {1: 1}, **OLD}, "belongs to carry_tags"),
        ({"contra_carry_tags": {1: 1}}, "is for FIX 4.2"),
    ],
)
def test_a_carried_tag_cannot_replace_one_that_the_hub_sets(options, words):
    with pytest.raises(ValidationError, match=words):
        generic(**options)


def test_the_check_warns_of_a_lost_capacity_and_of_a_tag_that_is_not_stock():
    (warning,) = warnings(configured({"carry_tags": {"1": 1}}, profile="nasdaq"))
    assert "is not told an order's own capacity" in warning
    (warning,) = warnings(configured({"carry_tags": {"528": 47}}, profile="standard"))
    assert "tag 47 (remove it from carry_tags)" in warning


def test_it_follows_a_change_and_lasts_over_a_takeover_and_a_replay(
    tmp_path, new_database, redis_url
):
    with Venue() as venue:
        config = hub_config({"ALPHA": venue_settings(venue.port)})
        with HubProcess(tmp_path, new_database(), redis_url, config) as hub:
            with Engine(hub.fix_port) as engine:
                hub.wait_for_venues("ALPHA")
                engine.final(engine.order(tags={1: "ACC"}))
                assert venue.find("D")[-1].get(1) is None
                config["venues"]["ALPHA"]["options"]["carry_tags"] = {"1": 1, "47": 528}
                hub.apply(config)
                venue.wait(lambda: sum(m.type == "A" for m in venue.received) == 2, "a new Logon")
                hub.wait_for_venues("ALPHA")
                engine.wait_open()
                venue.behaviour = silent
                text = "0é'\"{0}=;"
                engine.order(tags={1: text, 47: "D"})
                text = text.encode().decode("latin-1")  # The same bytes, as the venue reads them.
                assert venue.wait_for("D", {528: "P"})[1] == text
                hub.kill()
            hub.start()
            venue.wait_for("F")
            hub.stop()
            rows = hub.query("SELECT day, carried FROM orders ORDER BY id")
            assert [row.carried for row in rows] == [None, [["1", text], ["47", "D"]]]
            outputs = hub.query("SELECT outputs FROM journal")
            outputs = [each for row in outputs for each in journal.decode_outputs(row.outputs)]
            requests = [getattr(each, "request", None) for each in outputs]
            (cancel,) = [each for each in requests if isinstance(each, CancelSlice)]
            assert cancel.slice.carried == (("1", text), ("47", "D"))
            assert "No difference" in hub.run("replay", "--day", str(rows[0].day)).stdout
