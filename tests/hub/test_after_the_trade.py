"""Timeouts, breaks, allocations, quotes and schedules, over real sockets and servers."""

import email
import email.policy
import json
import signal
import time
from datetime import UTC, datetime, timedelta

import pytest
import redis
from aiosmtpd.controller import Controller

from sor_hub.embedded import EmbeddedValkey
from sor_hub.store.database import connect
from tests.support.fix_peer import Engine, fill, part_fill, silent
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import free_port, wait_until

IMPATIENT = {"sla_ms": 100, "timeout_ms": 500}


class Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.append((envelope.rcpt_tos, message))
        return "250 OK"

    def wait_for(self, words):
        return wait_until(lambda: [m for m in self if words in m[1]["Subject"]], words)[0]


@pytest.fixture
def mailbox():
    box, port = Mailbox(), free_port()
    box.env = {"SOR_SMTP_URL": f"smtp://127.0.0.1:{port}"}
    server = Controller(box, "127.0.0.1", port, ready_timeout=30)
    server.start()
    yield box
    server.stop()


def test_a_silent_venue_is_shut_off_and_reopen_brings_it_back(start_hub, alpha, bravo, mailbox):
    venues = {
        "ALPHA": venue_settings(alpha.port, max_timeouts=2, **IMPATIENT),
        "BRAVO": venue_settings(bravo.port, "FIX.4.2"),
    }
    both = [["ALPHA"], ["BRAVO"]]
    tiers = {"cross": both, "leg_in": both, "ping": [["ALPHA"]]}
    config = hub_config(venues, tiers=tiers, alerts={"email": ["ops@example.com"]})
    hub = start_hub(config, env=mailbox.env)
    hub.wait_for_venues("ALPHA", "BRAVO")
    alpha.behaviour, alpha.answers_cancels = silent, False
    with Engine(hub.fix_port) as engine:
        orders = [engine.order(), engine.order()]
        assert [engine.final(each)[20010] for each in orders] == ["timeout", "timeout"]
        engine.wait_open("PING", False)
        assert engine.services() == {"CROSS": True, "LEG_IN": True, "PING": False}
        assert mailbox.wait_for("ALPHA is shut off")[0] == ["ops@example.com"]
        alpha.wait_for("F", count=2)
        assert bravo.slices == []
        assert engine.final(engine.order())[30] == "BRAVO"

        alpha.fill(alpha.slices[0])
        late = engine.report(orders[0], "F")
        assert (late[20011], late[32], len(bravo.slices)) == ("Y", "100", 1)

        alpha.behaviour = fill
        assert hub.run("venue", "reopen", "ALPHA", "--reason", "healthy").returncode == 0
        engine.wait_open("PING")
        assert engine.final(engine.order())[30] == "ALPHA"


def test_part_filled_and_refused_trades_are_broken_and_copied(start_hub, alpha, bravo, mailbox):
    venues = {
        "ALPHA": venue_settings(alpha.port),
        "BRAVO": venue_settings(bravo.port, "FIX.4.2", bust="email", desk_email=["d@example.com"]),
    }
    config = hub_config(venues, tiers={"leg_in": [["ALPHA"]], "ping": [["BRAVO"]]})
    config["sessions"]["COPY"] = {"role": "drop_copy"}
    hub = start_hub(config, env=mailbox.env)
    hub.wait_for_venues("ALPHA", "BRAVO")
    with Engine(hub.fix_port) as engine, Engine(hub.fix_port, "COPY") as copy:
        alpha.behaviour = part_fill(40)
        assert engine.final(engine.order(tags={59: 4}))[20010] == "partial_broken"
        alpha.behaviour = fill
        trade = engine.final(engine.order())
        engine.refuse(trade)
        assert copy.wait_for("8", {150: "H", 797: "Y"})[19] == trade[17]
        assert alpha.fills == {}

        engine.refuse(engine.final(engine.order(tags={20001: "P"})))
        recipients, message = mailbox.wait_for("Please break")
        (exec_id,) = bravo.fills
        assert recipients == ["d@example.com"] and exec_id in message.get_content()
        breaks = hub.query("SELECT attempt_id, cause, state FROM breaks ORDER BY attempt_id")
        assert [row[1:] for row in breaks] == [
            ("partial", "busted"),
            ("refused", "busted"),
            ("refused", "manual"),
        ]
        closed = hub.run("break", "close", f"{breaks[2].attempt_id}/1", "--reason", "by phone")
        assert closed.returncode == 0, closed.stderr
        assert {row.state for row in hub.query("SELECT state FROM fills")} == {"busted"}


