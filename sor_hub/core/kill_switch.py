"""The kill switch, for the whole hub or one member. Only an operator lifts it."""

from collections.abc import Iterable

from sor_hub.core.lifecycle import Lifecycle
from sor_hub.core.state import State
from sor_hub.model.operations import AlertKind, Command, KillSwitch
from sor_hub.model.orders import Order, Reason
from sor_hub.routing.policy import Ending

WHOLE_HUB = ""


class KillSwitches:
    def __init__(self, state: State, lifecycle: Lifecycle, stored: Iterable[KillSwitch]) -> None:
        self._state = state
        self._lifecycle = lifecycle
        self.engaged = {each.business_unit: each for each in stored if each.engaged}

    def ending_for(self, order: Order) -> Ending | None:
        if not self.engaged:
            return None
        seller = order.seller.business_unit if order.seller else WHOLE_HUB
        for scope in (WHOLE_HUB, order.business_unit, seller):
            if scope in self.engaged:
                return Ending(Reason.KILL_SWITCH, f"the kill switch is on for {scope or 'the hub'}")
        return None

    def set(self, command: Command, *, engaged: bool) -> str:
        state, scope = self._state, command.target
        switch = KillSwitch(
            state.pair, scope, engaged, command.reason, command.author, state.now_us
        )
        state.effects.kill_switches[scope] = switch
        self.engaged.pop(scope, None)
        if engaged:
            self.engaged[scope] = switch
            for work in list(self._lifecycle.working.values()):
                if ending := self.ending_for(work.attempt.order):
                    self._lifecycle.abandon(work.attempt, ending)
        result = f"the kill switch is {'on' if engaged else 'off'} for {scope or 'the hub'}"
        body = f"{command.author}: {command.reason}"
        state.alert(AlertKind.KILL_SWITCH, result[0].upper() + result[1:], body)
        return result
