"""A FIX market data source for `sor-hub feed`: snapshots, updates by price, and statuses.

Symbols and exchanges are given as the hub writes them.
"""

import asyncio
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Self

import msgspec

from sor_hub.lab.counterparties.connection import Connection
from sor_hub.lab.counterparties.matching import read_amount
from sor_hub.lab.counterparties.pace import Pace
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.session import Message, Session
from sor_hub.lab.counterparties.venue import listen
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.naming import VenueSymbol, feed_naming
from sor_hub.quotes.parser import MAX_PRICE

MAX_SESSIONS = 16
_KEPT_MESSAGES = 1000
_WORDS = {
    "halt": {"326": "2"},
    "resume": {"326": "3"},
    "restrict": {"1687": "2"},
    "unrestrict": {"1687": "0"},
}

Levels = Iterable[Sequence[object]]  # Each is a price and a size, best first.
_Sizes = dict[tuple[str, str], str]  # By MDEntryType and price.


class MarketDataSource:
    def __init__(
        self, comp_id: str, names: Mapping[str, VenueSymbol], version: str = "FIX.4.4"
    ) -> None:
        """`names` has its own name for each symbol that it carries."""
        self.comp_id, self.version, self.port = comp_id, version, 0
        self.only_exchange: str | None = None  # If set, other exchanges' books are left out.
        self.own_codes: dict[str, str] = {}  # Its MDMkt for an exchange, where that differs.
        self.updates = 0  # How many it has sent.
        self.subscribers: dict[str, dict[Session, str]] = {symbol: {} for symbol in names}
        self._symbols = {name: symbol for symbol, name in names.items()}
        self._instruments = {
            symbol: f"55={root}\x01" + (f"65={suffix}\x01" if suffix else "")
            for symbol, (root, suffix) in names.items()
        }
        self._books: dict[str, dict[str, _Sizes]] = {symbol: {} for symbol in names}
        self._statuses: dict[str, dict[str, str]] = {symbol: {} for symbol in names}
        self._sessions: dict[str, Session] = {}
        self._server: asyncio.Server | None = None

    @classmethod
    def of(cls, config: Config, name: str) -> Self:
        """The source that one of the configuration's feeds expects."""
        feed = config.feeds[name]
        naming, options = feed_naming(config, feed), feed.options
        names = {each: naming.name(each) for each in config.instruments if not naming.refusal(each)}
        source = cls(
            str(options.get("target_comp_id", name)), names, options.get("version", "FIX.4.4")
        )
        source.only_exchange = feed.exchange_code
        source.own_codes = {ours: theirs for theirs, ours in feed.exchanges.items()}
        return source

    async def start(self, host: str = LOOPBACK, port: int = 0) -> None:
        """Listen. With port 0, `self.port` says which one was free."""
        self._server = await listen(lambda: Connection(admit=self._admit), self.comp_id, host, port)
        self.port = self._server.sockets[0].getsockname()[1]

    def stop(self) -> None:
        """Stop listening and cut every line. `start` carries on with the same books."""
        if self._server is not None:
            self._server.close()
        self.disconnect()

    def disconnect(self) -> None:
        for session in self._sessions.values():
            self._unsubscribe(session)
            if isinstance(session.wire, Connection):
                session.wire.abort()

    @contextmanager
    def batch(self) -> Iterator[None]:
        """What is sent inside leaves in one write."""
        with ExitStack() as writes:
            for session in self._sessions.values():
                writes.enter_context(session.batch())
            yield

    def show(self, symbol: str, exchange: str, bids: Levels, asks: Levels) -> None:
        """Replace a book. Subscribers are sent the difference."""
        if symbol not in self._books or self.only_exchange not in (None, exchange):
            return
        sides = (("0", bids), ("1", asks))
        new = {(kind, str(price)): str(size) for kind, levels in sides for price, size in levels}
        old, self._books[symbol][exchange] = self._books[symbol].get(exchange, {}), new
        changes = [("2", level, "") for level in old if level not in new]
        changes += (
            ("1" if level in old else "0", level, size)
            for level, size in new.items()
            if old.get(level) != size
        )
        self._send_changes(symbol, exchange, changes)

    def resize(self, symbol: str, exchange: str, price: str, size: str, *, bid: bool) -> None:
        """Change one level that the book has. It costs much less than `show`."""
        level = ("0" if bid else "1", price)
        self._books[symbol][exchange][level] = size
        self._send_changes(symbol, exchange, [("1", level, size)])

    def halt(self, symbol: str) -> None:
        self._tell(symbol, _WORDS["halt"])

    def resume(self, symbol: str) -> None:
        self._tell(symbol, _WORDS["resume"])

    def set_bands(self, symbol: str, low: object, high: object) -> None:
        self._tell(symbol, {"332": str(high), "333": str(low)})

    def restrict_short_sales(self, symbol: str, restricted: bool = True) -> None:
        self._tell(symbol, _WORDS["restrict" if restricted else "unrestrict"])

    def obey(self, words: list[str]) -> None:
        match words:
            case ["disconnect"]:
                self.disconnect()
            case [verb, symbol] if verb in _WORDS:
                self._tell(symbol, _WORDS[verb])
            case ["bands", symbol, low, high]:
                for price in (low, high):
                    read_amount(price, "a band", int(MAX_PRICE))
                self.set_bands(symbol, low, high)
            case _:
                raise HubError(
                    f"say feed, then {'|'.join(_WORDS)} SYMBOL, bands SYMBOL LOW HIGH or disconnect"
                )

    def _send_changes(
        self, symbol: str, exchange: str, changes: list[tuple[str, tuple[str, str], str]]
    ) -> None:
        instrument, market = self._instruments[symbol], self.own_codes.get(exchange, exchange)
        entries = "".join(
            f"279={action}\x01269={kind}\x01{instrument}270={price}\x01"
            + (f"271={size}\x01" if size else "")
            + f"275={market}\x01"
            for action, (kind, price), size in changes
        )
        for session, request_id in self.subscribers[symbol].items():
            if entries and session.logged_on:
                session.send("X", f"262={request_id}\x01268={len(changes)}\x01{entries}")
                self.updates += 1

    def _tell(self, symbol: str, change: dict[str, str]) -> None:
        """Only what has changed is sent, as a real source does it."""
        if symbol not in self._statuses:
            raise HubError(f"{symbol!r} is not an instrument")
        self._statuses[symbol] |= change
        for session in self.subscribers[symbol]:
            if session.logged_on:
                session.send("f", self._instruments[symbol] + _fields(change))

    def _admit(self, logon: Message) -> Session | None:
        peer = logon.get("49", "")
        if (logon["35"], logon["8"], logon.get("56")) != ("A", self.version, self.comp_id):
            return None
        if peer and peer not in self._sessions and len(self._sessions) < MAX_SESSIONS:
            self._sessions[peer] = Session(
                self.version, self.comp_id, peer, self._take, keep=_KEPT_MESSAGES
            )
        session = self._sessions.get(peer)
        if session is None or session.wire is not None:
            return None
        self._unsubscribe(session)
        return session

    def _unsubscribe(self, session: Session) -> None:
        for subscribers in self.subscribers.values():
            subscribers.pop(session, None)

    def _take(self, session: Session, message: Message) -> None:
        symbol = self._symbols.get((message.get("55", ""), message.get("65", "")))
        kind, request_id, cancels = message["35"], message.get("262", ""), message.get("263") == "2"
        if kind == "e" and symbol and not cancels:
            status = {"326": "17", "1687": "0"} | self._statuses[symbol]
            session.send("f", self._instruments[symbol] + _fields(status))
        elif kind == "V" and symbol is None:
            session.send("Y", f"262={request_id}\x01281=0\x0158=unknown symbol\x01")
        elif kind == "V" and symbol and cancels:
            self.subscribers[symbol].pop(session, None)
        elif kind == "V" and symbol:
            self.subscribers[symbol][session] = request_id
            entries = [
                f"269={side}\x01270={price}\x01271={size}\x01"
                f"275={self.own_codes.get(code, code)}\x01"
                for code, sizes in self._books[symbol].items()
                for (side, price), size in sizes.items()
            ]
            head = f"262={request_id}\x01{self._instruments[symbol]}268={len(entries)}\x01"
            session.send("W", head + "".join(entries))


def _fields(tags: dict[str, str]) -> str:
    return "".join(f"{tag}={value}\x01" for tag, value in tags.items())


class SourcedQuotes:
    """Plays quotes, as they would go on the channel, through market data sources."""

    fault = ""

    def __init__(
        self, sources: Sequence[MarketDataSource], books: Iterator[bytes], pace: Pace
    ) -> None:
        self.pace = pace
        self.published = 0
        self._sources, self._books = sources, books

    async def run(self) -> None:
        """Until cancelled."""
        async for due in self.pace.batches():
            books = [msgspec.json.decode(each) for each in itertools.islice(self._books, due)]
            for source in self._sources:
                with source.batch():
                    for book in books:
                        source.show(book["symbol"], book["exchange"], book["bids"], book["asks"])
            self.published += len(books)
