"""The timers that say when to look at the trading day and hours, and when to archive."""

import asyncio
import threading
from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta

import structlog
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from sor_hub.clock import now_us
from sor_hub.model.config import Config
from sor_hub.model.times import to_datetime, to_us
from sor_hub.schedule.hours import next_reached_us

RETENTION_DELAY_S = 600  # after the day starts, or the hub does
WATCH_INTERVAL_S = 1.0

log = structlog.get_logger()


class _Daily(BaseTrigger):  # type: ignore[misc]
    """Fires at local times. APScheduler's cron reads skipped and repeated hours another way."""

    def __init__(self, zone: str, walls: list[time], delay_s: float = 0) -> None:
        self._zone, self._walls, self._delay_us = zone, walls, round(delay_s * 1e6)

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        after_us = to_us(previous or now) - self._delay_us
        next_us = min(next_reached_us(self._zone, wall, after_us) for wall in self._walls)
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
            # Look at the clock now, because planning again forgets a time that was due but had not
            # fired.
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
            # The thread is a daemon, so that a long job cannot hold up a planned shutdown.
            self._retention = threading.Thread(target=self._run_retention, daemon=True)
            self._retention.start()

    def _run_retention(self) -> None:
        try:
            self._on_retention()
        except Exception:
            log.exception("retention failed")
