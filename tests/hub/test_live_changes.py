"""Changing the configuration and administering sessions while orders flow."""

from tests.support.fix_peer import Engine, Venue, fill, silent
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until


def logons(peer):
    return sum(message.type == "A" for message in peer.received)


def test_venues_and_sessions_come_and_go_and_no_other_session_drops(start_hub, alpha, bravo, flow):
    venues = {"ALPHA": venue_settings(alpha.port)}
    hub = start_hub(hub_config(venues))
    start_hub(role="warm")
    hub.wait_for_venues("ALPHA")
    with Engine(hub.fix_port) as engine, flow(engine) as orders:
        orders.wait_for_more()
        config = hub_config(venues | {"BRAVO": venue_settings(bravo.port, "FIX.4.2")})
        config["sessions"]["ME3"] = config["sessions"]["ME1"]
        config["instruments"]["NEW"] = {}
        hub.apply(config)
        bravo.wait_for("D")
        with Engine(hub.fix_port, "ME3") as added:
            assert added.final(added.order(symbol="NEW"))[150] == "F"

            config["venues"]["BRAVO"]["options"]["extra_tags"] = {"9303": "R"}
            hub.apply(config)
            bravo.wait_for("D", {9303: "R"})

            hub.apply(hub_config(venues))
            added.wait_disconnected()
            bravo.wait_disconnected()
            assert added.try_logon() is None
        orders.wait_for_more()
    assert {each[150] for each in orders.finals} == {"F"}
    assert (logons(engine), logons(alpha), logons(bravo)) == (1, 1, 2)
    assert hub.query("SELECT sum(timeouts) FROM venue_status")[0].sum == 0


def test_a_removed_venue_finishes_its_live_slice_and_its_break(start_hub, alpha, bravo):
    rest = {"BRAVO": venue_settings(bravo.port, "FIX.4.2")}
    both = rest | {"ALPHA": venue_settings(alpha.port, bust_timeout_ms=60_000)}
    hub = start_hub(hub_config(both, tiers={"leg_in": [["ALPHA"], ["BRAVO"]]}))
    hub.wait_for_venues("ALPHA", "BRAVO")
    with Engine(hub.fix_port) as engine:
        alpha.answers_breaks = False
        engine.refuse(engine.final(engine.order()))
        request = alpha.wait_for("Q")
        alpha.behaviour = silent
        live = engine.order()
        alpha.wait_for("D", count=2)
        hub.apply(hub_config(rest))
        assert engine.final(engine.order())[30] == "BRAVO"
        fill(alpha, alpha.slices[1])
        assert engine.final(live)[30] == "ALPHA"
        alpha.ping()
        alpha.bust(alpha.slices[0], request[17])
        alpha.wait_disconnected()
        wait_until(lambda: hub.query("SELECT state FROM breaks")[0].state == "busted")


def test_a_venue_that_moves_is_reached_at_its_new_address(start_hub, alpha):
    hub = start_hub(hub_config({"ALPHA": venue_settings(alpha.port)}))
    alpha.wait_logged_on()
    with Venue("ALPHA") as moved:
        options = {"reset_on_logon": True}
        hub.apply(hub_config({"ALPHA": venue_settings(moved.port, options=options)}))
        moved.wait_logged_on()
        with Engine(hub.fix_port) as engine:
            engine.wait_open()
            assert engine.final(engine.order())[150] == "F"
        assert (len(moved.slices), alpha.slices) == (1, [])


def test_an_operator_can_disable_renumber_reset_and_enable_a_session(start_hub, alpha):
    hub = start_hub(hub_config({"ALPHA": venue_settings(alpha.port)}))

    def session(*arguments):
        return hub.run("session", *arguments, "--reason", "a test")

    with Engine(hub.fix_port) as engine:
        assert "disable it first" in session("reset", "ME1").stderr
        assert session("disable", "ME1").returncode == 0
        engine.wait_disconnected()
        hub.stop()
        hub.start()
        assert engine.try_logon() is None
        assert session("set-sequence", "ME1", "--next-in", "70", "--next-out", "90").returncode == 0
        assert session("enable", "ME1").returncode == 0
        engine.next_out, engine.next_in = 70, 90
        assert engine.logon()[34] == "90"
        engine.wait_open()
        assert engine.final(engine.order())[150] == "F"

        assert session("logout", "ME1").returncode == 0
        engine.wait_disconnected()
        assert session("reset", "ME1").returncode == 0
        engine.reset_numbers()
        assert engine.logon()[34] == "1"

    before = logons(alpha)
    assert session("logout", "venue:ALPHA").returncode == 0
    wait_until(lambda: logons(alpha) == before + 1)
    assert hub.query("SELECT count(*) FROM audit WHERE detail LIKE '%a test%'")[0].count == 7
