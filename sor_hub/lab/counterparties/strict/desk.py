"""A strict venue's orders: how each is answered, cancelled, filled, busted and corrected."""

import re
from collections import OrderedDict, deque
from decimal import Decimal

from sor_hub.lab.counterparties.session import Message
from sor_hub.lab.counterparties.strict import reports
from sor_hub.lab.counterparties.strict.line import Complain, Line, fields
from sor_hub.lab.counterparties.strict.reports import Fill, Order, Reporter
from sor_hub.lab.counterparties.strict.rules import BAD_VALUE, Fault, Rules
from sor_hub.model.errors import HubError

ANSWERS = ("fill", "part", "rest", "hold", "reject")
KEPT = 100_000  # orders, ClOrdIDs and fills: the newest of each
MAX_WAITING_CANCELS = 32
MAX_ANSWERS = 1000
MARKET_PRICE = Decimal(10)  # at which an order with no limit fills
_IOC, _FOK = "3", "4"


class Desk:
    def __init__(self, rules: Rules, complain: Complain) -> None:
        self.rules, self._complain = rules, complain
        self._orders: OrderedDict[str, Order] = OrderedDict()
        self._used_ids: OrderedDict[str, None] = OrderedDict()
        self._fills: deque[tuple[Order, Fill]] = deque(maxlen=KEPT)
        self._answers = deque(["fill"])
        self._reporter = Reporter()

    @property
    def fills(self) -> list[Fill]:
        return [fill for _, fill in list(self._fills)]

    @property
    def live(self) -> list[str]:
        """The ClOrdIDs of the orders that rest or are held."""
        return [order.id for order in list(self._orders.values()) if order.leaves]

    def answer(self, *ways: str) -> None:
        """How the next orders are answered, in turn. The last way stays.

        `part` fills half. What is not filled rests, unless the order is IOC or FOK. A post-only
        order never fills as it arrives. `hold` says nothing, even to a cancel, until `release`.
        """
        if not 0 < len(ways) <= MAX_ANSWERS or not set(ways) <= set(ANSWERS):
            raise HubError(f"an order is answered with one of: {', '.join(ANSWERS)}")
        self._answers = deque(ways)

    def release(self, way: str = "fill") -> None:
        """Answer every held order, and then the cancels that waited behind it."""
        if way not in ANSWERS or way == "hold":
            raise HubError("a held order is released with fill, part, rest or reject")
        for order in list(self._orders.values()):
            if order.held is not None:
                waiting, order.held = order.held, None
                with order.line.batch():
                    self._answer(order, way)
                    for request in waiting:
                        self._cancel(order.line, request)

    def fill(self, cl_ord_id: str = "", quantity: int | None = None) -> Fill:
        """Trade with a resting order, by default the newest, and for all that is left of it."""
        resting = (each for each in reversed(self._orders.values()) if each.leaves)
        order = next((o for o in resting if o.held is None and cl_ord_id in ("", o.id)), None)
        if order is None:
            raise HubError(f"no order {cl_ord_id}".strip() + " is resting")
        if quantity is not None and not 0 < quantity <= order.leaves:
            raise HubError(f"order {order.id} can fill from 1 to {order.leaves} shares")
        return self._execute(order, quantity or order.leaves, added=True)

    def bust(self, exec_id: str = "") -> None:
        """By default, the newest fill that stands. It does not reopen the order."""
        order, fill = self._standing(exec_id)
        fill.busted = True
        order.filled -= fill.quantity
        order.value -= fill.quantity * fill.price
        self._reporter.changed(order, fill, None)

    def correct(self, price: Decimal, exec_id: str = "", quantity: int | None = None) -> None:
        corrects = self.rules.replies.corrects
        if corrects == "nothing" or (corrects == "price" and quantity is not None):
            raise HubError(
                f"this venue corrects {'only a price' if corrects == 'price' else 'no fill'}"
            )
        order, fill = self._standing(exec_id)
        quantity = fill.quantity if quantity is None else quantity
        if price <= 0 or not 0 < quantity <= fill.quantity:
            raise HubError(f"a correction needs a price, and from 1 to {fill.quantity} shares")
        order.filled += quantity - fill.quantity
        order.value += quantity * price - fill.quantity * fill.price
        self._reporter.changed(order, fill, (quantity, price))
        fill.quantity, fill.price = quantity, price

    def _forget(self) -> None:
        self._orders.clear()
        self._used_ids.clear()
        self._fills.clear()

    def _take(self, line: Line, message: Message, fault: Fault | None) -> None:
        throttle = self.rules.throttle
        rejects_excess = throttle is not None and throttle.excess == "reject"
        if rejects_excess and line.over_rate() and message["35"] == "D":
            fault = Fault("rate", BAD_VALUE, "the port's order rate is exceeded")
        if fault is None and message["11"] in self._used_ids:
            fault = Fault("duplicate", BAD_VALUE, f"ClOrdID {message['11']} was used before today")
            known, policy = self._orders.get(message["11"]), self.rules.duplicates
            if policy == "ignore":
                self._complain(message, f"{fault.words}, so it is ignored")
                return
            if policy == "reject while live" and not (known and known.leaves):
                self._complain(message, f"{fault.words}, and this venue takes it as new")
                fault = None
        if fault is None:
            self._used_ids[message["11"]] = None
            if len(self._used_ids) > KEPT:
                self._used_ids.popitem(last=False)
        else:
            self._complain(message, fault.words)
        if message["35"] == "D":
            self._take_order(line, message, fault)
        elif fault:
            self._reporter.cancel_rejected(line, message, self._own(line, message), fault.words)
        else:
            self._cancel(line, message)

    def _take_order(self, line: Line, message: Message, fault: Fault | None) -> None:
        order = Order(line, message, next(self._reporter.numbers))
        if fault:
            self._reporter.rejected(order, fault)
            return
        if "65" in message and "65" not in self.rules.messages["D"].defined:
            self._complain(message, f"tag 65 is ignored, so this order is for {message['55']}")
        order.leaves = int(message["38"])
        self._orders[order.id] = order
        if len(self._orders) > KEPT:
            self._orders.popitem(last=False)
        way = self._answers.popleft() if len(self._answers) > 1 else self._answers[0]
        if way == "hold":
            order.held = []
        else:
            self._answer(order, way)

    def _answer(self, order: Order, way: str) -> None:
        if way == "reject":
            order.status, order.leaves = reports.REJECTED, 0
            self._reporter.rejected(order, Fault("", BAD_VALUE, "simulated reject"))
            return
        if self.rules.replies.pending_new:
            self._reporter.state(order, reports.PENDING_NEW)
        self._reporter.state(order, reports.NEW)
        lasts, post_only = order.terms.get("59"), self.rules.post_only
        quantity = {"fill": order.leaves, "part": 0 if lasts == _FOK else order.leaves // 2}.get(
            way
        )
        if quantity and not (
            post_only and re.search(post_only[1], order.terms.get(post_only[0], ""))
        ):
            self._execute(order, quantity, added=False)
        if order.leaves and lasts in (_IOC, _FOK):
            self._end(order, "ioc")
        elif order.leaves and order.cut_off:
            self._end(order, "line")

    def _execute(self, order: Order, quantity: int, *, added: bool) -> Fill:
        price = Decimal(order.terms.get("44", MARKET_PRICE))
        order.leaves -= quantity
        order.filled += quantity
        order.value += quantity * price
        order.status = reports.PART_FILLED if order.leaves else reports.FILLED
        fill = self._reporter.filled(order, quantity, price, added=added)
        self._fills.append((order, fill))
        return fill

    def _cancel(self, line: Line, request: Message) -> None:
        order = self._own(line, request)
        if order is None:
            self._reporter.cancel_rejected(line, request, None, "unknown order")
            return
        tags = self.rules.same_on_cancel.split()
        if differs := next((tag for tag in tags if request.get(tag) != order.terms.get(tag)), None):
            self._complain(request, words := f"tag {differs} must be as on the order")
            self._reporter.cancel_rejected(line, request, order, words)
        elif order.held is not None:
            if len(order.held) < MAX_WAITING_CANCELS:
                order.held.append(request)
        elif not order.leaves:
            self._reporter.cancel_rejected(line, request, order, "too late to cancel")
        else:
            if self.rules.replies.pending_cancel:
                self._reporter.state(order, reports.PENDING_CANCEL, request=request["11"])
            self._end(order, "asked", request["11"])

    def _line_down(self, line: Line) -> None:
        if line.cancels_on_disconnect:
            for order in self._orders.values():
                if order.line is line and order.leaves:
                    order.cut_off = True
                    if order.held is None:
                        self._end(order, "line")

    def _end(self, order: Order, why: str, request: str = "") -> None:
        replies = self.rules.replies
        order.status = replies.expired_status if why == "ioc" else reports.CANCELLED
        order.leaves = 0
        extra = fields(replies.cancelled.get(why, ""))
        request = request or (order.id if replies.names_itself else "")
        self._reporter.state(order, order.status, extra, request)

    def _own(self, line: Line, request: Message) -> Order | None:
        order = self._orders.get(request["41"])
        return order if order and order.line is line else None

    def _standing(self, exec_id: str) -> tuple[Order, Fill]:
        for order, fill in reversed(self._fills):
            if not fill.busted and exec_id in ("", fill.exec_id):
                return order, fill
        raise HubError(f"no fill {exec_id}".strip() + " stands")
