"""The panel on a real hub, with real FIX peers: in Chromium, and over the API."""

import csv
import io

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from control_panel.access import accounts
from control_panel.queries.fix_messages import ROWS_PER_MOMENT
from sor_hub.store.database import connect, open_engine
from tests.panel.test_overview import PAGES
from tests.support import fix_peer
from tests.support.browser import PATIENCE_MS, chromium, sign_in
from tests.support.fix_peer import Venue
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.panel import PASSWORD
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def venues():
    with Venue("ALPHA") as alpha, Venue("BRAVO") as bravo:
        yield alpha, bravo


@pytest.fixture
def alpha(venues):
    yield venues[0]
    venues[0].behaviour = fix_peer.fill


@pytest.fixture(scope="module")
def hub(venues, tmp_path_factory, new_database, redis_url):
    manual = {"bust": "email", "desk_email": ["desk@example.com"], "shutoff_on_manual_bust": False}
    settings = {
        "ALPHA": venue_settings(venues[0].port, max_timeouts=1, odd_lots=False, allocations=True),
        "BRAVO": venue_settings(venues[1].port, price_decimals=2, **manual),
    }
    settings["ALPHA"]["options"]["carry_tags"] = {"528": 528, "9001": 9001}
    tiers = {"leg_in": [["ALPHA"], ["BRAVO"]], "cross": [["ALPHA"]]}
    config, directory = hub_config(settings, tiers=tiers), tmp_path_factory.mktemp("hub")
    with HubProcess(directory, new_database(), redis_url, config, command="serve") as hub:
        with open_engine(hub.database_url) as engine:
            accounts.add_user(engine, "desk", accounts.Role.ADMIN, PASSWORD, "tests")
        hub.wait_for("Control panel")
        hub.wait_for_venues("ALPHA", "BRAVO")
        hub.url = f"http://127.0.0.1:{hub.http_port}"
        yield hub


@pytest.fixture(scope="module")
def signed_in(hub):
    with chromium() as browser:
        context = browser.new_context(base_url=hub.url)
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.goto("/")
        sign_in(page, PASSWORD, "desk")
        yield page


@pytest.fixture
def page(signed_in):
    """On the overview. A script error or a breach of the content security policy fails the test."""
    errors = []
    signed_in.on("pageerror", lambda error: errors.append(error))
    signed_in.on("console", lambda line: "Security Policy" in line.text and errors.append(line))
    signed_in.goto("/")
    yield signed_in
    assert errors == []


def apply(page, reason):
    page.get_by_label("Reason").fill(reason)
    page.get_by_role("button", name="Apply").click()


def story(api, report):
    return api.get(f"/orders/{report[37]}").json()


def test_a_shutoff_shows_with_no_reload_and_reopening_brings_flow_back(page, api, me1, alpha):
    row = page.locator("[data-venue=ALPHA]")
    expect(row.locator(".why .state")).to_have_text("open")
    page.evaluate("window.neverReloaded = true")
    alpha.behaviour, before = fix_peer.silent, len(alpha.slices)
    me1.order()
    alpha.wait(lambda: len(alpha.slices) > before)
    alpha.disconnect()

    expect(row.locator(".why .state")).to_have_text("shut off")
    expect(row).to_contain_text("1 of 1")
    expect(row.locator(".why")).to_contain_text("since it was last reopened")
    expect(page.get_by_label("Needs attention")).to_contain_text("The cross service is closed")
    assert page.evaluate("window.neverReloaded")
    assert me1.final(me1.order())[30] == "BRAVO"

    alpha.behaviour = fix_peer.fill
    wait_until(lambda: api.get("/venues").json()[0]["connected"])
    page.get_by_role("link", name="Reopen ALPHA").click()
    apply(page, "the desk says that it is well")
    expect(page.get_by_role("status")).to_have_text("Applied: ALPHA is open")
    assert me1.final(me1.order())[30] == "ALPHA"
    page.get_by_role("link", name="Audit").click()
    expect(page.locator("tbody tr").first).to_contain_text("desk venue reopen ALPHA the desk says")


def test_a_refused_order_is_found_and_says_why(page, me1):
    cl_ord_id = me1.order(quantity=150, price="10.255")
    assert me1.final(cl_ord_id)[20010] == "price_decimals"
    page.keyboard.press("/")
    page.keyboard.type(f"{cl_ord_id}\n")
    expect(page.get_by_label("Outcome")).to_contain_text("Its price has more decimals")
    expect(page.locator(".removed li")).to_contain_text(["odd_lot", "price_decimals"])
    expect(page.locator(".removed strong")).to_have_text(["ALPHA", "BRAVO"])
    page.get_by_text("NewOrderSingle").first.click()
    expect(page.locator(".fix[open] li", has_text="OrderQty")).to_contain_text("150")


