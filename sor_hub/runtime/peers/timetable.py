"""Keeping each session to its hours, and resetting its sequence numbers when that is due.

Each link stores the date of the last reset that it is up to date with. So a reset happens once,
whichever instance is hot at the time, and also if none is. That date does not go back with the
clock, and an edit to the hours of a session that is open does not make a reset due.
"""

from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

from sor_hub.fix.session.link import Link
from sor_hub.fix.upstream.session import UpstreamSession
from sor_hub.model.config import Hours
from sor_hub.runtime.peers.logouts import Logouts
from sor_hub.schedule.hours import last_reset_day, session_is_open
from sor_hub.venues.running import RunningVenue


class _Rule(NamedTuple):
    hours: Hours | None
    reset_daily: bool
    zone: str  # The hub's.

    @property
    def resets(self) -> bool:
        return self.reset_daily or bool(self.hours and self.hours.reset)

    def is_open(self, at_us: int) -> bool:
        return self.hours is None or session_is_open(self.hours, self.zone, at_us)


class Timetable:
    def __init__(self, logouts: Logouts, day: date) -> None:
        self.day = day  # The trading day.
        self.zone = "UTC"  # The hub's, once it has a configuration.
        self._logouts = logouts
        self._rules: dict[str, _Rule] = {}  # What each peer was last kept to.

    def keep(
        self, sessions: Iterable[UpstreamSession], venues: Iterable[RunningVenue], at_us: int
    ) -> None:
        rules: dict[Link, _Rule] = {}
        for session in sessions:
            settings = session.settings
            rules[session.link] = _Rule(settings.hours, settings.reset_daily, self.zone)
        for venue in venues:
            rule = _Rule(venue.settings.hours, venue.reset_daily, self.zone)
            if venue.link is not None:
                rules[venue.link] = rule
            venue.keep_hours(rule.is_open(at_us))
        for link, rule in rules.items():
            self._keep_link(link, rule, self._rules.get(link.peer, rule), at_us)
        self._rules = {link.peer: rule for link, rule in rules.items()}

    def _keep_link(self, link: Link, rule: _Rule, before: _Rule, at_us: int) -> None:
        link.outside_hours = not rule.is_open(at_us)
        if link.outside_hours and link.connected:
            self._logouts.begin(link, "the session's hours have ended")
        day, why = self.day, "the trading day has ended"
        if rule.hours is not None and rule.hours.reset:
            day, why = last_reset_day(rule.hours, rule.zone, at_us), "a new session begins"
        if link.machine.day is None or not (rule.resets and before.resets):
            link.machine.day = day
        elif link.machine.day < day:
            if rule != before and before.is_open(at_us):
                link.machine.day = day  # The edit has moved the date, and no opening has passed.
            else:
                self._logouts.begin(link, why, reset_for=day)
