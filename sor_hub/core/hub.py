"""The core: takes one event at a time, and says what to store and what to send."""

from collections.abc import Callable
from typing import Any

from sor_hub.core.allocations import Allocations
from sor_hub.core.breaks import Breaks
from sor_hub.core.commands import Commands
from sor_hub.core.effects import Effects
from sor_hub.core.fills import Fills
from sor_hub.core.follow_up import FollowUp
from sor_hub.core.halting import wind_up
from sor_hub.core.intake import Intake
from sor_hub.core.kill_switch import KillSwitches
from sor_hub.core.ledger import MAX_SETTLED, Ledger
from sor_hub.core.lifecycle import Lifecycle
from sor_hub.core.market import Market
from sor_hub.core.monitor import NOT_TRIED_YET, VenueMonitor
from sor_hub.core.open_business import alert_removed_venues, open_with_venues
from sor_hub.core.positions import Positions
from sor_hub.core.recovery import close_interrupted
from sor_hub.core.reporting import Reporter
from sor_hub.core.revisions import Revisions
from sor_hub.core.risk import Risk
from sor_hub.core.services import Services
from sor_hub.core.slices import Slices
from sor_hub.core.state import State
from sor_hub.core.timers import Timers
from sor_hub.core.venue_reports import VenueReports
from sor_hub.model import events
from sor_hub.model.attempts import Outcome, SliceState
from sor_hub.model.config import Config, PolicyName
from sor_hub.model.ids import split_id
from sor_hub.model.measures import Windows
from sor_hub.model.operations import AlertKind, Command, ServiceOverride
from sor_hub.model.orders import Service
from sor_hub.model.quotes import BookSource
from sor_hub.routing.best_price.decision import Knowledge
from sor_hub.routing.best_price.estimates import Estimates
from sor_hub.routing.best_price.policy import BestPricePolicy
from sor_hub.routing.policy import Policy
from sor_hub.routing.rates import Rates
from sor_hub.routing.round_robin import MAX_CURSORS, RoundRobin

# These events change no count of shares, so a fault in one costs only that request and does not
# halt the hub.
_HARMLESS = (
    events.StatusRequested,
    events.DealItemReceived,
    events.ServicesRequested,
    events.SessionUp,
    events.SessionDown,
    events.Learned,
)


