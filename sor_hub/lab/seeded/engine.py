"""An engine or application: it orders, cancels, repeats itself, books trades and allocates."""

from decimal import Decimal
from functools import partial
from itertools import count

from sor_hub.lab.seeded.clock import MS, Action, Clock, Dice
from sor_hub.lab.seeded.network import Line
from sor_hub.lab.seeded.scenario import Scenario
from sor_hub.model import events
from sor_hub.model.allocations import AllocationAction, AllocationState, Share
from sor_hub.model.attempts import ReportKind
from sor_hub.model.events import Event
from sor_hub.model.orders import Order, Side
from sor_hub.model.outputs import AllocationResult, Reported, UpstreamOutput

_TRADES = (ReportKind.TRADE, ReportKind.LATE_FILL)


class Engine:
    def __init__(self, line: Line, clock: Clock, dice: Dice, scenario: Scenario) -> None:
        self._line = line
        self._clock = clock
        self._dice = dice
        self._scenario = scenario
        self._numbers = count(1)
        self._allocated: dict[str, Reported] = {}  # by AllocID
        line.on_message = self._take

    def order(self) -> Order:
        order = self._scenario.order(self._line.name, self._new_id("O"))
        self.send(order, flagged=self._dice.chance(0.03))
        return order

    def order_and_fuss(self) -> None:
        order, dice = self.order(), self._dice
        if dice.chance(0.15):
            self._soon(partial(self.cancel, order))
            if dice.chance(0.3):
                self._soon(partial(self.cancel, order))
        if dice.chance(0.15):
            self._soon(partial(self.send, order, flagged=dice.chance(0.6)))
        if dice.chance(0.1):
            ask = events.StatusRequested(0, order.session, order.reference, "ABC", order.side)
            self._soon(partial(self._line.say, ask))

    def ask_about_unknown_orders(self) -> None:
        """As an engine does after a failover. Each request costs the hub a look-up."""
        for number in range(12):
            ask = events.StatusRequested(0, self._line.name, self._new_id("U"), "ABC", Side.BUY)
            self._clock.after(number * 10 * MS, partial(self._line.say, ask))

    def send(self, order: Order, *, flagged: bool) -> None:
        self._line.say(events.OrderReceived(0, order, self._clock.now_us, flagged))

    def cancel(self, order: Order) -> None:
        self._line.say(events.CancelRequested(0, order.session, self._new_id("C"), order.reference))

    def _take(self, output: UpstreamOutput) -> None:
        dice = self._dice
        if isinstance(output, AllocationResult):
            if output.state is AllocationState.ACCEPTED and dice.chance(0.6):
                self._soon(partial(self._follow_allocation, output.alloc_id))
        elif isinstance(output, Reported) and output.report.kind in _TRADES and not output.repeat:
            self._book(output)

    def _book(self, trade: Reported) -> None:
        dice, name = self._dice, str(trade.attempt_id)
        if dice.chance(0.8):
            booked = dice.chance(0.85)
            exec_id = f"{name}R{trade.report.number}"
            self._say_soon(events.TradeAnswered(0, self._line.name, name, exec_id, booked))
        if dice.chance(0.2):
            self._allocate(trade, AllocationAction.NEW, None)

    def _allocate(self, trade: Reported, action: AllocationAction, earlier: str | None) -> None:
        dice, alloc_id = self._dice, self._new_id("L")
        self._allocated[alloc_id] = trade
        first = trade.report.total // 2
        shares = (Share("X", first), Share("Y", trade.report.total - first))
        request = events.AllocationRequested(
            0,
            self._line.name,
            alloc_id,
            action,
            trade.order.reference,
            shares if dice.chance(0.9) else (Share("X", Decimal(7)),),
            earlier,
            side=Side.SELL if trade.order.seller and dice.chance(0.5) else None,
            order_id=str(trade.attempt_id),
        )
        self._say_soon(request)

    def _follow_allocation(self, alloc_id: str) -> None:
        action = self._dice.choice((AllocationAction.REPLACE, AllocationAction.CANCEL, None))
        if action is None:
            self._line.say(events.DealItemReceived(0, self._line.name, alloc_id, "D"))
        else:
            self._allocate(self._allocated[alloc_id], action, alloc_id)

    def _say_soon(self, event: Event) -> None:
        for _ in range(1 + self._dice.chance(0.15)):
            self._soon(partial(self._line.say, event))

    def _soon(self, action: Action) -> None:
        self._clock.after(self._dice.delay_us(0, self._dice.choice((3, 30, 1000))), action)

    def _new_id(self, letter: str) -> str:
        return f"{letter}{next(self._numbers)}"
