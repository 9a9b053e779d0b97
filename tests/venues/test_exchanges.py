"""Each exchange's profile against the strict venue that was written from its specification."""

import json
from contextlib import ExitStack
from decimal import Decimal
from types import SimpleNamespace

import pytest
import redis

from sor_hub.lab.counterparties.strict.venue import StrictVenue
from sor_hub.quotes.books import CHANNEL
from tests.support.background_loop import BackgroundLoop
from tests.support.fix_peer import Engine
from tests.support.hub_process import HubProcess
from tests.support.waiting import wait_until

OPTIONS = {
    "nyse": {"username": "FIRM01", "password_env": "NYSE_PASSWORD", "logon_tags": {"96": "10T"}},
    "nasdaq": {},
    "iex": {},
    "memo": {"target_comp_id": "24EQ"},
    "cboe": {"target_comp_id": "BATS", "sender_sub_id": "0001", "target_sub_id": "TEST"},
}
WARRANTS = {"nasdaq": ("ACHR+", None), "iex": ("ACHR+", None)}
CARRIED = {
    "nyse": ("528", "5700"),
    "nasdaq": ("47", "21002"),
    "iex": ("47", None),
    "memo": ("528", "5700"),
    "cboe": ("47", "5700"),
}
each_exchange = pytest.mark.parametrize("name", OPTIONS)


def configuration(venues):
    def settings(name, venue):
        options = {"host": "127.0.0.1", "port": venue.port, "sender_comp_id": "FIRM01"}
        options |= {"backups": [f"127.0.0.1:{venue.backup_port}"], "reconnect_s": 0.05}
        patient = {"sla_ms": 1000, "timeout_ms": 10_000, "max_timeouts": 100}
        return patient | {
            "profile": name,
            "exchange_code": name,
            "options": options | OPTIONS[name],
        }

    tiers = [list(venues)]
    return {
        "hub": {"comp_id": "SOR", "symbology": "nasdaq", "max_quote_age_ms": 600_000},
        "sessions": {"ME1": {"budget_ms": {"single": 20_000}}},
        "routing": {"leg_in": "best_price"},
        "best_price": {"slow_factor": 10_000},
        "tiers": {"ping": tiers, "leg_in": tiers},
        "venues": {name: settings(name, venue) for name, venue in venues.items()},
        "business_units": {name: {"mpids": {name: "MPID"}} for name in venues},
        "instruments": {"ABC": {}, "ACHR+": {}},
    }


@pytest.fixture(scope="module")
def market(tmp_path_factory, new_database, redis_url):
    with ExitStack() as stack:
        loop = stack.enter_context(BackgroundLoop())
        venues = {name: StrictVenue(name, password="s3cret") for name in OPTIONS}
        for venue in venues.values():
            loop.run(venue.start())
            stack.callback(loop.call, venue.stop)
        directory, env = tmp_path_factory.mktemp("exchanges"), {"NYSE_PASSWORD": "s3cret"}
        hub = HubProcess(directory, new_database(), redis_url, configuration(venues), env=env)
        stack.enter_context(hub).wait_for_venues(*venues)
        engine = stack.enter_context(Engine(hub.fix_port))
        yield SimpleNamespace(loop=loop, venues=venues, hub=hub, engine=engine, redis=redis_url)


@pytest.fixture
def venue(market, name):
    """The test's orders go to this venue alone, and it may object to nothing."""
    venue, market.engine.business_unit = market.venues[name], name
    market.hub.wait_for_venues(name)
    market.loop.call(venue.answer, "fill")
    yield venue
    assert list(venue.complaints) == []
    assert {message["35"] for message in venue.received} <= set("AD012345F")
    faults = "SELECT * FROM alerts WHERE kind ~ 'unread|unmatched|contradiction|mismatch'"
    assert market.hub.query(faults) == []


def ping(market, **terms):
    return market.engine.order(tags={20001: "P"}, **terms)


def last(venue, msg_type="D"):
    return [message for message in venue.received if message["35"] == msg_type][-1]


def slice_states(market, name):
    return [
        row.state for row in market.hub.query("SELECT state FROM slices WHERE venue = %s", name)
    ]


@each_exchange
def test_a_buy_fills_and_its_bust_reaches_the_engine(market, venue):
    order = ping(market)
    assert market.engine.final(order)[14] == "100"
    market.loop.call(venue.bust)
    assert market.engine.report(order, "H")[14] == "0"