class Core:
    def __init__(
        self, start: events.Recovered, configs: Callable[[int], Config], books: BookSource
    ) -> None:
        self._configs = configs
        self.state = state = State(start, configs(start.config_version))
        self.monitor = monitor = VenueMonitor(state, start.venues)
        self.services = Services(state, monitor, start)
        self.round_robin = RoundRobin(start.seed, books, state.own_flow)
        known = Knowledge(books, state.own_flow, Estimates(start.estimates))
        self.best_price = BestPricePolicy(known, Rates(start.windows.reroutes))
        self._risk = risk = Risk(state, books, start)
        self.market = market = Market(state, books, start)
        self.halted = False
        policies: dict[PolicyName, Policy] = {
            "round_robin": self.round_robin,
            "best_price": self.best_price,
        }
        self._reporter = reporter = Reporter(state)
        self._allocations = allocations = Allocations(state, monitor)
        self._breaks = breaks = Breaks(state, monitor, reporter, allocations)
        self.lifecycle = lifecycle = Lifecycle(state, monitor, reporter, breaks, risk, market)
        self._slices = slices = Slices(state, monitor, lifecycle, risk)
        fills = Fills(state, breaks, lifecycle, slices)
        revisions = Revisions(state, breaks, lifecycle, fills, allocations)
        self._follow_up = FollowUp(state, reporter, breaks, lifecycle, slices)
        reports = VenueReports(state, slices, fills, revisions, self._follow_up, allocations)
        self._kill_switches = switches = KillSwitches(state, lifecycle, start.kill_switches)
        self._intake = Intake(
            state, monitor, self.services, switches, reporter, lifecycle, policies, risk, market
        )
        self.commands = Commands(
            state, monitor, self.services, breaks, switches, reports, self._command_symbol
        )
        self._handlers: dict[type, Callable[[Any], None]] = {
            events.OrderReceived: self._intake.order,
            events.CancelRequested: self._intake.cancel,
            events.StatusRequested: self._intake.status,
            events.TradeAnswered: self._trade_answered,
            events.AllocationRequested: self._allocations.request,
            events.DealItemReceived: self._allocations.deal_item,
            events.ServicesRequested: self.services.answer,
            events.SessionUp: lambda event: self.services.session_up(event.session),
            events.SessionDown: lambda event: self.services.sessions_up.discard(event.session),
            events.VenueUp: self._venue_up,
            events.VenueDown: self._venue_down,
            events.VenueReported: reports.take,
            events.SlicesSent: slices.sent,
            events.CancelsSent: slices.cancels_sent,
            events.BatchSent: lambda event: state.timers.start_held(event.at_us, event.clocks),
            events.Learned: self._learned,
            events.MarketChanged: self._market_changed,
            events.SliceNotSent: slices.not_sent,
            events.Tick: lambda event: state.timers.fire_due(event.at_us),
            events.Recalled: self._recalled,
            events.ConfigChanged: self._config_changed,
            events.DayRolled: self._day_rolled,
            events.HoursChanged: self._hours_changed,
            events.Draining: self._draining,
            events.CommandReceived: lambda event: self.commands.apply(event.command),
            events.AlertRaised: lambda event: state.alert(event.kind, event.subject, event.body),
        }
        self._recover(start)

    def handle(self, event: events.Event) -> None:
        self.state.now_us = event.at_us
        try:
            self._handlers[type(event)](event)
        except Exception as error:
            if isinstance(event, _HARMLESS):
                self.state.own_fault(error, f"handling {event!r}")
            else:
                self._halt(event, error)

    def take_effects(self) -> Effects:
        """End a batch."""
        effects, self.state.effects = self.state.effects, Effects()
        effects.clocks = self.state.timers.end_batch()
        return effects

    def trim(self, settled: int = MAX_SETTLED, cursors: int = MAX_CURSORS) -> None:
        """Forget the oldest settled orders and cursors.

        A replay must call it at the same points.
        """
        self.state.ledger.trim(self.state.day, settled)
        self.round_robin.trim(cursors)

    @property
    def quiet(self) -> bool:
        """Whether no order is working and no slice is live."""
        return not self.lifecycle.working and not self.venues_with_live_slices()

    def venues_with_live_slices(self) -> set[str]:
        return {
            each.venue
            for attempt in self.state.ledger.open.values()
            for each in attempt.slices
            if each.state is SliceState.LIVE
        }

    def has_business_with(self, venue: str) -> bool:
        """Whether a slice, break or allocation still awaits an answer from the venue."""
        return any(name == venue for name, _ in open_with_venues(self.state))

    def retire(self) -> None:
        """Free the big parts now: a core is full of cycles, and may never be collected."""
        self.state.ledger, self.state.timers = Ledger(), Timers()
        self.round_robin.cursors.clear()

    def checkpoint(self, at_us: int) -> events.Recovered:
        """The state of a `quiet` core, from which another can carry on."""
        state = self.state
        return events.Recovered(
            at_us,
            state.day,
            state.partitions,
            state.config_version,
            state.seed,
            self.services.trading_hours,
            list(state.ledger.open.values()),
            list(self.monitor.statuses.values()),
            list(self.services.statuses.values()),
            list(self._kill_switches.engaged.values()),
            checkpoint=True,
            sessions_up=sorted(self.services.sessions_up),
            venues_without_aon=sorted(self.monitor.without_all_or_none),
            positions=list(state.positions.held.values()),
            round_trips=list(state.own_flow.round_trips.by_venue.values()),
            estimates=list(self.best_price.known.estimates.by_key.values()),
            windows=Windows(
                state.own_flow.rates.stored(),
                self._risk.rates.stored(),
                self.best_price.reroutes.stored(),
                sorted(state.own_flow.throttled),
            ),
            restrictions=list(self.market.restrictions.values()),
            bands=list(self.market.bands.values()),
        )

    def _recover(self, start: events.Recovered) -> None:
        state, monitor = self.state, self.monitor
        known_venues = set(state.config.venues)
        if start.earlier_versions:
            for version in (*start.earlier_versions, start.config_version):
                state.configure(version, self._configs(version))
                known_venues.update(state.config.venues)
        monitor.without_all_or_none.update(start.venues_without_aon)
        if not start.checkpoint:
            for venue in list(monitor.statuses):
                monitor.down(venue, NOT_TRIED_YET)
        monitor.roll_day()
        monitor.on_change = self.services.review
        monitor.configured()
        interrupted = [each for each in start.attempts if each.outcome is Outcome.WORKING]
        for attempt in start.attempts:
            # An earlier day's order is not indexed by ClOrdID, because an order of today's that is
            # not in memory may have the same one.
            state.ledger.add(attempt, is_open=True, findable=attempt.day == state.day)
            self._slices.resume(attempt)
            self._breaks.resume(attempt)
            self._allocations.resume(attempt)
            self._reporter.resume(attempt)
            self._follow_up.resume(attempt)
            state.changed(attempt)
        self._risk.recount()
        close_interrupted(state, self.lifecycle, self._breaks, interrupted, start.unplanned)
        alert_removed_venues(state, known_venues)

    def _recalled(self, event: events.Recalled) -> None:
        ledger = self.state.ledger
        for stored in event.attempts:
            attempt = ledger.get(stored.id) or stored
            order = attempt.order
            findable = attempt.day == self.state.day or any(
                (order.session, name) in event.references for name in order.names
            )
            ledger.add(attempt, is_open=attempt.id in ledger.open, findable=findable)
        for key, venue in event.cursors:
            self.round_robin.set_cursor(key, self.round_robin.cursors.get(key, venue))

    def _trade_answered(self, event: events.TradeAnswered) -> None:
        self._breaks.answer_trade(event)
        if not event.booked and (report := split_id(event.exec_id, "R")):
            attempt = self.state.ledger.open.get(report[0])
            if attempt is None:
                return
            # The refused fills are being broken, so risk must count them again. The order may also
            # have been recalled as a new object since risk last saw it.
            for each in attempt.slices:
                self._risk.changed(attempt, each)

    def _venue_up(self, event: events.VenueUp) -> None:
        self.monitor.up(event.venue, event.all_or_none)
        for attempt in list(self.state.ledger.open.values()):
            self._slices.venue_up(attempt, event.venue)
            self._breaks.venue_up(attempt, event.venue)
            self._allocations.send_waiting(attempt)

    def _venue_down(self, event: events.VenueDown) -> None:
        self.monitor.down(event.venue, event.why, fault=event.fault, planned=event.planned)
        # After a planned logout or a plugin's fault the venue's reports are still read, so its
        # slices stay live.
        if not (event.planned or event.fault):
            for attempt in list(self.state.ledger.open.values()):
                self._slices.venue_down(attempt, event.venue)

    def _config_changed(self, event: events.ConfigChanged) -> None:
        self.state.configure(event.version, self._configs(event.version))
        self._intake.configured()
        self._risk.recount()
        self.monitor.configured()

    def _day_rolled(self, event: events.DayRolled) -> None:
        self.state.day = event.day
        self.round_robin.cursors.clear()
        self.monitor.roll_day()
        for attempt in list(self.state.ledger.open.values()):
            self.state.changed(attempt)
        self.state.positions = Positions(self.state.pair, event.day)
        self._risk.recount()

    def _learned(self, event: events.Learned) -> None:
        self.best_price.known.estimates.learn(event.estimates)
        self.state.effects.lessons |= {each.key: each for each in event.estimates}
        self.state.effects.round_trips |= self.state.own_flow.round_trips.by_venue

    def _market_changed(self, event: events.MarketChanged) -> None:
        self.market.hear(event)
        if any(each.halted for each in event.statuses):
            self.lifecycle.abandon_halted()

    def _command_symbol(self, command: Command) -> str:
        result = self.market.obey(command)
        self.lifecycle.abandon_halted()
        return result

    def _hours_changed(self, event: events.HoursChanged) -> None:
        self.services.trading_hours = event.open
        self.services.review()

    def _draining(self, _: events.Draining) -> None:
        self.services.draining = True
        self.services.review(announce=True)

    def _halt(self, event: events.Event, error: Exception) -> None:
        """Close every service, as an operator would, so that it stays closed over a restart."""
        self.halted = True
        self.state.alert(
            AlertKind.INVARIANT,
            "The hub has stopped routing",
            f"{type(error).__name__}: {error}\n\nwhile handling {event!r:.4000}\n\n"
            "All services are closed. Reconcile with the venues, restart the hub, and then set "
            "each service back with: sor-hub service auto NAME --reason TEXT",
        )
        self.services.override(list(Service), ServiceOverride.CLOSE)
        wind_up(self.state, self.lifecycle, self._reporter, self._breaks)
