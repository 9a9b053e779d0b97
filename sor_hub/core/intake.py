"""Orders, cancels and status requests from upstream."""

from msgspec.structs import replace

from sor_hub.core.kill_switch import KillSwitches
from sor_hub.core.lifecycle import OWN_FAULT, Lifecycle, cancel_rejected
from sor_hub.core.market import Market
from sor_hub.core.monitor import VenueMonitor
from sor_hub.core.reporting import Reporter, latest_for_sender
from sor_hub.core.risk import Risk
from sor_hub.core.services import Services
from sor_hub.core.state import NOT_SERVED, State
from sor_hub.model.attempts import Attempt, ReportKind
from sor_hub.model.config import Instrument, PolicyName, Session
from sor_hub.model.events import CancelRequested, OrderReceived, StatusRequested
from sor_hub.model.numbers import decimal_text
from sor_hub.model.orders import REPEAT_ACROSS_ROLL_US, Order, Reason
from sor_hub.model.outputs import OrderStatus, Reported, UnknownOrder
from sor_hub.routing.filters import Sieve
from sor_hub.routing.policy import Ending, Policy, Route

_CANCELLED = Ending(Reason.CANCELLED, "cancelled on request")
_SHED = Ending(Reason.OVERLOADED, "the hub is too far behind to work it within its budget")


