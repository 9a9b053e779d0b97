"""The panel under a sub-path, behind a real proxy."""

import shutil
import subprocess

import pytest
from playwright.sync_api import expect

from control_panel.app import create_app
from sor_hub.lab.counterparties.ports import is_listening
from sor_hub.model.errors import HubError
from sor_hub.settings import Settings
from tests.panel.test_overview import PAGES
from tests.panel.test_web_process import web
from tests.support.browser import chromium, sign_in
from tests.support.panel import ADMIN_TOKEN, configure
from tests.support.waiting import free_port, wait_until

PROXY = """
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
listen stripping
    bind 127.0.0.1:{stripping}
    http-request deny unless {{ path_beg /ops/sor }}
    http-request replace-path /ops/sor/?(.*) /\\1
    server panel 127.0.0.1:{panel}
listen plain
    bind 127.0.0.1:{plain}
    http-request deny unless {{ path_beg /ops/sor }}
    server panel 127.0.0.1:{panel}
"""


@pytest.mark.skipif(not shutil.which("haproxy"), reason="haproxy is not on PATH")
def test_it_works_whether_or_not_the_proxy_strips_the_prefix(engine, database_url, tmp_path):
    configure(engine)
    ports = {name: free_port() for name in ("panel", "stripping", "plain")}
    (tmp_path / "proxy.cfg").write_text(PROXY.format(**ports))
    variables = {"SOR_HTTP_PREFIX": "ops/sor/", "SOR_ADMIN_TOKEN": ADMIN_TOKEN}
    with (
        web(database_url, SOR_HTTP_PORT=ports["panel"], **variables),
        subprocess.Popen(["haproxy", "-db", "-f", tmp_path / "proxy.cfg"]) as proxy,
    ):
        try:
            wait_until(lambda: all(map(is_listening, ports.values())), "the proxy")
            with chromium() as browser:
                for way in ("stripping", "plain"):
                    visit(browser.new_page(), f"http://127.0.0.1:{ports[way]}/ops/sor")
        finally:
            proxy.terminate()


def visit(page, base):
    def addresses():
        return page.eval_on_selector_all(
            "a, form, script, link[rel=stylesheet], [formaction]",
            "all => all.map(e => new URL(['href', 'action', 'src', 'formaction']"
            ".map(n => e.getAttribute(n)).find(Boolean) ?? '', location).href)",
        )

    refused = []
    page.on("response", lambda answer: answer.status >= 400 and refused.append(answer.url))
    page.goto(f"{base}/orders?symbol=ABC")
    sign_in(page, ADMIN_TOKEN)
    assert page.url == f"{base}/orders?symbol=ABC"
    assert {cookie["path"] for cookie in page.context.cookies()} == {"/ops/sor"}
    for path in (*PAGES, ""):
        page.goto(base + path)
        assert [each for each in addresses() if not each.startswith(base)] == []
    as_of = page.get_by_text("as of")
    expect(as_of).not_to_have_text(as_of.inner_text())
    assert [each for each in addresses() if not each.startswith(base)] == []
    page.get_by_role("button", name="Sign out").click()
    expect(page).to_have_url(f"{base}/sign-in")
    assert refused == []


def test_a_prefix_that_is_no_path_or_is_one_of_the_panels_own_is_refused(engine):
    with pytest.raises(ValueError, match="such as /sor"):
        Settings(http_prefix="https://example.com/sor")
    paths = [*PAGES, *create_app(engine, Settings()).openapi()["paths"]]
    for folder in {path.split("?")[0].split("/")[1] for path in paths} - {""}:
        with pytest.raises(HubError, match="has such an address"):
            create_app(engine, Settings(http_prefix=folder))
