"""Planned stops, freezes and partitions, with real processes."""

import signal

from sor_hub.embedded import postgres_in
from sor_hub.lab.counterparties.ports import port_is_free
from sor_hub.store.log.writer import connect_writer
from tests.support import fix_peer
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.pairs import assert_unbroken, take_over, win_lease
from tests.support.waiting import wait_until


def test_a_planned_stop_drains_and_hands_over_with_nothing_broken(start_hub):
    with Venue(behaviour=fix_peer.silent) as venue:
        hot = start_hub(hub_config({"ALPHA": venue_settings(venue.port)}))
        warm = start_hub(role="warm")
        hot.wait_for_venues("ALPHA")
        with Engine(hot.fix_port) as engine:
            in_flight = engine.order()
            live = venue.wait_for("D")
            hot.process.terminate()
            engine.wait_open(is_open=False)
            assert engine.final(engine.order())[20010] == "service_closed"
            assert "is hot" not in warm.output
            venue.fill(live)
            assert engine.final(in_flight)[150] == "F"
            assert engine.wait_for("5") and venue.wait_for("5")
            assert hot.process.wait(60) == 0
            venue.behaviour = fix_peer.fill
            take_over(warm, engine)
            engine.wait_open()
            assert engine.final(engine.order())[150] == "F"
            assert_unbroken(engine, venue)
        assert warm.query("SELECT subject FROM alerts") == []


def test_an_instance_that_wakes_without_its_lease_sends_nothing_new(start_hub, database_url):
    with Venue("ALPHA") as venue, Venue("BRAVO") as dropped:
        venues = {"ALPHA": venue_settings(venue.port)}
        venues["BRAVO"] = venue_settings(dropped.port, options={"reconnect_s": 0.001})
        hub = start_hub(hub_config(venues), env={"SOR_WATCHDOG": "false"})
        hub.wait_for_venues("ALPHA", "BRAVO")
        with Engine(hub.fix_port) as engine:
            engine.wait_open()
            hub.process.send_signal(signal.SIGSTOP)
            with connect_writer(database_url) as rival:
                lease = win_lease(rival)
                rival.execute("UPDATE leases SET expires_at = now() + interval '1 hour'")
                order = engine.order()
                dropped.disconnect()
                hub.process.send_signal(signal.SIGCONT)
                hub.wait_for("is warm")
                engine.wait_disconnected()
                venue.wait_disconnected()
                assert (engine.reports(order), venue.slices) == ([], [])
                assert len(dropped.find("A")) == 1
                assert hub.query("SELECT epoch, batch FROM leases") == [(lease.epoch, lease.batch)]
            take_over(hub, engine, times=2)
            assert engine.final(order)[150] == "F"
            assert_unbroken(engine, venue, dropped)


def test_two_pairs_trade_side_by_side_and_an_unknown_partition_is_refused(start_hub):
    paper = {"plugin": "paper", "sla_ms": 1000, "timeout_ms": 10_000}
    paper["options"] = {"without_quote": "fill"}
    config = hub_config({"PAPER": paper}, instruments={"ABC": {}, "XYZ": {"partition": 2}})
    config["sessions"]["ME2"]["partitions"] = [2]
    one = start_hub(config, role=None)
    two = start_hub(role=None, env={"SOR_PARTITIONS": "2"})
    lost = start_hub(role=None, env={"SOR_PARTITIONS": "2,3"})
    one.wait_for("is hot")
    two.wait_for("is hot")
    with Engine(one.fix_port) as me1, Engine(two.fix_port, "ME2", symbol="XYZ") as me2:
        me1.wait_open()
        me2.wait_open()
        orders = [(engine, engine.order()) for _ in range(20) for engine in (me1, me2)]
        reports = [engine.final(order) for engine, order in orders]
        assert {report[150] for report in reports} == {"F"}
        assert len({report[37] for report in reports}) == 40
        assert me1.final(me1.order(symbol="XYZ"))[20010] == "wrong_partition"
        one.kill()
        assert me2.final(me2.order())[150] == "F"
    counts = two.query("SELECT pair, count(*) FROM attempts GROUP BY pair ORDER BY pair")
    assert counts == [(1, 21), (2, 21)]
    assert lost.process.wait(60) != 0
    assert "partition 3" in lost.output and "Traceback" not in lost.output


def test_a_lone_serve_that_was_killed_recovers_and_can_report_its_fills(start_hub):
    with Venue(behaviour=fix_peer.silent) as venue:
        config = hub_config({"ALPHA": venue_settings(venue.port)})
        config["hub"]["recovery"] = "report"
        hub = start_hub(config, command="serve", database_url=None, redis_url=None)
        hub.wait_for_venues("ALPHA")
        with Engine(hub.fix_port) as engine:
            order = engine.order(quantity=300)
            live = venue.wait_for("D")
            venue.fill(live, 100)
            wait_until(lambda: hub.query("SELECT 1 FROM fills"), "the fill to be stored")
            hub.kill()
            postgres_in(hub.data_dir).kill()
            venue.wait_disconnected()
            venue.fill(live, 50)
            wait_until(lambda: port_is_free(hub.http_port), "the web app to follow the hub")
            take_over(hub.start(), engine)
            final, late = engine.final(order), engine.report(order, "F", count=2)
            assert (final[150], final[39], final[14]) == ("F", "4", "100")
            assert (late[20011], late[32], late[14]) == ("Y", "50", "150")
            assert_unbroken(engine, venue)
        assert hub.query("SELECT 1 FROM breaks") == []


def test_a_warm_instance_with_the_hot_ones_name_leaves_its_row_alone(start_hub):
    twin = {"SOR_INSTANCE": "twin"}
    hot = start_hub(hub_config({}), env=twin)
    query = "SELECT role, started_at FROM instances"
    row = wait_until(lambda: hot.query(f"{query} WHERE role = 'hot'"), "the hot row")
    warm = start_hub(role="warm", env=twin)

    def clash_is_logged():
        assert hot.query(query) == row
        return "same SOR_INSTANCE" in warm.output

    wait_until(clash_is_logged, "the clash to be logged")
    assert warm.stop() == 0
    assert hot.query(query) == row
    hot.kill()
    assert "SOR_INSTANCE" not in hot.start().output
