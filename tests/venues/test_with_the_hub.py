"""Venues as they really behave, against a hub process, over sockets."""

import json
import re
import ssl
import subprocess
import sys
import tomllib
from copy import deepcopy
from types import SimpleNamespace

import pytest
import redis
import tomli_w
import trustme

from sor_hub.embedded import EmbeddedValkey
from tests.support.fix_peer import Engine, Venue, silent
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.venues import ROOT
from tests.support.waiting import wait_until

FRAGILE = """from sor_paper import Paper
class Fragile(Paper):
    def send(self, request):
        raise SystemExit("out of cheese")
"""
PATIENT = {"sla_ms": 1000, "timeout_ms": 10_000}


def configuration(new, old, ca_file):
    secure = {"tls": True, "tls_ca_file": ca_file, "username": "hub", "password_env": "NEW_SECRET"}
    venues = {
        "NEW": venue_settings(new.port, options=secure | {"reconnect_s": 0.05}, max_timeouts=99),
        "OLD": venue_settings(old.port, "FIX.4.2", {"reconnect_s": 0.05}, max_timeouts=99),
        "PAPER": {"plugin": "paper", **PATIENT},
        "FRAGILE": {
            "plugin": "fragile.py:Fragile",
            "options": {"without_quote": "fill"},
            **PATIENT,
        },
        "GONE": {"plugin": "gone.py:Fragile"},
    }
    config = hub_config(venues)
    config["hub"]["max_quote_age_ms"] = 60_000
    config["tiers"]["leg_in"] = [["GONE", "FRAGILE"], ["NEW"], ["OLD", "PAPER"]]
    # A business unit for each venue, entitled there alone.
    config["business_units"] |= {name: {"mpids": {name: "MPID"}} for name in venues}
    return config


@pytest.fixture(scope="module")
def world(tmp_path_factory, new_database):
    directory = tmp_path_factory.mktemp("venues")
    plugins, site = directory / "plugins", directory / "site"
    plugins.mkdir()
    for name in ("fragile.py", "gone.py"):
        (plugins / name).write_text(FRAGILE)
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(directory / "ca.pem")
    env = {"SOR_PLUGIN_PATH": str(plugins), "PYTHONPATH": str(site), "NEW_SECRET": "open sesame"}
    with (
        EmbeddedValkey(directory / "valkey") as valkey,
        Venue("NEW", behaviour=silent, tls=tls) as new,
        Venue("OLD", "FIX.4.2", silent) as old,
    ):
        config = configuration(new, old, str(directory / "ca.pem"))
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SOR_PLUGIN_PATH", str(plugins))
            hub = HubProcess(directory / "hub", new_database(), valkey.url, config, env=env)
        (plugins / "gone.py").write_text("import a_library_that_is_missing")
        with hub:
            hub.wait_for_venues("NEW", "OLD", "PAPER", "FRAGILE")
            with Engine(hub.fix_port) as engine:
                yield SimpleNamespace(**locals())


@pytest.fixture(params=["new", "old"])
def venue(request, world):
    return getattr(world, request.param)


def place(world, venue, cross=False):
    """An order for 100, and the slice that the venue then holds."""
    count, unit = len(venue.slices), venue.name
    engine = world.engine
    name = engine.cross(buyer=unit, seller=unit) if cross else engine.order(business_unit=unit)
    return name, venue.wait(lambda: venue.slices[count:], "a slice")[0]


def stored(world, venue, name):
    """The attempt's fills, once all that the venue has sent is in the tables."""
    venue.ping()
    attempt_id = int(world.engine.status(name)[37])
    query = "SELECT quantity, state FROM fills WHERE attempt_id = %s ORDER BY number"
    return [tuple(row) for row in world.hub.query(query, attempt_id)]


def alerts(world, kind, words):
    return world.hub.query(
        "SELECT 1 FROM alerts WHERE kind = %s AND strpos(body, %s) > 0", kind, words
    )


def unknown_tags_and_values(venue, order):
    venue.report(order, "Z", "?")
    venue.fill(order, tags={9999: "x", 54: "?", 851: "99", 58: b"\xff\x00", 60: "yesterday"})


def a_fill_sent_three_times(venue, order):
    exec_id = venue.fill(order, 40)
    for header in ({}, {97: "Y"}):
        venue.fill(order, 40, tags={17: exec_id}, header=header)
    venue.fill(order, 60)


