"""A venue that has left the configuration with business open, across a takeover."""

from sor_hub.pipeline.replay import replay_stored
from tests.support.fix_peer import Engine, Venue, silent
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until


def test_it_is_reached_under_its_last_settings_until_its_business_is_done(start_hub, engine):
    with Venue(behaviour=silent) as venue:
        settings = venue_settings(venue.port, timeout_ms=100_000, bust="email")
        hub = start_hub(hub_config({"ALPHA": settings}))
        hub.wait_for_venues("ALPHA")
        with Engine(hub.fix_port) as me1:
            me1.order()
            live = venue.wait_for("D")
            hub.kill()
        venue.wait_disconnected()
        exec_id = venue.fill(live)
        hub.apply(hub_config({"ALPHA": settings | {"bust": "fix"}}), wait=False)
        hub.apply(hub_config({}), wait=False)
        hub.start()
        assert venue.wait_for("Q")[17] == exec_id
        venue.wait_for("5")
    wait_until(lambda: hub.query("SELECT state FROM fills") == [("busted",)], "the bust")
    assert not hub.query("SELECT 1 FROM alerts WHERE subject ~ 'removed'")
    assert replay_stored(engine, 1).difference is None