def test_a_tier_is_changed_and_rolled_back(page, api, me1):
    def routed_under(version):
        wait_until(lambda: api.get("/status").json()["instances"][0]["config_version"] == version)
        return me1.final(me1.order())[30]

    page.get_by_role("link", name="Configuration").click()
    editor = page.get_by_label("as TOML")
    editor.fill(editor.input_value().replace('[["ALPHA"], ["BRAVO"]]', '[["BRAVO"], ["ALPHA"]]'))
    page.get_by_role("button", name="Check").click()
    expect(page.locator(".diff .added")).to_have_text('+ tiers.leg_in = [["BRAVO"], ["ALPHA"]]')
    page.get_by_role("button", name="Apply").click()
    expect(page.get_by_role("status")).to_have_text("Applied as version 2")
    assert routed_under(2) == "BRAVO"

    page.get_by_role("link", name="version 1").click()
    page.get_by_role("button", name="Roll back to version 1").click()
    expect(page.get_by_role("status")).to_have_text("Applied as version 3")
    assert routed_under(3) == "ALPHA"


def test_the_kill_switch_shows_until_it_is_lifted(page, api, me1):
    assert api.post("/kill-switch", json={"engaged": True, "reason": "drill"}).json()["applied"]
    expect(page.get_by_text("Kill switch engaged for the whole hub")).to_be_visible()
    assert me1.final(me1.order())[20010] == "kill_switch"
    page.get_by_role("link", name="Lift").click()
    apply(page, "the drill is over")
    expect(page.get_by_role("status")).to_contain_text("the kill switch is off")
    expect(page.get_by_text("Kill switch engaged for")).to_have_count(0)
    assert me1.final(me1.order())[150] == "F"


def test_a_symbol_is_halted_and_the_halt_shows_until_it_is_lifted(page, api, me1):
    page.get_by_role("link", name="Halt a symbol").click()
    page.get_by_label("Symbol", exact=True).fill("ABC")
    apply(page, "news pending")
    expect(page.get_by_label("Needs attention")).to_contain_text("ABC is halted by")
    (halt,) = api.get("/status").json()["restrictions"]
    assert (halt["symbol"], halt["reason"]) == ("ABC", "news pending")
    assert me1.final(me1.order())[20010] == "halted"
    typo = api.post("/symbols/ABX/halt", json={"halted": True, "reason": "news"})
    assert "there is no instrument called ABX" in typo.json()["detail"]
    page.get_by_role("link", name="Lift").click()
    apply(page, "it has reopened")
    expect(page.get_by_role("status")).to_contain_text("ABC is not halted")
    assert me1.final(me1.order())[150] == "F"


def test_a_manual_break_is_closed_and_its_alert_acknowledged(page, api, me1):
    trade = me1.final(me1.order(quantity=50))
    me1.refuse(trade)
    wait_until(lambda: api.get("/breaks?open=true").json()["items"])
    assert trade[37] in [row["id"] for row in api.get("/orders?outcome=no_trade").json()["items"]]
    page.goto(f"/orders/{trade[37]}")
    expect(page.get_by_label("Outcome")).to_contain_text("A fill at BRAVO is being broken")
    page.get_by_role("link", name="Breaks").click()
    page.get_by_role("link", name=f"Close {trade[37]}/1").click()
    apply(page, "undone by phone")
    expect(page.locator("tbody tr").first).to_contain_text("by desk")
    assert story(api, trade)["fills"][0]["state"] == "busted"
    of_break = "/alerts?needs_action=true&kind=break"
    wait_until(lambda: not any(api.get(of_break + end).json()["items"] for end in ("", "_request")))
    page.get_by_role("link", name="Alerts").click()
    page.get_by_role("link", name="Unacknowledged").click()
    page.get_by_role("button", name="Acknowledge these").click()
    expect(page.get_by_text("Every alert has been acknowledged")).to_be_visible()


def test_a_session_is_administered_from_its_page(page, hub):
    page.goto("/sessions")
    page.get_by_role("link", name="Administer ME2").click()
    page.get_by_label("Set sequence").check()
    page.get_by_label("Next in").fill("41")
    apply(page, "agreed with the engine's desk")
    expect(page.locator("[data-session=ME2] [data-label='Next in']")).to_have_text("41")


def test_a_page_says_when_it_has_lost_its_feed(page):
    page.route("**/events*", lambda route: route.abort())
    page.reload()
    expect(page.get_by_text("This page has lost its feed")).to_be_visible()
    page.unroute("**/events*")
    expect(page.get_by_text("This page has lost its feed")).to_be_hidden()


