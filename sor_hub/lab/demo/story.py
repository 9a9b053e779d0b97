"""The demo's plot, over and over.

A venue goes slow, is shut off, recovers and is reopened. Then the market halts a symbol.
"""

from collections.abc import Callable, Sequence

from sor_hub.lab.demo.setup import BEHAVIOURS, SLOW_BEHAVIOUR, SLOW_VENUE, TIMEOUT_MS
from sor_hub.model.errors import HubError

FIRST_SLOW_S = 4
SHUT_FOR_S = 4
HALTED_FOR_S = 5
HALTED_SYMBOL = "KLM"
CALM_S = 15
GIVE_UP_S = 15  # an operator may have closed the venue, or forced it open


class Story:
    def __init__(
        self,
        tell: Callable[[str], None],
        reopen: Callable[[str], object],
        set_halted: Callable[[str, bool], object],
    ) -> None:
        self._tell, self._reopen, self._set_halted = tell, reopen, set_halted
        self._scene = self._calm
        self._until_s: float = FIRST_SLOW_S

    def advance(self, elapsed_s: float, shut_off: Sequence[str]) -> str | None:
        """Do what is due, and say it."""
        return self._scene(elapsed_s, shut_off)

    def _calm(self, elapsed_s: float, shut_off: Sequence[str]) -> str | None:
        if elapsed_s < self._until_s:
            return None
        self._tell(f"venue {SLOW_VENUE} {SLOW_BEHAVIOUR}")
        self._scene, self._until_s = self._slow, elapsed_s + GIVE_UP_S
        return f"{SLOW_VENUE} goes slow: its answers now miss the {TIMEOUT_MS} ms timeout"

    def _slow(self, elapsed_s: float, shut_off: Sequence[str]) -> str | None:
        if SLOW_VENUE not in shut_off and elapsed_s < self._until_s:
            return None
        self._tell(f"venue {SLOW_VENUE} {BEHAVIOURS[SLOW_VENUE]}")
        self._scene, self._until_s = self._shut, elapsed_s + SHUT_FOR_S
        if SLOW_VENUE not in shut_off:
            return f"{SLOW_VENUE} is fast again"
        return f"The hub shut {SLOW_VENUE} off: flow moves on, and its late fills are reported"

    def _shut(self, elapsed_s: float, shut_off: Sequence[str]) -> str | None:
        if elapsed_s < self._until_s:
            return None
        try:
            for venue in shut_off:
                self._reopen(venue)
        except HubError as error:
            self._until_s = elapsed_s + SHUT_FOR_S
            return f"The reopen command failed, and will be tried again: {error}"
        self._scene = self._halt
        return f"An operator's command reopened {' and '.join(shut_off)}" if shut_off else None

    def _halt(self, elapsed_s: float, shut_off: Sequence[str]) -> str | None:
        self._set_halted(HALTED_SYMBOL, True)
        self._scene, self._until_s = self._halted, elapsed_s + HALTED_FOR_S
        return f"The market halts {HALTED_SYMBOL}: the hub rejects its orders"

    def _halted(self, elapsed_s: float, shut_off: Sequence[str]) -> str | None:
        if elapsed_s < self._until_s:
            return None
        self._set_halted(HALTED_SYMBOL, False)
        self._scene, self._until_s = self._calm, elapsed_s + CALM_S
        return f"{HALTED_SYMBOL} trades again"