@pytest.mark.parametrize("name", ["alpha", "bravo"])
def test_yesterdays_trade_is_allocated_after_a_restart(start_hub, request, name):
    venue = request.getfixturevalue(name)
    config = hub_config({venue.name: venue_settings(venue.port, venue.version, allocations=True)})
    config["hub"]["timezone"] = "Etc/GMT+12"
    config["sessions"]["ME2"]["reset_daily"] = True
    hub = start_hub(config)
    hub.wait_for_venues(venue.name)
    with Engine(hub.fix_port) as engine, Engine(hub.fix_port, "ME2") as daily:
        engine.final(engine.order("T1"))
        daily.ping()
        hub.stop()
        config["hub"]["timezone"] = "Etc/GMT-12"  # 24 hours on
        hub.apply(config, wait=False)
        hub.start()
        engine.logon()
        (day,) = hub.query("SELECT day FROM orders")[0]
        alloc_id = engine.allocate("T1", {"ONE": 60, "TWO": 40}, tags={75: f"{day:%Y%m%d}"})
        assert engine.wait_for("P", {70: alloc_id})[87] == "0"
        sent = venue.wait_for("J")
        assert (sent.all(79), sent[75]) == (["ONE", "TWO"], f"{day:%Y%m%d}")
        engine.send("P", {70: alloc_id, 793: "DEAL7", 87: 0, 60: "20260302-14:30:00"})
        wait_until(lambda: hub.query("SELECT 1 FROM allocations WHERE deal_item_id = 'DEAL7'"))
        refused = engine.wait_for("P", {70: engine.allocate("NOPE", {"ONE": 1})})
        assert refused[87] == "1" and "unknown order" in refused[58]

        engine.order("T1")  # the id is free again on a new day
        assert engine.report("T1", "F", count=2)[14] == "100"
        assert hub.query("SELECT count(DISTINCT day) FROM orders")[0].count == 2
        daily.reset_numbers()
        assert daily.logon()[34] == "1"


def test_the_day_rolls_and_the_hours_end_on_the_clock(start_hub, alpha):
    config = hub_config({"ALPHA": venue_settings(alpha.port)})
    now = datetime.now(UTC)
    # A zone in which it is morning, so that the times below fall on one date.
    hours_ahead = (6 - now.hour + 12) % 24 - 12
    config["hub"] |= {"timezone": f"Etc/GMT{-hours_ahead:+d}", "day_starts": "11:00"}
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    with Engine(hub.fix_port) as engine:
        engine.final(engine.order("T1"))
        assert hub.run("venue", "force-open", "ALPHA", "--reason", "a test").returncode == 0
        soon = datetime.now(UTC) + timedelta(hours=hours_ahead, seconds=2)
        config["hub"]["day_starts"] = f"{soon:%H:%M:%S}"
        hub.apply(config)
        wait_until(lambda: hub.query("SELECT 1 FROM venue_status WHERE override = 'none'"))
        wait_until(lambda: len(hub.query("SELECT 1 FROM journal WHERE starts_core")) == 2)
        engine.order("T1")
        engine.report("T1", "F", count=2)

        soon = datetime.now(UTC) + timedelta(hours=hours_ahead, seconds=2)
        hub.apply(config | {"schedule": {"opens": "01:00", "closes": f"{soon:%H:%M:%S}"}})
        engine.wait_open("LEG_IN", False)
        assert engine.final(engine.order())[20010] == "service_closed"


@pytest.mark.parametrize("stalled", ["database", "hub"])
def test_a_two_second_stall_shuts_off_no_venue_and_drops_no_session(
    start_hub, alpha, flow, stalled
):
    venue = venue_settings(alpha.port, max_timeouts=1, sla_ms=100, timeout_ms=1500)
    config = hub_config({"ALPHA": venue})
    config["sessions"]["ME1"]["budget_ms"] = {"single": 1800}
    hub = start_hub(config)
    hub.wait_for_venues("ALPHA")
    with Engine(hub.fix_port) as engine, flow(engine) as orders:
        orders.wait_for_more()
        alpha.behaviour = silent
        held = wait_until(lambda: [each for each in alpha.slices if alpha.leaves(each)])[0]
        alpha.behaviour = fill
        with connect(hub.database_url) as connection, connection.transaction():
            if stalled == "database":
                connection.execute("LOCK TABLE leases")
            else:
                hub.process.send_signal(signal.SIGSTOP)
            alpha.fill(held)
            behind = engine.order()
            time.sleep(2)  # the fault itself
            hub.process.send_signal(signal.SIGCONT)
        assert engine.final(behind).get(20010) in (None, "timeout", "overloaded")
        orders.wait_for_more()
    assert {each[150] for each in orders.finals} == {"F"}
    assert tuple(hub.query("SELECT timeouts, shut_off FROM venue_status")[0]) == (0, False)
    assert [len([m for m in peer.received if m.type == "A"]) for peer in (engine, alpha)] == [1, 1]


def test_quotes_decide_and_routing_outlives_redis(start_hub, alpha, bravo, tmp_path):
    venues = {
        "ALPHA": venue_settings(alpha.port, exchange_code="Q"),
        "BRAVO": venue_settings(bravo.port, "FIX.4.2"),
    }
    config = hub_config(venues, tiers={"leg_in": [["ALPHA"], ["BRAVO"]]})
    config["hub"]["max_quote_age_ms"] = 60_000
    with EmbeddedValkey(tmp_path / "valkey") as valkey:
        hub = start_hub(config, redis_url=valkey.url)
        hub.wait_for_venues("ALPHA", "BRAVO")

        def venue_after_quoting():
            book = {"symbol": "ABC", "exchange": "Q", "bids": [], "asks": [["10.25", "500"]]}
            with redis.Redis.from_url(valkey.url) as feed:
                feed.publish("sor:quotes", "{not a quote")
                feed.publish("sor:quotes", json.dumps(book))
            return engine.final(engine.order())[30]

        with Engine(hub.fix_port) as engine:
            assert engine.final(engine.order())[30] == "BRAVO"
            wait_until(lambda: venue_after_quoting() == "ALPHA")
            valkey.kill()
            wait_until(lambda: engine.final(engine.order())[30] == "BRAVO")
            valkey.start()
            wait_until(lambda: venue_after_quoting() == "ALPHA")