def test_a_story_has_every_message_of_its_attempt_and_none_of_its_neighbours(api, me1, alpha):
    alpha.behaviour = lambda venue, order: venue.reject(order, "halted")
    trades = [me1.final(cl_ord_id) for cl_ord_id in [me1.order() for _ in range(5)]]
    told = story(api, trades[2])
    assert [(row["venue"], row["state"], row["text"]) for row in told["slices"]] == [
        ("ALPHA", "rejected", "halted"),
        ("BRAVO", "filled", ""),
    ]
    assert [(m["peer"], m["direction"], m["type"], m["exec_type"]) for m in told["messages"]] == [
        ("ME1", "in", "NewOrderSingle", ""),
        ("ME1", "out", "ExecutionReport", "new"),
        ("venue:ALPHA", "out", "NewOrderSingle", ""),
        ("venue:ALPHA", "in", "ExecutionReport", "rejected"),
        ("venue:BRAVO", "out", "NewOrderSingle", ""),
        ("venue:BRAVO", "in", "ExecutionReport", "trade"),
        ("ME1", "out", "ExecutionReport", "trade"),
    ]


def test_a_cancel_request_is_in_the_story_however_busy_the_session(api, me1, alpha):
    alpha.behaviour, before = fix_peer.silent, len(alpha.slices)
    cl_ord_id = me1.order()
    alpha.wait(lambda: len(alpha.slices) > before)
    for _ in range(2 * ROWS_PER_MOMENT):
        me1.final(me1.order(symbol="NONE"))
    me1.cancel(cl_ord_id)
    messages = story(api, me1.final(cl_ord_id))["messages"]
    cancels = [m["peer"] for m in messages if m["type"] == "OrderCancelRequest"]
    assert cancels == ["ME1", "venue:ALPHA"]


def test_billing_shows_both_members_of_a_cross_once_and_busts_and_corrections(api, me1, alpha):
    def each_side(venue, order):
        for side, cl_ord_id in zip(order.all(54), order.all(11), strict=True):
            venue.report(order, "F", "2", {54: side, 11: cl_ord_id, 32: 100, 31: "10.25", 14: 100})

    busted, corrected = (me1.final(me1.order(quantity=200)) for _ in range(2))
    first, second = list(alpha.fills)[-2:]
    alpha.bust(alpha.slices[-2], first)
    alpha.correct(alpha.slices[-1], second, 100, "10.24")
    alpha.behaviour = each_side
    cross = me1.final(me1.cross(seller="BU2"))
    wait_until(lambda: len(story(api, cross)["fills"]) == 2)

    rows = list(csv.DictReader(io.StringIO(api.get("/reports/billing.csv").text)))

    def billed(trade, *columns):
        return [[row[name] for name in columns] for row in rows if row["order_id"] == trade[37]]

    assert billed(cross, "member", "mpid", "seller_member", "seller_mpid", "venue", "quantity") == [
        ["BU1", "BU1A", "BU2", "BU2A", "ALPHA", "100"]
    ]
    assert billed(busted, "state", "quantity", "billable_quantity") == [["busted", "200", "0"]]
    terms = ("billable_quantity", "price", "corrections", "original_quantity", "original_price")
    assert billed(corrected, *terms) == [["100", "10.24", "1", "200", "10.25"]]


def test_an_allocation_is_listed_and_is_part_of_its_orders_story(page, api, me1):
    trade = me1.final(cl_ord_id := me1.order())
    alloc_id = me1.allocate(cl_ord_id, {"FUND1": 60, "FUND2": 40})
    me1.wait_for("P", {70: alloc_id, 87: "0"})
    assert [m["type"] for m in story(api, trade)["messages"]].count("AllocationInstructionAck") == 2
    page.goto("/allocations")
    expect(page.locator("tbody tr").first).to_contain_text("FUND1: 60; FUND2: 40 accepted at ALPHA")


def test_what_was_carried_is_shown_as_text(api, me1, page):
    trade = me1.final(cl_ord_id := me1.order(tags={528: "P", 9001: "<b>desk</b>"}))
    (listed,) = api.get(f"/orders?cl_ord_id={cl_ord_id}").json()["items"]
    for told in (listed, story(api, trade)):
        carried = {"528": "P", "9001": "<b>desk</b>"}
        assert list(told.items())[-2:] == [("carried", carried), ("seller_carried", {})]
    page.goto(f"/orders/{trade[37]}")
    expect(page.locator("dt:text-is('Carried OrderCapacity (528)') + dd")).to_have_text("P")
    expect(page.locator("dt:text-is('Carried tag (9001)') + dd")).to_have_text("<b>desk</b>")


