"""One slice's trades at the venue, set against its fills at the hub."""

from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from functools import reduce

from control_panel.reconcile.records import BOTH, BUY, SELL, Difference, HubFill, Line, id_key
from control_panel.reconcile.trades import Trade, trades_of
from sor_hub.core.mismatch import is_spelling
from sor_hub.model.attempts import FillState
from sor_hub.model.config import Config
from sor_hub.model.naming import in_words
from sor_hub.model.numbers import EXACT, ZERO, average_price, notional

COUNTED = frozenset((FillState.HELD, FillState.REPORTED, FillState.STANDS))
_NOT_COUNTED: dict[str, str] = {
    FillState.BREAKING: "The hub is breaking it, and the venue has not busted it",
    FillState.BUSTED: "It stands at the venue, and is busted at the hub",
    FillState.DOUBTED: "It stands at the venue, and the hub doubted it and does not count it",
}

Keys = Callable[[Trade], Iterable[Hashable]]
HubKeys = Callable[[HubFill], Iterable[Hashable]]


class Matcher:
    def __init__(self, config: Config, counts: Counter[str]) -> None:
        self._config, self._counts = config, counts
        self.agreed = 0

    def compare(self, lines: list[Line], fills: list[HubFill]) -> list[Difference]:
        trades = trades_of(lines, fills, self._counts)
        if fills and fills[0].is_cross:
            return self._cross(trades, fills)
        return self._side(trades, fills)

    def _cross(self, trades: list[Trade], fills: list[HubFill]) -> list[Difference]:
        """Either record may have a cross once, or once for each side."""
        ours = {side: [fill for fill in fills if fill.side == side] for side in (BUY, SELL)}
        names = {side: {name for fill in ours[side] for name in fill.names} for side in ours}
        orders = {side: {id_key(fill.order_id) for fill in ours[side]} for side in ours}
        given = {trade.line.order_id for trade in trades} - {""}
        theirs: dict[str, list[Trade]] = {BUY: [], SELL: [], BOTH: []}
        for trade in trades:
            known = [side for side in ours if not names[side].isdisjoint(trade.names)]
            # A single row for both sides may have either's OrderID, so it takes two to tell.
            if len(known) != 1 and len(given) > 1:
                known = [side for side in ours if id_key(trade.line.order_id) in orders[side]]
            by_id = known[0] if len(known) == 1 and all(ours.values()) else BOTH
            theirs[trade.line.side or by_id].append(trade)
        first = next((fill.side for fill in fills if not fill.mirror), fills[0].side)
        second = SELL if first == BUY else BUY
        if not (ours[second] or theirs[first]):
            theirs[first], theirs[second] = theirs[second], []
        found = self._side(theirs[first] + theirs[BOTH], ours[first])
        if theirs[BOTH] and not theirs[second]:
            # The one row has been compared already, so the other side need only come to the same.
            standing = [trade.line for trade in theirs[BOTH] if not trade.busted]
            counted = [fill for fill in ours[second] if fill.state in COUNTED]
            if found or not ours[second] or _totals(standing) == _totals(counted):
                return found
        if ours[second]:
            return found + self._side(theirs[second] + theirs[BOTH], ours[second])
        if theirs[second]:  # The hub heard of one side, which stands for both.
            twins = [fill._replace(side=second, order_id="") for fill in ours[first]]
            return found + self._side(theirs[second], twins)
        return found

    def _side(self, trades: list[Trade], fills: list[HubFill]) -> list[Difference]:
        if len(trades) == len(fills) == 1 and trades[0].names == fills[0].names:
            return self._judge([(trades[0], fills[0])])
        pairs = _Pairs(trades, fills)
        pairs.take(
            lambda t: [(name, t.line.quantity, t.line.price) for name in t.names if not t.busted],
            lambda f: [(name, f.quantity, f.price) for name in f.names if f.state in COUNTED],
        )
        # Doubted and inferred fills wait, since the hub may count their trades under other ids.
        pairs.take(
            lambda t: t.names,
            lambda f: [] if f.inferred or f.state == FillState.DOUBTED else f.names,
        )
        by_terms = pairs.take(
            lambda t: [] if t.busted else [(t.line.quantity, t.line.price)],
            lambda f: [(f.quantity, f.price)] if f.state in COUNTED else [],
        )
        self._counts["Fills matched by order, quantity and price, and not by ExecID"] += by_terms
        pairs.take_inferred()
        pairs.take(lambda t: t.names, lambda f: f.names)
        pairs.take(
            lambda t: [] if t.names or t.unclear else [(t.line.quantity, t.line.price)],
            lambda f: [(f.quantity, f.price)],
        )
        # What is left of one order and has either term in common is one fill that differs.
        for term in ("quantity", "price"):
            pairs.take(*_by(term))
        rest = [(trade, None) for trade in pairs.trades] + [(None, fill) for fill in pairs.fills]
        return self._judge([*pairs.found, *rest])

    def _judge(self, pairs: Iterable[tuple[Trade | None, HubFill | None]]) -> list[Difference]:
        found = []
        for trade, fill in pairs:
            if what := self._fault(trade, fill):
                found.append(difference(trade, fill, *what))
            elif trade and fill:
                self.agreed += 1
                if fill.venue_suffix and not trade.line.suffix:
                    is_root = trade.line.symbol == fill.venue_symbol
                    self._counts["Fills whose symbol the file gives without its suffix"] += is_root
                if fill.state == FillState.STANDS:
                    self._counts["Trades that stand, which the engine has not booked"] += 1
        return found

    def _fault(self, trade: Trade | None, fill: HubFill | None) -> tuple[str, bool] | None:
        """What is wrong, and whether that puts the whole fill at stake."""
        if trade and trade.unclear:
            return "The venue has a bust that names no fill: it may be of one that agrees", True
        if trade is None or trade.busted:
            if fill and fill.state == FillState.BREAKING:
                return "The venue no longer has it: close its break", False
            if fill and fill.state in COUNTED:
                return "The venue has busted it" if trade else "The file does not have it", True
            return None
        if fill is None:
            return "The hub has no such fill", True
        if fill.state not in COUNTED:
            return _NOT_COUNTED[fill.state], True
        line, wrong = trade.line, []
        if line.symbol and not self._is_symbol(line, fill):
            wrong.append(f"symbol is {in_words(line.symbol, line.suffix)}")
        if line.side not in ("", fill.side) and not fill.is_cross:
            wrong.append(f"side is {line.side}")
        # A cross that the file has once may have either side's OrderID.
        has_ids = line.order_id and fill.order_id and (line.side == fill.side or not fill.is_cross)
        if has_ids and id_key(line.order_id) != id_key(fill.order_id):
            wrong.append(f"OrderID is {line.order_id} and not {fill.order_id}")
        is_whole = bool(wrong)
        if line.quantity != fill.quantity:
            wrong.append("quantity differs")
        if line.price != fill.price:
            wrong.append("price differs")
        return (f"The venue's {', and its '.join(wrong)}", is_whole) if wrong else None

    def _is_symbol(self, line: Line, fill: HubFill) -> bool:
        if line.symbol == fill.symbol and not line.suffix:
            return True
        if line.suffix == "" and fill.venue_suffix and line.symbol == fill.venue_symbol:
            return False  # The file has a column for the suffix, so this is another security.
        sent_as = (fill.venue_symbol, fill.venue_suffix)
        return is_spelling(self._config, fill.symbol, sent_as, (line.symbol, line.suffix or ""))


