"""Keeping each session to its hours, and resetting its sequence numbers when that is due.

Each link stores the date of the last reset that it is up to date with. So a reset happens once,
whichever instance is hot at the time, and also if none is.
"""

from collections.abc import Iterable
from datetime import date

from sor_hub.fix.session.link import Link
from sor_hub.fix.upstream.session import UpstreamSession
from sor_hub.model.config import Hours
from sor_hub.runtime.peers.logouts import Logouts
from sor_hub.schedule.hours import last_reset_day, session_is_open
from sor_hub.venues.running import RunningVenue


class Timetable:
    def __init__(self, logouts: Logouts, day: date) -> None:
        self.day = day  # The trading day.
        self.zone = "UTC"  # The hub's, once it has a configuration.
        self._logouts = logouts

    def keep(
        self, sessions: Iterable[UpstreamSession], venues: Iterable[RunningVenue], at_us: int
    ) -> None:
        for session in sessions:
            settings = session.settings
            self._keep_link(session.link, settings.hours, settings.reset_daily, at_us)
        for venue in venues:
            hours = venue.settings.hours
            if venue.link is not None:
                self._keep_link(venue.link, hours, venue.reset_daily, at_us)
            venue.keep_hours(self._is_open(hours, at_us))

    def _is_open(self, hours: Hours | None, at_us: int) -> bool:
        return hours is None or session_is_open(hours, self.zone, at_us)

    def _keep_link(self, link: Link, hours: Hours | None, reset_daily: bool, at_us: int) -> None:
        link.outside_hours = not self._is_open(hours, at_us)
        if link.outside_hours and link.connected:
            self._logouts.begin(link, "the session's hours have ended")
        day, resets, why = self.day, reset_daily, "the trading day has ended"
        if hours is not None and hours.reset:
            day, resets, why = last_reset_day(hours, self.zone, at_us), True, "a new session begins"
        if resets and link.machine.day is not None and link.machine.day < day:
            self._logouts.begin(link, why, reset_for=day)
        else:
            link.machine.day = day