def test_no_answer_has_the_cores_working_notes(api, me1):
    trade = me1.final(cl_ord_id := me1.order())
    me1.wait_for("P", {70: me1.allocate(cl_ord_id, {"FUND1": 100}), 87: "0"})
    for path in (f"/orders/{trade[37]}", "/orders", "/allocations"):
        text = api.get(path).text
        for name in ("reply_to", "tally", "seller_tally", "unread", "short_at", "outdated"):
            assert f'"{name}"' not in text, path
    told = story(api, trade)
    last = ["id", "took_ms", "venue_symbol", "venue_suffix", "short_id"]
    assert list(told["slices"][0])[-5:] == last
    assert list(told["reports"][0])[-2:] == ["exec_id", "copy_only"]


@pytest.mark.parametrize("report", ["billing", "venues", "execution"])
def test_a_download_and_the_other_reports_are_of_the_day_that_is_picked(page, report):
    page.goto(f"/reports/{report}")
    page.get_by_label("Trading day").fill("2020-01-02")
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    assert download.value.suggested_filename == f"{report}-2020-01-02.csv"
    assert len(download.value.path().read_text().splitlines()) == 1
    page.get_by_role("link", name="Venue quality").click()
    expect(page.get_by_text("No slice was sent on 2020-01-02")).to_be_visible()


def test_no_page_is_wider_than_a_phone(page, me1):
    trade = me1.final(me1.order("a-long-id-" * 5))
    page.set_viewport_size({"width": 360, "height": 740})
    paths = [
        "/",
        "/orders",
        f"/orders/{trade[37]}",
        "/alerts",
        "/reports/billing",
        "/configuration",
    ]
    for path in paths:
        page.goto(path)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path


def test_a_quick_orders_timeline_spans_the_order_and_not_its_budget(page, me1):
    page.goto(f"/orders/{me1.final(me1.order())[37]}")
    last = page.locator(".timeline .bar").last
    assert float(last.get_attribute("x1").removesuffix("%")) > 50
    expect(page.get_by_text("the bars span the first")).to_be_visible()


def test_prices_line_up_on_their_points(page, me1):
    for price in ("9.5", "0.1234", "1010.125"):
        me1.final(me1.order(price=price))
    page.set_viewport_size({"width": 1366, "height": 800})
    page.goto("/orders")
    points = page.locator("tbody .price").evaluate_all(
        """all => all.slice(0, 3).map(({firstChild: text}) => {
            const range = document.createRange();
            range.setStart(text, text.data.indexOf("."));
            range.setEnd(text, text.data.indexOf(".") + 1);
            return range.getBoundingClientRect().left;
        })"""
    )
    assert max(points) - min(points) < 1


@pytest.mark.parametrize(("scheme", "width"), [("light", 1366), ("dark", 390)])
def test_every_page_passes_axe_and_shows_the_keyboards_focus(page, me1, scheme, width):
    order, size, faults = me1.final(me1.order())[37], page.viewport_size, set()
    page.emulate_media(color_scheme=scheme)
    page.set_viewport_size({"width": width, "height": 800})
    entries = (f"/orders/{order}", "/sessions/ME1", "/configuration/venues/ALPHA")
    for path in (*PAGES, *entries, "/sign-in", "/orders/0"):
        page.goto(path)
        for fault in Axe().run(page).response["violations"]:
            faults |= {(path, fault["id"], node["html"][:80]) for node in fault["nodes"]}
        page.keyboard.press("Tab")
        if page.evaluate("getComputedStyle(document.activeElement).outlineStyle") == "none":
            faults.add((path, "no sign of the focus", ""))
        if page.evaluate("document.documentElement.scrollWidth") > width:
            faults.add((path, "wider than the screen", ""))
    page.emulate_media(color_scheme="light")
    page.set_viewport_size(size)
    assert not faults, "\n".join(map(str, sorted(faults)))


def test_the_kill_switch_works_while_a_table_is_locked(hub, page, api, me1):
    with connect(hub.database_url) as locker, locker.transaction():
        locker.execute("LOCK orders")
        me1.final(me1.order())
        page.goto("/")
        page.get_by_role("link", name="Kill switch").click()
        page.get_by_label("Reason").fill("a test")
        page.get_by_role("button", name="Engage").click()
        expect(page.get_by_role("status")).to_contain_text("Applied")
        assert "kill switch" in me1.final(me1.order())[58].lower()
        lifted = api.post("/kill-switch", json={"engaged": False, "reason": "a test"})
        assert lifted.status_code == 200, lifted.text
