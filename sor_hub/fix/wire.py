"""One connection's outgoing bytes, each held back until the database knows its number."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable

import structlog

MAX_WAITING_BYTES = 16 * 1024 * 1024
_RESEND_WINDOW_BYTES = 1024 * 1024
_CLOSE_GRACE_S = 2

log = structlog.get_logger()

# Bytes, the pages of a resend, or None to close the connection.
_Item = bytes | AsyncIterator[bytes] | None


class Wire:
    """Items move from held, to sealed while their batch commits, to ready, to the socket."""

    def __init__(self, transport: asyncio.Transport, on_drop: Callable[[str], None]) -> None:
        self.transport = transport
        self.closing = False
        self._on_drop = on_drop
        self._held: list[_Item] = []
        self._sealed: list[_Item] = []
        self._ready: deque[_Item] = deque()
        self._resending: asyncio.Task[None] | None = None

    @property
    def holding(self) -> bool:
        return bool(self._held or self._sealed)

    @property
    def flushed(self) -> bool:
        """Whether all that was released has reached the operating system."""
        return not (self._ready or self._resending or self.transport.get_write_buffer_size())

    def hold(self, item: _Item) -> None:
        self._held.append(item)

    def pass_through(self, data: bytes) -> None:
        """Queue bytes whose number is stored already. Only while nothing is held."""
        self._ready.append(data)

    def close_when_sent(self) -> None:
        if not self.closing:
            self.closing = True
            self._held.append(None)

    def seal(self) -> None:
        self._sealed += self._held
        self._held = []

    def release(self) -> None:
        self._ready += self._sealed
        self._sealed = []

    def flush(self) -> None:
        if self.transport.is_closing():
            return
        chunks = []
        while self._ready and self._resending is None:
            item = self._ready.popleft()
            if isinstance(item, bytes):
                chunks.append(item)
            elif item is None:
                self.transport.write(b"".join(chunks))
                self.transport.close()
                asyncio.get_running_loop().call_later(_CLOSE_GRACE_S, self.transport.abort)
                return
            else:
                self._resending = asyncio.create_task(self._resend(item))
        if chunks:
            self.transport.write(b"".join(chunks))
        if self.transport.get_write_buffer_size() > MAX_WAITING_BYTES:
            self._on_drop(f"it left over {MAX_WAITING_BYTES} bytes unread")

    def check_backlog(self) -> None:
        """Bound what waits behind a resend that the peer is not reading."""
        sizes = (len(item) if isinstance(item, bytes) else 1024 for item in self._ready)
        if sum(sizes) > MAX_WAITING_BYTES:
            self._on_drop(f"it left over {MAX_WAITING_BYTES} bytes unread")

    def abort(self) -> None:
        if self._resending is not None:
            self._resending.cancel()
        self.transport.abort()

    async def _resend(self, pages: AsyncIterator[bytes]) -> None:
        try:
            async for page in pages:
                self.transport.write(page)
                while self.transport.get_write_buffer_size() > _RESEND_WINDOW_BYTES:
                    await asyncio.sleep(0.01)
        except Exception as error:
            # Filling the gap instead would lose reports. The peer asks again when it is back.
            log.warning("resend failed", error=str(error))
            self._on_drop("the messages that it asked for could not be read")
            return
        self._resending = None
        self.flush()
