"""One connection's outgoing messages, each held back until the commit that covers it."""

from collections import deque

from sor_hub.fix.session.actions import Signal
from sor_hub.fix.session.resend import Resend

# A queued resend counts as this many bytes, so the limit on the backlog covers resends too.
_RESEND_WEIGHT_BYTES = 16 * 1024

_Item = bytes | Resend | Signal


class Outbox:
    """Items leave in order. Each has a gate, which is the number of the commit it waits for."""

    def __init__(self) -> None:
        self.size_bytes = 0
        self.flushing = False  # Nothing leaves until a flush, so that a batch is one write.
        self.resends = 0  # Counts the resends that are queued or under way.
        self._queue: deque[tuple[int, _Item]] = deque()
        self._behind_resend = False

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def idle(self) -> bool:
        """Whether all that was queued has been written."""
        return not (self._queue or self._behind_resend)

    def put(self, gate: int, data: bytes) -> None:
        self._queue.append((gate, data))
        self.size_bytes += len(data)

    def put_resend(self, gate: int, resend: Resend) -> None:
        self._queue.append((gate, resend))
        self.size_bytes += _RESEND_WEIGHT_BYTES
        self.resends += 1

    def put_close(self) -> None:
        self._queue.append((0, Signal.CLOSE))

    def take(self, committed: int) -> _Item | None:
        """The next item that may leave. Messages that follow each other are joined."""
        queue, chunks = self._queue, []
        while queue and not self._behind_resend and queue[0][0] <= committed:
            item = queue[0][1]
            if isinstance(item, bytes):
                chunks.append(item)
                self.size_bytes -= len(item)
                queue.popleft()
            elif chunks:
                break
            else:
                if isinstance(item, Resend):
                    self.size_bytes -= _RESEND_WEIGHT_BYTES
                    self._behind_resend = True
                return queue.popleft()[1]
        if chunks:
            self.flushing = bool(queue)
            return b"".join(chunks)
        self.flushing = False
        return None

    def resend_finished(self) -> None:
        self.resends -= 1
        self._behind_resend, self.flushing = False, True
