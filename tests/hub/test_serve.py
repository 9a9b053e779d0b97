"""An independent FIX client against `sor-hub serve`, with its embedded servers."""

import socket
import tomllib
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import psutil
import pytest

from tests.support.fix_peer import Engine, Venue, part_fill, reject
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.waiting import free_port, wait_until

EXAMPLE = Path(__file__).parents[3] / "shared" / "examples" / "hub.toml"


def serve(directory, config, **options):
    return HubProcess(directory, None, None, config, command="serve", **options)


def test_singles_and_crosses_trade_at_both_versions_and_outlast_a_restart(tmp_path):
    with Venue("ALPHA") as alpha, Venue("BRAVO", "FIX.4.2") as bravo:
        venues = {
            "ALPHA": venue_settings(alpha.port, price_decimals=8),
            "BRAVO": venue_settings(bravo.port, "FIX.4.2", max_size=200),
        }
        tiers = [["ALPHA"], ["BRAVO"]]
        config = hub_config(venues, tiers={"cross": tiers, "leg_in": tiers})
        with serve(tmp_path, config) as hub, Engine(hub.fix_port) as engine:
            hub.wait_for_venues("ALPHA", "BRAVO")
            first = engine.order(price="123456789.12345678")
            finals = [engine.final(first), engine.final(engine.cross(seller="BU2"))]
            alpha.behaviour = reject
            finals += [engine.final(engine.order(quantity=500, symbol="ABC.D", side=5))]
            finals += [engine.final(engine.cross(seller="BU2", seller_first=True))]
            bravo.behaviour = reject
            finals += [engine.final(engine.order()), engine.final(engine.order(symbol="NOPE"))]

            assert [(each[150], each.get(30), each[14], each.get(20010)) for each in finals] == [
                ("F", "ALPHA", "100", None),
                ("F", "ALPHA", "100", None),
                ("F", "BRAVO", "500", None),
                ("F", "BRAVO", "100", None),
                ("8", None, "0", "venues_exhausted"),
                ("8", None, "0", "unknown_symbol"),
            ]
            assert finals[0][31] == alpha.slices[0][44] == "123456789.12345678"
            assert [each[38] for each in bravo.slices[:3]] == ["200", "200", "100"]
            stored = hub.query(
                "SELECT id, venue, filled, average, reason FROM attempts ORDER BY id"
            )
            assert [tuple(row) for row in stored] == [
                (int(each[37]), each.get(30), Decimal(each[14]), Decimal(each[6]), each.get(20010))
                for each in finals
            ]
            assert {
                tuple(row) for row in hub.query("SELECT venue, exec_id, quantity FROM fills")
            } == {
                (venue.name, exec_id, quantity)
                for venue in (alpha, bravo)
                for exec_id, (_, quantity, _) in venue.fills.items()
            }
            assert hub.query("SHOW fsync")[0].fsync == "on"

            children = psutil.Process(hub.process.pid).children(recursive=True)
            assert hub.stop() == 0
            assert not any(engine.services().values())
            assert psutil.wait_procs(children, timeout=30)[1] == []

            engine.wait_disconnected()
            next_in = engine.next_in
            hub.start()
            assert int(engine.logon()[34]) == next_in
            engine.order(first, price="123456789.12345678")
            assert engine.report(first, "8")[20010] == "duplicate_order"
            engine.order(first, header={97: "Y"})
            assert engine.report(first, "F", count=2)[17] == finals[0][17]
            hub.wait_for_venues("ALPHA", "BRAVO")
            alpha.behaviour = part_fill(60)
            again = engine.final(engine.order())
            assert again[14] == "100" and int(again[37]) > int(finals[-1][37])
            assert not any(each.get(141) == "Y" for each in alpha.received)
            assert hub.query("SELECT count(*) FROM config_versions")[0].count == 1
            assert hub.query("SELECT kind FROM alerts") == []


