"""Writing books and statuses to Redis, and repeating the books that are quiet.

Nothing queues. While Redis is slow or away, only the newest word on each book and symbol is kept.
The commands are written by hand, since a general client costs more than all the rest of the feed.
"""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Iterable
from itertools import islice
from typing import Protocol

import structlog

from sor_hub.clock import now_us
from sor_hub.feed.book import Book
from sor_hub.feed.states import States
from sor_hub.quotes.books import CHANNEL, RECONNECT_S
from sor_hub.quotes.parser import MAX_QUOTE_BYTES
from sor_hub.quotes.statuses import STATUS_HASH, read_hash
from sor_hub.quotes.subscription import TIMEOUT_S, Channel, command
from sor_hub.store.threads import in_thread

MAX_BATCH = 1000
_PUBLISH = command("PUBLISH", CHANNEL, "").removesuffix(b"$0\r\n\r\n") + b"$%d\r\n%b\r\n"

log = structlog.get_logger()


class Witness(Protocol):
    confirmed_us: int  # The latest time at which its books are known to have been right.


_Key = tuple[str, str]
_Word = tuple[bytes, Witness | None]  # A quote less its closing brace. A withdrawal has no witness.


class Publisher:
    def __init__(self, redis_url: str, states: States) -> None:
        self.states = states
        self.fault = "Redis has not been reached yet"
        self._url = redis_url
        self._channel = Channel(redis_url, CHANNEL, MAX_QUOTE_BYTES)
        self._unsent: dict[_Key, _Word] = {}
        self._standing: OrderedDict[_Key, tuple[float, _Word]] = OrderedDict()  # Oldest first.
        self._has_work = asyncio.Event()
        self._writing = False

    @property
    def idle(self) -> bool:
        return not (self._unsent or self.states.unsent or self._writing)

    def put(self, news: Iterable[tuple[Book, bytes]], witness: Witness) -> None:
        now_s, standing = time.monotonic(), self._standing
        for book, quote in news:
            key = book.symbol, book.exchange
            if quote is book.withdrawal:
                if standing.pop(key, None):
                    self._unsent[key] = quote, None
                continue
            self._unsent[key] = word = quote, witness
            standing[key] = now_s, word
            standing.move_to_end(key)
        if self._unsent or self.states.unsent:
            self._has_work.set()

    def repeat(self, every_s: float) -> None:
        now_s, standing = time.monotonic(), self._standing
        while standing:
            key, (sent_s, word) = next(iter(standing.items()))
            if now_s - sent_s < every_s:
                break
            self._unsent[key], standing[key] = word, (now_s, word)
            standing.move_to_end(key)
            self._has_work.set()

    def probe(self) -> None:
        """Have a connection that was closed noticed, even with nothing to write."""
        self._has_work.set()

    async def run(self) -> None:
        """Writes, and reconnects, until it is cancelled."""
        while True:
            try:
                await self._write()
            except (OSError, ValueError) as error:
                fault = f"cannot publish to Redis: {str(error) or 'no answer'}"
                if fault != self.fault:
                    log.warning("cannot publish", cause=fault)
                self.fault = fault
            await asyncio.sleep(RECONNECT_S)

    async def _write(self) -> None:
        async with self._channel.connect(for_keys=True) as (reader, writer):
            # No status is written before the hash is read, since it could lift a halt there.
            self.states.reconcile(await in_thread(read_hash, self._url), now_us())
            while not reader.at_eof():
                self._has_work.clear()
                await self._send_batch(reader, writer)
                self.fault = ""
                if self.idle:
                    await self._has_work.wait()
            raise ConnectionError("the connection was closed")

    async def _send_batch(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        states = self.states
        commands: list[bytes] = []
        symbols = list(islice(states.unsent, MAX_BATCH))
        halts = {
            each: states.brief_halts.pop(each) for each in symbols if each in states.brief_halts
        }
        commands += (command("PUBLISH", CHANNEL, text) for text in halts.values())
        for symbol in symbols:
            del states.unsent[symbol]
            text = states.message(symbol)
            commands += (
                command("HSET", STATUS_HASH, symbol, text),
                command("PUBLISH", CHANNEL, text),
            )
        words = list(islice(self._unsent.items(), MAX_BATCH))
        for key, (quote, witness) in words:
            del self._unsent[key]
            data = (
                b'%b,"source_time_us":%d}' % (quote, witness.confirmed_us)
                if witness
                else quote + b"}"
            )
            commands.append(_PUBLISH % (len(data), data))
        if not commands:
            return
        self._writing = True
        try:
            writer.write(b"".join(commands))
            async with asyncio.timeout(TIMEOUT_S):
                await _read_answers(reader, len(commands))
        except OSError:
            states.unsent |= dict.fromkeys(symbols)
            states.brief_halts = halts | states.brief_halts
            self._unsent = dict(words) | self._unsent
            raise
        finally:
            self._writing = False


async def _read_answers(reader: asyncio.StreamReader, count: int) -> None:
    """Each is one line: a number, or an error that starts with a minus."""
    answers = b""
    while answers.count(b"\n") < count:
        if not (chunk := await reader.read(65_536)):
            raise ConnectionError("the connection was closed")
        answers += chunk
    if (start := answers.find(b"-")) >= 0:
        said = answers[start + 1 :].partition(b"\r")[0][:200].decode(errors="replace")
        raise ConnectionError(f"it said {said!r}")
