"""The limit on tries at signing in."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable

WINDOW_S = 60
TRIES_PER_NAME = 5
TRIES_PER_ADDRESS = 20
MAX_KEYS = 10_000


class Throttle:
    """Counts a try when it starts, so that many tries at once cannot all get under the limit."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._tries: OrderedDict[tuple[str, str], list[float]] = OrderedDict()
        self._lock = threading.Lock()

    def admit(self, address: str, name: str) -> float:
        """Count a try and return 0, or return the seconds to wait."""
        now = self._clock()
        with self._lock:
            recent = {}
            for key, limit in _limits(address, name).items():
                recent[key] = [at for at in self._tries.get(key, ()) if at > now - WINDOW_S]
                if len(recent[key]) >= limit:
                    return recent[key][0] + WINDOW_S - now
            for key, tries in recent.items():
                self._tries[key] = [*tries, now]
                self._tries.move_to_end(key)
            while len(self._tries) > MAX_KEYS:
                self._tries.popitem(last=False)
        return 0

    def forgive(self, address: str, name: str) -> None:
        """The try was good, and does not count."""
        with self._lock:
            for key in _limits(address, name):
                del self._tries.get(key, [])[-1:]


def _limits(address: str, name: str) -> dict[tuple[str, str], int]:
    limits = {("address", address): TRIES_PER_ADDRESS}
    if name := name.strip().lower()[:64]:
        limits["name", name] = TRIES_PER_NAME
    return limits
