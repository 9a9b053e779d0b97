"""`sor-hub feed` as a process, between real sources, Redis and a hub."""

import json
from contextlib import ExitStack, contextmanager

import pytest
import redis

from sor_hub.config.reader import parse_config
from sor_hub.embedded import EmbeddedValkey
from sor_hub.feed.process import READY
from sor_hub.lab.counterparties.market_data import MarketDataSource
from sor_hub.quotes.books import CHANNEL
from sor_hub.quotes.statuses import STATUS_HASH
from tests.support.background_loop import BackgroundLoop
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.panel import client_of
from tests.support.stock_quickfix import StockVenue, stock_dictionaries
from tests.support.waiting import free_port, wait_until


def feed_settings(port, version="FIX.4.4", **settings):
    options = {"host": "127.0.0.1", "port": port, "version": version, "reconnect_s": 0.05}
    return {"options": options, **settings}


@contextmanager
def running_feed(directory, database_url, redis_url, config=None):
    feed = HubProcess(directory / "feed", database_url, redis_url, config, command="feed")
    try:
        feed.start(role=None).wait_for(READY)
        yield feed
    finally:
        feed.close()


class Listener:
    """The books on the channel, by symbol and exchange, and all that came."""

    def __init__(self, url):
        self.client, self.books, self.all = redis.Redis.from_url(url), {}, []
        self._channel = self.client.pubsub()
        self._channel.subscribe(CHANNEL)
        assert self._channel.get_message(timeout=30)

    def close(self):
        self._channel.close()
        self.client.close()

    def until(self, condition, what):
        def check():
            while message := self._channel.get_message():
                self.all.append(said := undated(message["data"]))
                if "bids" in said:
                    self.books[said["symbol"], said["exchange"]] = said
                elif "withdrawn" in said:
                    self.books.pop((said["symbol"], said["exchange"]), None)
            return condition()

        wait_until(check, what)

    def status(self, symbol):
        return undated(self.client.hget(STATUS_HASH, symbol) or "{}")


def undated(data):
    """A message, less its time if it is a status."""
    said = json.loads(data)
    return {key: said[key] for key in said if key != "source_time_us" or "status" not in said}


def offers(request, *entries):
    pairs = [
        pair
        for code, price in entries
        for pair in ((269, 1), (270, price), (271, 500), (275, code))
    ]
    return [(262, request[262]), (55, request[55]), (268, len(entries)), *pairs]


def test_stock_quickfix_feeds_a_best_price_hub_and_a_cut_makes_the_books_stale(
    start_hub, tmp_path, database_url, redis_url, engine
):
    def answer():
        report = client.final(client.order(symbol="ABC", price="11"))
        return report.get(20010) or report[31]

    with ExitStack() as stack:
        alpha, bravo = (stack.enter_context(Venue(name)) for name in ("ALPHA", "BRAVO"))
        stock = stack.enter_context(StockVenue("MD").start(tmp_path, stock_dictionaries("FIX.4.4")))
        venues = {
            each.name: venue_settings(each.port, exchange_code=each.name[0])
            for each in (alpha, bravo)
        }
        config = hub_config(
            venues,
            routing=dict.fromkeys(("cross", "leg_in", "ping"), "best_price"),
            feeds={"MD": feed_settings(stock.port, instruments=["ABC"])},
        )
        config["hub"]["max_quote_age_ms"] = 3_600_000  # No book can go stale by its age here.
        hub = start_hub(config)
        feed = stack.enter_context(running_feed(tmp_path, database_url, redis_url))
        hub.wait_for_venues("ALPHA", "BRAVO")
        client = Engine(hub.fix_port)
        stack.callback(client.close)
        client.logon()
        panel = client_of(engine)
        assert answer() == "stale_quotes"

        def snapshot(*entries):
            request = [each for each in stock.find("V") if each[263] == "1"][-1]
            stock.send("W", offers(request, *entries))

        stock.wait_for("V")
        wait_until(
            lambda: snapshot(("A", "10.3"), ("B", "10.2")) or answer() == "10.2", "B's price"
        )
        assert (len(alpha.slices), len(bravo.slices)) == (0, 1)
        new = [(279, 0), (269, 1), (55, "ABC"), (270, "10.1"), (271, 500), (275, "A")]
        stock.send("X", [(268, 1), *new])
        wait_until(lambda: answer() == "10.1", "A's better price")
        assert len(alpha.slices) == 1
        assert "2 books · 1 of 1 symbols" in wait_until(
            lambda: "publishing" in (page := panel.get("/").text) and page
        )

        asked = len(stock.find("V", {263: 1}))
        stock.send("X", [(268, 1), (279, 2), (269, 1), (55, "ABC"), (270, "77"), (275, "A")])
        stock.wait_for("V", {263: 1}, count=asked + 1)
        assert answer() == "stale_quotes"
        snapshot(("A", "10.4"))
        wait_until(lambda: answer() == "10.4", "the new snapshot")

        stock.send("f", [(324, stock.wait_for("e")[324]), (55, "ABC"), (326, 2)])
        wait_until(lambda: answer() == "halted", "the halt")
        stock.send("f", [(55, "ABC"), (326, 3)])
        wait_until(lambda: answer() == "10.4", "the resumption")

        assert (stock.rejects, "Traceback" in feed.output) == ([], False)
        stock.cut()
        wait_until(lambda: answer() == "stale_quotes", "the books to be stale", 5)
        wait_until(lambda: "The feed MD is disconnected: cannot connect" in panel.get("/").text)
        assert feed.stop() == 0
        assert "The feed MD is not running" in panel.get("/").text


