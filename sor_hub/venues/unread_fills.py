"""After a fill that could not be read, only a total says how much of its slice is left.

An end with no total would have the hub take the unread shares for unfilled, and route them again.
Without that end the slice times out, and its quantity is held back.
"""

from msgspec.structs import replace

from sor_hub.model.venue_messages import Filled, Rejected, Unreadable, VenueReport, ends_slice
from sor_hub.plugin import read_slice_id
from sor_hub.venues.reports import unreadable

MAX_SLICES = 10_000  # past this the oldest, which timed out long ago, is forgotten


class UnreadFills:
    def __init__(self) -> None:
        self._slices: dict[str, None] = {}

    def vet(self, given: object, report: VenueReport) -> VenueReport:
        """What the core may be told. `report` is what checking made of the plugin's `given`."""
        if type(report) is Unreadable and isinstance(given, Filled):
            self._slices[_slice_of(given.slice_id)] = None
            if len(self._slices) > MAX_SLICES:
                del self._slices[next(iter(self._slices))]
        if not (self._slices and ends_slice(report) and _slice_of(report.slice_id) in self._slices):
            return report
        if not isinstance(report, Rejected) and report.cum_quantity is not None:
            return report
        if isinstance(report, Filled):
            return replace(report, final=False)
        return unreadable(report, "it gives no total, and a fill before it could not be read")


def _slice_of(given: object) -> str:
    found = read_slice_id(given) if isinstance(given, str) else None
    return found.slice_id if found else ""
