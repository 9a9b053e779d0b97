"""One configured venue while the hub is hot. Nothing here raises, whatever its plugin does.

A plugin that fails takes its venue out. The venue then gets no slice, but its session stays open
and its reports are still read. It comes back by `recover`, or by being replaced.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from sor_hub.fix.session.link import Link
from sor_hub.model.config import Venue
from sor_hub.plugin import FixOptions, FixVenuePlugin, SliceOrder, VenueRequest
from sor_hub.venues.fix_session import FixVenue
from sor_hub.venues.general import GeneralVenue
from sor_hub.venues.loader import PluginError, load_plugin, read_options
from sor_hub.venues.state import VenueContext, VenueState

__all__ = ["RunningVenue", "VenueContext"]


class RunningVenue:
    def __init__(self, name: str, settings: Venue, context: VenueContext) -> None:
        self.name = name
        self.settings = settings
        self.context = context
        self.link: Link | None = None  # set by `start`, or by `recover` if that failed
        self.reset_daily = False
        self._state = VenueState(name, context)
        self._venue: FixVenue | GeneralVenue | None = None
        self._stopping = False

    @property
    def fault(self) -> str | None:
        """Why the venue has been taken out, if it has."""
        return self._state.fault

    def start(self) -> None:
        with self._guard("start"):
            self._load()

    def configure(self, settings: Venue) -> None:
        """Take new settings that have the same plugin and options."""
        self.settings = settings
        if self.link is not None:
            flags = bool(settings.hours and settings.hours.reset_flag)
            self.link.session.spec = replace(self.link.spec, flags_new_sequence=flags)

    def keep_hours(self, is_open: bool) -> None:
        self._state.keep_hours(is_open)

    def recover(self) -> None:
        """Load the plugin afresh if the venue was taken out. A FIX session is not disturbed."""
        if self._state.fault is None or self._stopping:
            return
        if isinstance(self._venue, GeneralVenue):
            with self._guard("stop"):
                self._venue.close()
            self._venue = None
        self._state.fault = None
        self.start()
        if isinstance(self._venue, GeneralVenue):
            # Apply what the new plugin has said at once, so that the operator is not told that the
            # venue is still down.
            self._venue.deliver()

    def send(self, request: VenueRequest) -> bool:
        """False means that the request certainly did not leave."""
        if self._venue is None or (not self._state.usable and isinstance(request, SliceOrder)):
            return False
        try:
            return self._venue.send(request)
        except Exception as error:
            self._state.fail("send", error)
            return True

    @property
    def why_not_taken(self) -> str:
        """Why `send` has just returned False for a slice."""
        link = self.link
        if link is not None and (link.behind_gap or link.resending):
            return "its session is closing a gap in sequence numbers"
        if link is not None and link.throttled:
            return "its limit on messages has been reached"
        return "not connected"

    def stop(self) -> None:
        """Begin an orderly logout."""
        if self._venue is not None and not self._stopping:
            with self._guard("stop"):
                self._venue.stop()
        self._stopping = True

    @property
    def stopped(self) -> bool:
        return self._stopping and (self._venue is None or self._venue.stopped)

    def close(self) -> None:
        """Drop the venue now."""
        venue, self._venue, self._stopping = self._venue, None, True
        if venue is not None:
            with self._guard("stop"):
                venue.close()

    def _load(self) -> None:
        name = self.settings.plugin
        kind = load_plugin(name, self.context.plugin_path)
        options = read_options(name, kind, self.settings.options)
        if not issubclass(kind, FixVenuePlugin):
            if self._venue is not None:
                raise PluginError(f"plugin {name!r} no longer speaks FIX: give it a new name")
            self._venue = GeneralVenue(kind, options, self._state)
        elif isinstance(self._venue, FixVenue):
            self._venue.resume(kind(options))
            return
        else:
            assert isinstance(options, FixOptions)
            self._venue = FixVenue(kind(options), options, self._state)
            self.link, self.reset_daily = self._venue.link, options.reset_daily
            self.configure(self.settings)
        self._venue.start()

    @contextmanager
    def _guard(self, doing: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # a plugin's sys.exit() must not end the hub
            self._state.fail(doing, error)
