"""One source's symbols: what is asked for each, and what its answers do to the books.

There is no I/O here. A symbol has books only from a snapshot until the first doubt about them.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from sor_hub.feed.book import CHANGE, DELETE, NEW, Book, Side, Unusable
from sor_hub.fix.codec import Fields, Tags, readable, whole_number
from sor_hub.model.config import Feed
from sor_hub.model.naming import VenueSymbol
from sor_hub.quotes.books import MAX_EXCHANGES
from sor_hub.quotes.parser import MAX_NAME_CHARS

MAX_IDS = 2_000_000  # In one session.
ASK_GAP_US = 1_000_000  # The least time between two requests for one symbol.
FIRST_WAIT_US, LONGEST_WAIT_US = 5_000_000, 300_000_000  # For a snapshot. The wait doubles.
_EMPTY_BOOK = "J"
_OVERLAY = "5"


@dataclass(eq=False, slots=True)
class Listing:
    symbol: str
    name: VenueSymbol
    books: dict[str, Book] = field(default_factory=dict)
    live: bool = False
    request_id: str = ""
    status_id: str = ""
    wants_status: bool = True
    asked_us: int = 0
    due_us: int = 0
    wait_us: int = FIRST_WAIT_US
    why: str = ""  # Why it has no books.

    @property
    def instrument(self) -> str:
        return f"55={self.name[0]}\x01" + (f"65={self.name[1]}\x01" if self.name[1] else "")


def entries_in(fields: Fields, tags: Tags) -> tuple[Tags, list[Tags]]:
    """The fields before the group NoMDEntries (268), and its entries."""
    entries: list[Tags] = []
    if (count := whole_number(tags.get("268"))) is None:
        raise Unusable("NoMDEntries (268) is missing")
    start = fields.index(("268", tags["268"])) + 1
    if count:
        first = fields[start][0]
        for tag, value in fields[start:]:
            if tag == first:
                entries.append(entry := {})
            entry[tag] = value
    if len(entries) != count or (not count and "269" in tags):
        raise Unusable(f"NoMDEntries (268) is {count}, which is not the number of entries")
    return dict(fields[:start]), entries


class Listings:
    def __init__(self, settings: Feed, complain: Callable[[str], None]) -> None:
        self.by_symbol: dict[str, Listing] = {}
        self.waiting: dict[Listing, None] = {}  # Those that need a snapshot.
        self._settings, self._complain = settings, complain
        self._by_name: dict[VenueSymbol, Listing] = {}
        self._by_request: dict[str, Listing] = {}
        self._by_status_request: dict[str, Listing] = {}
        self._homes: dict[str, Listing] = {}  # By MDEntryID, which may be all that an update has.
        self._leaving: list[Listing] = []
        self._changed: dict[Book, None] = {}
        self._withdrawn: list[Book] = []
        self._numbers = itertools.count(1)
        self._uses_ids = settings.entries_by in ("auto", "id")
        self._uses_positions = settings.entries_by in ("auto", "position")

    # What is asked for

    def follow(self, names: dict[str, VenueSymbol]) -> None:
        for symbol, listing in list(self.by_symbol.items()):
            if names.get(symbol) != listing.name:
                self.doubt(listing, "")
                del self.by_symbol[symbol], self.waiting[listing]
                self._by_request.pop(listing.request_id, None)
                if listing.request_id or listing.status_id:
                    self._leaving.append(listing)
        for symbol, name in names.items():
            if symbol not in self.by_symbol:
                self.by_symbol[symbol] = listing = Listing(symbol, name)
                self.waiting[listing] = None
        self._by_name = {listing.name: listing for listing in self.by_symbol.values()}

    def requests(self, now_us: int) -> Iterator[tuple[str, str]]:
        """The messages that are due. The caller may stop after any one of them."""
        while self._leaving:
            yield from self._cancels(self._leaving[-1], status=True)
            self._leaving.pop()
        for listing in [each for each in self.waiting if each.due_us <= now_us]:
            asks_status = listing.wants_status and self._settings.statuses == "request"
            yield from self._cancels(listing, status=asks_status)
            if asks_status:  # First, so that a halt is known before there is a book to trade on.
                listing.status_id, listing.wants_status = f"S{next(self._numbers)}", False
                self._by_status_request[listing.status_id] = listing
                yield "e", f"324={listing.status_id}\x01{listing.instrument}263=1\x01"
            listing.request_id = f"B{next(self._numbers)}"
            self._by_request[listing.request_id] = listing
            listing.asked_us, listing.due_us = now_us, now_us + listing.wait_us
            listing.wait_us = min(2 * listing.wait_us, LONGEST_WAIT_US)
            yield "V", self._request(listing, listing.request_id, "1")

    def _cancels(self, listing: Listing, *, status: bool) -> Iterator[tuple[str, str]]:
        if old := listing.request_id:
            self._by_request.pop(old, None)
            listing.request_id = ""
            yield "V", self._request(listing, old, "2")
        if status and (old := listing.status_id):
            self._by_status_request.pop(old, None)
            listing.status_id = ""
            yield "e", f"324={old}\x01{listing.instrument}263=2\x01"

    def _request(self, listing: Listing, request_id: str, kind: str) -> str:
        depth, updates = self._settings.depth, int(self._settings.incremental)
        return (
            f"262={request_id}\x01263={kind}\x01264={depth}\x01265={updates}\x01"
            f"267=2\x01269=0\x01269=1\x01146=1\x01{listing.instrument}"
        )

    # Doubts

    def doubt(self, listing: Listing, why: str) -> None:
        """Withdraw a symbol's books, and ask for a new snapshot."""
        for book in listing.books.values():
            self._forget(book)
            self._changed.pop(book, None)
            self._withdrawn.append(book)
        if listing.live:
            listing.due_us, listing.wait_us = listing.asked_us + ASK_GAP_US, FIRST_WAIT_US
        listing.books, listing.live, listing.why = {}, False, why
        self.waiting[listing] = None

    def lose_all(self, *, disconnected: bool) -> None:
        """Messages were missed, and a snapshot or a status may have been among them."""
        for listing in self.by_symbol.values():
            self.doubt(listing, "")
            listing.due_us, listing.wait_us = listing.asked_us + ASK_GAP_US, FIRST_WAIT_US
            listing.wants_status = True
            if disconnected:
                listing.request_id, listing.status_id, listing.due_us = "", "", 0
        if disconnected:
            self._by_request.clear()
            self._by_status_request.clear()
            self._leaving.clear()

    def refused(self, request_id: str, tags: Tags) -> bool:
        """Take the reject of a request. Returns whether that was a symbol's current one."""
        if listing := self._by_request.pop(request_id, None):
            text = (
                readable(tags.get("58", "")[:200]) or f"reason {tags.get('281', 'not given')[:9]}"
            )
            self._spoil(listing, f"the request was rejected: {text}")
            listing.request_id = ""
        return listing is not None

    def _spoil(self, listing: Listing, why: str) -> None:
        self._complain(f"{listing.symbol}: {why}")
        self.doubt(listing, why)

    def _forget(self, book: Book) -> None:
        for side in book.sides.values():
            for entry_id in side.ids:
                self._homes.pop(entry_id, None)

    # What comes back

    def named(self, said: Tags, request_id: str = "") -> Listing | None:
        """A source may answer with no symbol, or with no suffix, since it echoes the request."""
        asked = self._by_request.get(request_id) or self._by_status_request.get(request_id)
        root = said.get("55")
        if root is None or (asked and root == asked.name[0] and "65" not in said):
            return asked
        return self._by_name.get((root, said.get("65", "")))

    def snapshot(self, fields: Fields, tags: Tags) -> None:
        request_id = tags.get("262", "")
        listing = self.named(tags, request_id)
        if listing is None or request_id not in ("", listing.request_id):
            return
        try:
            entries = [
                each
                for each in entries_in(fields, tags)[1]
                if each.get("269") in ("0", "1", _EMPTY_BOOK)
            ]
            if not entries and tags["268"] != "0" and (listing.live or not request_id):
                return  # It only tells of trades, or the like.
            codes = [self._exchange(each, tags) for each in entries]
            replaced = set(codes)
            if not (entries or (self._settings.exchange_code is None and "207" not in tags)):
                replaced.add(self._exchange({}, tags))
            if not (self._settings.snapshot_per_exchange and replaced):
                replaced.update(listing.books)
            for code in replaced:
                self._new_book(listing, code)
            for code, said in zip(codes, entries, strict=True):
                if side := listing.books[code].sides.get(said["269"]):
                    entry_id = said.get("278", "") if self._uses_ids else ""
                    side.load(said, entry_id)
                    self._note_id(listing, side, entry_id)
        except Unusable as error:
            self._spoil(listing, f"a bad snapshot: {error}")
        else:
            listing.live, listing.why = True, ""
            self.waiting.pop(listing, None)

    def update(self, fields: Fields, tags: Tags) -> None:
        try:
            head, entries = entries_in(fields, tags)
        except Unusable as error:
            self._complain(f"a bad update: {error}")
            self.lose_all(disconnected=False)
            return
        request_id = tags.get("262", "")
        listing = self.named(head, request_id)
        has_name = bool(request_id) or "55" in head
        touched: list[Side] = []
        for said in entries:
            # An entry with no symbol has that of the one before, or of the entry that it changes.
            if "55" in said:
                listing, has_name = self.named(said, request_id), True
            if said.get("269", "0") not in ("0", "1", _EMPTY_BOOK):
                continue
            target = listing
            if "55" not in said and "278" in said and said.get("279") != NEW:
                entry_id = said.get("280") or said["278"]
                if not (listing and self._holder(listing, entry_id)):
                    target = self._homes.get(entry_id, listing)
            if target is None and not has_name:
                self._stray(said)
            elif target is not None and target.live:
                try:
                    touched += self._apply(target, said)
                except Unusable as error:
                    self._spoil(target, str(error))
        for side in touched:
            side.trim()

    def _stray(self, said: Tags) -> None:
        """Doubt each symbol that an update with no symbol, and no known id, may be about."""
        self._complain("an update names no symbol")
        by_id = "278" in said and said.get("279") != NEW
        for listing in self.by_symbol.values():
            sides = (side for book in listing.books.values() for side in book.sides.values())
            if not by_id or any(len(side.ids) < len(side.entries) for side in sides):
                self.doubt(listing, "an update names no symbol")

    def _apply(self, listing: Listing, said: Tags) -> tuple[Side, ...]:
        action, kind = said.get("279"), said.get("269")
        entry_id = said.get("278", "") if self._uses_ids else ""
        old_id = said.get("280") or entry_id
        if kind == _EMPTY_BOOK:
            for code in [self._exchange(said, said)] if "275" in said else list(listing.books):
                self._new_book(listing, code)
            return ()
        if action not in (NEW, CHANGE, DELETE, _OVERLAY):
            raise Unusable(f"MDUpdateAction (279) is {(action or 'missing')[:9]}")
        if entry_id and action != NEW and (held := self._holder(listing, old_id, said)):
            book, side = held
        elif kind is None:
            raise Unusable("an update has no MDEntryType (269), and no id that the book has")
        else:
            code = self._exchange(said, said)
            if code not in listing.books and self._settings.snapshot_per_exchange:
                return ()  # Its snapshot is still to come.
            book = listing.books.get(code) or self._new_book(listing, code)
            side = book.sides[kind]
        position = self._uses_positions and (said.get("1023") or said.get("290"))
        if action == _OVERLAY:
            is_new = not position or (whole_number(position) or 0) > len(side.entries)
            action = NEW if is_new else CHANGE
        if entry_id:
            self._homes.pop(old_id, None)
            side.by_id(action, said, entry_id)
            self._note_id(listing, side, entry_id)
        elif position:
            side.by_position(action, said, position)
        else:
            side.by_price(action, said)
        self._changed[book] = None
        return (side,)

    def _holder(
        self, listing: Listing, entry_id: str, said: Tags | None = None
    ) -> tuple[Book, Side] | None:
        """Some sources use an id again on the other side, or at another exchange."""
        kind = said and said.get("269")
        code = said and "275" in said and self._exchange(said, said)
        for book in listing.books.values():
            for each, side in book.sides.items():
                if (
                    entry_id in side.ids
                    and (kind or each) == each
                    and (code or book.exchange) == book.exchange
                ):
                    return book, side
        return None

    def _note_id(self, listing: Listing, side: Side, entry_id: str) -> None:
        if entry_id in side.ids:
            if len(self._homes) >= MAX_IDS or len(entry_id) > MAX_NAME_CHARS:
                raise Unusable(f"the limit is {MAX_IDS:,} ids of {MAX_NAME_CHARS} characters")
            self._homes[entry_id] = listing

    def _exchange(self, said: Tags, message: Tags) -> str:
        code = said.get("275") or self._settings.exchange_code or message.get("207")
        if not code:
            raise Unusable("an entry names no exchange: set the feed's exchange_code")
        return self._settings.exchanges.get(code, code)

    def _new_book(self, listing: Listing, code: str) -> Book:
        if old := listing.books.get(code):
            self._forget(old)
            self._changed.pop(old, None)
        elif len(listing.books) >= MAX_EXCHANGES:
            raise Unusable(f"it has over {MAX_EXCHANGES} exchanges")
        elif not (len(code) <= MAX_NAME_CHARS and code.isprintable() and code.strip()):
            raise Unusable(f"{code[:MAX_NAME_CHARS]!r} is not an exchange")
        listing.books[code] = book = Book(listing.symbol, code, self._settings.depth)
        self._changed[book] = None
        return book

    # What is published

    def take_news(self) -> list[tuple[Book, bytes]]:
        """Each book that has changed since the last call, with its quote or its withdrawal."""
        changed, self._changed = self._changed, {}
        news = [(book, book.withdrawal) for book in self._withdrawn]
        self._withdrawn = []
        for book in changed:
            try:
                news.append((book, book.quote()))
            except Unusable as error:
                self._spoil(self.by_symbol[book.symbol], str(error))
        # Those withdrawn just now come last, so that they replace their own quotes above.
        news += ((book, book.withdrawal) for book in self._withdrawn)
        self._withdrawn = []
        return news
