"""Logouts that the hub starts, done so that no fill is lost and no venue is blamed.

A venue first gets no new slices and answers those that it has. Then the link logs out. If its
sequence numbers are to be reset, it may not connect again until they have been.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

from sor_hub.clock import now_us
from sor_hub.core.hub import Core
from sor_hub.core.open_business import awaits_report_from
from sor_hub.fix.session.link import Link
from sor_hub.model.events import Event, VenueDown
from sor_hub.model.wire import VENUE_PEER

LOGOUT_S = 2  # for the peer's answer


@dataclass
class _Logout:
    why: str
    reset_for: date | None = None
    answer_by_s: float | None = None  # set once the Logout has been sent


class Logouts:
    def __init__(self, submit: Callable[[Event], None]) -> None:
        self.under_way: dict[Link, _Logout] = {}
        self._submit = submit

    def begin(self, link: Link, why: str, reset_for: date | None = None) -> None:
        link.barred = True
        logout = self.under_way.setdefault(link, _Logout(why))
        logout.reset_for = reset_for or logout.reset_for

    def advance(self, core: Core) -> None:
        """Take each one's next step. The core must have had every event so far."""
        for link, logout in list(self.under_way.items()):
            if link.connected:
                self._log_out(link, logout, core)
                continue
            if logout.reset_for is not None and not link.closed:
                link.set_sequence(1, 1)
                link.machine.day = logout.reset_for
            link.barred = False
            del self.under_way[link]

    def drain(self, venue: str, why: str, core: Core) -> bool:
        """Keep new slices from the venue. Returns whether it has answered those that it had."""
        if core.monitor.status(venue).connected:
            self._submit(VenueDown(now_us(), venue, why, planned=True))
        return not awaits_report_from(core.state, venue)

    def _log_out(self, link: Link, logout: _Logout, core: Core) -> None:
        if logout.answer_by_s is not None:
            if time.monotonic() > logout.answer_by_s:
                link.detach(logout.why)
            return
        venue = link.peer.removeprefix(VENUE_PEER)
        if not link.spec.initiator or self.drain(venue, logout.why, core):
            logout.answer_by_s = time.monotonic() + LOGOUT_S
            link.logout(logout.why)
