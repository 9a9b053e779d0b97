"""The alert for a clock that is far from the database's."""

import pytest

from sor_hub.runtime.clock_offset import READINGS_TO_END, ClockOffset
from tests.support.hub_process import HubProcess, hub_config
from tests.support.waiting import wait_until

AHEAD, GOOD, SLOW = (60_000, 61_000), (-500, 500), (-900_000, 900_000)


def alerts(*readings):
    clock = ClockOffset()
    return [clock.alert(0, "a", 50).body for each in readings if clock.note(*each, 50)]


@pytest.mark.parametrize(
    "reading", [GOOD, SLOW, (-100, 900_000), (-900_000, 100), (50_000, 70_000), (90_000, -90_000)]
)
def test_what_the_round_trip_can_explain_raises_no_alert(reading):
    assert alerts(reading) == []


def test_the_alert_gives_the_offset_that_is_sure():
    assert "at least 60.0 ms ahead of it" in alerts(AHEAD)[0]
    assert "at least 50.1 ms behind it" in alerts((-400_000, -50_100))[0]


def test_an_episode_has_one_alert_and_only_good_readings_end_it():
    nearly = [GOOD] * (READINGS_TO_END - 1)
    assert len(alerts(AHEAD, AHEAD, *nearly, AHEAD, *nearly, *[SLOW] * 50, AHEAD)) == 1
    assert len(alerts(AHEAD, *nearly, GOOD, AHEAD)) == 2


def test_a_hub_alerts_when_the_databases_clock_moves(tmp_path, new_database, redis_url):
    config = hub_config({})
    config["hub"]["max_clock_offset_ms"] = 50
    with HubProcess(tmp_path, new_database(), redis_url, config) as hub:
        query = "SELECT subject FROM alerts WHERE kind = 'clock_offset'"
        hub.stop()
        assert hub.query(query) == []
        hub.query(
            """CREATE FUNCTION public.clock_timestamp() RETURNS timestamptz LANGUAGE sql
            AS $$ SELECT pg_catalog.clock_timestamp() + interval '300 ms' $$"""
        )
        ((name,),) = hub.query("SELECT current_database()")
        hub.query(f'ALTER DATABASE "{name}" SET search_path = public, pg_catalog')
        hub.start()
        (alert,) = wait_until(lambda: hub.query(query), "the alert")
        assert alert.subject.endswith("is behind the database's")
