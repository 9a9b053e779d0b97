"""Pre-trade risk: each member's limits, checked for every order and again for every slice.

What a slice may still fill counts as if it had: buys and sells in flight never offset each other.
Nor does a fill make room for the other side while the hub may yet break it. The limits are those of
the newest configuration, so one that is tightened binds at once.
"""

from decimal import Decimal

from sor_hub.core.exposure import Exposure, Exposures
from sor_hub.core.like_orders import LikeOrders
from sor_hub.core.member_limits import Limits
from sor_hub.core.positions import sides
from sor_hub.core.state import State
from sor_hub.model.attempts import Attempt, Slice
from sor_hub.model.config import FirmRisk, Instrument
from sor_hub.model.events import Recovered
from sor_hub.model.market import increment
from sor_hub.model.numbers import EXACT, ZERO, decimal_text
from sor_hub.model.orders import Order, Reason
from sor_hub.model.quotes import BookSource, best_prices
from sor_hub.routing.policy import Ending, Place
from sor_hub.routing.rates import Rates

_UNEXPOSED = Exposure(None)


class Risk:
    def __init__(self, state: State, books: BookSource, start: Recovered) -> None:
        self._state = state
        self._books = books
        self.rates = Rates(start.windows.orders)
        self._like_orders = LikeOrders()
        # Until a limit or best price is configured there is nothing to check, and callers skip it.
        self.active = False
        self.recount()

    def recount(self) -> None:
        """Count again from the open orders, because the limits or the day have changed."""
        state = self._state
        self._units = state.config.business_units
        self._max_quote_age_ms = state.config.hub.max_quote_age_ms
        self._firm = firm = state.config.risk
        self._limits_all = bool(firm.max_daily_notional or firm.default_limits)
        self._checks_orders = firm != FirmRisk()
        self._exposures = Exposures(state.config)
        self._limits = self._exposures.limits_of
        state.own_flow.configure(state.config, state.ledger.open.values())
        self.active |= state.own_flow.measuring or bool(state.own_flow.resting)
        self.active |= self._limits_all
        self.active = self.active or any(each.risk for each in self._units.values())
        for attempt in state.ledger.open.values():
            if attempt.day == state.day and self._is_limited(attempt.order):
                for each in attempt.slices:
                    self._exposures.count(attempt, each)

    def order_refusal(self, order: Order, instrument: Instrument) -> Ending | None:
        """Why risk rejects the order, or None.

        One that passes counts against its members' rates.
        """
        if self._checks_orders and (refusal := self._firm_refusal(order, instrument)):
            return refusal
        if not (self._limits_all or (self.active and self._is_limited(order))):
            return None
        if refusal := self._refusal(order, order.quantity, order.price):
            return refusal
        now_us, rated = self._state.now_us, []
        for unit in dict.fromkeys(order.business_units) if order.seller else (order.business_unit,):
            limits = self._limits(unit, order.symbol)
            if limits and limits.orders_per_second:
                if self.rates.count(unit, now_us) >= limits.orders_per_second:
                    return _breach(unit, f"orders_per_second is {limits.orders_per_second}")
                rated.append(unit)
        for unit in rated:
            self.rates.add(unit, now_us)
        return None

    def _firm_refusal(self, order: Order, instrument: Instrument) -> Ending | None:
        firm = self._firm
        for unit in order.business_units if firm.unlisted_units == "refuse" else ():
            if unit not in self._units:
                return Ending(Reason.NOT_ENTITLED, f"{unit} is not a listed member")
        if firm.price_increments and EXACT.remainder(
            order.price, step := increment(instrument, order.price)
        ):
            text = f"Price (44) must be a multiple of {decimal_text(step)}"
            return Ending(Reason.PRICE_INCREMENT, text)
        most, window_ms = firm.max_like_orders, firm.like_orders_ms
        if most and self._like_orders.count(order, self._state.now_us, window_ms) > most:
            return _breach("the firm", f"max_like_orders is {most} in {window_ms} ms")
        return None

    def slice_refusal(self, order: Order, place: Place, on_arrival: bool) -> Ending | None:
        """`on_arrival` means that nothing has changed since the whole order passed."""
        own_flow, venue = self._state.own_flow, place.candidate.name
        if (own_flow.resting or own_flow.limits) and (
            bar := own_flow.bar(venue, order, place.price, self._state.now_us)
        ):
            return Ending(bar[0], f"{venue}: {bar[1]}")
        if (on_arrival and place.price == order.price) or not self._is_limited(order):
            return None
        return self._refusal(order, place.quantity, place.price)

    def placed(self, attempt: Attempt, placed: Slice) -> None:
        state, order = self._state, attempt.order
        state.own_flow.placed(order, placed)
        if attempt.day == state.day and (self._limits_all or self._is_limited(order)):
            self._exposures.count(attempt, placed)

    def changed(self, attempt: Attempt, changed: Slice) -> None:
        state, order = self._state, attempt.order
        state.own_flow.changed(order, changed, state.now_us)
        if attempt.day == state.day and (self._limits_all or self._is_limited(order)):
            self._exposures.count(attempt, changed)

    def _is_limited(self, order: Order) -> bool:
        if self._limits_all or self._limits(order.business_unit, order.symbol):
            return True
        seller = order.seller
        return seller is not None and self._limits(seller.business_unit, order.symbol) is not None

    def _refusal(self, order: Order, quantity: Decimal, price: Decimal) -> Ending | None:
        exposures, symbol = self._exposures, order.symbol
        if exposures.newly_filled:
            exposures.sort_fills()
        value, members = EXACT.multiply(quantity, price), sides(order)
        for unit, buys in members:
            exposure = exposures.held.get((unit, symbol), _UNEXPOSED)
            if (limits := exposure.limits or self._limits(unit, symbol)) and (
                words := self._order_breach(limits, symbol, quantity, price, value)
                or self._exposure_breach(unit, limits, exposure, order, quantity, value, buys)
            ):
                return _breach(unit, words)
        if (most := self._firm.max_daily_notional) is not None:
            used = EXACT.add(self._state.positions.traded_by_all, exposures.open_total)
            if (total := EXACT.fma(value, len(members), used)) > most:
                return _breach("the firm", _over("max_daily_notional", most, total))
        return None

    def _order_breach(
        self, limits: Limits, symbol: str, quantity: Decimal, price: Decimal, value: Decimal
    ) -> str | None:
        if symbol in limits.restricted:
            return f"restricted list has {symbol}"
        if (most := limits.max_order_size) and quantity > most:
            return _over("max_order_size", most, quantity)
        if (most := limits.max_order_notional) and value > most:
            return _over("max_order_notional", most, value)
        return self._deviation(limits.max_price_deviation_pct, symbol, price)

    def _exposure_breach(
        self,
        unit: str,
        limits: Limits,
        exposure: Exposure,
        order: Order,
        quantity: Decimal,
        value: Decimal,
        buys: bool,
    ) -> str | None:
        positions, symbol = self._state.positions, order.symbol
        with_itself = order.seller is not None and order.seller.business_unit == order.business_unit
        if (most := limits.max_position) and not with_itself:
            net = positions.net(unit, symbol)
            worst = quantity + exposure.open_quantity[buys] + (net if buys else -net)
            if exposure.unsettled[not buys]:
                worst += exposure.may_be_broken(not buys)
            if worst > most:
                way = "long" if buys else "short"
                return f"{_over('max_position', most, worst)} {way} in {symbol}"
        if most := limits.max_daily_notional:
            still_open = self._exposures.open_notional.get(unit, ZERO)
            used = EXACT.add(positions.traded.get(unit, ZERO), still_open)
            if (total := EXACT.fma(value, 1 + with_itself, used)) > most:
                return _over("max_daily_notional", most, total)
        return None

    def _deviation(self, limit_pct: Decimal | None, symbol: str, price: Decimal) -> str | None:
        """Check how far the price is above the offer or below the bid, on either side."""
        if limit_pct is None:
            return None
        state = self._state
        bid, ask = best_prices(self._books(symbol), state.now_us, self._max_quote_age_ms)
        low, high = bid or ask, ask or bid
        if low is None or high is None:
            unchecked = f"max_price_deviation_pct cannot be checked: {symbol} has no fresh quote"
            return unchecked if self._firm.require_quote else None
        if low <= price <= high:
            return None
        nearest = min(max(price, min(low, high)), max(low, high))
        if abs(price - nearest) * 100 <= EXACT.multiply(limit_pct, nearest):
            return None
        return (
            f"max_price_deviation_pct is {decimal_text(limit_pct)}, and {decimal_text(price)} is "
            f"further than that from the NBBO's {decimal_text(nearest)}"
        )


def _over(name: str, limit: Decimal, amount: Decimal) -> str:
    return f"{name} is {decimal_text(limit)}, and this would make {decimal_text(amount)}"


def _breach(unit: str, words: str) -> Ending:
    return Ending(Reason.RISK_LIMIT, f"{unit}'s {words}")