def test_the_other_versions_pass_validation(tmp_path, database_url, redis_url):
    with ExitStack() as stack:
        stocks = [
            stack.enter_context(
                StockVenue(name, version).start(tmp_path, stock_dictionaries(version))
            )
            for name, version in (("OLD", "FIX.4.2"), ("NEW", "FIXT.1.1"))
        ]
        feeds = {
            each.name: feed_settings(each.port, each.version, symbology="cms") for each in stocks
        }
        names = {"OLD": {55: "ABC", 65: "D"}, "NEW": {55: "ABC D"}}
        feeds["NEW"]["symbology"] = "cms_spaced"  # Its stock dictionary has only two suffixes.
        config = hub_config({}, feeds=feeds, instruments={"ABC.D": {}})
        config["hub"]["symbology"] = "nasdaq"
        stack.callback((heard := Listener(redis_url)).close)
        feed = stack.enter_context(running_feed(tmp_path, database_url, redis_url, config))
        for stock in stocks:
            request = stock.wait_for("V", names[stock.name])
            extra = [(779, "20260101-00:00:00")] if stock.version == "FIXT.1.1" else []
            stock.send("W", extra + offers(request, (stock.name, "10")))
        heard.until(lambda: set(heard.books) == {("ABC.D", "OLD"), ("ABC.D", "NEW")}, "two books")
        feed.apply(config | {"instruments": {"XYZ": {}}}, wait=False)
        for stock in stocks:
            stock.wait_for("V", names[stock.name] | {263: 2})
            stock.wait_for("V", {55: "XYZ", 263: 1})
            assert stock.rejects == []
            stock.wait_for("e", names[stock.name] | {263: 2})
        heard.until(lambda: not heard.books, "the books of a removed instrument to go")


@pytest.mark.parametrize("gap", ["lost", "reset"])
def test_a_gap_withdraws_the_books_and_silence_lets_them_age(
    gap, tmp_path, database_url, redis_url
):
    with ExitStack() as stack:
        source = stack.enter_context(Venue("MD"))
        config = hub_config({}, feeds={"MD": feed_settings(source.port)}, instruments={"ABC": {}})
        config["hub"]["max_quote_age_ms"] = 300
        stack.callback((heard := Listener(redis_url)).close)
        stack.enter_context(running_feed(tmp_path, database_url, redis_url, config))
        first = source.wait_for("V")
        source.send("W", offers(first, ("N", "10")), {52: "20250101-00:00:00"})
        heard.until(lambda: heard.books, "a book")
        assert heard.all[0]["source_time_us"] == 1_735_689_600_000_000
        heard.until(
            lambda: len({each["source_time_us"] for each in heard.all}) > 2, "fresh repeats"
        )

        if gap == "lost":
            source.prepare("f", [(55, "ABC"), (326, 2)])
            source.send("W", offers(first, ("N", "11")))
            wait_until(lambda: heard.status("ABC").get("status") == "halted", "the resent halt")
        else:
            with source.lock:
                source.send("4", {36: source.next_out + 5})
                source.next_out += 4
        heard.until(lambda: not heard.books, "the withdrawal")
        source.answers_test_requests = False
        source.send("W", offers(source.wait_for("V", {263: 1}, count=2), ("N", "12")))
        heard.until(lambda: heard.books, "the new snapshot")
        assert {each["asks"][0][0] for each in heard.all if "asks" in each} == {"10", "12"}
        heard.all.clear()
        heard.until(lambda: len(heard.all) > 6, "repeats")
        assert len({each["source_time_us"] for each in heard.all}) == 1
        heard.client.delete(STATUS_HASH)


