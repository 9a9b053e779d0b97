"""What a venue gets from the running instance, and what the core is told of its state."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import structlog

from sor_hub.clock import now_us
from sor_hub.fix.session.link import LinkHost
from sor_hub.model.errors import HubError
from sor_hub.model.events import Event, VenueDown, VenueUp
from sor_hub.model.operations import OUTSIDE_HOURS
from sor_hub.model.quotes import BookSource
from sor_hub.model.wire import SequenceNumbers
from sor_hub.venues.loader import describe
from sor_hub.venues.reports import one_line

log = structlog.get_logger()


@dataclass
class VenueContext:
    comp_id: str
    partition: int
    plugin_path: str | None
    link_host: LinkHost
    numbers: Callable[[str], SequenceNumbers]  # by peer
    submit: Callable[[Event], None]
    books: BookSource
    # These two are assigned again when the configuration changes.
    max_quote_age_ms: int
    refused_when_plain: Callable[[], Collection[str]] = tuple


class VenueState:
    """Tells the core of each change, once. A fault holds the venue down until it is cleared."""

    def __init__(self, name: str, context: VenueContext) -> None:
        self.name = name
        self.context = context
        self.usable = False
        self.fault: str | None = None
        # What the core was last told: a bool for up (whether it takes all-or-none), or a text for
        # down.
        self._told: bool | str | None = None
        self._actual: bool | str | None = None  # Likewise, what the plugin or link last said.
        self._within_hours = True

    def up(self, all_or_none: bool) -> None:
        self._actual = all_or_none
        if self.fault is None and self._within_hours and self._told != all_or_none:
            self.usable, self._told = True, all_or_none
            log.info("venue up", venue=self.name)
            self.context.submit(VenueUp(now_us(), self.name, all_or_none))

    def down(self, why: str, *, asked_for: bool = False) -> None:
        self._actual = why = one_line(why) if self._within_hours else OUTSIDE_HOURS
        if self.fault is None and self._told != why:
            self.usable, self._told = False, why
            write = log.info if asked_for or not self._within_hours else log.warning
            write("venue down", venue=self.name, why=why)
            self.context.submit(VenueDown(now_us(), self.name, why))

    def keep_hours(self, is_open: bool) -> None:
        """Outside its hours a venue is down, whatever its connection does."""
        if is_open == self._within_hours:
            return
        self._within_hours = is_open
        if not isinstance(self._actual, bool):
            self.down("it has not logged on since its hours began", asked_for=True)
        elif is_open:
            self.up(self._actual)
        elif self.fault is None:
            # It is still connected, so its live slices can finish.
            self.usable, self._told = False, None
            self.context.submit(VenueDown(now_us(), self.name, OUTSIDE_HOURS, planned=True))

    def fail(self, doing: str, error: BaseException) -> None:
        """Take the venue out, because its plugin raised while `doing` something."""
        if self.fault is not None:
            return
        explained = isinstance(error, HubError)
        cause = describe(error)
        why = one_line(cause if explained else f"its plugin failed in {doing}: {cause}")
        self.usable, self._told, self.fault = False, None, why
        trace = error.__cause__ if explained else error
        log.error("venue taken out", venue=self.name, why=why, exc_info=trace)
        self.context.submit(VenueDown(now_us(), self.name, why, fault=True))
