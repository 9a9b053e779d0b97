"""The trading day and trading hours.

A local time takes effect the first time that the clock reaches it. So a time in a repeated hour
counts once, and one in a skipped hour counts when the clock jumps over it.
"""

from bisect import bisect_left
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import get_args
from zoneinfo import ZoneInfo

from sor_hub.model.config import Config, Hours, Weekday
from sor_hub.model.times import to_datetime

_DAY = timedelta(days=1)
_NOON = time(12)
_WEEKDAYS = get_args(Weekday)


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


def session_is_open(hours: Hours, zone: str, at_us: int) -> bool:
    """`zone` is the hub's, which the hours have unless they name their own."""
    zone = hours.timezone or zone
    opened = _last_reached(zone, hours.opens, at_us)
    closing_day = opened if hours.closes > hours.opens else opened + _DAY
    is_session_day = _WEEKDAYS[opened.weekday()] in hours.days
    return is_session_day and at_us < _reached_us(zone, closing_day, hours.closes)


def last_reset_day(hours: Hours, zone: str, at_us: int) -> date:
    """The local date of the latest opening at which a session's numbers went back to 1."""
    day = _last_reached(hours.timezone or zone, hours.opens, at_us)
    days = hours.days[:1] if hours.reset == "weekly" else hours.days
    while _WEEKDAYS[day.weekday()] not in days:
        day -= _DAY
    return day


def next_reached_us(zone: str, wall: time, after_us: int) -> int:
    """When the clock next reaches `wall`."""
    return _reached_us(zone, _last_reached(zone, wall, after_us) + _DAY, wall)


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
