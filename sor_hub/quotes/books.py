"""The newest book for each symbol and exchange, from the Redis channel."""

import asyncio
import time
from collections.abc import Container

import structlog

from sor_hub.clock import now_us
from sor_hub.model.quotes import Book, Books
from sor_hub.quotes.parser import MAX_QUOTE_BYTES, Withdrawal, parse_quote, parse_status
from sor_hub.quotes.statuses import HashRefused, Statuses, read_hash
from sor_hub.quotes.subscription import Channel
from sor_hub.store.threads import in_thread

CHANNEL = "sor:quotes"
# The most for one symbol. Past it, the exchange that has been quiet longest is dropped.
MAX_EXCHANGES = 64
RECONNECT_S = 0.25
COMPLAINT_INTERVAL_S = 60
_STATUSES_PER_TURN = 200

_NO_BOOKS: Books = {}
log = structlog.get_logger()


class QuoteFeed:
    def __init__(self, redis_url: str) -> None:
        self.accepted = 0
        self.dropped = 0
        self.connected = False
        self.tried = False  # Whether it has read the statuses once, or failed to.
        self.statuses = Statuses()
        self._url = redis_url
        self._channel = Channel(redis_url, CHANNEL, MAX_QUOTE_BYTES)
        self._symbols: Container[str] = ()
        self._books: dict[str, Books] = {}
        self._quiet_until_s = 0.0
        self._hash_refused = False

    def books(self, symbol: str) -> Books:
        """A snapshot: later quotes do not change it."""
        return self._books.get(symbol, _NO_BOOKS)

    def set_symbols(self, symbols: Container[str]) -> None:
        """Only these symbols' quotes are kept."""
        self._symbols = symbols
        self._books = {name: books for name, books in self._books.items() if name in symbols}

    async def run(self) -> None:
        """Listens, and reconnects, until it is cancelled."""
        last_fault = None
        while True:
            try:
                await self._listen()
            except (OSError, ValueError) as error:
                fault = str(error) or type(error).__name__
                if self.connected or fault != last_fault:
                    log.warning("no quotes: Redis is out of reach", cause=fault)
                last_fault = fault
            finally:
                self.connected, self.tried = False, True
                self._books = {}
            await asyncio.sleep(RECONNECT_S)

    async def _listen(self) -> None:
        async with self._channel.subscribe() as subscription:
            # The hash is read once subscribed, so that no status can fall between the two.
            await self._read_statuses()
            self.connected = self.tried = True
            log.info("listening for quotes")
            while True:
                messages, waited_s = await subscription.read()
                # A quote that sat in a backlog must not pass for a fresh one.
                at_us = now_us() - int(waited_s * 1e6)
                for message in messages:
                    self._take(message, at_us)
                self.statuses.tell()

    async def _read_statuses(self) -> None:
        at_us = now_us()
        try:
            messages = await in_thread(read_hash, self._url)
        except HashRefused as error:  # A user that may only subscribe still gets its quotes.
            if not self._hash_refused:
                log.warning("earlier halts are unknown", cause=str(error))
            self._hash_refused = True
            return
        self._hash_refused = False
        for count, message in enumerate(messages, 1):
            if not self._take_status(message[:MAX_QUOTE_BYTES], at_us, stored=True):
                self._drop(f"not a status, in {message[:200]!r}")
            if count % _STATUSES_PER_TURN == 0:
                self.statuses.tell()
                await asyncio.sleep(0)
        self.statuses.tell()

    def _take_status(self, message: bytes, at_us: int, *, stored: bool = False) -> bool:
        """Returns whether the message was meant as a status."""
        try:
            if (status := parse_status(message, at_us, stored=stored)) is None:
                return False
        except ValueError as error:
            self._drop(f"{error}, in {message[:200]!r}")
        else:
            self.statuses.keep(status, is_traded=status.symbol in self._symbols)
            self.accepted += 1
        return True

    def _take(self, message: bytes | None, at_us: int) -> None:
        if message is None:
            self._drop(f"a quote is at most {MAX_QUOTE_BYTES} bytes")
            return
        try:
            book = parse_quote(message, at_us)
        except ValueError as error:
            if not self._take_status(message, at_us):
                self._drop(f"{error}, in {message[:200]!r}")
            return
        if book.symbol not in self._symbols:
            self.dropped += 1  # a feed may well carry more symbols than the hub trades
        elif isinstance(book, Withdrawal):
            kept = self.books(book.symbol).items()
            self._books[book.symbol] = {code: each for code, each in kept if code != book.exchange}
        else:
            self._keep(book)

    def _keep(self, book: Book) -> None:
        books = {**self.books(book.symbol), book.exchange: book}
        if len(books) > MAX_EXCHANGES:
            del books[min(books, key=lambda exchange: books[exchange].at_us)]
        self._books[book.symbol] = books
        self.accepted += 1

    def _drop(self, cause: str) -> None:
        self.dropped += 1
        if time.monotonic() >= self._quiet_until_s:
            self._quiet_until_s = time.monotonic() + COMPLAINT_INTERVAL_S
            log.warning("dropped a quote", cause=cause, dropped=self.dropped)
