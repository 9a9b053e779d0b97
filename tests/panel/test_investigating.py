"""Finding out why a session is down, and finding a message: in Chromium, on a real hub."""

from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from sor_hub.runtime.peers.histories import MAX_STRANGERS
from tests.support import fix_peer
from tests.support.browser import PATIENCE_MS, chromium, sign_in
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import TOKEN, HubProcess, hub_config, venue_settings
from tests.support.waiting import free_port, wait_until

SECRETS = {"OLD_PASSWORD": "the-old-secret", "NEW_PASSWORD": "the-new-secret"}


@pytest.fixture(scope="module")
def alpha():
    with Venue("ALPHA") as venue:
        yield venue


@pytest.fixture(scope="module")
def hub(alpha, tmp_path_factory, new_database, redis_url):
    venues = {
        "ALPHA": venue_settings(alpha.port, options={"reconnect_s": 0.1}),
        "GONE": venue_settings(free_port()),
    }
    config = hub_config(venues)
    opens, closes = (f"{datetime.now(UTC) + timedelta(hours=n):%H:%M}" for n in (3, 4))
    config["sessions"] |= {
        "FAR": {"allow": ["192.0.2.0/24"]},
        "LOCKED": {"password_env": "OLD_PASSWORD"},
        "OLD": {},
        "NIGHT": {"hours": {"opens": opens, "closes": closes, "timezone": "UTC"}},
    }
    directory = tmp_path_factory.mktemp("hub")
    with HubProcess(
        directory, new_database(), redis_url, config, command="serve", env=SECRETS
    ) as hub:
        hub.wait_for("Control panel")
        hub.wait_for_venues("ALPHA")
        hub.url = f"http://127.0.0.1:{hub.http_port}"
        yield hub


@pytest.fixture(scope="module")
def signed_in(hub):
    with chromium() as browser:
        context = browser.new_context(base_url=hub.url)
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.goto("/")
        sign_in(page, TOKEN)
        yield page


@pytest.fixture
def page(signed_in):
    errors = []
    signed_in.on("pageerror", lambda error: errors.append(error))
    signed_in.on("console", lambda line: "Security Policy" in line.text and errors.append(line))
    signed_in.goto("/")
    yield signed_in
    assert errors == []


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


def apply(page, reason):
    page.get_by_label("Reason").fill(reason)
    page.get_by_role("button", name="Apply").click()
    expect(page.get_by_role("status")).to_contain_text("Applied")


def check_and_apply(page):
    page.get_by_role("button", name="Check").click()
    page.get_by_role("button", name="Apply").click()
    expect(page.get_by_role("status")).to_contain_text("Applied as version")


def session(api, name):
    return next(row for row in api.get("/sessions").json() if row["name"] == name)


def refused(api, engine, cause):
    assert engine.try_logon() is None
    wait_until(lambda: session(api, engine.sender)["cause"] == cause)


@pytest.mark.parametrize(
    ("name", "options", "cause", "words", "mend"),
    [
        (
            "FAR",
            {},
            "address",
            "address 127.0.0.1 is not in its allow list",
            {"allow": "127.0.0.1"},
        ),
        (
            "LOCKED",
            {"password": "the-new-secret"},
            "password",
            "password is wrong",
            {"password_env": "NEW_PASSWORD"},
        ),
        (
            "OLD",
            {"version": "FIX.4.2"},
            "version",
            "must be FIX.4.4, not FIX.4.2",
            {"version": "FIX.4.2"},
        ),
        (
            "NIGHT",
            {},
            "outside_hours",
            "outside the session's hours",
            {"hours.opens": "", "hours.closes": "", "hours.timezone": ""},
        ),
    ],
)
def test_an_engine_that_its_settings_keep_out(page, hub, api, name, options, cause, words, mend):
    engine = Engine(hub.fix_port, name, **options)
    refused(api, engine, cause)
    assert words in session(api, name)["why"]
    if cause == "password":
        lines = hub.run("session", "list").stdout.splitlines()
        assert lines[0].split()[-2:] == ["Address", "Why"]
        (line,) = (each for each in lines if each.startswith(name))
        assert line.rstrip().endswith(session(api, name)["why"])
    follow(page, name)
    expect(page.get_by_label("State")).to_contain_text(words)
    expect(page.get_by_label("Last events")).to_contain_text("failed")
    assert "-secret" not in page.content()
    follow(page, "Change its settings")
    for key, value in mend.items():
        field = page.locator(f"[name='f:{key}']")
        if not field.is_visible():
            page.locator("details", has=field).locator("summary").click()
        (field.select_option if key == "version" else field.fill)(value)
    check_and_apply(page)
    with engine:
        wait_until(lambda: session(api, name)["logged_on"])


