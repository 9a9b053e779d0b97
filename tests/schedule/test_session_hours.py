"""A session's own hours and resets."""

from datetime import UTC, date, datetime, timedelta

import pytest

from sor_hub.model.config import Hours
from sor_hub.schedule.hours import last_reset_day, session_is_open
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until

# In New York, 2026-03-08 skips 02:00 to 03:00, and 2026-11-01 has 01:00 to 02:00 twice.
ZONE = "America/New_York"
EVERY_DAY = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
DAYTIME = {"opens": "09:30", "closes": "16:00"}
WEEK = {"opens": "17:00", "closes": "17:00", "days": ["sun", "mon", "tue", "wed", "thu"]}
NIGHT = {"opens": "02:30", "closes": "01:30", "days": EVERY_DAY}


def at(text):
    return int(datetime.fromisoformat(f"2026-{text}+00:00").timestamp()) * 1_000_000


@pytest.mark.parametrize(
    ("hours", "closed", "opened"),
    [
        (DAYTIME, "03-06 14:29:59", "03-06 14:30:00"),
        (DAYTIME, "03-09 13:29:59", "03-09 13:30:00"),
        (DAYTIME, "03-09 20:00:00", "03-09 19:59:59"),
        (DAYTIME, "03-07 15:00:00", "03-06 15:00:00"),
        (DAYTIME | {"timezone": "Europe/London"}, "03-09 09:29:59", "03-09 09:30:00"),
        (WEEK, "03-08 20:59:59", "03-08 21:00:00"),
        (WEEK, "03-13 21:00:00", "03-11 21:00:00"),
        (NIGHT, "03-08 06:59:59", "03-08 07:00:00"),
        (NIGHT, "11-01 06:15:00", "11-01 05:29:59"),
    ],
)
def test_hours_follow_their_own_zone_through_daylight_saving(hours, closed, opened):
    states = [session_is_open(Hours(**hours), ZONE, at(each)) for each in (closed, opened)]
    assert states == [False, True]


@pytest.mark.parametrize(
    ("hours", "moment", "day"),
    [
        (DAYTIME | {"reset": "daily"}, "03-09 13:29:59", 6),
        (DAYTIME | {"reset": "daily"}, "03-09 13:30:00", 9),
        (DAYTIME | {"reset": "weekly"}, "03-13 15:00:00", 9),
        (WEEK | {"reset": "weekly"}, "03-08 20:59:59", 1),
        (WEEK | {"reset": "weekly"}, "03-14 12:00:00", 8),
    ],
)
def test_a_reset_is_due_at_each_opening_or_at_the_weeks_first(hours, moment, day):
    assert last_reset_day(Hours(**hours), ZONE, at(moment)) == date(2026, 3, day)


def hours_from_now(opens_s, closes_s, **more):
    times = (datetime.now(UTC) + timedelta(seconds=each) for each in (opens_s, closes_s))
    opens, closes = (each.strftime("%H:%M:%S") for each in times)
    return {"opens": opens, "closes": closes, "days": EVERY_DAY, "timezone": "UTC", **more}


def test_a_pair_keeps_to_the_hours_and_resets_once_over_a_failover(start_hub):
    def config(opens_s, closes_s):
        hours = hours_from_now(opens_s, closes_s, reset="daily")
        alpha = venue_settings(venue.port, options={"reconnect_s": 0.05})
        document = hub_config({"ALPHA": alpha | {"hours": hours | {"reset_flag": True}}})
        document["sessions"]["ME1"]["hours"] = hours
        return document

    def fault():
        return hot.query("SELECT fault FROM venue_status")[0].fault

    with Venue("ALPHA") as venue:
        hot = start_hub(config(3600, 7200))
        wait_until(lambda: "outside its session hours" in fault())
        engine = Engine(hot.fix_port)
        assert (engine.try_logon(reset=True), venue.received) == (None, [])
        hot.wait_for("outside the session's hours")

        hot.apply(config(-60, 7200))
        hot.wait_for_venues("ALPHA")
        engine.logon(reset=True)
        assert engine.final(engine.order())[150] == "F"

        hot.apply(config(-3600, 2))
        assert "hours have ended" in venue.wait_for("5")[58]
        assert "hours have ended" in engine.wait_for("5")[58]
        wait_until(lambda: "outside its session hours" in fault())

        # It closed yesterday, and the next opening comes while no instance is hot.
        hot.apply(config(3600, 7200))
        wait_until(lambda: not hot.query("SELECT 1 FROM fix_sessions WHERE logged_on"))
        hot.kill()
        hot.query("UPDATE fix_sessions SET day = day - 2")
        hot.apply(config(-60, 7200), wait=False)
        hot.start()
        venue.wait_for("A", count=2)
        hot.wait_for_venues("ALPHA")
        engine.reset_numbers()
        assert engine.logon()[34] == "1"
        assert engine.final(engine.order())[150] == "F"

        warm = start_hub(None, role="warm", env={"SOR_FIX_PORT": str(hot.fix_port)})
        hot.kill()
        venue.wait_for("A", count=3)
        assert [(m[34] == "1", m.get(141)) for m in venue.find("A")] == [
            (True, "Y"),
            (True, "Y"),
            (False, None),
        ]
        kinds = {row.kind for row in warm.query("SELECT kind FROM alerts")}
        assert kinds.isdisjoint({"no_venue", "sequence_numbers"})
        engine.disconnect()
