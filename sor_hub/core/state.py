"""What every part of the core shares."""

from datetime import timedelta

from sor_hub.core.effects import Effects
from sor_hub.core.ledger import Ledger
from sor_hub.core.positions import Positions
from sor_hub.core.quantities import unresolved
from sor_hub.core.timers import Timers
from sor_hub.model.allocations import AllocationState
from sor_hub.model.attempts import Attempt, Booking, FillState, Outcome
from sor_hub.model.config import Config, Session, Venue
from sor_hub.model.events import Recovered
from sor_hub.model.operations import Alert, AlertKind
from sor_hub.routing.own_flow import OwnFlow

NOT_SERVED = "this session has been removed from the hub"
_DEFAULT_SESSION = Session()
_DEFAULT_VENUE = Venue()


class InvariantBroken(Exception):
    """Something that must always be true is not."""


class State:
    def __init__(self, start: Recovered, config: Config) -> None:
        self.now_us = start.at_us
        self.day = start.day
        self.partitions = start.partitions
        self.pair = min(start.partitions)
        self.seed = start.seed
        self.effects = Effects()
        self.ledger = Ledger()
        self.timers = Timers()
        self.positions = Positions(self.pair, start.day, start.positions)
        self.own_flow = OwnFlow(start)
        self._venues: dict[str, Venue] = {}
        self._sessions: dict[str, Session] = {}
        self.configure(start.config_version, config)

    def configure(self, version: int, config: Config) -> None:
        self.config_version = version
        self.config = config
        # A venue or session that has been removed still finishes what it has open.
        self._venues |= config.venues
        self._sessions |= config.sessions
        self.served = served_sessions(config, self.partitions)
        self.drop_copies = sorted(
            name for name, session in config.sessions.items() if session.role == "drop_copy"
        )

    def venue(self, name: str) -> Venue:
        return self._venues.get(name, _DEFAULT_VENUE)

    def session(self, name: str) -> Session:
        return self._sessions.get(name, _DEFAULT_SESSION)

    def takes_several_venues(self, attempt: Attempt) -> bool:
        spread = attempt.routing is not None and attempt.routing.several_venues
        return spread or self.session(attempt.order.session).multi_venue

    def attempt(self, attempt_id: int) -> Attempt:
        attempt = self.ledger.get(attempt_id)
        if attempt is None:
            raise InvariantBroken(f"attempt {attempt_id} is open and the core does not hold it")
        return attempt

    def changed(self, attempt: Attempt) -> None:
        """Store the order, and keep it in memory for as long as anything about it is open."""
        self.effects.attempts[attempt.id] = attempt
        if attempt.outcome is not Outcome.WORKING:
            attempt.follow_up = self.needs_follow_up(attempt)
            self.ledger.file(attempt, is_open=attempt.follow_up)

    def needs_follow_up(self, attempt: Attempt) -> bool:
        for each in attempt.slices:
            # Stop following a slice after two days, since no venue answers for it by then. A fill
            # that does come is still taken.
            if unresolved(each) and attempt.day >= self.day - timedelta(days=1):
                return True
            if each.short_us is not None:
                return True
        for fill in attempt.fills:
            if fill.state is FillState.HELD or fill.state is FillState.BREAKING:
                return True
        for report in attempt.reports:
            if report.booking is Booking.AWAITED:
                return True
        return bool(attempt.allocations) and any(
            each.state is AllocationState.PENDING for each in attempt.allocations
        )

    def own_fault(self, error: Exception, doing: str, attempt: Attempt | None = None) -> None:
        """Tell of a fault that leaves the count of shares sound, so that routing goes on."""
        self.alert(
            AlertKind.HUB_FAULT,
            "A fault in the hub has ended one order" if attempt else "The hub has met a fault",
            f"{type(error).__name__}: {error}\n\nwhile {doing:.4000}\n\n"
            "No share is in doubt, and other orders are routed as usual. Please report it.",
            attempt=attempt,
        )

    def alert(
        self,
        kind: AlertKind,
        subject: str,
        body: str,
        *,
        venue: str | None = None,
        attempt: Attempt | None = None,
        also_to: tuple[str, ...] = (),
    ) -> None:
        recipients = tuple(dict.fromkeys((*also_to, *self.config.alerts.email)))
        attempt_id = attempt.id if attempt else None
        self.effects.alerts.append(
            Alert(self.pair, self.now_us, kind, subject, body, recipients, venue, attempt_id)
        )


def served_sessions(config: Config, partitions: tuple[int, ...]) -> dict[str, Session]:
    """The sessions that may bring new business to the pair with these partitions."""
    ours = set(partitions)
    return {name: each for name, each in config.sessions.items() if ours & set(each.partitions)}
