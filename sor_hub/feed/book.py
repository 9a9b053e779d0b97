"""One exchange's book for one symbol, kept from a source's entries."""

import json
from bisect import bisect_left, insort
from collections import deque
from decimal import Decimal
from functools import lru_cache
from operator import attrgetter

from sor_hub.fix.codec import Tags, whole_number
from sor_hub.model.numbers import ZERO, decimal_text, parse_decimal
from sor_hub.quotes.parser import MAX_LEVELS, MAX_PRICE, MAX_SIZE

MAX_ENTRIES = 10_000  # On one side of one book.
NEW, CHANGE, DELETE = "0", "1", "2"
_REMEMBERED_DROPS = 16
_CACHED_NUMBERS = 65_536
_NOT_FIRM = frozenset("BI")  # The QuoteConditions (276) "closed" and "non-firm".
_rank = attrgetter("rank")


class Unusable(ValueError):
    """The book can no longer be trusted, and needs a new snapshot."""


@lru_cache(maxsize=_CACHED_NUMBERS)
def read_number(text: str, most: Decimal) -> tuple[Decimal, str]:
    """The number, and its shortest spelling."""
    try:
        value = parse_decimal(text)
    except ValueError as error:
        raise Unusable(str(error)) from None
    if not 0 <= value <= most:
        raise Unusable(f"{decimal_text(value)} is not between 0 and {most}")
    return value, decimal_text(value)


class Entry:
    """A level, or one order. `rank` is least for the best price, and `text` is its JSON."""

    __slots__ = ("id", "price", "rank", "size", "text")

    def __init__(self) -> None:
        self.id = self.price = self.text = ""
        self.rank = self.size = ZERO


class Side:
    def __init__(self, bids: bool, depth: int) -> None:
        self.entries: list[Entry] = []  # Best first.
        self.ids: dict[str, Entry] = {}
        self._bids, self._depth = bids, depth
        # Some sources delete the level that a new one pushed out of view, and some do not.
        self._dropped: deque[Decimal] = deque(maxlen=_REMEMBERED_DROPS)

    def load(self, said: Tags, entry_id: str) -> None:
        """Take a snapshot's entry. They may come in any order."""
        if "270" in said:  # One with no price is a market order, or an empty side.
            entry = self._filled(Entry(), said)
            if entry_id or (entry.size and entry.rank):  # Zeros stand for an empty side.
                self._add(entry, entry_id)

    def by_id(self, action: str, said: Tags, entry_id: str) -> None:
        entry = self.ids.pop(said.get("280") or entry_id, None)
        if entry is None and action != NEW:
            # Before FIX 5.0 a snapshot has no ids, so an entry's first update finds it by price.
            entry = self._at_price(said)
            if entry is None or entry.id:
                raise Unusable(f"the book lacks the entry {entry_id[:40]}")
        if entry is not None:
            self.entries.remove(entry)
        if action != DELETE:
            self._add(self._filled(entry or Entry(), said), entry_id)

    def by_position(self, action: str, said: Tags, position: str) -> None:
        entries, index = self.entries, (whole_number(position) or 0) - 1
        if self._depth and index >= self._depth:
            return
        if not 0 <= index < len(entries) + (action == NEW):
            raise Unusable(f"the book lacks the position {position[:40]}")
        if action == NEW:
            self._check_room()
            entries.insert(index, self._filled(Entry(), said))
            self.trim()
        elif action == CHANGE:
            self._filled(entries[index], said)
        elif "270" in said and self._price(said["270"])[0] != entries[index].rank:
            raise Unusable(f"the book lacks the price {said['270'][:40]} at position {index + 1}")
        else:
            del entries[index]

    def by_price(self, action: str, said: Tags) -> None:
        entries, entry = self.entries, self._at_price(said)
        if self._depth == 1 and entries and (action != DELETE or "270" not in said):
            entry = entries[0]  # At the top of the book, a new price replaces the old one.
            self._dropped.append(entry.rank)
        if entry is None:
            if action == NEW:
                entry = self._filled(Entry(), said)
                if entry.size:
                    self._add(entry, "")
            elif not (action == DELETE and self._price(said.get("270", "0"))[0] in self._dropped):
                raise Unusable(f"the book lacks the price {said.get('270', '')[:40]}")
        elif action == DELETE or not self._filled(entry, said).size:
            entries.remove(entry)

    def trim(self) -> None:
        """Forget the levels beyond the depth asked for, since the source tells no more of them."""
        while self._depth and len(self.entries) > self._depth and not self.ids:
            self._dropped.append(self.entries.pop().rank)

    def levels(self) -> tuple[str, Decimal | None]:
        """The levels as JSON, with the entries at one price added up, and the best one's rank."""
        texts: list[str] = []
        best = last = None
        size = ZERO
        for entry in self.entries:
            if not entry.text:
                continue
            rank = entry.rank
            if last is None or rank > last:
                if len(texts) == MAX_LEVELS:
                    break
                texts.append(entry.text)
                best, last, size = best or rank, rank, entry.size
            elif rank == last:
                size = min(size + entry.size, MAX_SIZE)
                texts[-1] = f'["{entry.price}","{decimal_text(size)}"]'
            else:
                raise Unusable("its positions are not in the order of their prices")
        return ",".join(texts), best

    def _price(self, text: str) -> tuple[Decimal, str]:
        price, spelt = read_number(text, MAX_PRICE)
        return -price if self._bids else price, spelt

    def _at_price(self, said: Tags) -> Entry | None:
        if "270" not in said:
            return None
        entries, rank = self.entries, self._price(said["270"])[0]
        index = bisect_left(entries, rank, key=_rank)
        return entries[index] if index < len(entries) and entries[index].rank == rank else None

    def _filled(self, entry: Entry, said: Tags) -> Entry:
        """An update may leave out what has not changed."""
        if not entry.price and not ("270" in said and "271" in said):
            raise Unusable("a new entry needs a price (270) and a size (271)")
        if "270" in said:
            entry.rank, entry.price = self._price(said["270"])
        entry.size, size = read_number(said.get("271") or decimal_text(entry.size), MAX_SIZE)
        firm = "276" not in said or _NOT_FIRM.isdisjoint(said["276"].split())
        entry.text = f'["{entry.price}","{size}"]' if entry.size and entry.rank and firm else ""
        return entry

    def _add(self, entry: Entry, entry_id: str) -> None:
        self._check_room()
        insort(self.entries, entry, key=_rank)
        if entry_id:
            entry.id, self.ids[entry_id] = entry_id, entry

    def _check_room(self) -> None:
        if len(self.entries) >= MAX_ENTRIES:
            raise Unusable(f"a side has over {MAX_ENTRIES:,} entries")


class Book:
    def __init__(self, symbol: str, exchange: str, depth: int) -> None:
        self.symbol, self.exchange = symbol, exchange
        self.sides = {"0": Side(True, depth), "1": Side(False, depth)}  # By MDEntryType (269).
        self._names = f'{{"symbol":{json.dumps(symbol)},"exchange":{json.dumps(exchange)}'
        self.withdrawal = f'{self._names},"withdrawn":true'.encode()

    def quote(self) -> bytes:
        """Its JSON, less the closing brace. Raises Unusable.

        A crossed book is withdrawn. The hub would drop it, and go on using the one before.
        """
        (bids, bid_rank), (asks, ask) = self.sides["0"].levels(), self.sides["1"].levels()
        if bid_rank and ask and -bid_rank > ask:
            return self.withdrawal
        return f'{self._names},"bids":[{bids}],"asks":[{asks}]'.encode()
