import subprocess
import sys
import threading
from datetime import UTC, date, datetime, timedelta

import pytest
import uvloop

from sor_hub.clock import now_us
from sor_hub.model.config import Config
from sor_hub.schedule import timers as schedule_timers
from sor_hub.schedule.hours import trading_day, within_hours
from sor_hub.schedule.timers import Schedules
from tests.support.waiting import eventually

# In New York, 2026-03-08 skips 02:00 to 03:00, and 2026-11-01 has 01:00 to 02:00 twice.


def config(day_starts="00:00", timezone="America/New_York", **hours):
    hub = {"comp_id": "SOR", "day_starts": day_starts, "timezone": timezone}
    return Config.model_validate({"hub": hub, "schedule": hours})


def at(text):
    return int(datetime.fromisoformat(text).timestamp()) * 1_000_000


@pytest.mark.parametrize(
    ("day_starts", "moment", "day"),
    [
        ("00:00", "2026-07-02T00:00-04", "2026-07-02"),
        ("04:00", "2026-01-05T04:00-05", "2026-01-05"),
        ("17:00", "2026-01-04T17:00-05", "2026-01-05"),
        ("02:30", "2026-03-08T03:00-04", "2026-03-08"),
        ("01:30", "2026-11-01T01:30-04", "2026-11-01"),
    ],
)
def test_day_starts_the_first_time_that_the_clock_reaches_its_time(day_starts, moment, day):
    expected = date.fromisoformat(day)
    assert trading_day(config(day_starts), at(moment)) == expected
    assert trading_day(config(day_starts), at(moment) - 1) == expected - timedelta(days=1)


@pytest.mark.parametrize("day_starts", ["00:00", "01:30", "02:15", "23:30"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("America/New_York", "2026-10-30T12:10Z"),
        ("America/Santiago", "2026-04-03T12:10Z"),
        ("America/Santiago", "2026-09-04T12:10Z"),
        ("Australia/Lord_Howe", "2026-10-02T00:10Z"),
    ],
)
def test_days_never_go_backwards_across_a_clock_change(zone, start, day_starts):
    always = config(day_starts, zone)
    moments = range(at(start), at(start) + 3 * 86_400_000_000, 600_000_000)
    days = [trading_day(always, moment) for moment in moments]
    assert days == sorted(days)
    assert len(set(days)) == 4
    assert all(within_hours(always, moment) for moment in moments)


WEEK = {"days": ["mon", "tue", "wed", "thu", "fri"], "holidays": ["2026-01-19"]}
DAYTIME = config(opens="09:30", closes="16:00", **WEEK)
OVERNIGHT = config(opens="20:00", closes="04:00", **WEEK)
FROM_SUNDAY = config("17:00", opens="18:00", closes="16:00", **WEEK)


@pytest.mark.parametrize(
    ("hours", "moment", "is_open"),
    [
        (DAYTIME, "2026-01-05T09:29:59-05", False),
        (DAYTIME, "2026-01-05T09:30-05", True),
        (DAYTIME, "2026-01-05T16:00-05", False),
        (DAYTIME, "2026-03-09T09:30-04", True),
        (DAYTIME, "2026-01-10T12:00-05", False),  # Saturday
        (DAYTIME, "2026-01-19T12:00-05", False),
        (OVERNIGHT, "2026-01-10T03:59-05", True),  # Friday's hours
        (OVERNIGHT, "2026-01-05T03:59-05", False),  # Sunday's
        (OVERNIGHT, "2026-01-06T04:00-05", False),
        (FROM_SUNDAY, "2026-01-04T18:00-05", True),
        (FROM_SUNDAY, "2026-01-09T15:59-05", True),
        (FROM_SUNDAY, "2026-01-09T18:00-05", False),  # Friday evening is Saturday's
        (FROM_SUNDAY, "2026-01-18T18:00-05", False),  # the holiday's
        (config(opens="09:30"), "2026-01-05T23:59-05", True),
        (config(opens="09:30"), "2026-01-06T00:00-05", False),
        (config(**WEEK), "2026-01-10T00:00-05", False),
        (config(closes="01:30"), "2026-11-01T01:15-04", True),
        (config(closes="01:30"), "2026-11-01T01:15-05", False),  # closed once, it stays closed
    ],
)
def test_hours(hours, moment, is_open):
    assert within_hours(hours, at(moment)) is is_open


def test_new_day_is_called_on_the_loop_and_retention_off_it(monkeypatch):
    monkeypatch.setattr(schedule_timers, "RETENTION_DELAY_S", 0.05)
    start_s = now_us() // 1_000_000
    soon = datetime.fromtimestamp(start_s + 2, UTC).time()
    rolling = config(soon.isoformat(), "UTC")
    today = trading_day(rolling, start_s * 1_000_000)
    clocks, retentions = [], []

    def note(calls):
        return lambda: calls.append((trading_day(rolling, now_us()), threading.current_thread()))

    async def run():
        schedules = Schedules(note(clocks), note(retentions))
        schedules.follow(config())
        schedules.follow(rolling)
        await eventually(lambda: all(c and c[-1][0] > today for c in (clocks, retentions)))
        schedules.stop()

    uvloop.run(run())
    assert {thread for _, thread in clocks} == {threading.current_thread()}
    assert threading.current_thread() not in {thread for _, thread in retentions}


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_step_of_the_clock_is_noticed(monkeypatch, step_s):
    monkeypatch.setattr(schedule_timers, "WATCH_INTERVAL_S", 0.01)
    calls = []

    async def run():
        schedules = Schedules(lambda: calls.append("clock"), lambda: calls.append("retention"))
        schedules.follow(config())
        monkeypatch.setattr(schedule_timers, "now_us", lambda: now_us() + step_s * 1_000_000)
        await eventually(lambda: calls)
        schedules.stop()

    uvloop.run(run())
    assert set(calls) == {"clock"}


def test_the_calendar_loads_no_scheduler():
    code = "import sys, sor_hub.schedule.hours; sys.exit('apscheduler' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
