"""Settling a slice and letting a trade stand on a real hub: by shell, HTTP and Chromium."""

import csv
import io

import pytest
from playwright.sync_api import expect

from tests.support import fix_peer
from tests.support.browser import PATIENCE_MS, chromium, sign_in
from tests.support.fix_peer import Venue
from tests.support.hub_process import TOKEN, HubProcess, hub_config, venue_settings
from tests.support.waiting import wait_until

WAYS = ["shell", "http", "browser"]


@pytest.fixture(scope="module")
def venues():
    with Venue("MUTE", behaviour=fix_peer.silent) as mute, Venue("DESK") as desk:
        mute.answers_cancels = mute.answers_queries = False
        yield mute, desk


@pytest.fixture(scope="module")
def hub(venues, tmp_path_factory, new_database, redis_url):
    manual = {"bust": "email", "desk_email": ["desk@example.com"], "shutoff_on_manual_bust": False}
    settings = {
        "MUTE": venue_settings(venues[0].port, sla_ms=50, timeout_ms=200, max_timeouts=100),
        "DESK": venue_settings(venues[1].port, **manual),
    }
    config = hub_config(settings, tiers={"leg_in": [["MUTE"]], "cross": [["DESK"]]})
    directory = tmp_path_factory.mktemp("hub")
    with HubProcess(directory, new_database(), redis_url, config, command="serve") as hub:
        hub.wait_for("Control panel")
        hub.wait_for_venues("MUTE", "DESK")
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


def applied(page):
    page.get_by_label("Reason").fill("by phone")
    page.get_by_role("button", name="Apply").click()
    return page.get_by_role("status").inner_text()


def billed(api, report, *columns):
    rows = csv.DictReader(io.StringIO(api.get("/reports/billing.csv").text))
    return [[row[name] for name in columns] for row in rows if row["order_id"] == report[37]]


def net(hub, unit):
    return sum(row.net for row in hub.query("SELECT * FROM positions") if row.business_unit == unit)


@pytest.mark.parametrize("way", WAYS)
def test_an_unanswered_slice_is_found_and_settled_with_what_traded(request, hub, api, me1, way):
    before = net(hub, "BU1")
    final = me1.final(cl_ord_id := me1.order())
    name = f"{final[37]}S1"
    (row,) = api.get("/slices/unanswered").json()["items"]
    assert (row["id"], row["venue"], row["symbol"], row["unknown"]) == (name, "MUTE", "ABC", "100")
    assert api.get("/status").json()["unanswered_slices"] == 1
    if way == "shell":
        assert name in hub.run("slice", "list").stdout
        terms = ("--quantity=40", "--price=10.24", "--reason=by phone")
        result = hub.run("slice", "settle", name, *terms).stdout
    elif way == "http":
        body = {"quantity": "40", "price": "10.24", "reason": "by phone"}
        result = api.post(f"/slices/{name}/settle", json=body).json()["result"]
    else:
        page = request.getfixturevalue("page")
        page.goto("/")
        page.locator(".problems li", has_text="1 unanswered slice").get_by_role("link").click()
        page.get_by_role("link", name=f"Settle {name}").click()
        expect(page.get_by_text("0 filled, 100 unknown")).to_be_visible()
        page.get_by_label("Quantity traded").fill("40")
        page.get_by_label("Its price").fill("10.24")
        result = applied(page)
    assert f"slice {name} is settled, with 40 traded" in result
    late = me1.report(cl_ord_id, "F")
    assert (late[32], late[31], late[20011]) == ("40", "10.24", "Y")
    assert billed(api, final, "billable_quantity", "inferred") == [["40", "yes"]]
    assert net(hub, "BU1") == before + 40
    assert api.get("/slices/unanswered").json()["items"] == []
    entry = api.get("/audit").json()["items"][0]
    assert entry["action"] == "slice.settle"
    assert entry["detail"] == "by phone (quantity 40, price 10.24)"


def test_orders_are_filtered_by_unknown_slices_and_a_late_fill_reads_as_late(hub, api, me1):
    def listed(**filters):
        found = api.get("/orders", params={"unknown": True, **filters}).json()["items"]
        return [row["id"] for row in found]

    report = me1.final(me1.order())
    order_id = report[37]
    assert listed() == listed(symbol="abc") == listed(q=report[11]) == [order_id]
    terms = {"quantity": "100", "price": "10.25", "reason": "their desk's word"}
    assert api.post(f"/slices/{order_id}S1/settle", json=terms).json()["applied"]
    assert listed() == listed(q=report[11]) == []
    text = api.get(f"{hub.url}/orders?outcome=filled&limit=1").text
    assert 'filled</span> <span class="quiet">late</span>' in text


def test_slices_are_paged_and_settle_once_and_for_no_more_than_is_unknown(hub, api, me1):
    names = [f"{me1.final(each)[37]}S1" for each in [me1.order(), me1.order()]]
    first = api.get("/slices/unanswered?limit=1").json()
    second = api.get(f"/slices/unanswered?limit=1&cursor={first['next']}").json()
    assert [row["id"] for row in second["items"] + first["items"]] == names
    assert second["next"] is None
    assert f"Settle {names[0]}" in api.get(f"{hub.url}/orders/{names[0][:-2]}").text
    before, body = net(hub, "BU1"), {"reason": "it never got there"}
    for name in names:
        path = f"/slices/{name}/settle"
        assert api.post(path, json=body | {"quantity": "101", "price": "10"}).status_code == 409
        assert [api.post(path, json=body).status_code for _ in range(2)] == [200, 409]
    assert api.post("/slices/nonsense/settle", json=body).status_code == 409
    assert net(hub, "BU1") == before
    assert hub.run("slice", "list").stdout == "No slice is unanswered.\n"


@pytest.mark.parametrize("way", WAYS)
def test_a_trade_that_stands_keeps_its_position_and_is_billed(request, hub, api, me1, way):
    before = net(hub, "BU2")
    me1.refuse(trade := me1.final(me1.cross(seller="BU2")))
    (row,) = wait_until(lambda: api.get("/breaks?open=true").json()["items"])
    if way == "shell":
        result = hub.run("break", "stand", row["id"], "--reason=by phone").stdout
    elif way == "http":
        result = api.post(f"/breaks/{row['id']}/stand", json={"reason": "by phone"}).text
    else:
        page = request.getfixturevalue("page")
        page.goto("/breaks")
        page.get_by_role("link", name=f"Trade stands {row['id']}").click()
        result = applied(page)
    assert "the trade stands" in result
    assert api.get("/status").json()["open_breaks"] == 0
    assert net(hub, "BU2") == before - 100
    columns = ("state", "billable_quantity", "member", "seller_member")
    assert billed(api, trade, *columns) == [["stands", "100", "BU1", "BU2"]]
    assert "A fill stands at DESK" in api.get(f"{hub.url}/orders/{trade[37]}").text


def test_a_fill_for_another_symbol_says_so_and_is_not_billed(hub, api, me1, venues):
    venues[1].behaviour = lambda venue, order: venue.fill(order, tags={55: "XYZ"})
    final = me1.final(me1.cross(seller="BU2"))
    venues[1].behaviour = fix_peer.fill
    (row,) = api.get("/breaks?open=true").json()["items"]
    assert (row["cause"], "XYZ" in row["mismatch"]) == ("mismatch", True)
    assert billed(api, final, "billable_quantity", "mismatch") == [["0", row["mismatch"]]]
    assert "another instrument or side" in api.get(f"{hub.url}/orders/{final[37]}").text
    assert api.post(f"/breaks/{row['id']}/close", json={"reason": "undone"}).status_code == 200