def test_a_halt_outlasts_the_source_redis_and_the_feed(tmp_path, database_url):
    port = free_port()
    config = hub_config({}, feeds={"SIM": feed_settings(port, statuses="listen")})
    source = MarketDataSource.of(parse_config(config), "SIM")
    source.show("ABC", "N", [("10", 100)], [("10.1", 200)])
    server = EmbeddedValkey(tmp_path / "valkey")
    halted = {"symbol": "ABC", "status": "halted", "short_sale_restricted": True}
    with ExitStack() as stack:
        loop = stack.enter_context(BackgroundLoop())
        loop.run(source.start(port=port))
        stack.callback(loop.call, source.stop)
        with running_feed(tmp_path, database_url, server.url, config) as feed:
            wait_until(lambda: source.subscribers["ABC"], "a request")
            loop.call(source.halt, "ABC")
            loop.call(source.restrict_short_sales, "ABC")
            wait_until(lambda: "Redis" in str(feed.query("SELECT why FROM feeds")), "the reason")
            with server, redis.Redis.from_url(server.url) as client:
                wait_until(lambda: client.hget(STATUS_HASH, "ABC"), "the halt")
            stack.enter_context(server)
            stack.callback((heard := Listener(server.url)).close)
            heard.until(lambda: heard.books and heard.status("ABC") == halted, "all to be back")
            loop.call(source.show, "ABC", "N", [("9.9", 5)], [("10.1", 300)])
            heard.until(lambda: heard.books["ABC", "N"]["bids"] == [["9.9", "5"]], "an update")
            assert feed.stop() == 0
            heard.until(lambda: not heard.books, "the withdrawal")

        with running_feed(tmp_path, database_url, server.url):
            heard.until(lambda: heard.books, "the books")
            loop.call(source.obey, ["bands", "ABC", "9", "11"])
            banded = halted | {"limit_down": "9", "limit_up": "11"}
            heard.until(lambda: banded in heard.all, "the bands, with the halt")
            loop.call(source.stop)
            heard.until(lambda: not heard.books, "the withdrawal")
            assert heard.status("ABC") == banded


def test_a_status_goes_to_the_symbol_that_was_asked_for_and_no_halt_is_passed_over(
    tmp_path, database_url
):
    with ExitStack() as stack:
        source = stack.enter_context(Venue("MD"))
        url = stack.enter_context(EmbeddedValkey(tmp_path / "valkey")).url
        feeds = {"MD": feed_settings(source.port, symbology="cms")}
        config = hub_config({}, feeds=feeds, instruments={"ABC": {}, "ABC.D": {}})
        config["hub"]["symbology"] = "nasdaq"
        stack.callback((heard := Listener(url)).close)
        stack.enter_context(running_feed(tmp_path, database_url, url, config))
        request_id = source.wait_for("e", {65: "D"})[324]
        source.send("f", [(55, "ABC"), (326, 2)])
        heard.until(lambda: heard.all, "the halt")
        # The source leaves out the suffix, or the whole symbol, since it echoes the request.
        source.send("f", [(324, request_id), (55, "ABC"), (326, 2)])
        source.send("f", [(324, request_id), (55, "ABC"), (326, 3)])
        source.send("f", [(324, request_id), (1149, 11)])
        heard.until(lambda: "limit_up" in heard.all[-1], "the band")
        states = [(each["symbol"], each["status"]) for each in heard.all]
        assert states[:3] == [("ABC", "halted"), ("ABC.D", "halted"), ("ABC.D", "trading")]
        assert [heard.status(each)["status"] for each in ("ABC", "ABC.D")] == ["halted", "trading"]