class Intake:
    def __init__(
        self,
        state: State,
        monitor: VenueMonitor,
        services: Services,
        kill_switches: KillSwitches,
        reporter: Reporter,
        lifecycle: Lifecycle,
        policies: dict[PolicyName, Policy],
        risk: Risk,
        market: Market,
    ) -> None:
        self._market = market
        self._risk = risk
        self._state = state
        self._monitor = monitor
        self._services = services
        self._kill_switches = kill_switches
        self._reporter = reporter
        self._lifecycle = lifecycle
        self._policies = policies
        self.configured()

    def configured(self) -> None:
        self._sieve = Sieve(self._state.config, self._monitor)

    def order(self, event: OrderReceived) -> None:
        state, order = self._state, event.order
        first = state.ledger.find(order.session, order.reference)
        if first is not None and not self._is_same_order(first, event):
            first = None
        if first is not None and event.repeat:
            known = replace(first.order, reply_to=order.reply_to)
            again = Reported(order.session, first.id, known, latest_for_sender(first), repeat=True)
            state.effects.upstream.append(again)
            return

        served = state.served.get(order.session)
        session = served or state.session(order.session)
        instrument = state.config.instruments.get(order.symbol)
        attempt = Attempt(
            state.day,
            event.new_id,
            state.pair,
            order,
            event.at_us,
            event.at_us + session.budget_ms.micros_for(order),
            state.config_version,
            instrument.partition if instrument else None,
        )
        state.effects.orders.append(attempt)
        state.ledger.add(attempt, is_open=True, findable=first is None)
        try:
            route = self._decide(event, attempt, first, served, instrument)
        except Exception as error:
            state.own_fault(error, f"deciding {order!r}", attempt)
            route = OWN_FAULT
        if isinstance(route, Ending):
            self._refuse(attempt, route)
        else:
            self._lifecycle.begin(attempt, route)

    def cancel(self, event: CancelRequested) -> None:
        attempt = self._state.ledger.find_named(event.session, event.orig_cl_ord_id)
        refusal = None
        if attempt is None:
            refusal = f"no order has the ClOrdID {event.orig_cl_ord_id}"
        elif event.replace:
            refusal = "the hub does not change orders: cancel this one, and send another"
        elif (work := self._lifecycle.working.get(attempt.id)) is None:
            if not any(report.cancel_id == event.cl_ord_id for report in attempt.reports):
                refusal = "it has had its final report"
        elif work.cancel is None:
            work.cancel = event
            self._lifecycle.abandon(attempt, _CANCELLED)
        elif work.cancel.cl_ord_id != event.cl_ord_id:
            refusal = "it is being cancelled already"
        if refusal:
            self._state.effects.upstream.append(cancel_rejected(attempt, event, refusal))

    def status(self, event: StatusRequested) -> None:
        attempt = self._state.ledger.find_named(event.session, event.cl_ord_id)
        if attempt is not None and attempt.day < self._state.day and not _fits(attempt, event):
            # This is an earlier day's order with the same ClOrdID. Today's never arrived.
            attempt = None
        session, at_us = event.session, event.at_us
        self._state.effects.upstream.append(
            UnknownOrder(
                session,
                at_us,
                event.cl_ord_id,
                event.symbol,
                event.side,
                event.request_id,
                event.reply_to,
            )
            if attempt is None
            else OrderStatus(
                session,
                at_us,
                attempt.id,
                attempt.order,
                attempt.outcome,
                replace(latest_for_sender(attempt), total=attempt.filled, average=attempt.average),
                event.request_id,
                event.reply_to,
            )
        )

    def _is_same_order(self, first: Attempt, event: OrderReceived) -> bool:
        order = event.order
        price = order.price if order.market else first.order.price
        # What is carried depends on the configuration, which may have changed in between.
        carried = {"carried": order.carried, "seller_carried": order.seller_carried}
        return first.day == self._state.day or (
            event.repeat
            and replace(first.order, reply_to=order.reply_to, price=price, **carried) == order
            and event.at_us - first.received_us < REPEAT_ACROSS_ROLL_US
        )

    def _unfit(
        self, event: OrderReceived, session: Session, instrument: Instrument
    ) -> Ending | None:
        order, partition = event.order, instrument.partition
        if partition not in session.partitions or partition not in self._state.partitions:
            text = f"{order.symbol} is in partition {partition}, which this session does not cover"
            return Ending(Reason.WRONG_PARTITION, text)
        if order.quantity % instrument.quantity_step:
            step = decimal_text(instrument.quantity_step)
            return Ending(Reason.INVALID_ORDER, f"OrderQty (38) must be a multiple of {step}")
        age_ms, limit_ms = (
            (event.at_us - event.sent_us) / 1000,
            self._state.config.hub.max_order_age_ms,
        )
        if age_ms > limit_ms:
            text = f"it was sent {age_ms:.0f} ms ago, and the limit is {limit_ms} ms"
            return Ending(Reason.STALE_ORDER, text)
        return None

    def _unwelcome(self, event: OrderReceived, session: Session) -> Ending | None:
        order = event.order
        if killed := self._kill_switches.ending_for(order):
            return killed
        if why := self._services.closed_because(order.service):
            return Ending(Reason.SERVICE_CLOSED, why)
        if order.named_venue and not (
            self._state.config.tiers.get(order.service)
            or self._services.statuses[order.service].open
        ):
            return Ending(Reason.SERVICE_CLOSED, f"{order.service} has no tiers, so it is closed")
        if self._lifecycle.in_flight.get(order.session, 0) >= session.max_in_flight:
            return Ending(
                Reason.OVERLOADED, f"{session.max_in_flight} orders are in flight already"
            )
        return _SHED if event.shed else None

    def _decide(
        self,
        event: OrderReceived,
        attempt: Attempt,
        first: Attempt | None,
        session: Session | None,
        instrument: Instrument | None,
    ) -> Route | Ending:
        order = event.order
        if first is not None:
            text = f"{order.reference} has been used today, for order {first.id}"
            return Ending(Reason.DUPLICATE_ORDER, text)
        if session is None:
            return Ending(Reason.SERVICE_CLOSED, NOT_SERVED)
        if refusal := _invalid(event, session):
            return refusal
        if instrument is None:
            text = f"Symbol (55) {order.symbol} is not in the reference data"
            return Ending(Reason.UNKNOWN_SYMBOL, text)
        if refusal := (
            self._unfit(event, session, instrument)
            or self._unwelcome(event, session)
            or (self._market.touches(order.symbol) and self._market.refusal(order))
            or (order.market and self._set_collar(attempt, session, instrument))
            or self._risk.order_refusal(attempt.order, instrument)
        ):
            return refusal
        policy = self._policies[self._state.config.routing.get(order.service, "round_robin")]
        attempt.routing, route = policy.plan(attempt, instrument, self._sieve, self._state.now_us)
        return route

    def _set_collar(
        self, attempt: Attempt, session: Session, instrument: Instrument
    ) -> Ending | None:
        assert session.market_collar_pct is not None
        price = self._market.collar(attempt.order, instrument, session.market_collar_pct)
        if not price:
            return Ending(Reason.STALE_QUOTES, "a market order needs a fresh quote")
        attempt.order = replace(attempt.order, price=price)
        return None

    def _refuse(self, attempt: Attempt, refusal: Ending) -> None:
        self._reporter.no_fill(attempt, ReportKind.NAK, refusal.reason, refusal.text)
        attempt.finished_us = self._state.now_us
        self._state.changed(attempt)
        self._state.effects.finished.append(attempt)


def _fits(attempt: Attempt, event: StatusRequested) -> bool:
    order = attempt.order
    return order.symbol == event.symbol and (order.seller is not None or order.side is event.side)


def _invalid(event: OrderReceived, session: Session) -> Ending | None:
    if fault := event.fault or _fault(event.order, session):
        return Ending(Reason.INVALID_ORDER, fault)
    for unit in event.order.business_units if session.business_units else ():
        if not session.acts_for(unit):
            return Ending(Reason.NOT_ENTITLED, f"this session may not trade for {unit}")
    return None


def _fault(order: Order, session: Session) -> str | None:
    if session.role == "drop_copy":
        return "a drop-copy session cannot send orders"
    if session.role == "application" and order.seller is None:
        return "an application can send crosses only"
    if session.role == "engine" and order.named_venue is not None and not session.may_name_venue:
        return "ExDestination (100) is for applications only"
    if order.quantity <= 0:
        return "OrderQty (38) must be above zero"
    if order.market:
        return (
            None
            if session.market_collar_pct
            else "OrdType (40) must be 2: only limit orders are taken"
        )
    return "Price (44) must be above zero" if order.price <= 0 else None
