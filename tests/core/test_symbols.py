"""Translating symbols, and the name that a slice goes under."""

import csv
import re
from decimal import Decimal
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sor_hub.core.describe import fill_in_words
from sor_hub.model import events
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.naming import namings
from sor_hub.model.symbols import HubSymbology, Symbology, translate
from sor_hub.model.venue_messages import Allocate, BreakFill, CancelSlice, QuerySlice
from tests.support.core_harness import Hub, configuration, order
from tests.support.stock_venue import SHARED
from tests.support.venues import ROOT, on_the_wire

LISTED = SHARED / "reference" / "otherlisted.txt"
needs_the_list = pytest.mark.skipif(not LISTED.exists(), reason="Nasdaq's symbol file is absent")
PAGE = (ROOT / "docs/reference/symbols.md").read_text()
TABLE = re.findall(r"^\| [^|]+ \| `([^`a-z]+)` \| `(.+)` \| `(.+)` \|$", PAGE, re.MULTILINE)


def sections(symbols, symbology="nasdaq"):
    hub = {"comp_id": "SOR", "symbology": symbology}
    return {"hub": hub, "instruments": {symbol: {} for symbol in symbols}}


def tags_55_and_65(request, venue):
    sent = dict(on_the_wire(request, **venue.get("options", {})))
    return sent["55"], sent.get("65")


def sent_as(venue, symbols, symbology="nasdaq"):
    """What each symbol leaves the hub as. One that the filter refuses is left out."""
    hub, names = Hub({"A": venue}, **sections(symbols, symbology)), {}
    for symbol in symbols:
        attempt = hub.send(order(symbol=symbol))
        if attempt.slices:
            assert hub.slices[-1].request.symbol == symbol
            names[symbol] = tags_55_and_65(hub.slices[-1].request, venue)
            hub.fill(hub.slices[-1])
        else:
            assert attempt.reason == "symbol_unsupported"
    return names


def suffixed_listings():
    with LISTED.open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="|") if row["NASDAQ Symbol"]]
    return {r["NASDAQ Symbol"]: r["CQS Symbol"] for r in rows if not r["NASDAQ Symbol"].isalpha()}


@needs_the_list
def test_every_suffixed_listing_reaches_a_venue_as_nasdaqs_file_has_it():
    cqs = suffixed_listings()
    assert len(cqs) == 506
    assert sent_as({"symbology": "cqs"}, cqs) == {s: (name, None) for s, name in cqs.items()}
    back = sent_as({"symbology": "nasdaq"}, list(cqs.values()), "cqs")
    assert back == {name: (symbol, None) for symbol, name in cqs.items()}
    assert len(set(sent_as({"symbology": "cms"}, cqs).values())) == 506


@needs_the_list
def test_no_listing_goes_as_its_bare_root():
    assert all(suffix for _, suffix in sent_as({}, suffixed_listings()).values())


def test_the_manuals_table_holds_in_every_direction():
    assert len(TABLE) == 14
    for nasdaq, cqs, cms in [*TABLE, ("-A%*", "pA.CV.CL", "PRACVCL"), (".A#", ".Aw", "AWI")]:
        forms = {"nasdaq": nasdaq, "cqs": cqs, "cms": f" {cms}", "cms_spaced": f" {cms}"}
        for source in forms:
            translated = {
                target: translate(f"Z{forms[source]}", source, target) for target in forms
            }
            assert translated == {target: f"Z{suffix}" for target, suffix in forms.items()}


@pytest.mark.parametrize("symbol", ["", "abc", "BRK/B", "ABR$D", "A.WS", "A++", "+", "A\n", "Ä"])
def test_what_is_not_a_symbol_is_not_translated(symbol):
    assert translate(symbol, "nasdaq", "nasdaq") is None