class _Pairs:
    """Trades and fills that are paired off, by one key after another."""

    def __init__(self, trades: list[Trade], fills: list[HubFill]) -> None:
        self.trades, self.fills = trades, fills
        self.found: list[tuple[Trade | None, HubFill | None]] = []

    def take(self, keys: Keys, hub_keys: HubKeys) -> int:
        index: dict[Hashable, deque[int]] = {}
        for at, fill in enumerate(self.fills):
            for key in hub_keys(fill):
                index.setdefault(key, deque()).append(at)
        taken: set[int] = set()
        left = []
        for trade in self.trades:
            for key in keys(trade):
                places = index.get(key)
                while places and places[0] in taken:
                    places.popleft()
                if places:
                    taken.add(places[0])
                    self.found.append((trade, self.fills[places[0]]))
                    break
            else:
                left.append(trade)
        self.trades = left
        self.fills = [fill for at, fill in enumerate(self.fills) if at not in taken]
        return len(taken)

    def take_inferred(self) -> None:
        """Fills that the hub worked out from totals may be split otherwise at the venue."""
        fills = [fill for fill in self.fills if fill.inferred and fill.state in COUNTED]
        trades = [trade for trade in self.trades if not trade.busted]
        if not (fills and trades):
            return
        (shares, value), (hub_shares, hub_value) = _totals(t.line for t in trades), _totals(fills)
        if shares == hub_shares and average_price(value, shares) == average_price(
            hub_value, shares
        ):
            like = fills[0]
            for trade in trades:
                terms = like._replace(quantity=trade.line.quantity, price=trade.line.price)
                self.found.append((trade, terms))
            self.trades = [trade for trade in self.trades if trade.busted]
            self.fills = [f for f in self.fills if not (f.inferred and f.state in COUNTED)]


def _by(term: str) -> tuple[Keys, HubKeys]:
    return (
        lambda trade: [] if trade.busted else [getattr(trade.line, term)],
        lambda fill: [getattr(fill, term)] if fill.state in COUNTED else [],
    )


def _totals(records: Iterable[Line | HubFill]) -> tuple[Decimal, Decimal]:
    terms = [(Decimal(each.quantity), Decimal(each.price)) for each in records]
    value = reduce(EXACT.add, (notional(*each) for each in terms), ZERO)
    return sum((quantity for quantity, _ in terms), ZERO), value


def difference(trade: Trade | None, fill: HubFill | None, what: str, whole: bool) -> Difference:
    line = trade.line if trade else Line(0, "")
    is_gone = (
        not trade or (trade.busted and not trade.unclear) or not (line.quantity and line.price)
    )
    shares, value = _totals([] if is_gone else [line])
    hub_shares, hub_value = _totals([fill] if fill and fill.state in COUNTED else [])
    return Difference(
        "differs" if trade and fill else "only_venue" if trade else "only_hub",
        what,
        line.number or None,
        fill.order if fill else None,
        line.exec_id or (fill.exec_id if fill else line.ref_exec_id),
        fill.symbol if fill else in_words(line.symbol, line.suffix),
        fill.side if fill else line.side,
        Decimal(line.quantity) if line.quantity else None,
        Decimal(line.price) if line.price else None,
        Decimal(fill.quantity) if fill else None,
        Decimal(fill.price) if fill else None,
        max(shares, hub_shares) if whole else abs(shares - hub_shares),
        max(value, hub_value) if whole else EXACT.abs(EXACT.subtract(value, hub_value)),
    )
