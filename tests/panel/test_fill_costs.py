"""What a fill cost, and short ids, from a venue's FIX to billing, the API and Chromium."""

import csv
import io

import pytest
from playwright.sync_api import expect

from sor_hub.model.ids import short_id
from tests.support import fix_peer
from tests.support.browser import PATIENCE_MS, chromium, sign_in
from tests.support.fix_peer import Venue
from tests.support.hub_process import TOKEN, HubProcess, hub_config, venue_settings
from tests.support.waiting import wait_until

COSTS = {851: "1", 9882: "=B", 9621: "-0.20"}
FEES = ("fee", "billable_fee", "original_fee")


@pytest.fixture(scope="module")
def venue():
    with Venue("ALPHA") as venue:
        venue.answers_cancels = venue.answers_queries = False
        yield venue


@pytest.fixture(scope="module")
def hub(venue, tmp_path_factory, new_database, redis_url):
    options = {"short_ids": True, "fee_code_tag": 9882, "fee_tag": 9621}
    settings = venue_settings(venue.port, options=options, timeout_ms=1500, max_timeouts=100)
    config, directory = hub_config({"ALPHA": settings}), tmp_path_factory.mktemp("hub")
    with HubProcess(directory, new_database(), redis_url, config, command="serve") as hub:
        hub.wait_for("Control panel")
        hub.wait_for_venues("ALPHA")
        hub.url = f"http://127.0.0.1:{hub.http_port}"
        yield hub


@pytest.fixture(scope="module")
def page(hub):
    with chromium() as browser:
        page = browser.new_page(base_url=hub.url)
        page.set_default_timeout(PATIENCE_MS)
        page.goto("/")
        sign_in(page, TOKEN)
        yield page


def billed(api, order_id, *columns):
    rows = csv.DictReader(io.StringIO(api.get("/reports/billing.csv").text))
    return [[row[name] for name in columns] for row in rows if row["order_id"] == order_id]


def traded(venue, me1):
    venue.behaviour = lambda venue, order: venue.fill(order, tags=COSTS)
    order_id = me1.final(me1.order())[37]
    return order_id, short_id(f"{order_id}S1")


def test_a_fills_costs_are_billed_and_shown(venue, me1, api, page):
    order_id, short = traded(venue, me1)
    columns = ("liquidity", "fee_code", *FEES, "venue_cl_ord_id", "venue_order_id", "seller_fee")
    assert billed(api, order_id, *columns) == [
        ["1", "'=B", "-0.2", "-0.2", "", short, f"V{short}", ""]
    ]
    assert ",inferred,mismatch,liquidity," in api.get("/reports/billing.csv").text
    story = api.get(f"/orders/{order_id}").json()
    assert list(story["fills"][0].items())[-4:] == [
        ("liquidity", "1"), ("fee_code", "=B"), ("fee", "-0.2"), ("cl_ord_id", short),
    ]  # fmt: skip
    assert list(story["slices"][0].items())[-1] == ("short_id", short)
    at_venue = [each["direction"] for each in story["messages"] if each["peer"] == "venue:ALPHA"]
    assert at_venue == ["out", "in"]
    page.goto(f"/orders?q={short.lower()}")
    expect(page.get_by_label("Fills").locator("tbody td")).to_have_text(
        ["ALPHA", "100", "10.25", "reported", "1", "=B", "-0.2", short, f"V{short}"]
    )
    page.goto("/reports/billing")
    expect(page.locator("tr", has_text=order_id)).to_contain_text("-0.2")


def test_a_fill_with_no_last_quantity_is_billed_its_fee(venue, me1, api):
    venue.behaviour = lambda venue, order: venue.fill(order, tags={**COSTS, 32: None})
    order_id = me1.final(me1.order())[37]
    assert billed(api, order_id, "inferred", "liquidity", "billable_fee") == [["yes", "1", "-0.2"]]


def test_every_short_form_finds_its_order(venue, me1, api):
    order_id, short = traded(venue, me1)
    for text in (short, short.lower(), f"{short}B", f"{short}x", f"{short}c1"):
        assert [row["id"] for row in api.get("/orders", params={"q": text}).json()["items"]] == [
            order_id
        ]


def test_billing_follows_corrections_and_a_bust(venue, me1, api):
    order_id, _ = traded(venue, me1)
    order, exec_id = venue.slices[-1], list(venue.fills)[-1]
    venue.correct(order, exec_id, 90, "10.25")
    wait_until(lambda: billed(api, order_id, *FEES) == [["", "", "-0.2"]])
    venue.report(order, "G", "1", {19: exec_id, 32: 90, 31: "10.25", 9621: "-0.18"})
    wait_until(lambda: billed(api, order_id, *FEES) == [["-0.18", "-0.18", "-0.2"]])
    venue.bust(order, exec_id)
    wait_until(lambda: billed(api, order_id, *FEES) == [["-0.18", "0", "-0.2"]])


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        ([("B", 100, "1"), ("X", 100, "2")], [["100", "1", "2"]]),
        ([("X", 100, "2"), ("B", 100, "1")], [["100", "1", "2"]]),
        ([("B", 60, "1"), ("X", 100, "2"), ("B", 40, "4")], [["60", "1", "2"], ["40", "4", ""]]),
        ([("X", 60, "2"), ("B", 30, "1"), ("B", 30, "3"), ("B", 40, "4"), ("X", 40, "8")],
         [["60", "1", "2"], ["40", "7", "8"]]),
        ([("X", 100, "2")], [["100", "", "2"]]),
    ],
)  # fmt: skip
def test_each_side_of_a_cross_is_billed_its_own_fee_once(venue, me1, api, pieces, expected):
    def fill_sides(venue, order):
        totals = {"B": 0, "X": 0}
        for side, quantity, fee in pieces:
            totals[side] += quantity
            tags = {11: order[548] + side, 37: side, 54: 1 if side == "B" else 2, 9621: fee}
            tags |= {32: quantity, 31: order[44], 14: totals[side], 151: 100 - totals[side]}
            venue.report(order, "F", "2" if totals[side] == 100 else "1", tags)

    venue.behaviour = fill_sides
    order_id = me1.final(me1.cross())[37]
    columns = ("quantity", "billable_fee", "seller_billable_fee")
    wait_until(lambda: billed(api, order_id, *columns) == expected)
    ids = billed(api, order_id, "venue_cl_ord_id", "seller_venue_cl_ord_id")
    assert ids == [venue.slices[-1].all(11)] * len(expected)
    assert billed(api, order_id, "seller_venue_order_id")[0] == ["X"]


def test_an_unanswered_slice_shows_its_short_id_and_is_settled_by_it(hub, venue, me1, api, page):
    venue.behaviour = fix_peer.silent
    order_id = me1.final(me1.order())[37]
    short = venue.slices[-1][11]
    page.goto(f"/orders/{order_id}")
    expect(page.get_by_text(f"{order_id}S1, sent as {short}")).to_be_visible()
    page.goto(f"/commands/slice?action=settle&target={short.lower()}")
    expect(page.get_by_text("0 filled, 100 unknown")).to_be_visible()
    terms = ("--quantity=40", "--price=10.24", "--reason=by phone")
    assert f"{order_id}S1 is settled" in hub.run("slice", "settle", short.lower(), *terms).stdout
    assert billed(api, order_id, "venue_cl_ord_id", "fee") == [[short, ""]]
