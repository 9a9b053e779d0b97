"""Each session's last events, on their way to the database.

Repeats of a failure are counted in one event, each history has a limit, and failures are stored at
most twice a second. So a flood of bad logons costs neither rows nor commits.
"""

from collections import Counter
from collections.abc import Iterable

from sor_hub.model.session_events import (
    STRANGERS,
    Cause,
    Happening,
    SessionEvent,
    SessionHistory,
)

MAX_EVENTS = 30
MAX_STRANGERS = 50
MAX_TEXT_CHARS = 300
STORE_FAILURES_EVERY_US = 500_000


class Histories:
    def __init__(self, pair: int, stored: Iterable[SessionHistory]) -> None:
        self._pair = pair
        self._by_peer = {history.peer: history for history in stored}
        self._changed: set[str] = set()
        self._store_at_us = 0

    def note(self, peer: str, event: SessionEvent) -> None:
        history = self._by_peer.get(peer)
        if history is None:
            history = self._by_peer[peer] = SessionHistory(self._pair, peer)
        events, event.text = history.events, event.text[:MAX_TEXT_CHARS]
        if event.kind is Happening.FAILED:
            _absorb_repeat(events, event)
        else:
            self._store_at_us = 0  # It goes into the same commit as the session's new state.
        if event.kind in (Happening.LOGGED_ON, Happening.LOGGED_OUT):
            history.changed_us = event.at_us
        events.insert(0, event)
        if peer != STRANGERS:
            del events[MAX_EVENTS:]
        elif len(events) > MAX_STRANGERS:
            # The busiest address gives way, so that it cannot push the others off the list.
            busiest = Counter(each.address for each in events).most_common(1)[0][0]
            del events[max(at for at, each in enumerate(events) if each.address == busiest)]
        self._changed.add(peer)

    def seal(self, now_us: int) -> list[SessionHistory]:
        """The histories that the next commit is to store."""
        if not self._changed or 0 < self._store_at_us - now_us <= STORE_FAILURES_EVERY_US:
            return []
        changed, self._changed = self._changed, set()
        self._store_at_us = now_us + STORE_FAILURES_EVERY_US
        return [self._by_peer[peer] for peer in changed]


def _absorb_repeat(events: list[SessionEvent], new: SessionEvent) -> None:
    """Take out the like failure, if nothing but failures has happened since, and count it."""
    for at, old in enumerate(events):
        if old.kind is not Happening.FAILED:
            return
        alike = old.cause is new.cause and old.comp_id == new.comp_id
        if alike and (new.cause is not Cause.OTHER or old.text == new.text):
            new.count, new.first_us = old.count + 1, old.first_us or old.at_us
            del events[at]
            return
