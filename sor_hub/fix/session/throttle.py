"""A venue's limit on messages of all types over a rolling window."""

from collections import deque


class Throttle:
    """It outlives a connection, since a venue's count may too."""

    def __init__(self, max_messages: int, window_ms: int) -> None:
        self._max_messages = max_messages
        self._window_s = window_ms / 1000
        self._sent_s: deque[float] = deque()

    def room(self, now_s: float) -> int:
        """How many messages may be sent now."""
        while self._sent_s and self._sent_s[0] + self._window_s <= now_s:
            self._sent_s.popleft()
        return self._max_messages - len(self._sent_s)

    def note_sent(self, count: int, now_s: float) -> None:
        self._sent_s.extend([now_s] * count)

    @property
    def next_room_s(self) -> float:
        """When a full window next has room."""
        return self._sent_s[0] + self._window_s
