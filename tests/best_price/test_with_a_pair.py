"""Best price, risk and the kill switch on a real pair, through one failover."""

import csv
import io
import json
import re
import threading
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import redis

from sor_hub.lab.drill import positions
from sor_hub.pipeline.replay import replay_stored
from sor_hub.quotes.books import CHANNEL
from sor_hub.store.commands import issue_command
from sor_hub.store.database import open_engine
from tests.support import fix_peer
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.pairs import take_over
from tests.support.panel import client_of
from tests.support.waiting import wait_until

BOOKS = {"A": ("9.98", "10", 100), "B": ("9.98", "10.02", 300)}


def configuration(s, **risk):
    fees = {"ALPHA": {"taker_fee_bps": 2}, "BRAVO": {"taker_fee_per_share": "0.003"}}
    venues = {
        name: venue_settings(venue.port, exchange_code=name[0], **fees[name])
        for name, venue in s.venues.items()
    }
    settings = {"min_fill_rate": 1, "penalty_per_us": 0, "slow_factor": 10_000}
    config = hub_config(venues, routing={"leg_in": "best_price"}, best_price=settings)
    config["hub"]["max_quote_age_ms"] = 600_000
    config["sessions"]["ME1"]["multi_venue"] = True
    config["sessions"]["ME2"]["budget_ms"]["single"] = 3000
    config["business_units"]["BU1"]["risk"] = risk or None
    return config


def publish(s, redis_url):
    """Until an order that no book can fill shows that the hot instance has them all."""

    def heard():
        with redis.Redis.from_url(redis_url) as client:
            for exchange, (bid, ask, size) in BOOKS.items():
                book = {"exchange": exchange, "bids": [[bid, size]], "asks": [[ask, size]]}
                client.publish(CHANNEL, json.dumps({"symbol": "ABC", **book}))
        return s.engine.final(s.engine.order(price="1"))[58].count("beyond the limit") == 2

    wait_until(heard, "the books")


def slices_seen(s):
    for venue in s.venues.values():
        venue.ping()
    return sum(len(venue.slices) for venue in s.venues.values())


def engage_under_flow(s):
    stop, sent = threading.Event(), []

    def flow():
        while not stop.wait(0.01):
            sent.append(s.flow.order(quantity=200))

    s.venues["BRAVO"].behaviour = fix_peer.silent  # so that the switch finds live slices
    thread, before = threading.Thread(target=flow), len(s.venues["BRAVO"].slices)
    thread.start()
    try:
        s.venues["BRAVO"].wait_for("D", count=before + 10)
        issue_command(s.database, "kill_switch", "", "engage", "a test", "operator", timeout_s=30)
        s.at_engage, already = slices_seen(s), len(sent)
        wait_until(lambda: len(sent) > already + 20, "more flow")
    finally:
        stop.set()
        thread.join()
    s.finals = [s.flow.final(each) for each in sent]
    s.venues["BRAVO"].behaviour = fix_peer.fill


@pytest.fixture(scope="module")
def s(tmp_path_factory, new_database, redis_url):
    s, directory, url = SimpleNamespace(), tmp_path_factory.mktemp("pair"), new_database()
    with ExitStack() as stack:
        s.venues = {name: stack.enter_context(Venue(name)) for name in ("ALPHA", "BRAVO")}
        s.database = stack.enter_context(open_engine(url))
        hot = stack.enter_context(HubProcess(directory / "a", url, redis_url, configuration(s)))
        s.hub = HubProcess(directory / "b", url, redis_url).start(None)
        stack.callback(s.hub.close)
        hot.wait_for_venues(*s.venues)
        s.engine = stack.enter_context(Engine(hot.fix_port))
        publish(s, redis_url)
        s.trade = s.engine.final(s.engine.order(quantity=400))
        with Engine(hot.fix_port, "ME2", business_unit="BU2") as s.flow:
            s.venues["BRAVO"].behaviour = fix_peer.silent
            s.venues["ALPHA"].behaviour = fix_peer.silent
            s.rested = s.flow.final(s.flow.order(tags={20003: "L"}))
            s.venues["ALPHA"].behaviour = fix_peer.fill
            engage_under_flow(s)
        wait_until(lambda: hot.query("SELECT 1 FROM marks"), "the marks")
        wait_until(lambda: len(hot.query("SELECT 1 FROM lessons WHERE key ~ '^tox'")) == 2)
        s.hub.wait_for("is warm")
        hot.kill()
        take_over(s.hub, s.engine)
        s.engine.wait_open()
        s.after_failover = s.engine.final(s.engine.order())
        s.after_all = slices_seen(s)
        issue_command(s.database, "kill_switch", "", "lift", "a test", "operator", timeout_s=30)
        limited = configuration(s, max_position=500, max_daily_notional=10_000)
        limited["best_price"]["toxicity_weight"] = 1
        version = s.hub.apply(limited, wait=False)
        running = "SELECT 1 FROM instances WHERE config_version = %s"
        wait_until(lambda: s.hub.query(running, version), "the limits")
        s.hub.wait_for_venues(*s.venues)
        publish(s, redis_url)
        s.over, s.within = (s.engine.final(s.engine.order(quantity=n)) for n in (101, 100))
        yield s


