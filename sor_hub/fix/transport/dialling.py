"""Which of a venue's addresses to try next, and how long to wait first.

The hub stays with the address at which it last logged on. After a connection or a Logon that fails
it tries the next. The wait doubles each time that all have been tried, since a venue may lock out a
session that keeps trying.
"""

from collections.abc import Sequence

STEADY_S = 10  # A session that ends sooner than this makes the wait grow too.


class Dialling:
    def __init__(
        self, addresses: Sequence[tuple[str, int]], first_wait_s: float, longest_wait_s: float
    ) -> None:
        self.first_wait_s = first_wait_s
        self._addresses = addresses
        self._longest_wait_s = max(first_wait_s, longest_wait_s)
        self._place = 0
        self._tries = 0  # Since the wait last grew.
        self._wait_s = first_wait_s

    @property
    def address(self) -> tuple[str, int]:
        return self._addresses[self._place]

    def start_afresh(self) -> None:
        self._tries, self._wait_s = 0, self.first_wait_s

    def wait_after(self, logged_on: bool, lasted_s: float) -> float:
        """Note how a try went. Returns the wait before the next."""
        if not logged_on:
            self._place = (self._place + 1) % len(self._addresses)
        elif lasted_s >= STEADY_S:
            self.start_afresh()
            return self._wait_s
        wait_s, self._tries = self._wait_s, (self._tries + 1) % len(self._addresses)
        if not self._tries:
            self._wait_s = min(2 * wait_s, self._longest_wait_s)
        return wait_s
