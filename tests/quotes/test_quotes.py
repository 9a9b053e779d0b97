import asyncio
import json
import threading
from contextlib import contextmanager, suppress
from decimal import Decimal

import psutil
import pytest
import redis
import uvloop
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from sor_hub.clock import now_us
from sor_hub.embedded import EmbeddedValkey
from sor_hub.model.errors import HubError
from sor_hub.model.quotes import Book
from sor_hub.quotes import subscription
from sor_hub.quotes.books import CHANNEL, MAX_EXCHANGES, QuoteFeed
from sor_hub.quotes.parser import MAX_LEVELS, MAX_QUOTE_BYTES, parse_quote
from tests.support.waiting import wait_until


def quote(bids='[["10.24", "300"]]', asks='[["10.25", "500"]]', symbol="ABC", exchange="Q"):
    names = f'"symbol": "{symbol}", "exchange": "{exchange}"'
    return f'{{{names}, "bids": {bids}, "asks": {asks}}}'.encode()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_quote_reads_the_same_in_any_json_encoding(encoding):
    bid, ask = (Decimal("10.24"), 300), (Decimal("10.25"), 500)
    assert parse_quote(quote().decode().encode(encoding), 7) == Book("ABC", "Q", 7, (bid,), (ask,))


def test_json_numbers_keep_every_digit():
    book = parse_quote(quote("[[1e-05, 3E2]]", "[[1234567.123456789012, 1]]"), 0)
    assert book.bids == ((Decimal("0.00001"), 300),)
    assert book.asks == ((Decimal("1234567.123456789012"), 1),)


def test_empty_one_sided_and_locked_books_are_books():
    assert parse_quote(quote("[]", "[]"), 0) == Book("ABC", "Q", 0, (), ())
    assert parse_quote(b'{"symbol": "A", "exchange": "Q", "asks": [[1, 2]]}', 0).asks == ((1, 2),)
    assert parse_quote(quote("[[10.25, 1]]"), 0).bids[0][0] == Decimal("10.25")


def test_source_time_can_only_make_a_book_older():
    def at(time_us):
        return parse_quote(quote()[:-1] + b', "source_time_us": %d}' % time_us, now).at_us

    now = now_us()
    assert (at(now - 5), at(now + 5)) == (now - 5, now)
    with pytest.raises(ValueError, match="microseconds"):
        at(now // 1000)


def test_withdrawal_removes_one_book():
    feed = QuoteFeed("unix:///unused")
    feed.set_symbols({"ABC"})
    withdrawal = b'{"symbol": "ABC", "exchange": "Q", "withdrawn": true}'
    for message in (quote(), quote(exchange="N"), withdrawal):
        feed._take(message, 0)
    assert (list(feed.books("ABC")), feed.dropped) == (["N"], 0)


def test_deep_book_keeps_its_best_levels():
    book = parse_quote(quote("[]", json.dumps([[n, 1] for n in range(1, 500)])), 0)
    assert [price for price, _ in book.asks] == list(range(1, MAX_LEVELS + 1))


BAD_NUMBERS = ['"NaN"', '"1e1"', '"1_0"', '" 1"', "0", "-1", "true", "null", "[]", "1e999999999"]
BAD_QUOTES = {
    **{f"price {text}": quote(f"[[{text}, 1]]") for text in BAD_NUMBERS},
    **{f"size {text}": quote(f"[[1, {text}]]") for text in BAD_NUMBERS},
    "absurd price": quote(asks="[[1e9, 1]]"),
    "absurd size": quote(asks="[[11, 1e11]]"),
    "crossed": quote('[["10.26", "1"]]'),
    "unsorted bids": quote("[[9, 1], [10, 1]]"),
    "unsorted asks": quote(asks="[[12, 1], [11, 1]]"),
    "half a level": quote("[[9]]"),
    "no sides": b'{"symbol": "ABC", "exchange": "Q", "bid": []}',
    "no exchange": quote(exchange=""),
    "control character": quote(exchange="Q\\u0000"),
    "not UTF-8": quote().replace(b"ABC", b"\xff"),
    "nested": quote("[[" + "[" * 20_000 + "]" * 20_000 + ", 1]]"),
    "too long": quote() + b" " * MAX_QUOTE_BYTES,
    "empty": b"",
}


@pytest.mark.parametrize("fault", BAD_QUOTES)
def test_bad_quote_is_refused(fault):
    with pytest.raises(ValueError):
        parse_quote(BAD_QUOTES[fault], 0)


numbers = st.decimals("0.0001", "99999", places=4)


@given(st.lists(st.tuples(numbers, numbers), max_size=8), st.integers(0, 8), st.booleans())
def test_any_sorted_book_reads_back_exactly(levels, split, as_strings):
    bids, asks = sorted(levels)[:split][::-1], sorted(levels)[split:]
    shape = '["{}","{}"]' if as_strings else "[{},{}]"
    sides = (f"[{','.join(shape.format(*level) for level in side)}]" for side in (bids, asks))
    assert parse_quote(quote(*sides), 0) == Book("ABC", "Q", 0, tuple(bids), tuple(asks))


@given(st.lists(st.binary(max_size=40), max_size=6), st.integers(1, 90))
def test_messages_come_out_whole_however_the_stream_is_cut(messages, step):
    frame = b"*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$%d\r\n%b\r\n"
    frame += b"*3\r\n$9\r\nsubscribe\r\n$1\r\nc\r\n:1\r\n"
    stream = b"".join(frame % (len(message), message) for message in messages)
    frames = subscription.Frames("c", max_bytes=10)
    read = [m for at in range(0, len(stream), step) for m in frames.feed(stream[at : at + step])]
    assert read == [message if len(message) <= 10 else None for message in messages]
    assert frames.pongs == len(messages)


@pytest.fixture
def valkey(tmp_path):
    with EmbeddedValkey(tmp_path / "valkey") as server:
        yield server


@contextmanager
def running(url, subscribes=True):
    feed, loop = QuoteFeed(url), uvloop.new_event_loop()
    feed.set_symbols({"ABC", "XYZ"})
    task = loop.create_task(feed.run())

    def run():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)
        loop.close()

    thread = threading.Thread(target=run)
    thread.start()
    try:
        wait_until(lambda: feed.connected or not subscribes, "the subscription")
        yield feed, loop
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()