def rows(s, report):
    return list(csv.DictReader(io.StringIO(client_of(s.database).get(report).text)))


def test_the_trade_report_lists_each_venue_and_each_is_billed(s):
    assert (s.trade[14], s.trade[6], s.trade[382]) == ("400", "10.015", "2")
    listed = set(zip(s.trade.all(375), s.trade.all(437), strict=True))
    billed = [row for row in rows(s, "/api/reports/billing.csv") if row["order_id"] == s.trade[37]]
    assert listed == {(row["venue"], row["billable_quantity"]) for row in billed}
    assert listed == {("ALPHA", "100"), ("BRAVO", "300")}


def test_a_resting_slice_is_cancelled_when_its_budget_ends(s):
    (posted,) = [each for each in s.venues["ALPHA"].slices if each[59] == "0"]
    assert (posted[44], s.rested[20010]) == ("9.98", "timeout")
    assert s.venues["ALPHA"].find("F", {41: posted[11]})


def test_the_kill_switch_lets_no_slice_out_and_is_still_on_after_a_failover(s):
    assert s.after_all == s.at_engage
    assert {(each[150], each.get(20010)) for each in s.finals[-20:]} == {("8", "kill_switch")}
    assert ("4", "kill_switch") in {(each[150], each.get(20010)) for each in s.finals}
    assert not s.hub.query("SELECT 1 FROM slices WHERE state IN ('live', 'unknown')")
    assert s.after_failover[20010] == "kill_switch"


def test_a_limit_set_after_a_failover_counts_the_fills_from_before(s):
    assert s.over[58] == "BU1's max_position is 500, and this would make 501 long in ABC"
    assert s.within[14] == "100"


def test_what_was_learned_survives_the_failover(s):
    ((routing,),) = s.hub.query("SELECT routing FROM orders WHERE id = %s", int(s.within[37]))
    assert float(routing["costs"]["BRAVO"]["toxicity_bps"]) == pytest.approx(2.7, abs=0.5)
    assert int(routing["costs"]["ALPHA"]["rtt_us"]) > 0


def test_the_journal_replays_with_no_difference(s):
    replayed = replay_stored(s.database, 1)
    assert replayed.difference is None and replayed.outputs > 50


def test_the_panel_shows_costs_positions_and_execution_quality(s):
    def words(path):
        page = client_of(s.database).get(path)
        return " ".join(re.sub("<[^>]+>", " ", page.text).split())

    assert "BRAVO 10.02 \u2013 0.003 10.023 0 1 300" in words(f"/orders/{s.trade[37]}")
    shown = words("/reports/positions?business_unit=BU1")
    assert "BU1 1 5,006.00 0.00 10,000 50.1%" in shown
    assert "BU1 ABC 1 500 0 0 500 100.0%" in shown
    alpha, bravo = rows(s, "/api/reports/execution.csv")
    assert (alpha["policy"], alpha["fees"], alpha["fees_bps"]) == ("best_price", "0.4", "2.0")
    assert (bravo["fees"], bravo["slippage_bps"], bravo["markout_5s_bps"]) == (
        "0.9",
        "29.94",
        "-29.94",
    )
    assert float(bravo["realised_fill"]) < 0.1 < float(bravo["predicted_fill"])
    assert "29.94" in words("/reports/execution")


def test_the_drills_check_finds_a_passed_limit_and_a_wrong_position(s, monkeypatch):
    monkeypatch.setattr(positions, "UNITS", ["BU1"])
    assert not list(positions.position_faults(s.database))
    monkeypatch.setattr(positions, "MAX_POSITION", 499)
    s.hub.query("UPDATE positions SET net = net + 1")
    faults = list(positions.position_faults(s.database))
    s.hub.query("UPDATE positions SET net = net - 1")
    assert faults == [
        "BU1 held 500 ABC, and its limit is 499",
        "BU1's fills in ABC come to 500, and its position is 501",
    ]
