"""Operators' commands. Those for FIX sessions are the runtime's, and never reach the core."""

from collections.abc import Callable

from sor_hub.core.breaks import Breaks
from sor_hub.core.kill_switch import KillSwitches
from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.quantities import to_come, unresolved
from sor_hub.core.services import Services
from sor_hub.core.state import State
from sor_hub.core.venue_reports import VenueReports
from sor_hub.model.attempts import FillState, Outcome, SliceState
from sor_hub.model.ids import split_break_id
from sor_hub.model.numbers import decimal_text
from sor_hub.model.operations import Command, CommandKind, CommandResult, ServiceOverride
from sor_hub.model.orders import Service


class _Refused(Exception):
    pass


class Commands:
    def __init__(
        self,
        state: State,
        monitor: VenueMonitor,
        services: Services,
        breaks: Breaks,
        kill_switches: KillSwitches,
        reports: VenueReports,
        command_symbol: Callable[[Command], str],
    ) -> None:
        self._command_symbol = command_symbol
        self._reports = reports
        self._state = state
        self._monitor = monitor
        self._services = services
        self._breaks = breaks
        self._kill_switches = kill_switches

    def apply(self, command: Command) -> None:
        try:
            self.record(command, True, self._carry_out(command), self._state.now_us)
        except _Refused as refusal:
            self.record(command, False, str(refusal), self._state.now_us)

    def record(self, command: Command, applied: bool, text: str, at_us: int) -> None:
        self._state.effects.command_results.append(CommandResult(command.id, applied, text, at_us))

    def _carry_out(self, command: Command) -> str:
        match command.kind, command.action:
            case CommandKind.VENUE, "reopen" | "force_open" | "close":
                return self._override_venue(command)
            case CommandKind.SERVICE, "open" | "close" | "auto":
                return self._override_service(command)
            case CommandKind.BREAK, "close" | "stand":
                return self._close_break(command)
            case CommandKind.SLICE, "settle":
                return self._settle_slice(command)
            case CommandKind.KILL_SWITCH, "engage" | "lift":
                return self._set_kill_switch(command)
            case CommandKind.SYMBOL, "halt" | "lift":
                # A typing error must not look as if it had halted a stock.
                if command.target not in self._state.config.instruments:
                    raise _Refused(f"there is no instrument called {command.target}")
                return self._command_symbol(command)
        raise _Refused(f"there is no {command.kind} action called {command.action}")

    def _override_venue(self, command: Command) -> str:
        venue = command.target
        if venue not in self._state.config.venues:
            raise _Refused(f"there is no venue called {venue}")
        changes = [status.open for status in self._services.statuses.values()]
        self._monitor.override(venue, command.action)
        if changes == [status.open for status in self._services.statuses.values()]:
            # Announce the services even though none changed. A change would have been announced
            # already.
            self._services.review(announce=True)
        return f"{venue} is {self._monitor.unusable(venue) or 'open'}"

    def _override_service(self, command: Command) -> str:
        if command.target not in list(Service):
            raise _Refused(f"there is no service called {command.target}")
        service = Service(command.target)
        self._services.override([service], ServiceOverride(command.action))
        return f"{service} is {'open' if self._services.statuses[service].open else 'closed'}"

    def _close_break(self, command: Command) -> str:
        attempt_id, number = split_break_id(command.target) or (0, 0)
        attempt = self._state.ledger.open.get(attempt_id)
        fill = attempt.fills[number - 1] if attempt and 0 < number <= len(attempt.fills) else None
        if attempt is None or fill is None or fill.state is not FillState.BREAKING:
            raise _Refused(f"there is no open break {command.target}")
        stands = command.action == "stand"
        self._breaks.close(attempt, fill, command, stands=stands)
        return f"break {command.target} is closed" + (", and the trade stands" if stands else "")

    def _settle_slice(self, command: Command) -> str:
        name, quantity, price = command.target, command.quantity, command.price
        found = self._reports.find_slice(name)
        if found is None or found[0].id not in self._state.ledger.open or not unresolved(found[1]):
            raise _Refused(f"there is no slice {name} whose outcome is unknown")
        attempt, sent = found
        if attempt.outcome is Outcome.WORKING or sent.state is SliceState.LIVE:
            raise _Refused(f"{sent.venue} still has time to answer for slice {name}")
        if (quantity is None) != (price is None) or not all(
            each > 0 for each in (quantity, price) if each is not None
        ):
            raise _Refused("give both a quantity and a price above zero, or neither")
        if quantity is not None and quantity > to_come(sent):
            raise _Refused(f"only {decimal_text(to_come(sent))} of slice {name} are unknown")
        self._reports.settle(attempt, sent, command)
        return f"slice {name} is settled, with {decimal_text(sent.filled)} traded in all"

    def _set_kill_switch(self, command: Command) -> str:
        # Reject an unknown name, so that a typing error cannot look as if it had stopped a member.
        known = (self._state.config.business_units, self._kill_switches.engaged)
        if command.target and not any(command.target in names for names in known):
            raise _Refused(f"there is no member called {command.target}")
        return self._kill_switches.set(command, engaged=command.action == "engage")
