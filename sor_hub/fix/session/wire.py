"""One connection's outgoing bytes, each held back until the commit that covers it."""

import asyncio
import fcntl
import sys
import termios
from collections import deque
from collections.abc import AsyncIterator, Callable

import structlog

MAX_WAITING_BYTES = 16 * 1024 * 1024
_RESEND_WINDOW_BYTES = 256 * 1024
_RESEND_WEIGHT_BYTES = 16 * 1024  # so that waiting resends have a limit too
_CLOSE_GRACE_S = 2

log = structlog.get_logger()

# Bytes, the pages of a resend, or None to close the connection.
_Item = bytes | AsyncIterator[bytes] | None


class Wire:
    """Items leave in order. Each has a gate: the number of the commit that it waits for."""

    def __init__(self, transport: asyncio.Transport, on_end: Callable[[str], None]) -> None:
        self.transport = transport
        self.closing = False
        self._on_end = on_end
        self._queue: deque[tuple[int, _Item]] = deque()
        self._queued_bytes = 0
        self._committed = 0
        self._resends = 0  # waiting or under way
        self._resending: asyncio.Task[None] | None = None

    @property
    def idle(self) -> bool:
        """Whether all that was queued has been written."""
        return not (self._queue or self._resending)

    @property
    def resending(self) -> bool:
        """Whether what is put now would wait behind a resend."""
        return self._resends > 0

    def put(self, gate: int, data: bytes) -> None:
        self._queue.append((gate, data))
        self._queued_bytes += len(data)

    def put_resend(self, gate: int, pages: AsyncIterator[bytes]) -> None:
        self._queue.append((gate, pages))
        self._queued_bytes += _RESEND_WEIGHT_BYTES
        self._resends += 1

    def close_when_sent(self) -> None:
        self.closing = True
        self._queue.append((0, None))

    def discard(self) -> None:
        """Forget what has not been written."""
        if self._resending is not None:
            self._resending.cancel()
            self._resending = None
        self._queue.clear()
        self._queued_bytes = self._resends = 0

    def abort(self) -> None:
        self.discard()
        if not self.transport.is_closing():
            self.transport.abort()

    def flush(self, committed: int) -> None:
        self._committed = committed
        queue, transport = self._queue, self.transport
        if not queue or transport.is_closing():
            return
        chunks = []
        close = False
        while queue and self._resending is None and queue[0][0] <= committed:
            item = queue.popleft()[1]
            if isinstance(item, bytes):
                chunks.append(item)
            elif item is None:
                close = True
            else:
                self._queued_bytes -= _RESEND_WEIGHT_BYTES
                self._resending = asyncio.create_task(self._resend(item))
        if chunks:
            data = b"".join(chunks)
            self._queued_bytes -= len(data)
            transport.write(data)
        if close:
            transport.close()
            asyncio.get_running_loop().call_later(_CLOSE_GRACE_S, transport.abort)
            self._on_end("the session ended")
        elif self._queued_bytes + transport.get_write_buffer_size() > MAX_WAITING_BYTES:
            self._on_end(f"it left over {MAX_WAITING_BYTES} bytes unread")

    def unacknowledged_bytes(self) -> int | None:
        """How much of what was queued the peer's TCP has not acknowledged, if that is known."""
        if self._resends or self.transport.is_closing():
            return None
        try:
            descriptor = self.transport.get_extra_info("socket").fileno()
            answer = fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
        except (AttributeError, OSError, ValueError):
            answer = bytes(4)  # where the system will not say, written has to do
        in_kernel = int.from_bytes(answer, sys.byteorder)
        return self._queued_bytes + self.transport.get_write_buffer_size() + in_kernel

    async def _resend(self, pages: AsyncIterator[bytes]) -> None:
        try:
            async for page in pages:
                if self.transport.is_closing():
                    return
                self.transport.write(page)
                await asyncio.sleep(0)
                while self.transport.get_write_buffer_size() > _RESEND_WINDOW_BYTES:
                    await asyncio.sleep(0.01)
        except Exception as error:
            # Filling the gap instead would lose reports. The peer asks again when it is back.
            log.warning("resend failed", error=str(error))
            self._on_end("the messages that it asked for could not be read")
            return
        self._resending = None
        self._resends -= 1
        self.flush(self._committed)