def publish(url, *messages):
    with redis.from_url(url) as client:
        for message in messages:
            client.publish(CHANNEL, message)


def test_bad_quotes_are_counted_and_the_newest_good_one_is_used(valkey):
    with running(valkey.url) as (feed, _):
        publish(valkey.url, quote())
        before = wait_until(lambda: feed.books("ABC"))
        bad = [*BAD_QUOTES.values(), b"x" * 3_000_000, quote(symbol="OTHER")]
        publish(valkey.url, *bad, quote("[[9, 1]]"))
        wait_until(lambda: feed.accepted == 2)
        assert feed.dropped == len(bad)
        assert feed.books("ABC")["Q"].bids == ((9, 1),)
        assert before["Q"].bids == ((Decimal("10.24"), 300),)
        assert feed.books("OTHER") == {}


def test_books_are_bounded_by_symbols_and_exchanges(valkey):
    with running(valkey.url) as (feed, _):
        publish(valkey.url, *(quote(exchange=f"E{n}") for n in range(100)))
        wait_until(lambda: feed.accepted == 100)
        assert len(feed.books("ABC")) == MAX_EXCHANGES
        assert "E99" in feed.books("ABC")
        feed.set_symbols({"XYZ"})
        assert feed.books("ABC") == {}


def test_books_go_with_redis_and_come_back_with_it(valkey):
    with running(valkey.url) as (feed, _):
        publish(valkey.url, quote())
        wait_until(lambda: feed.books("ABC"))
        valkey.kill()
        wait_until(lambda: not feed.connected and not feed.books("ABC"))
        valkey.start()
        wait_until(lambda: feed.connected)
        publish(valkey.url, quote(symbol="XYZ"))
        assert wait_until(lambda: feed.books("XYZ"))["Q"].symbol == "XYZ"


def test_frozen_redis_counts_as_gone(valkey, monkeypatch):
    with running(valkey.url) as (feed, _):
        monkeypatch.setattr(subscription, "TIMEOUT_S", 0.2)
        psutil.Process(valkey.pid).suspend()
        assert wait_until(lambda: not feed.connected)


def test_quote_that_waited_unread_is_not_taken_for_fresh(valkey):
    stalled, published_us = threading.Event(), []

    def stall():
        stalled.set()
        wait_until(lambda: published_us and now_us() > published_us[0] + 600_000)

    with running(valkey.url) as (feed, loop):
        loop.call_soon_threadsafe(stall)
        stalled.wait()
        publish(valkey.url, quote())
        published_us.append(now_us())
        assert wait_until(lambda: feed.books("ABC"))["Q"].at_us < published_us[0] + 250_000


def test_feed_logs_in_when_the_url_says_so(valkey):
    with redis.from_url(valkey.url) as client:
        client.config_set("requirepass", "p@ss")
    url = valkey.url.replace("unix://", "unix://default:p%40ss@")
    with running(url) as (feed, _):
        publish(url, quote())
        assert wait_until(lambda: feed.accepted) == 1


def as_user(valkey, *permissions):
    with redis.from_url(valkey.url) as client:
        client.execute_command("ACL", "SETUSER", "hub", "reset", "on", ">secret", *permissions)
    return valkey.url.replace("unix://", "unix://hub:secret@")


@pytest.mark.parametrize("commands", ["+@pubsub", "+subscribe"])
def test_a_user_that_may_only_subscribe_keeps_its_connection_and_its_books(valkey, commands):
    url = as_user(valkey, commands, f"&{CHANNEL}")
    with capture_logs() as logged, running(url) as (feed, _), redis.from_url(valkey.url) as admin:

        def said(event):
            return [each for each in logged if each["event"] == event]

        publish(valkey.url, quote())
        wait_until(lambda: admin.info("commandstats")["cmdstat_subscribe"]["calls"] > 4, "pings")
        # It asks for the statuses once as it connects, and its pings are never refused.
        refused = {each["object"]: each["count"] for each in admin.acl_log()}
        assert refused.keys() <= {"hscan", "client|setinfo"} and refused["hscan"] == 1
        assert feed.books("ABC") and feed.accepted == 1

        admin.client_kill_filter(user="hub")
        wait_until(lambda: len(said("listening for quotes")) == 2, "a new connection")
        (warning,) = said("earlier halts are unknown")
        assert "+hscan ~sor:status" in warning["cause"]


@pytest.mark.parametrize("permissions", [["+@pubsub"], ["+ping", "allchannels"]])
def test_a_user_that_may_not_subscribe_is_told_what_it_lacks(valkey, permissions):
    with capture_logs() as logged, running(as_user(valkey, *permissions), subscribes=False):
        cause = wait_until(lambda: logged)[0]["cause"]
    assert "NOPERM" in cause and cause.endswith("needs +subscribe &sor:quotes")


def test_url_of_another_kind_is_refused_without_its_password():
    with pytest.raises(HubError, match=r"^SOR_REDIS_URL is not a redis://[^@]*$"):
        QuoteFeed("http://:hidden@127.0.0.1")