def one_exec_id_for_every_order(venue, order):
    venue.fill(order, tags={17: "SAME"})


def a_cancel_ahead_of_its_fill(venue, order):
    venue.cancel(order, {14: 100})
    venue.fill(order)


def new_after_filled(venue, order):
    venue.fill(order)
    venue.accept(order, {14: 0, 151: 100})


def a_cancel_that_echoes_the_fill(venue, order):
    venue.fill(order, 100, tags={39: "1", 150: "1"})
    venue.cancel(order, {32: 100, 31: order[44]})


def odd_numbers_and_no_average(venue, order):
    venue.fill(order, tags={6: None, 32: "1E2", 31: "010.250000000000000001"})


def an_exec_id_too_long_to_index(venue, order):
    venue.fill(order, tags={17: "".join(f"{n**3:x}" for n in range(3000))})


@pytest.mark.parametrize(
    "answer",
    [
        unknown_tags_and_values,
        a_fill_sent_three_times,
        one_exec_id_for_every_order,
        a_cancel_ahead_of_its_fill,
        new_after_filled,
        a_cancel_that_echoes_the_fill,
        odd_numbers_and_no_average,
        an_exec_id_too_long_to_index,
    ],
)
def test_a_sloppy_venue_gives_the_same_trade_as_a_clean_one(world, venue, answer):
    for _ in range(2):
        name, order = place(world, venue)
        answer(venue, order)
        assert world.engine.final(name).matches(
            "8", {150: "F", 14: 100, 6: "10.25", 30: venue.name}
        )
        assert sum(quantity for quantity, _ in stored(world, venue, name)) == 100
        assert (len(world.engine.reports(name)), venue.slices[-1]) == (2, order)


def test_a_fill_with_no_exec_id_quantity_or_price_is_worked_out(world, venue):
    name, order = place(world, venue)
    venue.report(order, "F", "2", {17: None, 14: 100, 151: 0, 6: "10.24"})
    assert world.engine.final(name).matches("8", {150: "F", 14: 100, 6: "10.24"})


def test_a_fill_may_carry_the_cancel_requests_id(world, venue, monkeypatch):
    monkeypatch.setattr(venue, "answers_cancels", False)
    name, order = place(world, venue)
    world.engine.cancel(name)
    request = venue.wait_for("F", {41: order[11]})
    venue.send("9", {11: request[11], 41: order[11], 37: "NONE", 39: 8, 434: 1, 102: 1})
    venue.fill(order, tags={11: request[11]})
    assert world.engine.final(name).matches("8", {150: "F", 14: 100})


def test_an_overfill_is_stored_and_broken(world, venue):
    name, order = place(world, venue)
    venue.fill(order)
    extra = venue.fill(order, 30)
    assert venue.wait_for("Q", {17: extra})[32] == "30"
    assert world.engine.final(name)[14] == "100"
    assert stored(world, venue, name) == [(100, "reported"), (30, "busted")]


def test_a_cross_reported_once_per_side_counts_once(world, venue):
    name, order = place(world, venue, cross=True)
    ids = order.all(11)
    for side, cl_ord_id in ((2, ids[-1]), (1, ids[0])):
        venue.report(order, "F", "2", {11: cl_ord_id, 54: side, 32: 100, 31: "10.25", 14: 100})
    assert world.engine.final(name).matches("8", {150: "F", 14: 100})
    assert stored(world, venue, name) == [(100, "reported")] * 2


def test_a_session_reject_of_a_slice_ends_the_attempt(world, venue):
    name, order = place(world, venue)
    venue.send("3", {45: order[34], 373: 5, 371: 44})
    assert world.engine.final(name)[20010] == "venues_exhausted"


def test_what_cannot_be_read_or_placed_raises_an_alert(world, venue):
    name, order = place(world, venue)
    venue.report(order, "F", "1", {17: f"{name}-1", 32: "many"})
    venue.report(order, "F", "2", {17: f"{name}-2", 11: "STRANGER", 32: 5, 31: 1})
    venue.fill(order)
    assert world.engine.final(name)[14] == "100"
    assert alerts(world, "unreadable_report", f"17={name}-1|")
    assert alerts(world, "unmatched_report", f"{name}-2")


