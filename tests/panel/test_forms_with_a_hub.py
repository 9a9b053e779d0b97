"""A venue is added and an MPID revoked in Chromium, each in five steps, on a real hub."""

from playwright.sync_api import expect

from tests.support.browser import PATIENCE_MS, chromium, sign_in
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import TOKEN, HubProcess, hub_config
from tests.support.waiting import wait_until


def add_a_venue(page, port):
    page.get_by_role("link", name="Configuration").click()

    page.get_by_role("link", name="Add a venue").click()

    page.get_by_label("name required").fill("WEST")
    page.get_by_label("profile", exact=True).select_option("standard")
    page.get_by_label("host required").fill("127.0.0.1")
    page.get_by_label("port required").fill(str(port))
    page.get_by_label("timeout_ms", exact=True).fill("10000")
    page.get_by_label("leg_in").select_option(label="A new first tier")
    page.get_by_label("BU1").fill("ONEW")
    page.keyboard.press("Enter")

    expect(page.locator(".diff")).to_contain_text('+ tiers.leg_in = [["WEST"]]')
    page.get_by_role("button", name="Apply").click()

    expect(page.get_by_role("status")).to_have_text("Applied as version 2")
    page.get_by_role("link", name="Overview").click()


def revoke_the_mpid(page):
    page.get_by_role("link", name="Configuration").click()

    page.get_by_role("link", name="Members").click()

    page.get_by_role("link", name="BU1").click()

    page.get_by_label("WEST").clear()
    page.get_by_role("button", name="Check").click()

    expect(page.locator(".diff .gone")).to_have_text('- business_units.BU1.mpids.WEST = "ONEW"')
    page.get_by_role("button", name="Apply").click()


def test_flow_reaches_a_new_venue_until_the_mpid_is_revoked(tmp_path, new_database, redis_url):
    with (
        Venue("WEST") as west,
        HubProcess(tmp_path, new_database(), redis_url, hub_config({}), command="serve") as hub,
        chromium() as browser,
    ):
        hub.wait_for("Control panel")
        page = browser.new_page(base_url=f"http://127.0.0.1:{hub.http_port}")
        page.set_default_timeout(PATIENCE_MS)
        page.goto("/")
        sign_in(page, TOKEN)

        def routed_under():
            return page.request.get("/api/status").json()["instances"][0]["config_version"]

        add_a_venue(page, west.port)
        expect(page.locator("[data-venue=WEST] .why .state")).to_have_text("open")
        with Engine(hub.fix_port) as me1:
            filled = me1.final(me1.order())
            assert (filled[39], filled[30]) == ("2", "WEST")
            expect(page.get_by_role("link", name="1 filled")).to_be_visible()

            revoke_the_mpid(page)
            wait_until(lambda: routed_under() == 3)
            refused = me1.final(me1.order())
            assert (refused[39], refused[20010]) == ("8", "not_entitled")
            assert len(west.slices) == 1
