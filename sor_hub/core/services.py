"""Whether each service is open, telling the engines, and telling operations when it cannot be."""

from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.state import State
from sor_hub.core.timers import Timer
from sor_hub.model.events import Recovered, ServicesRequested
from sor_hub.model.operations import OUTSIDE_HOURS, AlertKind, ServiceOverride, ServiceStatus
from sor_hub.model.orders import Service
from sor_hub.model.outputs import ServiceAnnounced

# Time for venues to log on after a start, or to come back after a dropped connection.
NO_VENUE_GRACE_US = 5_000_000


class Services:
    def __init__(self, state: State, monitor: VenueMonitor, start: Recovered) -> None:
        self._state = state
        self._monitor = monitor
        stored = {status.service: status for status in start.services}
        self.statuses = {
            each: stored.get(each) or ServiceStatus(state.pair, each) for each in Service
        }
        state.effects.services.update({str(each): self.statuses[each] for each in Service})
        self.sessions_up = set(start.sessions_up)
        self.trading_hours = start.trading_hours
        self.draining = False
        self.without_venue: set[Service] = set()
        self._alerted: set[Service] = set()
        self._grace = Timer(self._has_news, self._alert_no_venue)

    def closed_because(self, service: Service) -> str | None:
        """Why the service takes no orders, whatever its venues' state."""
        override = self.statuses[service].override
        if self.draining:
            return "the hub is shutting down"
        if override is ServiceOverride.CLOSE:
            return f"{service} has been closed"
        if override is ServiceOverride.AUTO and not self.trading_hours:
            return "it is outside trading hours"
        return None

    def review(self, *, announce: bool = False) -> None:
        """Announce all three services if any has changed, or if `announce`."""
        for service, status in self.statuses.items():
            is_open = self._is_open(service)
            if is_open != status.open:
                status.open, announce = is_open, True
                self._state.effects.services[service] = status
        if announce:
            for session in sorted(self.sessions_up):
                self._announce(session)
        self._watch_venues()

    def override(self, services: list[Service], override: ServiceOverride) -> None:
        for service in services:
            status = self._state.effects.services[service] = self.statuses[service]
            status.override = override
        self.review(announce=True)

    def session_up(self, session: str) -> None:
        self.sessions_up.add(session)
        self._announce(session)

    def answer(self, request: ServicesRequested) -> None:
        self._state.effects.upstream += [
            ServiceAnnounced(
                request.session, service, status.open, request.request_id, request.reply_to
            )
            for service, status in self.statuses.items()
            if request.service in (None, service)
        ]

    def _is_open(self, service: Service) -> bool:
        if self.closed_because(service):
            return False
        if self.statuses[service].override is ServiceOverride.OPEN:
            return True
        return not all(map(self._monitor.unusable, self._venues(service)))

    def _venues(self, service: Service) -> list[str]:
        config = self._state.config
        listed = (venue for tier in config.tiers.get(service, ()) for venue in tier)
        return [name for name in listed if name in config.venues and config.venues[name].enabled]

    def _watch_venues(self) -> None:
        stranded = {
            service
            for service in Service
            if not self.closed_because(service)
            and (venues := self._venues(service))
            and all(map(self._monitor.unusable, venues))
            and any(self._monitor.status(venue).fault != OUTSIDE_HOURS for venue in venues)
        }
        # An earlier timer is left running, so that a venue which keeps dropping cannot delay the
        # alert.
        if stranded - self.without_venue:
            self._state.timers.set(self._state.now_us + NO_VENUE_GRACE_US, self._grace, 0)
        self.without_venue = stranded
        self._alerted &= stranded

    def _has_news(self, *_: int) -> bool:
        return self.without_venue > self._alerted

    def _alert_no_venue(self, *_: int) -> None:
        self._alerted = set(self.without_venue)
        services = sorted(self.without_venue)
        lines = []
        for venue in sorted({venue for each in services for venue in self._venues(each)}):
            fault = self._monitor.status(venue).fault
            lines.append(f"{venue}: {self._monitor.unusable(venue)}{fault and f' ({fault})'}")
        self._state.alert(
            AlertKind.NO_VENUE,
            f"No venue is left for {', '.join(services)}",
            "The hub should be trading, and cannot route these orders until a venue is back.\n\n"
            + "\n".join(lines),
        )

    def _announce(self, session: str) -> None:
        settings = self._state.session(session)
        if settings.role == "engine" and settings.gets_announcements:
            self.answer(ServicesRequested(self._state.now_us, session))
