"""Market state, from Redis to a real pair."""

import json
from decimal import Decimal

import pytest
import redis

from sor_hub.clock import now_us
from sor_hub.embedded import EmbeddedValkey
from sor_hub.model.market import MarketStatus
from sor_hub.quotes.books import CHANNEL
from sor_hub.quotes.parser import parse_status
from sor_hub.quotes.statuses import STATUS_HASH
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.pairs import take_over
from tests.support.waiting import wait_until


def status(**fields):
    return json.dumps({"symbol": "ABC", "status": "trading"} | fields).encode()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_status_is_read_exactly(encoding):
    text = status(status="Halted ", short_sale_restricted=True, limit_down=9.1, limit_up="11.00")
    expected = MarketStatus("ABC", 5, True, True, Decimal("9.1"), Decimal(11))
    assert parse_status(text.decode().encode(encoding), 5) == expected


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"status": "paused"}, "`trading` or `halted`"),
        ({"limit_down": 11, "limit_up": 9}, "wrong way round"),
        ({"limit_up": 0}, "above 0"),
        ({"limit_up": []}, "not a status"),
        ({"short_sale_restricted": "N"}, "not a status"),
    ],
)
def test_a_bad_status_is_refused(fields, words):
    with pytest.raises(ValueError, match=words):
        parse_status(status(**fields), 5)


def test_a_halt_is_known_at_the_start_and_outlasts_redis_and_a_failover(start_hub, tmp_path):
    def answer(symbol="ABC", **terms):
        report = engine.final(engine.order(symbol=symbol, **terms))
        return report.get(20010) or report[31]

    with Venue("ALPHA") as venue:
        config = hub_config({"ALPHA": venue_settings(venue.port, options={"reconnect_s": 0.05})})
        config["sessions"]["ME1"]["market_collar_pct"] = 1
        config["hub"]["max_quote_age_ms"] = 600_000
        with (
            EmbeddedValkey(tmp_path / "valkey") as server,
            redis.Redis.from_url(server.url) as feed,
        ):
            feed.hset(STATUS_HASH, "ABC", status(status="halted"))
            hot = start_hub(config, redis_url=server.url)
            engine = Engine(hot.fix_port)
            engine.logon()
            assert answer() == "halted"

            feed.publish(CHANNEL, status(status="open"))
            feed.publish(CHANNEL, status(limit_down=2, limit_up=1))
            book = {"symbol": "XYZ", "exchange": "N", "asks": [["20", 100]]}
            feed.publish(CHANNEL, json.dumps(book))
            feed.publish(CHANNEL, status(symbol="XYZ", limit_up="20.1"))
            wait_until(lambda: answer("XYZ", price="30") == "20.1", "the band")
            assert (answer("XYZ", tags={40: 1, 44: None}), answer()) == ("20.1", "halted")
            (row,) = hot.query("SELECT price FROM orders WHERE market")
            assert row.price == Decimal("20.2")
            assert hot.run("symbol", "halt", "XYZ", "--reason", "news").returncode == 0

        warm = start_hub(role="warm", redis_url=server.url, env={"SOR_FIX_PORT": str(hot.fix_port)})
        hot.kill()
        take_over(warm, engine)
        warm.wait_for_venues("ALPHA")
        assert (answer(), answer("XYZ")) == ("halted", "halted")
        assert "ABC is not halted" in warm.run("symbol", "lift", "ABC", "--reason", "open").stdout
        assert answer() == "10.25"
        engine.close()
        assert warm.run("replay").returncode == 0


def test_a_redis_restored_from_an_old_copy_lifts_no_halt(start_hub, tmp_path):
    def answer(symbol="ABC"):
        report = engine.final(engine.order(symbol=symbol))
        return report.get(20010) or report[31]

    with (
        Venue("ALPHA") as venue,
        EmbeddedValkey(tmp_path / "valkey") as server,
        redis.Redis.from_url(server.url) as feed,
    ):
        hub = start_hub(hub_config({"ALPHA": venue_settings(venue.port)}), redis_url=server.url)
        hub.wait_for_venues("ALPHA")
        engine = Engine(hub.fix_port)
        engine.logon()

        def reconnect_to(state, at_us, band):
            """XYZ's band shows when the hub has read the hash."""
            found = {
                "ABC": status(status=state, source_time_us=at_us),
                "XYZ": status(symbol="XYZ", limit_up=band),
            }
            feed.hset(STATUS_HASH, mapping=found)
            feed.client_kill_filter(_type="pubsub")
            wait_until(lambda: answer("XYZ") == band, "the hash to be read")
            return answer()

        before_us = now_us()
        feed.publish(CHANNEL, status(status="halted"))
        wait_until(lambda: answer() == "halted", "the halt")
        assert reconnect_to("trading", before_us, "1") == "halted"
        assert reconnect_to("trading", now_us(), "2") == "10.25"
        assert reconnect_to("halted", before_us, "3") == "halted"
        engine.close()
