"""Whether each service is open, and telling the engines."""

from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.state import State
from sor_hub.model.events import Recovered, ServicesRequested
from sor_hub.model.operations import ServiceOverride, ServiceStatus
from sor_hub.model.orders import Service
from sor_hub.model.outputs import ServiceAnnounced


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
        tiers = self._state.config.tiers.get(service, ())
        return any(not self._monitor.unusable(venue) for tier in tiers for venue in tier)

    def _announce(self, session: str) -> None:
        settings = self._state.session(session)
        if settings.role == "engine" and settings.gets_announcements:
            self.answer(ServicesRequested(self._state.now_us, session))
