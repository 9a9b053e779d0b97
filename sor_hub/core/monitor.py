"""Which venues can be used: connections, violations, shutoff and operators' overrides."""

from collections.abc import Callable, Iterable

from sor_hub.core.state import State
from sor_hub.model.attempts import Slice, SliceState
from sor_hub.model.operations import OUTSIDE_HOURS, AlertKind, VenueOverride, VenueStatus

NOT_TRIED_YET = "not logged on yet"


class VenueMonitor:
    def __init__(self, state: State, stored: Iterable[VenueStatus]) -> None:
        self._state = state
        self.statuses = {status.venue: status for status in stored}
        self.without_all_or_none: set[str] = set()
        self._finishing: set[str] = set()  # Down as planned, and still there for their live slices.
        self.changes = 0
        self.on_change: Callable[[], None] = lambda: None
        self._counted: dict[str, VenueStatus] = {}
        self._alerted_faults: dict[str, str] = {}

    def status(self, venue: str) -> VenueStatus:
        status = self.statuses.get(venue)
        if status is None:
            status = VenueStatus(self._state.pair, venue, self._state.day, fault=NOT_TRIED_YET)
            self.statuses[venue] = status
            self._state.effects.venues[venue] = status
        return status

    def unusable(self, venue: str) -> str | None:
        settings, status = self._state.config.venues.get(venue), self.status(venue)
        if settings is None or not settings.enabled:
            return "not enabled"
        if status.override is VenueOverride.CLOSED:
            return "closed by an operator"
        if status.shut_off:
            return "shut off"
        if status.connected:
            return None
        return "outside its hours" if status.fault == OUTSIDE_HOURS else "not connected"

    def takes_cancels(self, venue: str) -> bool:
        return self.status(venue).connected or venue in self._finishing

    def takes_all_or_none(self, venue: str) -> bool:
        return venue not in self.without_all_or_none

    def configured(self) -> None:
        for venue in self._state.config.venues:
            self.status(venue)
        self.changes += 1
        self.on_change()

    def up(self, venue: str, all_or_none: bool) -> None:
        status = self.status(venue)
        status.connected, status.fault = True, ""
        self._alerted_faults.pop(venue, None)
        self.without_all_or_none.discard(venue)
        if not all_or_none:
            self.without_all_or_none.add(venue)
        self._changed(status)

    def down(self, venue: str, why: str, *, fault: bool = False, planned: bool = False) -> None:
        status = self.status(venue)
        (self._finishing.add if planned else self._finishing.discard)(venue)
        if fault and self._alerted_faults.get(venue) != why:
            self._alerted_faults[venue] = why
            subject = f"{venue} is out: its plugin failed"
            self._state.alert(AlertKind.VENUE_FAULT, subject, why, venue=venue)
        if status.connected or status.fault != why:
            status.connected, status.fault = False, why
            self._changed(status)

    def answered(self, ended: Slice) -> None:
        status = self._counted[ended.venue] = self.status(ended.venue)
        status.slices_filled += bool(ended.filled or ended.promised)
        status.rejects += ended.state is SliceState.REJECTED
        if ended.sent_us is None or ended.answered_us is None or ended.post_only:
            return
        took_us = ended.answered_us - ended.sent_us
        self._state.effects.answer_times_us.append((ended.venue, took_us))
        if not ended.violation and took_us > self._state.venue(ended.venue).sla_ms * 1000:
            status.slow_answers += 1

    def sent(self, venue: str) -> None:
        status = self._counted[venue] = self.status(venue)
        status.slices += 1

    def store_counts(self) -> None:
        """Counts that decide nothing are stored now and then, not with every batch."""
        self._state.effects.venues |= self._counted
        self._counted = {}

    def violation(self, venue: str) -> None:
        status = self._state.effects.venues[venue] = self.status(venue)
        status.timeouts += 1
        status.slow_answers += 1
        limit = self._state.venue(venue).max_timeouts
        if status.timeouts >= limit:
            count = f"{status.timeouts} timeouts today since it was last reopened"
            self.shut_off(venue, f"{count}, and its limit is {limit}")

    def shut_off(self, venue: str, why: str) -> None:
        status = self.status(venue)
        if status.shut_off or status.override is VenueOverride.FORCE_OPEN:
            return
        status.shut_off, status.shutoff_reason = True, why
        self._state.alert(
            AlertKind.VENUE_SHUT_OFF,
            f"{venue} is shut off",
            f"{venue} gets no new slices: {why}.\n"
            "When it is healthy, reopen it in the panel or with: "
            f"sor-hub venue reopen {venue} --reason TEXT",
            venue=venue,
        )
        self._changed(status)

    def override(self, venue: str, action: str) -> None:
        status = self.status(venue)
        if action == "close":
            status.override = VenueOverride.CLOSED
        else:
            status.shut_off, status.shutoff_reason = False, ""
            status.override = VenueOverride.FORCE_OPEN
        if action == "reopen":
            status.override, status.timeouts = VenueOverride.NONE, 0
        self._changed(status)

    def roll_day(self) -> None:
        """Reset the daily counts. A shutoff stays, since only an operator can end it."""
        for status in self.statuses.values():
            if status.day < self._state.day:
                status.day = self._state.day
                status.timeouts = status.slow_answers = status.rejects = 0
                status.slices = status.slices_filled = 0
                if status.override is VenueOverride.FORCE_OPEN:
                    status.override = VenueOverride.NONE
                self._state.effects.venues[status.venue] = status

    def _changed(self, status: VenueStatus) -> None:
        self._state.effects.venues[status.venue] = status
        self.changes += 1
        self.on_change()