@pytest.mark.parametrize(
    ("venue", "symbols", "names"),
    [
        ({}, "ABC ABC+ ABC= TY- NE+A NXG^#", {"ABC": ("ABC", None)}),
        ({}, "ABC1 ABC", {"ABC": ("ABC", None)}),
        ({}, "AGM-A AGM.A", {"AGM.A": ("AGM", "A")}),
        ({}, "ABC1 ABC2 X-A X/A", {}),
        ({}, "ABC1 ABR-D 72", {"ABC1": ("ABC", None), "ABR-D": ("ABR", "D"), "72": ("72", None)}),
        ({"options": {"suffix": "nasdaq"}}, "A A+", {"A": ("A", None), "A+": ("A", "+")}),
        ({"symbols": {"A+": "AW"}}, "A+ A.B A=", {"A+": ("AW", None), "A.B": ("A", "B")}),
        ({"symbology": "cms"}, "A= A.U A/B A.WS A+", {"A=": ("A", "U"), "A+": ("A", "WS")}),
        ({"symbology": "cqs"}, "A.U A=", {"A=": ("A.U", None)}),
        ({"symbology": "cms_spaced"}, "A-D", {"A-D": ("A PRD", None)}),
        ({"symbology": "hub"}, "A.U A/B", {"A.U": ("A.U", None), "A/B": ("A/B", None)}),
        ({"symbology": "cqs", "symbols": {"A+": "AW"}}, "A+ AW", {}),
        ({"symbology": "cqs", "symbols": {"B": "A.WS"}}, "A+ B", {}),
        ({"symbology": "cms", "symbols": {"B": "A WS", "C": "AWS"}}, "A+ B C", {"A+": ("A", "WS")}),
        ({"symbols": {"A": "B", "B": "A"}}, "A B", {"A": ("B", None), "B": ("A", None)}),
    ],
)
def test_what_each_venue_is_sent(venue, symbols, names):
    assert sent_as(venue, symbols.split()) == names


PIECES = st.sampled_from(sorted({*"U1 /B", ".U", *(cell for row in TABLE for cell in row)}))
SYMBOLS = st.builds(
    lambda root, gap, pieces: (root + gap + "".join(pieces)).strip(),
    st.sampled_from(["A", "AA", "AWS"]),
    st.sampled_from(["", "", " "]),
    st.lists(PIECES, max_size=2),
)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(SYMBOLS, min_size=15, max_size=30, unique=True),
    st.sampled_from(get_args(HubSymbology)),
    st.data(),
)
def test_no_two_instruments_share_a_name_at_a_venue_in_any_form(symbols, symbology, data):
    known = st.sampled_from(symbols)
    exceptions = data.draw(st.dictionaries(known, known | SYMBOLS, max_size=4))
    forms = [{"symbology": form} for form in (*get_args(Symbology), "hub")]
    for venue in (*forms, {}, {"options": {"suffix": "nasdaq"}}):
        names = sent_as(venue | {"symbols": exceptions}, symbols, symbology)
        assert len(set(names.values())) == len(names)
        if (form := venue.get("symbology")) not in (None, "hub", symbology):
            for symbol in names.keys() - exceptions:
                assert translate(" ".join(filter(None, names[symbol])), form, symbology) == symbol


def test_the_order_goes_to_the_venue_that_can_name_it():
    hub = Hub({"A": {}, "B": {"symbology": "cqs"}}, **sections(["ABC", "ABC+"]))
    assert hub.run(order(), fills_at="A") == ["A"]
    attempt = hub.send(order(symbol="ABC+"))
    assert [each.venue for each in attempt.slices] == ["B"]
    assert attempt.routing.removed == (("A", "symbol_unsupported", "ABC+ would lose its +"),)
    assert hub.run(order(), fills_at="A") == ["A"]


@pytest.mark.parametrize(("venue", "symbol"), [({}, "ABC.D"), ({"plugin": "paper"}, "ABC+")])
def test_a_venue_with_neither_key_is_given_the_hubs_symbol_alone(venue, symbol):
    hub = Hub({"A": venue}, **sections([symbol]))
    hub.send(order(symbol=symbol))
    request = hub.slices[0].request
    assert (request.symbol, request.venue_symbol, request.venue_suffix) == (symbol, None, None)


def test_a_slice_keeps_its_name_over_a_change_and_a_restart():
    venue = {"symbology": "cms", "allocations": True}
    hub = Hub({"A": venue}, **sections(["ABC+"]))
    traded, broken = hub.send(order(symbol="ABC+")), hub.send(order(symbol="ABC+"))
    hub.fill(hub.slices[0])
    hub.fill(hub.slices[1], 40)
    hub.configure({"A": venue | {"symbology": "cqs"}}, **sections(["ABC+"]))
    shares = (Share("ACC", Decimal(100)),)
    hub.handle(
        events.AllocationRequested, session="ME1", alloc_id="AL1", action=AllocationAction.NEW,
        cl_ord_id=traded.order.cl_ord_id, shares=shares, new_id=1, candidates=(traded.id,),
    )  # fmt: skip
    hub.restart()
    for kind in (Allocate, CancelSlice, QuerySlice, BreakFill):
        assert {tags_55_and_65(each, venue) for each in hub.requests(kind)} == {("ABC", "WS")}
    assert "Symbol:     ABC WS\n" in fill_in_words(broken, broken.fills[0])


def test_venues_with_one_form_share_the_work():
    venues = {name: {"symbology": "cms"} for name in "ABC"}
    venues["C"]["symbols"] = {"ABC+": "ABCW"}
    a, b, c = namings(configuration(venues, **sections(["ABC+"]))).values()
    assert a is b
    assert c.table is a.table
