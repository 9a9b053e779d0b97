"""Reconciliation and billing of what a real hub traded: in Chromium, and on the command line."""

import csv
import io
import os
import subprocess
import sys
from decimal import Decimal

import pytest
from playwright.sync_api import expect

from control_panel.access import accounts
from sor_hub.lab.counterparties.processes import SOR_HUB
from sor_hub.store.database import open_engine
from tests.support.browser import PATIENCE_MS, chromium, sign_in
from tests.support.fix_peer import Venue
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.panel import PASSWORD
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def hub(tmp_path_factory, new_database, redis_url):
    with Venue("ALPHA") as alpha:
        tiers = {"leg_in": [["ALPHA"]], "cross": [["ALPHA"]]}
        config = hub_config({"ALPHA": venue_settings(alpha.port)}, tiers=tiers)
        directory = tmp_path_factory.mktemp("hub")
        with HubProcess(directory, new_database(), redis_url, config, command="serve") as hub:
            with open_engine(hub.database_url) as engine:
                accounts.add_user(engine, "desk", accounts.Role.OPERATOR, PASSWORD, "tests")
            hub.wait_for("Control panel")
            hub.wait_for_venues("ALPHA")
            hub.url = f"http://127.0.0.1:{hub.http_port}"
            yield hub


@pytest.fixture(scope="module")
def traded(me1, api):
    for _ in range(4):
        me1.final(me1.order())

    def billed():
        rows = list(csv.DictReader(io.StringIO(api.get("/reports/billing.csv").text)))
        return [row["state"] for row in rows] == ["reported"] * 4 and rows

    wait_until(billed)
    return billed()


def venue_file(path, rows):
    lines = [f"{r['exec_id']};{r['symbol']};Buy;{r['quantity']};{r['price']}" for r in rows]
    path.write_text("Exec ID;Symbol;Side;Qty;Price\n" + "\n".join(lines).replace(".", ","))
    return path


def with_two_faults(rows):
    return [rows[0], rows[2] | {"price": Decimal(rows[2]["price"]) + Decimal("0.01")}, rows[3]]


def test_a_file_with_one_fill_missing_and_one_price_wrong_shows_just_those(hub, traded, tmp_path):
    file = venue_file(tmp_path / "<b>alpha.csv", with_two_faults(traded))
    with chromium() as browser:
        page = browser.new_context(base_url=hub.url).new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.goto("/")
        sign_in(page, PASSWORD, "desk")
        page.get_by_role("link", name="Reports").click()
        page.get_by_role("link", name="Reconciliation").click()
        page.locator("select[name=venue]").select_option("ALPHA")
        page.get_by_label("File of executions").set_input_files(file)
        page.get_by_role("button", name="Compare").click()
        missing, wrong = (page.locator("tbody tr").nth(at) for at in (0, 1))
        expect(page.locator("tbody tr")).to_have_count(2)
        expect(missing).to_contain_text("only at the hub")
        expect(missing).to_contain_text(traded[1]["order_id"])
        expect(wrong).to_contain_text("price differs")
        expect(wrong).to_contain_text(traded[2]["order_id"])
        expect(page.get_by_text("<b>alpha.csv")).to_be_visible()
        page.get_by_role("link", name="Reconciliation").click()
        expect(page.locator("tbody tr").first).to_contain_text("differs")


def run(hub, *arguments):
    variables = {**os.environ, "SOR_DATABASE_URL": hub.database_url}
    command = [sys.executable, *SOR_HUB, *map(str, arguments)]
    return subprocess.run(command, env=variables, capture_output=True, text=True, check=False)


def test_the_commands_status_says_how_it_went(hub, traded, tmp_path):
    file = tmp_path / "alpha.csv"
    assert run(hub, "reconcile", "ALPHA", file).returncode == 2
    differs = run(hub, "reconcile", "ALPHA", venue_file(file, with_two_faults(traded)))
    assert differs.returncode == 1
    assert "Only at the hub: 1. Different: 1." in differs.stdout
    assert run(hub, "reconcile", "ALPHA", venue_file(file, traded)).returncode == 0
    (latest,) = csv.DictReader(io.StringIO(run(hub, "report", "reconciliations").stdout))
    assert (latest["venue"], latest["result"], latest["agreed"]) == ("ALPHA", "agrees", "4")


@pytest.mark.parametrize(
    ("report", "column"),
    [("billing --totals", "quantity"), ("positions", "net"), ("execution", "quantity_filled")],
)
def test_each_report_is_on_the_command_line(hub, traded, report, column):
    (row,) = csv.DictReader(io.StringIO(run(hub, "report", *report.split()).stdout))
    assert Decimal(row[column]) == sum(Decimal(each["quantity"]) for each in traded)
