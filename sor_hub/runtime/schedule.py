"""The trading day and trading hours, and the timers that say when to look at them.

A local time takes effect the first time that the clock reaches it. So a time in a repeated hour
counts once, and one in a skipped hour counts when the clock jumps over it.
"""

import asyncio
import threading
from bisect import bisect_left
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from typing import get_args
from zoneinfo import ZoneInfo

import structlog
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from sor_hub.clock import now_us
from sor_hub.model.config import Config, Weekday
from sor_hub.model.times import to_datetime, to_us

RETENTION_DELAY_S = 600  # after the day starts, or the hub does
WATCH_INTERVAL_S = 1.0

_DAY = timedelta(days=1)
_NOON = time(12)
_WEEKDAYS = get_args(Weekday)
log = structlog.get_logger()


def trading_day(config: Config, at_us: int) -> date:
    """A day that starts after noon carries the next date, on which most of it falls."""
    began = _last_reached(config.hub.timezone, config.hub.day_starts, at_us)
    return began + _DAY if config.hub.day_starts > _NOON else began


def within_hours(config: Config, at_us: int) -> bool:
    """`days` and `holidays` name trading days. Hours that close before they open run overnight."""
    zone, schedule = config.hub.timezone, config.schedule
    opens = config.hub.day_starts if schedule.opens is None else schedule.opens
    closes = config.hub.day_starts if schedule.closes is None else schedule.closes
    opened = _last_reached(zone, opens, at_us)
    if at_us >= _reached_us(zone, opened if closes > opens else opened + _DAY, closes):
        return False
    # A stretch of hours is open or closed whole, by the trading day in which it opens.
    day = trading_day(config, _reached_us(zone, opened, opens))
    return _WEEKDAYS[day.weekday()] in schedule.days and day not in schedule.holidays


def _last_reached(zone: str, wall: time, at_us: int) -> date:
    """The latest date on which the clock had reached `wall` by then."""
    day = to_datetime(at_us).date() + _DAY
    while _reached_us(zone, day, wall) > at_us:
        day -= _DAY
    return day


@lru_cache(maxsize=256)
def _reached_us(zone: str, day: date, wall: time) -> int:
    local = datetime.combine(day, wall.replace(microsecond=0), ZoneInfo(zone))
    first_s, second_s = (int(local.replace(fold=fold).timestamp()) for fold in (0, 1))
    if second_s < first_s:  # a skipped time: the jump lies between its two readings
        first_s = second_s + bisect_left(
            range(second_s, first_s),
            True,
            key=lambda at_s: datetime.fromtimestamp(at_s, local.tzinfo) >= local,
        )
    return first_s * 1_000_000


class _Daily(BaseTrigger):  # type: ignore[misc]
    """Fires at local times. APScheduler's cron reads skipped and repeated hours another way."""

    def __init__(self, zone: str, walls: list[time], delay_s: float = 0) -> None:
        self._zone, self._walls, self._delay_us = zone, walls, round(delay_s * 1e6)

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        after_us = to_us(previous or now) - self._delay_us
        next_us = min(
            _reached_us(self._zone, _last_reached(self._zone, wall, after_us) + _DAY, wall)
            for wall in self._walls
        )
        return to_datetime(next_us + self._delay_us)


class Schedules:
    """Calls `on_clock` on the loop whenever the day or the hours may have changed, and
    `on_retention` on a thread: soon after the start, and then once a day."""

    def __init__(self, on_clock: Callable[[], None], on_retention: Callable[[], None]) -> None:
        self._on_clock, self._on_retention = on_clock, on_retention
        self._scheduler: AsyncIOScheduler | None = None
        self._triggers: dict[str, _Daily] = {}
        self._watch: asyncio.TimerHandle | None = None
        self._retention: threading.Thread | None = None

    def follow(self, config: Config) -> None:
        zone, day_starts = config.hub.timezone, config.hub.day_starts
        hours = [t for t in (config.schedule.opens, config.schedule.closes) if t is not None]
        self._triggers = {
            "clock": _Daily(zone, [day_starts, *hours]),
            "retention": _Daily(zone, [day_starts], RETENTION_DELAY_S),
        }
        if self._scheduler is not None:
            self._plan()
            # Planning anew forgets a time that was due, but had not fired yet.
            self._scheduler.add_job(self._tick)
            return
        self._scheduler = AsyncIOScheduler(
            timezone=UTC,
            event_loop=asyncio.get_running_loop(),
            job_defaults={"coalesce": True, "misfire_grace_time": None},
        )
        self._scheduler.start()
        soon = datetime.now(UTC) + timedelta(seconds=RETENTION_DELAY_S)
        self._scheduler.add_job(self._retain, "date", run_date=soon)
        self._plan()
        self._watch_clock(None)

    def stop(self) -> None:
        if self._watch is not None:
            self._watch.cancel()
        if self._scheduler is not None:
            self._scheduler.shutdown(wait=False)
            self._scheduler = None

    def _plan(self) -> None:
        assert self._scheduler is not None
        for name, job in (("clock", self._tick), ("retention", self._retain)):
            self._scheduler.add_job(job, self._triggers[name], id=name, replace_existing=True)

    def _watch_clock(self, last_offset_s: float | None) -> None:
        """The scheduler sleeps on the steady clock, so it would miss a step of the wall clock."""
        loop = asyncio.get_running_loop()
        offset_s = now_us() / 1e6 - loop.time()
        stepped = last_offset_s is not None and abs(offset_s - last_offset_s) > 0.25
        kept_s = offset_s if stepped or last_offset_s is None else last_offset_s
        self._watch = loop.call_later(WATCH_INTERVAL_S, self._watch_clock, kept_s)
        if stepped:
            self._plan()
            self._on_clock()

    # Coroutines, because APScheduler runs those on the loop.
    async def _tick(self) -> None:
        if self._scheduler is not None:
            self._on_clock()

    async def _retain(self) -> None:
        if self._scheduler is not None and not (self._retention and self._retention.is_alive()):
            # A daemon, so that a long job cannot hold up a planned stop.
            self._retention = threading.Thread(target=self._run_retention, daemon=True)
            self._retention.start()

    def _run_retention(self) -> None:
        try:
            self._on_retention()
        except Exception:
            log.exception("retention failed")
