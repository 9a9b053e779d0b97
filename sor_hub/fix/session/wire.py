"""The writing side of one connection's socket."""

import asyncio
import fcntl
import sys
import termios
import time
from collections import deque
from collections.abc import Awaitable, Callable

import structlog

from sor_hub.clock import now_us
from sor_hub.fix.framing import Framer
from sor_hub.fix.session.resend import Resend
from sor_hub.fix.session.throttle import Throttle

MAX_WAITING_BYTES = 16 * 1024 * 1024  # A peer that leaves more unread is cut off.
_RESEND_WINDOW_BYTES = 256 * 1024
_CLOSE_GRACE_S = 2

ReadSent = Callable[[int, int, int], Awaitable[tuple[bytes, int]]]
"""Reads a page of what was sent in a generation, from one number up to another. Returns its bytes,
and the last number that the page covers."""

log = structlog.get_logger()


class Wire:
    def __init__(
        self, transport: asyncio.Transport, on_end: Callable[[str], None], throttle: Throttle | None
    ) -> None:
        self.transport = transport
        self._on_end = on_end
        self._resending: asyncio.Task[None] | None = None
        self._throttle = throttle
        self._throttled: deque[bytes] = deque()  # The messages that wait for room in the window.
        self._throttled_bytes = 0
        self._close_when_written = False

    def has_room(self, queued: int) -> bool:
        """Whether one more message would leave at once, after the `queued` that are ahead of it."""
        if self._throttle is None:
            return True
        return self._throttle.room(time.monotonic()) > queued + len(self._throttled)

    def write(self, data: bytes) -> None:
        if self.transport.is_closing():
            return
        if self._throttle is None:
            self.transport.write(data)
            return
        is_waiting = bool(self._throttled)
        self._throttled += Framer(limit_bytes=len(data)).feed(data)
        self._throttled_bytes += len(data)
        if not is_waiting:
            self._write_throttled(self._throttle)

    def _write_throttled(self, throttle: Throttle) -> None:
        if self.transport.is_closing():
            return
        count = min(throttle.room(time.monotonic()), len(self._throttled))
        data = b"".join([self._throttled.popleft() for _ in range(count)])
        self._throttled_bytes -= len(data)
        self.transport.write(data)
        throttle.note_sent(count, now_s := time.monotonic())
        if self._throttled:
            wait_s = throttle.next_room_s - now_s
            asyncio.get_running_loop().call_later(wait_s, self._write_throttled, throttle)
        elif self._close_when_written:
            self.close()

    @property
    def _unwritten_bytes(self) -> int:
        return self.transport.get_write_buffer_size() + self._throttled_bytes

    def close(self) -> None:
        self._close_when_written = True
        if not (self.transport.is_closing() or self._throttled):
            self.transport.close()
            asyncio.get_running_loop().call_later(_CLOSE_GRACE_S, self.transport.abort)
            self._on_end("the session ended")

    def abort(self) -> None:
        self.discard()
        if not self.transport.is_closing():
            self.transport.abort()

    def check_backlog(self, queued_bytes: int) -> None:
        if self.transport.is_closing():
            return
        if queued_bytes + self._unwritten_bytes > MAX_WAITING_BYTES:
            self._on_end(f"it left over {MAX_WAITING_BYTES} bytes unread")

    def unacknowledged_bytes(self) -> int | None:
        """How much of what was written the peer's TCP has not acknowledged, if that is known."""
        if self.transport.is_closing():
            return None
        try:
            descriptor = self.transport.get_extra_info("socket").fileno()
            answer = fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
        except (AttributeError, OSError, ValueError):
            answer = bytes(4)  # Where the system will not say, what is written counts as arrived.
        return self._unwritten_bytes + int.from_bytes(answer, sys.byteorder)

    def resend(self, resend: Resend, read: ReadSent, on_finished: Callable[[], None]) -> None:
        self._resending = asyncio.create_task(self._resend(resend, read, on_finished))

    def discard(self) -> None:
        """Give up what has not been written: a resend, and the messages that wait for room."""
        self._throttled.clear()
        self._throttled_bytes = 0
        if self._resending is not None:
            self._resending.cancel()
            self._resending = None

    async def _resend(
        self, resend: Resend, read: ReadSent, on_finished: Callable[[], None]
    ) -> None:
        try:
            while not resend.finished:
                stored, covered = await read(resend.generation, resend.position, resend.last)
                if self.transport.is_closing():
                    return
                self.write(resend.page(stored, covered, now_us()))
                await asyncio.sleep(0)
                while self._throttled or self._unwritten_bytes > _RESEND_WINDOW_BYTES:
                    await asyncio.sleep(0.01)
        except Exception as error:
            # Filling the gap instead would lose reports. The peer asks again when it is back.
            log.warning("resend failed", error=str(error))
            self._on_end("the messages that it asked for could not be read")
            return
        self._resending = None
        on_finished()
