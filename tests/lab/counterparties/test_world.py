"""The engine, its flow, the quote feed and the lines that steer them."""

import asyncio
import json
from itertools import islice, repeat

import pytest
import redis

from sor_hub.lab.counterparties.books import EngineBook, VenueBook
from sor_hub.lab.counterparties.engine import Engine
from sor_hub.lab.counterparties.flow import seeded_flow
from sor_hub.lab.counterparties.market import Market
from sor_hub.lab.counterparties.pace import Pace
from sor_hub.lab.counterparties.quotes import QuotePublisher
from sor_hub.lab.counterparties.venue import Venue
from sor_hub.lab.counterparties.world import World
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.orders import Service
from sor_hub.quotes.parser import parse_quote
from tests.support.background_loop import BackgroundLoop
from tests.support.waiting import free_port, wait_until

CONFIG = Config.model_validate(
    {
        "hub": {"comp_id": "SOR"},
        "sessions": {"DESK": {"role": "application"}, "ME1": {}, "ME3": {"partitions": [3]}},
        "tiers": {"cross": [["A"]], "leg_in": [["A"]]},
        "venues": {"A": {"exchange_code": "Z", "options": {"port": 0}}},
        "business_units": {"BU1": {"mpids": {"A": "ONE"}}},
        "instruments": {"ABC": {}, "FAR": {"partition": 2}},
    }
)


@pytest.fixture
def loop():
    with BackgroundLoop() as loop:
        yield loop


def flow(session="ME1", seed=0, count=200):
    market = Market(list(CONFIG.instruments), seed)
    return list(islice(seeded_flow(CONFIG, session, market, seed, prefix="T"), count))


def test_flow_follows_its_seed():
    assert flow(seed=1) == flow(seed=1) != flow(seed=2)


def test_flow_keeps_to_what_its_session_may_send():
    assert {(o.service, o.symbol) for o in flow()} == {("cross", "ABC"), ("leg_in", "ABC")}
    assert {order.service for order in flow("DESK")} == {Service.CROSS}
    with pytest.raises(HubError, match="no instruments"):
        flow("ME3")


def test_an_engine_finds_a_live_address_and_loses_no_order_to_a_cut(loop):
    venue = Venue("SOR", book=VenueBook())
    loop.run(venue.start())
    addresses = [("127.0.0.1", free_port()), ("127.0.0.1", venue.port)]
    engine = Engine("ME1", "SOR", addresses, book=EngineBook())
    orders = flow(count=30)

    def send_across_a_cut():
        for order in orders[:15]:
            engine.submit(order)
        venue.disconnect()
        for order in orders[15:]:
            engine.submit(order)

    loop.call(engine.start)
    wait_until(lambda: engine.session.logged_on)
    loop.call(send_across_a_cut)
    wait_until(lambda: engine.counts["traded"] == 30)
    loop.run(engine.stop())
    loop.call(venue.stop)
    assert [fill.slice_id for fill in venue.book.standing()] == [o.reference for o in orders]
    assert [len(reports) for reports in engine.book.reports().values()] == [1] * 30
    assert (engine.session.logons, engine.session.resets) == (2, 0)


def test_published_books_are_ones_that_the_hub_accepts(loop, redis_url):
    with redis.Redis.from_url(redis_url) as client, client.pubsub() as listener:
        listener.subscribe("sor:quotes")
        assert listener.get_message(timeout=30)["type"] == "subscribe"
        world = World(CONFIG)
        world.add_quotes(redis_url, 2000)
        loop.spawn(world.run())
        quotes = [listener.get_message(timeout=30)["data"] for _ in range(100)]
    books = {(book["symbol"], book["exchange"]) for book in map(json.loads, quotes)}
    assert books == {("ABC", "Z"), ("FAR", "Z")}
    assert all(len(parse_quote(quote, 0).asks) == 5 for quote in quotes)


def test_a_feed_stops_whenever_it_is_cancelled(loop, redis_url):
    class Flood(Pace):
        async def batches(self):
            while True:
                yield 1

    async def cancel_after(turns):
        feed = QuotePublisher(redis_url, repeat(b"{}"), Flood(0))
        task = asyncio.create_task(feed.run())
        while not feed.published:
            await asyncio.sleep(0)
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task], timeout=30)
        return task.cancelled()

    assert all(loop.run(cancel_after(turns)) for turns in range(12))


def test_a_feed_without_redis_says_so_and_goes_on(loop, tmp_path):
    world = World(CONFIG)
    world.add_quotes(f"unix://{tmp_path}/none", 200)
    running = loop.spawn(world.run())
    assert "cannot reach Redis" in wait_until(world.faults).pop()
    assert not running.done()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("venue B fill", "not a simulated venue"),
        ("venue A crosses=per_side explode", "not a behaviour"),
        ("venue A", "needs an action"),
        ("flow 10", "started without flow"),
        ("help", "venue NAME BEHAVIOUR"),
    ],
)
def test_a_bad_line_is_explained_and_changes_nothing(line, words):
    world = World(CONFIG)
    world.add_venues()
    venue = world.venues["A"]
    before = venue.matcher
    with pytest.raises(HubError, match=words):
        world.obey(line)
    assert (venue.matcher, venue.crosses_per_side) == (before, False)
