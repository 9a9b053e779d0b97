"""Dates as people write them, and which trading day a file is of."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from control_panel.reconcile.records import Remarks, Stamp
from sor_hub.config.faults import quoted
from sor_hub.model.config import Config
from sor_hub.schedule.hours import trading_day

_CLOCK = re.compile(
    r"(?<![0-9:])([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})([.,:][0-9]+)?)? ?(?:([AP])\.?M\.?)?"
    r" ?(Z|UTC|GMT)?(?:([+-])([0-9]{2}):?([0-9]{2})?)?",
    re.IGNORECASE,
)
_SECONDS = re.compile(r"(?<=[0-9]:[0-9]{2}):[0-9]{2}(?:[.,:][0-9]+)?")
_COMPACT = re.compile(r"((?:19|20)[0-9]{6})[-T ]?([0-9]{2})([0-9]{2})[0-9]{2}(?:\.?[0-9]+)?(Z?)")
_SERIAL = re.compile(r"([3-7][0-9]{4})(?:[.,]([0-9]+))?")
_EPOCH = re.compile(r"([12][0-9]{9})(?:[0-9]{3}){0,3}(?:\.[0-9]+)?")
_TIME_ALONE = re.compile(r"[0-9]{5,6}(?:\.[0-9]+)?|[0-9]{9}|0(?:[.,][0-9]+)?")
_MINUTE_US = 60_000_000
_SERIAL_ZERO = datetime(1899, 12, 30, tzinfo=UTC)
# The first letters of each month in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    ("jan", "ene", "gen"), ("feb", "fév", "fev"), ("mar", "mär", "mrz", "maa", "mrt"),
    ("apr", "avr", "abr"), ("may", "mai", "mag", "mei"), ("jun", "juin", "giu"),
    ("jul", "juil", "lug"), ("aug", "aoû", "aou", "ago"), ("sep", "set"), ("oct", "okt", "ott"),
    ("nov",), ("dec", "dez", "déc", "dic"),
)  # fmt: skip


class Calendar:
    def __init__(self, config: Config) -> None:
        self._zone = ZoneInfo(config.hub.timezone)
        self._day_of_minute = lru_cache(maxsize=4096)(lambda n: trading_day(config, n * _MINUTE_US))
        self._by_minute = lru_cache(maxsize=4096)(self._read)

    def day_of(self, moment: datetime) -> date:
        return self.day_at(int(moment.timestamp() * 1e6))

    def day_at(self, at_us: int) -> date:
        return self._day_of_minute(at_us // _MINUTE_US)

    def stamp(self, text: str, *, utc: bool = False, is_day: bool = False) -> Stamp | None:
        """None if it is only a time. With `is_day`, a time after the date changes nothing."""
        try:
            return self._by_minute(_SECONDS.sub("", text) if ":" in text else text, utc, is_day)
        except (ValueError, OverflowError):
            raise ValueError(f"{quoted(text)} is not a date: write it as YYYY-MM-DD") from None

    def _read(self, text: str, utc: bool, is_day: bool) -> Stamp | None:
        if epoch := _EPOCH.fullmatch(text):
            days = frozenset([self.day_of(datetime.fromtimestamp(int(epoch[1]), UTC))])
            return days, days
        if serial := _SERIAL.fullmatch(text):
            moment = _SERIAL_ZERO + timedelta(days=float(text.replace(",", ".")))
            text = f"{moment:%F %R}" if serial[2] else f"{moment:%F}"
        elif compact := _COMPACT.fullmatch(text):
            text = compact.expand(r"\1 \2:\3\4")
        elif not is_day and _TIME_ALONE.fullmatch(text):
            return None
        clock = _CLOCK.search(text)
        rest = f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text
        if clock and not any(map(str.isdigit, rest)):
            return None
        readings = _dates(rest)
        if clock is None or (is_day and not (clock[6] or clock[7])):
            return frozenset(readings[0]), frozenset(readings[1])
        at = time(_hour(clock), int(clock[2]))
        first, second = (
            frozenset(
                self.day_of(datetime.combine(day, at, zone))
                for day in days
                for zone in self._zones(clock, utc)
            )
            for days in readings
        )
        if is_day and at == time():  # Some programs write a date as its midnight in UTC.
            return frozenset(readings[0]), frozenset(readings[1])
        return first, second

    def _zones(self, clock: re.Match[str], utc: bool) -> tuple[tzinfo, ...]:
        if clock[7]:
            offset = timedelta(hours=int(clock[8]), minutes=int(clock[9] or 0))
            return (timezone(-offset if clock[7] == "-" else offset),)
        return (UTC,) if utc or clock[6] else (self._zone, UTC)


def _hour(clock: re.Match[str]) -> int:
    hour = int(clock[1])
    return hour % 12 + 12 * (clock[5].upper() == "P") if clock[5] else hour


def sortable_clock(text: str) -> str:
    clock = _CLOCK.search(text)
    return f"{_hour(clock):02}{clock[2]}{clock[3] or '00'}{(clock[4] or '')[1:]}" if clock else ""


def _dates(text: str) -> tuple[list[date], list[date]]:
    """The date if the day comes first, and if the month does. One of them may be impossible."""
    numbers = re.findall("[0-9]+", text)
    words = re.findall(r"[^\W\d_]{3,}", text.lower())
    months = [n for word in words for n, names in enumerate(_MONTHS, 1) if word.startswith(names)]
    if len(numbers) == 1 and len(digits := numbers[0]) == 8:
        year_first = digits.startswith(("19", "20")) and int(digits[4:6]) <= 12
        cuts = (4, 6) if year_first else (2, 4)
        numbers = [digits[: cuts[0]], digits[cuts[0] : cuts[1]], digits[cuts[1] :]]
    if months and len(numbers) == 2:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        orders = [(year, str(months[-1]), day)] * 2
    else:
        a, b, c = numbers
        orders = [(a, b, c)] * 2 if len(a) == 4 else [(c, b, a), (c, a, b)]
    found: tuple[list[date], list[date]] = ([], [])
    for days, (year, month, day) in zip(found, orders, strict=True):
        with suppress(ValueError):
            if 1990 <= (full := int(year) + 2000 * (len(year) == 2)) < 2200:
                days.append(date(full, int(month), int(day)))
    if not any(found):
        raise ValueError(text)
    return found


def settle_days(
    stamps: Collection[Stamp], wanted: date | None, remarks: Remarks
) -> tuple[date, dict[Stamp, frozenset[date]]]:
    """The day to compare, and the days that each of the file's stamps may mean."""
    readings = [{stamp: stamp[order] for stamp in stamps} for order in (0, 1)]
    readings = [each for each in readings if all(each.values())]
    if not readings:
        raise remarks.refusal("some dates have the day first and some the month: use YYYY-MM-DD")
    if readings[0] != readings[-1]:
        fitting = [each for each in readings if any(wanted in days for days in each.values())]
        if wanted is None or len(fitting) == 2:
            first, second = next(stamp for stamp in stamps if stamp[0] != stamp[1])
            cure = "write dates as YYYY-MM-DD" if wanted else "give the day"
            raise remarks.refusal(f"a date in it may be {min(first)} or {min(second)}: {cure}")
        order = "day" if fitting and fitting[0] is readings[0] else "month"
        remarks.notes.append(f"Dates are read with the {order} first, since that gives {wanted}.")
        readings = fitting or [{stamp: stamp[0] | stamp[1] for stamp in stamps}]
    meant = readings[0]
    every = sorted(frozenset().union(*meant.values()))
    listed = ", ".join(map(str, every[:5])) + (" and more" if len(every) > 5 else "")
    if wanted is None:
        common = frozenset(every).intersection(*meant.values())
        if len(common) != 1:
            raise remarks.refusal(f"its rows may be of {listed}: give the day to compare")
        (wanted,) = common
    elif wanted not in every:
        raise remarks.refusal(f"it is another day's: its rows are of {listed}, and not {wanted}")
    return wanted, meant
