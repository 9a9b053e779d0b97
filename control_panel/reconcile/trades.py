"""What a venue's rows about one slice come to, after repeats, busts and corrections."""

from collections import Counter, deque
from dataclasses import dataclass
from operator import attrgetter

from control_panel.reconcile.records import BOTH, HubFill, Kind, Line, id_key


@dataclass(eq=False, slots=True)
class Trade:
    line: Line
    """Its first row, with the symbol, quantity and price that it has now."""
    names: list[str]
    busted: bool = False
    unclear: bool = False
    """It is a bust that names no fill, and may be meant for one that has the same terms."""


def trades_of(lines: list[Line], fills: list[HubFill], counts: Counter[str]) -> list[Trade]:
    if len(lines) == 1 and lines[0].kind == Kind.FILL:
        return [_trade(lines[0])]
    book = _Book(fills, counts)
    lines = _without_repeats(lines, counts)
    for line in lines:
        if line.kind == Kind.FILL:
            book.add(_trade(line))
    given = {(line.quantity, line.price) for line in lines if line.kind == Kind.FILL}
    for line in lines:
        if line.kind == Kind.LAST and (line.quantity, line.price) not in given:
            book.add(_trade(line))
    revisions = [line for line in lines if line.kind not in (Kind.FILL, Kind.LAST)]
    if all(line.clock for line in revisions):
        revisions.sort(key=attrgetter("clock"))
    book.revise(revisions)
    return book.trades


def _trade(line: Line, *, busted: bool = False) -> Trade:
    ids = (line.exec_id,) if line.kind == Kind.FILL else (line.ref_exec_id, line.exec_id)
    return Trade(line, [id_key(each) for each in ids if each], busted)


def _without_repeats(lines: list[Line], counts: Counter[str]) -> list[Line]:
    """With no ExecID, two rows that are alike are two fills."""
    first: dict[object, Line] = {}
    for line in lines:
        first.setdefault(line._replace(number=0, clock="") if line.exec_id else line, line)
    counts["Repeats of a row with the same ExecID, counted once"] += len(lines) - len(first)
    return list(first.values())


class _Book:
    def __init__(self, fills: list[HubFill], counts: Counter[str]) -> None:
        self.trades: list[Trade] = []
        self._counts = counts
        self._by_name: dict[str, list[Trade]] = {}
        self._by_terms: dict[tuple[str, str], list[Trade]] = {}
        self._hub_names = {name: fill.names[0] for fill in fills for name in fill.names}

    def add(self, trade: Trade) -> None:
        self.trades.append(trade)
        self._by_terms.setdefault((trade.line.quantity, trade.line.price), []).append(trade)
        for name in trade.names:
            self._by_name.setdefault(name, []).append(trade)

    def revise(self, lines: list[Line]) -> None:
        """A revision that names another waits for it, wherever that stands in the file."""
        to_come = {id_key(line.exec_id) for line in lines if line.exec_id != line.ref_exec_id}
        waiting: dict[str, list[Line]] = {}
        queue = deque(lines)
        while queue or waiting:
            if not queue:  # Those that are left name each other.
                to_come.clear()
                queue.extend(waiting.popitem()[1])
            line = queue.popleft()
            ref = id_key(line.ref_exec_id)
            if ref and ref in to_come and ref not in self._by_name:
                waiting.setdefault(ref, []).append(line)
                continue
            self._apply(line)
            queue.extendleft(reversed(waiting.pop(id_key(line.exec_id), [])))

    def _apply(self, line: Line) -> None:
        own = id_key(line.exec_id)
        targets = self._targets(line)
        for trade in targets:
            if line.kind == Kind.CORRECTION:
                trade.line = trade.line._replace(quantity=line.quantity, price=line.price)
                if line.symbol and (line.symbol != trade.line.symbol or line.suffix):
                    trade.line = trade.line._replace(symbol=line.symbol, suffix=line.suffix)
            else:
                trade.busted = True
            if own and own not in trade.names:
                trade.names.append(own)
                self._by_name.setdefault(own, []).append(trade)
        if targets:
            return
        is_known = bool(line.ref_exec_id) or own in self._hub_names
        if line.kind == Kind.CANCEL and not is_known:
            self._counts["Cancels that name no fill, taken as the end of an order"] += 1
            return
        trade = _trade(line, busted=line.kind != Kind.CORRECTION)
        if trade.busted and not is_known:
            trade.unclear = bool(self._alike(line) if line.quantity else self.trades)
        self.add(trade)

    def _targets(self, line: Line) -> list[Trade]:
        own = id_key(line.exec_id)
        if not (own or line.ref_exec_id):
            earlier = [each for each in self._alike(line) if each.line.number < line.number]
            return earlier[-1:] if line.kind == Kind.BUST else []
        # A revision may have an id of its own and name no fill. The hub may know which it was for.
        names = [id_key(line.ref_exec_id)] if line.ref_exec_id else [own]
        names.append(self._hub_names.get(names[0], ""))
        named = next((self._by_name[name] for name in names if name in self._by_name), [])
        by_side: dict[str, Trade] = {}
        for trade in sorted(named, key=lambda t: (t.busted, t.line.quantity != line.quantity)):
            if {line.side, trade.line.side} & {"", BOTH} or line.side == trade.line.side:
                by_side.setdefault(trade.line.side, trade)
        return list(by_side.values())

    def _alike(self, line: Line) -> list[Trade]:
        same = self._by_terms.get((line.quantity, line.price), [])
        return [each for each in same if not each.busted and line.side in ("", each.line.side)]
