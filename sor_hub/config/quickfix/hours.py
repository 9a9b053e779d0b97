"""A QuickFIX session's times and days as the hub's `hours`, where the two mean the same."""

import re
from typing import Any, get_args
from zoneinfo import ZoneInfo

from sor_hub.config.quickfix.rules import is_on
from sor_hub.config.quickfix.settings import Section
from sor_hub.model.config import Weekday

_WEEK: tuple[str, ...] = get_args(Weekday)
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# QuickFIX/J lets a zone follow the time.
_TIME = re.compile(r"((?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9])(?:\s+(\S+))?")


def read_hours(section: Section) -> dict[str, Any]:
    """Raises ValueError, with the reason, for hours that the hub cannot keep."""
    (opens, zone), (closes, end_zone) = _time(section, "StartTime"), _time(section, "EndTime")
    if zone != end_zone:
        raise ValueError("StartTime and EndTime are in different zones")
    if is_on(section, "UseLocalTime"):
        raise ValueError("the file does not say which zone is local")
    try:
        ZoneInfo(zone[:100] or "UTC")
    except (KeyError, ValueError, OSError):
        raise ValueError("its time zone has no IANA name") from None
    listed = section.value("Weekdays").replace(",", " ").split()
    weekly = bool(section.find("StartDay") or section.find("EndDay"))
    if weekly and listed:
        raise ValueError("Weekdays contradicts StartDay and EndDay")
    if weekly and opens != closes:
        raise ValueError("the hub's week must start and end at the same time of day")
    if weekly:
        first, last = _day(section.value("StartDay")), _day(section.value("EndDay"))
        days = [(first + later) % 7 for later in range((last - first) % 7 or 7)]
    elif opens == closes != "00:00:00" and not zone:
        raise ValueError("engines differ on whether such a day starts then or at midnight")
    else:
        days = sorted(set(map(_day, listed))) or list(range(7))
    return {
        "opens": opens,
        "closes": closes,
        "days": [_WEEK[day] for day in days],
        "timezone": zone or "UTC",
        # QuickFIX starts the numbers again whenever a session's hours start.
        "reset": "weekly" if weekly else "daily",
    }


def _time(section: Section, name: str) -> tuple[str, str]:
    match = _TIME.fullmatch(section.value(name))
    if match is None:
        raise ValueError(f"{name} must be a time such as 08:00:00")
    return match[1], match[2] or section.value("TimeZone")


def _day(text: str) -> int:
    for number, name in enumerate(_DAY_NAMES):
        if len(text) > 1 and name.startswith(text.lower()):
            return number
    raise ValueError("each day must be named in English, such as Mon")