def test_an_engine_that_has_lost_its_numbers_and_then_one_that_is_disabled(page, hub, api):
    with Engine(hub.fix_port, "ME2"):
        pass
    wait_until(lambda: not session(api, "ME2")["logged_on"])
    refused(api, Engine(hub.fix_port, "ME2"), "sequence_number")
    follow(page, "ME2")
    expect(page.get_by_label("State")).to_contain_text("too low, expecting 3 but received 1")
    follow(page, "Start both at 1")
    apply(page, "the engine has lost its store")
    with Engine(hub.fix_port, "ME2") as engine:
        assert session(api, "ME2")["why"] == ""

    api.post("/sessions/ME2/command", json={"action": "disable", "reason": "a runaway"})
    refused(api, engine, "disabled")
    follow(page, "ME2")
    expect(page.get_by_label("Last events")).to_contain_text("a runaway")
    follow(page, "Enable")
    apply(page, "it has been mended")
    follow(page, "ME2")
    with engine:
        expect(page.get_by_label("State").locator(".state")).to_have_text("logged on")


def test_unknown_comp_ids_are_listed_within_a_bound(page, hub, api):
    for name in [*(f"X{n}" for n in range(MAX_STRANGERS)), "<b>me1</b>", "me1", "NEW", "NEW"]:
        assert Engine(hub.fix_port, name).try_logon() is None
    wait_until(lambda: [row["count"] for row in api.get("/strangers").json()[:1]] == [2])
    follow(page, "Sessions")
    listed = page.get_by_label("Refused connections")
    expect(listed.locator("tbody tr")).to_have_count(MAX_STRANGERS)
    expect(listed).to_contain_text("<b>me1</b>")
    expect(listed).to_contain_text("there is a session ME1")
    follow(page, "Add a session NEW")
    check_and_apply(page)
    with Engine(hub.fix_port, "NEW"):
        wait_until(lambda: session(api, "NEW")["logged_on"])


def test_a_venues_reject_is_found_by_its_text_and_leads_to_its_order(page, api, me1, alpha):
    def reject(venue, order):
        venue.send("3", {45: order[34], 373: 5, 58: "Account <none> is not entitled"})

    alpha.behaviour = reject
    report = me1.final(me1.order())
    alpha.behaviour = fix_peer.fill
    other = me1.final(me1.order())
    follow(page, "Messages")
    page.get_by_label("Text, identifier or tag=value").fill("not ENTITLED")
    page.get_by_role("button", name="Search").click()
    entry = page.locator(".entry", has_text="from ALPHA")
    expect(entry).to_contain_text("Account <none> is not entitled")
    expect(entry.locator("li", has_text="SessionRejectReason")).to_contain_text("wrong value")
    with page.expect_download() as download:
        follow(page, "Download as a FIX log")
    assert b"\x0158=Account <none> is not entitled\x01" in download.value.path().read_bytes()
    entry.get_by_role("link", name="Order").click()
    expect(page).to_have_url(f"/orders/{report[37]}")

    found = api.get("/messages", params={"q": "55=ABC"}).json()["items"]
    assert len(found) > 7 and {item["order_id"] for item in found} == {report[37], other[37]}


def test_a_session_is_followed_live(page, me1):
    follow(page, "ME1")
    follow(page, "Follow live")
    page.locator("summary").first.click()
    cl_ord_id = me1.order()
    expect(page.locator(".entry", has_text=cl_ord_id)).to_have_count(3)
    expect(page.locator(".entry").first).to_contain_text("ExecutionReport: trade")
    expect(page.locator(".fix[open]")).to_have_count(1)


def test_one_button_sets_the_number_that_a_venue_expects(page, api, alpha):
    assert "cannot connect to 127.0.0.1" in session(api, "venue:GONE")["why"]
    with alpha.lock:
        alpha.send("5", {58: "MsgSeqNum too low, expecting 900 but received 9"})
        alpha.next_in = 900
    wait_until(lambda: session(api, "venue:ALPHA")["cause"] == "sequence_number")
    wait_until(lambda: "expecting 900" in session(api, "venue:ALPHA")["why"])
    follow(page, "Sessions")
    follow(page, "venue:ALPHA")
    page.get_by_role("button", name="Set next out to 900").click()
    expect(page.get_by_role("status")).to_contain_text("next out is 900, and it connects again")
    wait_until(lambda: session(api, "venue:ALPHA")["logged_on"])
