"""Halts, price bands and short-sale restrictions, and what each does to an order and its slices."""

from decimal import Decimal

from sor_hub.core.state import State
from sor_hub.model.config import Instrument
from sor_hub.model.events import MarketChanged, Recovered
from sor_hub.model.market import Restriction, increment, on_increment
from sor_hub.model.numbers import EXACT, decimal_text
from sor_hub.model.operations import Command
from sor_hub.model.orders import Order, Reason, Side
from sor_hub.model.quotes import BookSource, best_prices
from sor_hub.routing.best_price.fitting import on_tick
from sor_hub.routing.policy import Ending, Place
from sor_hub.routing.slicing import fits_whole

_NO_BID = Ending(Reason.SHORT_SALE_RESTRICTED, "short sales are restricted, and no bid is fresh")
_USUAL = Instrument()


class Market:
    def __init__(self, state: State, books: BookSource, start: Recovered) -> None:
        self._state = state
        self._books = books
        self.restrictions = {each.symbol: each for each in start.restrictions}
        self.bands = {each.symbol: each for each in start.bands}

    # What changes it

    def hear(self, event: MarketChanged) -> None:
        for status in event.statuses:
            symbol = status.symbol
            if status.limit_down or status.limit_up:
                self.bands[symbol] = status
            else:
                self.bands.pop(symbol, None)
            known = self._restriction(symbol)
            flags = (status.halted, status.short_sale_restricted)
            # An instance that takes over may have missed the latest word, or an operator's.
            if flags != (known.halted, known.short_sale_restricted) and status.at_us >= known.at_us:
                (known.halted, known.short_sale_restricted), known.at_us = flags, status.at_us
                self._store(known)

    def obey(self, command: Command) -> str:
        """Lifting also ends the market's own halt, until the feed tells of one again."""
        known, halts = self._restriction(command.target), command.action == "halt"
        known.halted_by, known.reason = (command.author, command.reason) if halts else ("", "")
        if known.halted and not halts:
            known.halted, known.at_us = False, self._state.now_us
        self._store(known)
        return f"{command.target} is {'halted' if halts else 'not halted'}"

    def _restriction(self, symbol: str) -> Restriction:
        return self.restrictions.get(symbol) or Restriction(self._state.pair, symbol)

    def _store(self, changed: Restriction) -> None:
        self.restrictions[changed.symbol] = changed
        self._state.effects.restrictions[changed.symbol] = changed

    # What it does to an order

    def touches(self, symbol: str) -> bool:
        return symbol in self.restrictions or symbol in self.bands

    def halt_of(self, symbol: str) -> Ending | None:
        known = self.restrictions.get(symbol)
        if known is None or not (known.halted or known.halted_by):
            return None
        return Ending(Reason.HALTED, f"{symbol} is halted{' by an operator' * (not known.halted)}")

    def refusal(self, order: Order) -> Ending | None:
        """Why the order may not trade now. It is asked at the start, and before each slice."""
        if halt := self.halt_of(order.symbol):
            return halt
        band, price = self.bands.get(order.symbol), order.price
        if band and order.seller and not order.qcc:
            low, high = band.limit_down or price, band.limit_up or price
            if not low <= price <= high:
                edge = (
                    f"below {decimal_text(low)}" if price < low else f"above {decimal_text(high)}"
                )
                return Ending(
                    Reason.PRICE_BAND, f"{decimal_text(price)} is {edge}, the band's limit"
                )
        if not self._is_restricted(order):
            return None
        if (bid := self.best(order.symbol, buying=False)) is None:
            return _NO_BID
        if order.seller and price <= bid:
            text = f"short sales are restricted, and the best bid is {decimal_text(bid)}"
            return Ending(Reason.SHORT_SALE_RESTRICTED, text)
        return None

    def priced(self, order: Order, place: Place, on_arrival: bool) -> Place | Ending:
        """The slice at a price that the market allows, which is never worse for the order.

        `on_arrival` means that nothing has changed since the order passed `refusal`.
        """
        if not on_arrival and (refusal := self.refusal(order)):
            return refusal
        if order.seller:
            return place
        price, band, buys = place.price, self.bands.get(order.symbol), order.side is Side.BUY
        if buys and not (band and band.limit_up and price > band.limit_up):
            return place
        instrument = self._state.config.instruments.get(order.symbol, _USUAL)
        if band and buys:
            price = min(price, band.limit_up or price)
        elif band:
            price = max(price, band.limit_down or price)
        if self._is_restricted(order) and (bid := self.best(order.symbol, buying=False)):
            price = max(price, bid + increment(instrument, bid))
        if price == place.price:
            return place
        name, venue = place.candidate.name, place.candidate.venue
        price = on_tick(on_increment(instrument, price, up=not buys), venue, up=not buys)
        if not (price and fits_whole(venue, place.quantity, price)):
            text = f"{name}: at {decimal_text(price)}, the slice is outside its limits"
            return Ending(Reason.SIZE_LIMITS, text)
        return place._replace(price=price)

    def collar(self, order: Order, instrument: Instrument, percent: Decimal) -> Decimal | None:
        """The limit price of a market order, if there is a fresh quote on the side it takes."""
        buys = order.side is Side.BUY
        if (best := self.best(order.symbol, buying=buys)) is None:
            return None
        through = EXACT.multiply(best, 100 + (percent if buys else -percent)).scaleb(-2, EXACT)
        return on_increment(instrument, through, up=not buys)

    def best(self, symbol: str, *, buying: bool) -> Decimal | None:
        state = self._state
        bid, ask = best_prices(self._books(symbol), state.now_us, state.config.hub.max_quote_age_ms)
        return ask if buying else bid

    def _is_restricted(self, order: Order) -> bool:
        known = self.restrictions.get(order.symbol)
        is_short = (order.seller or order).side is Side.SELL_SHORT
        return is_short and known is not None and known.short_sale_restricted