def test_a_slice_lost_in_a_disconnect_is_queried_and_never_resent(world, venue):
    name, order = place(world, venue)
    with venue.lock:
        venue.next_in = int(order[34])  # as if the slice had not arrived
        venue.disconnect()
    assert world.engine.final(name)[20010] == "timeout"
    venue.wait_for("H", {11: order[11]})
    assert [message for message in venue.received if message.matches("D", {11: order[11]})] == [
        order
    ]
    assert venue.find("4", {34: order[34], 123: "Y"})
    world.hub.wait_for_venues(venue.name)


def test_the_password_goes_over_tls_and_into_no_log(world):
    assert world.new.wait_for("A").matches("A", {553: "hub", 554: "open sesame"})
    files = [path for path in world.hub.directory.rglob("*") if path.is_file()]
    wait_until(lambda: any(b"553=hub" in path.read_bytes() for path in files), "the FIX log")
    assert not any(b"open sesame" in path.read_bytes() for path in files)


def test_paper_fills_from_the_quote_feed(world):
    engine = world.engine
    quote = {"symbol": "XYZ", "exchange": "Q", "bids": [], "asks": [["10.20", "500"]]}

    def trade():
        feed.publish("sor:quotes", json.dumps(quote))
        report = engine.final(engine.order(business_unit="PAPER", symbol="XYZ"))
        return report[150] == "F" and report

    with redis.Redis.from_url(world.valkey.url) as feed:
        assert wait_until(trade).matches("8", {30: "PAPER", 14: 100, 6: "10.2"})


def test_broken_plugins_take_only_their_own_venues_out_until_reopened(world):
    engine, hub = world.engine, world.hub
    assert alerts(world, "venue_fault", "a_library_that_is_missing")
    assert engine.final(engine.order(business_unit="FRAGILE"))[20010] == "timeout"
    assert alerts(world, "venue_fault", "SystemExit: out of cheese")
    count = len(world.new.slices)
    name = engine.order()
    world.new.fill(world.new.wait(lambda: world.new.slices[count:])[0])
    assert engine.final(name)[30] == "NEW"

    (world.plugins / "fragile.py").write_text("from sor_paper import Paper as Fragile")
    result = hub.run("venue", "reopen", "FRAGILE", "--reason", "mended")
    assert result.returncode == 0, result.stderr
    hub.wait_for_venues("FRAGILE")
    assert engine.final(engine.order(business_unit="FRAGILE")).matches(
        "8", {30: "FRAGILE", 14: 100}
    )


def test_a_plugin_installed_as_the_docs_say_joins_the_running_hub(world):
    hub, project = world.hub, world.directory / "dark_pool"
    assert hub.run("plugin", "new", "dark_pool", "--directory", str(project)).returncode == 0
    offline = ["--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", world.site]
    subprocess.run([*install, project], check=True)

    shown = re.search(
        r"```toml\n(.*?)```", (ROOT / "docs/reference/plugins.md").read_text(), re.DOTALL
    )
    config, added = deepcopy(world.config), tomllib.loads(shown[1])
    config["venues"] |= {"DARK": added["venues"]["DARK"] | PATIENT}
    config["venues"]["GONE"]["enabled"] = False
    config["tiers"]["leg_in"] += added["tiers"]["leg_in"]
    config["business_units"]["DARK"] = added["business_units"]["BU1"]
    (world.directory / "hub.toml").write_text(tomli_w.dumps(config))
    logons = len(world.new.find("A"))
    result = hub.run("config", "apply", str(world.directory / "hub.toml"))
    assert result.returncode == 0, result.stderr
    hub.wait_for_venues("DARK")
    assert world.engine.final(world.engine.order(business_unit="DARK")).matches("8", {30: "DARK"})
    assert len(world.new.find("A")) == logons


def test_a_report_for_yesterdays_slice_is_a_late_fill(start_hub):
    with Venue(behaviour=silent) as venue:
        config = hub_config({"ALPHA": venue_settings(venue.port)})
        config["hub"]["timezone"] = "Etc/GMT+12"
        hub = start_hub(config)
        hub.wait_for_venues("ALPHA")
        with Engine(hub.fix_port) as engine:
            name = engine.order()
            order = venue.wait_for("D")
            venue.cancel(order)
            assert engine.final(name)[14] == "0"
            config["hub"]["timezone"] = "Etc/GMT-12"  # the same time, a day later
            hub.apply(config)
            days = "SELECT 1 FROM venue_status WHERE day > (SELECT max(day) FROM attempts)"
            wait_until(lambda: hub.query(days), "the day roll")
            venue.fill(order)
            assert engine.report(name, "F").matches("8", {20011: "Y", 14: 100})
