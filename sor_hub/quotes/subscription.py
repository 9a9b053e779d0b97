"""One Redis channel, read on the hub's loop.

A subscriber sees only two kinds of reply, each with fixed bytes. Matching those costs a small
part of what a general client does for each message, and lets a long one be skipped unread.

The ping is a repeated SUBSCRIBE, which changes nothing and is confirmed in its turn. PING would
need a permission that a subscriber's user often lacks.
"""

import asyncio
import ssl
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, cast

from redis.connection import parse_url

from sor_hub.model.errors import HubError

# The most to read in one turn of the loop, so that a burst of quotes cannot delay orders.
BYTES_PER_TURN = 8192
PING_INTERVAL_S = 0.1
# Waking up costs far more than a message does. After this many reads between two pings, messages
# are left to gather for a moment.
EAGER_READS, GATHER_S = 4, 0.01
TIMEOUT_S = 5.0  # to connect, and for the reader to be behind

_MAX_HEADER_BYTES = 256


def _bulk(word: str) -> bytes:
    data = word.encode()
    return b"$%d\r\n%b\r\n" % (len(data), data)


def command(*words: str) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(map(_bulk, words))


def _refusal(answer: bytes, channel: str) -> ConnectionError:
    said = answer.partition(b"\r\n")[0][:200].decode(errors="replace")
    if not said:
        return ConnectionError("the connection was closed")
    needs = f"; the hub's user needs +subscribe &{channel}" if said.startswith("-NOPERM") else ""
    return ConnectionError(f"Redis said {said!r}{needs}")


class Frames:
    """Splits a subscription's bytes into messages. One over the limit comes out as None."""

    def __init__(self, channel: str, max_bytes: int) -> None:
        self.pongs = 0
        self.ping = command("SUBSCRIBE", channel)
        self.pong = b"*3\r\n" + _bulk("subscribe") + _bulk(channel) + b":1\r\n"
        self._channel = channel
        self._prefix = b"*3\r\n" + _bulk("message") + _bulk(channel) + b"$"
        self._max_bytes = max_bytes
        self._rest = b""
        self._to_skip = 0

    def feed(self, chunk: bytes) -> list[bytes | None]:
        data, at, prefix = self._rest + chunk, self._to_skip, self._prefix
        messages: list[bytes | None] = []
        while at < len(data):
            if data.startswith(self.pong, at):
                self.pongs += 1
                at += len(self.pong)
                continue
            digits = at + len(prefix)
            if not data.startswith(prefix, at) or (start := data.find(b"\n", digits) + 1) == 0:
                if data.startswith(b"-", at) or len(data) - at > _MAX_HEADER_BYTES:
                    raise _refusal(data[at:], self._channel)
                break
            end = start + abs(int(data[digits:start]))
            if end - start > self._max_bytes:
                messages.append(None)
            elif end + 2 <= len(data):
                messages.append(data[start:end])
            else:
                break
            at = end + 2
        self._rest, self._to_skip = data[at:], max(0, at - len(data))
        return messages


class Subscription:
    """A live subscription. Its pings queue behind the messages, and so measure the backlog."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, frames: Frames):
        self._reader, self._writer, self._frames = reader, writer, frames
        self._pings_sent_s: deque[float] = deque()
        self._caught_up_s = time.monotonic()
        self._reads = 0
        self._drained = False
        self._timer = asyncio.get_running_loop().call_later(PING_INTERVAL_S, self._ping)

    async def read(self) -> tuple[list[bytes | None], float]:
        """The next messages, and for how many seconds they may have waited unread."""
        if self._drained and self._reads > EAGER_READS:
            await self._let_gather()
        else:
            await asyncio.sleep(0)  # `read` does not yield while it has bytes in hand
        chunk = await self._reader.read(BYTES_PER_TURN)
        if not chunk:
            raise ConnectionError("the connection was closed")
        self._reads += 1
        self._drained = len(chunk) < BYTES_PER_TURN
        waited_s = max(0.0, time.monotonic() - self._caught_up_s - 2 * PING_INTERVAL_S)
        messages = self._frames.feed(chunk)
        while self._frames.pongs and self._pings_sent_s:
            self._frames.pongs -= 1
            self._caught_up_s = self._pings_sent_s.popleft()
        return messages, waited_s

    def close(self) -> None:
        self._timer.cancel()

    async def _let_gather(self) -> None:
        transport = cast(asyncio.Transport, self._writer.transport)
        if not transport.is_closing():
            transport.pause_reading()
        await asyncio.sleep(GATHER_S)
        if not transport.is_closing():
            transport.resume_reading()

    def _ping(self) -> None:
        self._reads = 0
        now_s = time.monotonic()
        if self._pings_sent_s and now_s - self._pings_sent_s[0] > TIMEOUT_S:
            self._reader.set_exception(ConnectionError(f"silent, or behind, for {TIMEOUT_S:g} s"))
        elif not self._writer.is_closing():
            self._pings_sent_s.append(now_s)
            self._writer.write(self._frames.ping)
            self._timer = asyncio.get_running_loop().call_later(PING_INTERVAL_S, self._ping)


class Channel:
    def __init__(self, url: str, name: str, max_bytes: int) -> None:
        self._name, self._max_bytes = name, max_bytes
        try:
            self._options: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
        except ValueError as error:
            raise HubError("SOR_REDIS_URL is not a redis://, rediss:// or unix:// URL") from error
        self._tls = self._tls_context() if url.startswith("rediss:") else None

    def _tls_context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self._options.get("ssl_ca_certs"))
            if certificate := self._options.get("ssl_certfile"):
                context.load_cert_chain(certificate, self._options.get("ssl_keyfile"))
        except OSError as error:
            raise HubError(f"SOR_REDIS_URL: cannot load a certificate file: {error}") from error
        return context

    @asynccontextmanager
    async def subscribe(self) -> AsyncIterator[Subscription]:
        async with self.connect() as (reader, writer):
            frames = Frames(self._name, self._max_bytes)
            await self._ask(reader, writer, frames.ping, frames.pong)
            subscription = Subscription(reader, writer, frames)
            try:
                yield subscription
            finally:
                subscription.close()

    @asynccontextmanager
    async def connect(
        self, *, for_keys: bool = False
    ) -> AsyncIterator[tuple[asyncio.StreamReader, asyncio.StreamWriter]]:
        """A connection that is logged in and, `for_keys`, is in the URL's database."""
        async with asyncio.timeout(TIMEOUT_S):
            reader, writer = await self._connect()
        try:
            if login := [self._options[k] for k in ("username", "password") if k in self._options]:
                await self._ask(reader, writer, command("AUTH", *login), b"+OK\r\n")
            if for_keys and (number := self._options.get("db")):
                await self._ask(reader, writer, command("SELECT", str(number)), b"+OK\r\n")
            yield reader, writer
        finally:
            writer.transport.abort()

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if path := self._options.get("path"):
            return await asyncio.open_unix_connection(path)
        host, port = self._options.get("host", "localhost"), self._options.get("port", 6379)
        return await asyncio.open_connection(host, port, ssl=self._tls)

    async def _ask(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        request: bytes,
        expected: bytes,
    ) -> None:
        writer.write(request)
        async with asyncio.timeout(TIMEOUT_S):
            for line in expected.splitlines(keepends=True):
                if (answer := await reader.readline()) != line:
                    raise _refusal(answer, self._name)
