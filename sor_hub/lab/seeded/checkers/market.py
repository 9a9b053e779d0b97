"""No slice breaks a halt, a price band or a short-sale restriction that the hub had been told of.

It reads what the hub was told from the journal. A batch does not show which of its inputs came
before a slice, so a slice passes if any state that held during its batch allows it.
"""

from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.violation import Violation
from sor_hub.model import events
from sor_hub.model.attempts import Attempt
from sor_hub.model.market import MarketStatus
from sor_hub.model.operations import CommandKind
from sor_hub.model.outputs import Placement
from sor_hub.pipeline.journal import decode_inputs, decode_outputs

LowestBid = Callable[[str, int], Decimal | None]  # A symbol's lowest best bid since a moment.


class _State(NamedTuple):
    halted: bool = False
    by_operator: bool = False
    restricted: bool = False
    limit_down: Decimal | None = None
    limit_up: Decimal | None = None
    told_us: int = 0


class MarketRules:
    def __init__(self, database: Database, lowest_bid: LowestBid) -> None:
        self._database, self._lowest_bid = database, lowest_bid
        self._states: dict[str, _State] = defaultdict(_State)
        self._batches = self._epoch = 0
        database.watchers.append(lambda _: self._check_batch())

    def _check_batch(self) -> None:
        database, states = self._database, self._states
        if len(database.journal) == self._batches:
            return
        self._batches, row = len(database.journal), database.journal[-1]
        if self._epoch != database.epoch:  # Halts and restrictions last, and bands do not.
            self._epoch = database.epoch
            states |= {
                k: each._replace(limit_down=None, limit_up=None) for k, each in states.items()
            }
        held = [dict(states)]
        for event in decode_inputs(row.inputs):
            if isinstance(event, events.MarketChanged | events.CommandReceived):
                self._hear(event)
                held.append(dict(states))
        for each in decode_outputs(row.outputs):
            if isinstance(each, Placement):
                attempt = database.attempts[each.attempt_id]
                symbol, price = attempt.order.symbol, each.request.price
                faults = [self._fault(at.get(symbol, _State()), attempt, price) for at in held]
                if all(faults):
                    name = f"{attempt.id}S{each.number}"
                    raise Violation("market", f"slice {name} at {price} {faults[-1]}")

    def _hear(self, event: events.MarketChanged | events.CommandReceived) -> None:
        if isinstance(event, events.MarketChanged):
            for status in event.statuses:
                self._hear_status(status)
        elif (command := event.command).kind is CommandKind.SYMBOL:
            state = self._states[command.target]._replace(by_operator=command.action == "halt")
            if command.action == "lift" and state.halted:
                state = state._replace(halted=False, told_us=event.at_us)
            self._states[command.target] = state

    def _hear_status(self, status: MarketStatus) -> None:
        state = self._states[status.symbol]
        state = state._replace(limit_down=status.limit_down, limit_up=status.limit_up)
        if status.at_us >= state.told_us:
            flags = (status.halted, status.short_sale_restricted)
            state = state._replace(halted=flags[0], restricted=flags[1], told_us=status.at_us)
        self._states[status.symbol] = state

    def _fault(self, state: _State, attempt: Attempt, price: Decimal) -> str | None:
        order = attempt.order
        if state.halted or state.by_operator:
            return "was placed in a halt"
        sides = {order.side, (order.seller or order).side}
        if "buy" in sides and price > (state.limit_up or price):
            return "is above the band"
        if sides != {"buy"} and price < (state.limit_down or price):
            return "is below the band"
        if state.restricted and "sell_short" in sides:
            bid = self._lowest_bid(order.symbol, attempt.received_us)
            if bid is None or price <= bid:
                return f"sells short in a restriction, with a best bid of {bid}"
        return None