@each_exchange
@pytest.mark.parametrize("side", [5, 6])
def test_a_short_sale_in_a_warrant_fills_under_the_venues_name_for_it(market, venue, name, side):
    report = market.engine.final(ping(market, symbol="ACHR+", side=side))
    assert (report[14], report[55]) == ("100", "ACHR+")
    assert (last(venue)["55"], last(venue).get("65")) == WARRANTS.get(name, ("ACHR", "WS"))


@each_exchange
@pytest.mark.parametrize(
    ("given", "code"), [({}, "A"), ({528: "G"}, "P"), ({47: "R"}, "R"), ({47: "K"}, "A")]
)
def test_capacity_and_locate_go_in_the_exchanges_own_tags(market, venue, name, given, code):
    tags = {20001: "P", 114: "N", 5700: "LEND", 1: "PRIVATE"} | given
    assert market.engine.final(market.engine.order(side=5, tags=tags))[14] == "100"
    capacity, locate = CARRIED[name]
    sent = {tag: last(venue).get(tag) for tag in ("1", "47", "114", "528", "5700", "21002")}
    expected = {capacity: code, "114": "N"} | ({locate: "LEND"} if locate else {})
    assert {tag: value for tag, value in sent.items() if value} == expected


@each_exchange
def test_a_part_fill_is_reported_as_it_is(market, venue):
    market.loop.call(venue.answer, "part", "rest")
    order = ping(market)
    wait_until(lambda: last(venue)["38"] == "50", "the rest to be tried")
    market.engine.cancel(order)
    assert market.engine.final(order)[14] == "50"


@each_exchange
def test_a_cancel_reaches_a_live_slice(market, venue):
    market.loop.call(venue.answer, "hold")
    order = ping(market)
    wait_until(lambda: list(venue.live))
    market.engine.cancel(order)
    wait_until(lambda: venue.received[-1]["35"] == "F")
    market.loop.call(venue.release, "rest")
    assert market.engine.final(order)[150] == "4"
    assert last(venue, "F")["41"] == last(venue)["11"]


@each_exchange
def test_a_post_only_order_rests_where_the_exchange_has_one(market, venue, name):
    def posted():
        book = {"symbol": "ABC", "exchange": name, "bids": [["10", 100]], "asks": [["10.5", 100]]}
        with redis.Redis.from_url(market.redis) as client:
            client.publish(CHANNEL, json.dumps(book))
        order = market.engine.order(tags={20003: "L"})
        answer = market.engine.report(order)
        return "fresh" not in answer.get(58, "") and (order, answer)

    order, answer = wait_until(posted, "the book")
    if name == "iex":
        assert "iex: takes no post-only orders" in answer[58]
        return
    wait_until(lambda: list(venue.live))
    market.loop.call(venue.fill, "", Decimal(40))
    market.engine.cancel(order)
    assert market.engine.final(order)[14] == "40"
    assert last(venue)["59"] == "0"


@each_exchange
@pytest.mark.parametrize("fills", [True, False])
def test_a_slice_that_was_live_at_a_disconnect_is_accounted_for(market, venue, name, fills):
    market.loop.call(venue.answer, "hold")
    order = ping(market)
    wait_until(lambda: list(venue.live))

    def cut():
        if fills:
            venue.stop_primary()
        venue.disconnect()
        venue.release("fill" if fills else "rest")

    market.loop.call(cut)
    assert market.engine.final(order)[14] == "0"
    wait_until(lambda: {"live", "unknown"}.isdisjoint(slice_states(market, name)), "its end")
    query = "SELECT exec_id FROM fills WHERE venue = %s"
    wait_until(lambda: len(market.hub.query(query, name)) == len(venue.fills), "every fill")
    assert wait_until(lambda: venue.logged_on_at) == "backup"


def test_a_correction_in_cboes_own_message_reaches_the_engine(market):
    market.engine.business_unit = "cboe"
    market.hub.wait_for_venues("cboe")
    market.loop.call(market.venues["cboe"].answer, "fill")
    market.engine.final(order := ping(market))
    market.loop.call(market.venues["cboe"].correct, Decimal("10.2"))
    assert market.engine.report(order, "G")[31] == "10.2"


def test_the_next_day_starts_at_1_everywhere_with_no_reset_flag(market):
    market.hub.stop()
    market.hub.query("UPDATE fix_sessions SET day = day - 1")
    for venue in market.venues.values():
        market.loop.call(venue.new_day)
        market.loop.run(venue.start())
        market.loop.call(venue.answer, "fill")
    market.hub.start()
    market.engine.logon()
    for name, venue in market.venues.items():
        market.hub.wait_for_venues(name)
        assert market.engine.final(ping(market, business_unit=name))[14] == "100"
        assert (last(venue, "A")["34"], last(venue, "A").get("141")) == ("1", None)
        assert list(venue.complaints) == []