def test_killing_the_web_app_costs_no_order_and_it_comes_back(tmp_path, alpha, flow):
    def listening():
        for child in psutil.Process(hub.process.pid).children():
            # An ordinary user may not look into a process that is ending.
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                if any(each.laddr.port == hub.http_port for each in child.net_connections()):
                    return child
        return None

    with serve(tmp_path, hub_config({"ALPHA": venue_settings(alpha.port)})) as hub:
        hub.wait_for_venues("ALPHA")
        with Engine(hub.fix_port) as engine, flow(engine) as orders:
            web = wait_until(listening, "the web app", 60)
            orders.wait_for_more()
            web.kill()
            wait_until(lambda: listening() not in (None, web), "a new web app", 60)
            orders.wait_for_more()
    assert "SOR_DATABASE_URL" not in hub.output
    assert {each[150] for each in orders.finals} == {"F"}
    assert len(alpha.slices) == len(orders.finals)


@pytest.mark.skipif(not EXAMPLE.exists(), reason="the example configuration is not beside the tree")
def test_the_example_configuration_routes(start_hub):
    config = tomllib.loads(EXAMPLE.read_text())
    with Venue("BRAVO", "FIX.4.2") as bravo:
        for name, venue in config["venues"].items():
            venue["options"]["port"] = bravo.port if name == "BRAVO" else free_port()
        config["venues"]["BRAVO"]["timeout_ms"] = 10_000
        config["sessions"]["ME1"]["budget_ms"] = {"single": 20_000}
        hub = start_hub(config)
        hub.wait_for_venues("BRAVO")
        with Engine(hub.fix_port) as engine:
            assert engine.final(engine.order(give_up="GIVE"))[30] == "BRAVO"
        assert (bravo.slices[0][115], bravo.slices[0][9303]) == ("GIVB", "R")


def failure(hub):
    hub.start(role=None)
    assert hub.process.wait(60) != 0
    (line,) = hub.output.splitlines()
    return line


@pytest.mark.parametrize("setting", ["SOR_FIX_PORT", "SOR_HTTP_PORT"])
def test_a_port_in_use_gets_one_clear_line(tmp_path, setting):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        line = failure(serve(tmp_path, hub_config({}), env={setting: port}))
    assert port in line and "in use" in line


@pytest.mark.parametrize("setting", ["SOR_HTTP_TLS_CERT", "SOR_HTTP_TLS_KEY"])
def test_a_bad_certificate_for_the_web_app_gets_one_clear_line(tmp_path, setting):
    pem = tmp_path / "panel.pem"
    pem.write_text("not PEM")
    assert setting in failure(serve(tmp_path, hub_config({}), env={setting: str(pem)}))


@pytest.mark.parametrize("command", ["serve", "hub"])
def test_a_bad_certificate_for_fix_gets_one_clear_line(tmp_path, command):
    pem = tmp_path / "acceptor.pem"
    pem.write_text("not PEM")
    config = hub_config({}) if command == "serve" else None
    hub = HubProcess(
        tmp_path, None, None, config, command=command, env={"SOR_FIX_TLS_CERT": str(pem)}
    )
    assert "cannot use SOR_FIX_TLS_CERT" in failure(hub)


def test_a_database_out_of_reach_gets_one_clear_line_with_no_password(tmp_path, redis_url):
    url = f"postgresql://hub:hunter2@127.0.0.1:{free_port()}/hub"
    line = failure(HubProcess(tmp_path, url, redis_url))
    assert "cannot reach the database" in line and "hunter2" not in line


def test_a_data_directory_in_use_gets_one_clear_line(start_hub, tmp_path, database_url, redis_url):
    running = start_hub(hub_config({}))
    second = HubProcess(tmp_path / "second", database_url, redis_url)
    second.arguments = running.arguments
    assert "in use" in failure(second)


def test_a_hub_with_no_schema_or_configuration_says_what_to_run(tmp_path, new_database, redis_url):
    assert "db upgrade" in failure(HubProcess(tmp_path, new_database(migrated=False), redis_url))
    assert "config apply" in failure(HubProcess(tmp_path, new_database(), redis_url))
