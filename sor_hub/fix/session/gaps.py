"""Putting a peer's messages in order: those that came early, and asking for those that did not."""

from typing import NamedTuple

from sor_hub.fix.codec import Fields, Tags

MAX_EARLY_MESSAGES = 1000  # This many are kept while the gap before them is being filled.
MAX_EARLY_BYTES = 1024 * 1024
ASK_AGAIN_US = 3_000_000
MAX_ASKS = 5  # The session ends after this many ResendRequests in a row with no progress.


class Early(NamedTuple):
    fields: Fields
    tags: Tags
    size_bytes: int


ACTED_ON = Early([], {"35": "0"}, 0)
"""Keeps the place of an early message that has been acted on already."""


class Gaps:
    """Holds the messages that came ahead of a gap, and decides when to ask for the gap.

    QuickFIX's own queue is not used, because it drops the messages that a gap fill skips over and
    never repeats a ResendRequest.
    """

    def __init__(self, piece: int) -> None:
        """`piece` is the most messages to ask for at once, or 0 for no limit."""
        self._piece = piece
        self.highest = 0  # The highest number that came early, or 0 when there is no gap.
        self._early: dict[int, Early] = {}
        self._size_bytes = 0
        self._asked_to = 0
        self._asked_from = 0
        self._asks = 0
        self._waiting_since_us = 0

    @property
    def hopeless(self) -> bool:
        return self._asks > MAX_ASKS

    @property
    def request(self) -> str:
        """The body of the ResendRequest that was last taken as sent."""
        last = self._asked_to if self._asked_to < self.highest else 0
        return f"7={self._asked_from}\x0116={last}\x01"

    def keep(self, number: int, message: Early) -> bool:
        """Keep an early message. Returns False if there is no room: it is asked for later."""
        self.highest = max(self.highest, number)
        if number in self._early:
            return True
        full = self._size_bytes + message.size_bytes > MAX_EARLY_BYTES
        if full or len(self._early) >= MAX_EARLY_MESSAGES:
            return False
        self._early[number] = message
        self._size_bytes += message.size_bytes
        return True

    def take(self, number: int) -> Early | None:
        message = self._early.pop(number, None)
        if message is not None:
            self._size_bytes -= message.size_bytes
        elif number > self.highest:
            self.highest = self._asks = 0
        return message

    def take_below(self, limit: int) -> list[Early]:
        taken = [self._early.pop(number) for number in sorted(self._early) if number < limit]
        self._size_bytes -= sum(message.size_bytes for message in taken)
        return taken

    def is_new(self, expected: int, at_us: int) -> bool:
        """Whether a gap from `expected` needs a ResendRequest, which is then taken as sent."""
        if expected <= self._asked_to:
            return False
        self._note_request(expected, at_us)
        return True

    def is_overdue(self, expected: int, at_us: int) -> bool:
        """Whether the last request has gone unanswered. Another is then taken as sent."""
        if expected != self._asked_from:
            self._asked_from, self._asks, self._waiting_since_us = expected, 0, at_us
        if at_us - self._waiting_since_us < ASK_AGAIN_US:
            return False
        self._note_request(expected, at_us)
        return True

    def excuse(self, at_us: int) -> None:
        """Restart the wait for the resend, because the delay so far was the hub's own."""
        self._waiting_since_us = at_us

    def _note_request(self, expected: int, at_us: int) -> None:
        self._asks = self._asks + 1 if expected == self._asked_from else 1
        self._asked_from, self._waiting_since_us = expected, at_us
        self._asked_to = (
            min(self.highest, expected + self._piece - 1) if self._piece else self.highest
        )
