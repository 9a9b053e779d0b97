"""The day orders that the hub has still to cancel, at a venue with a limit on messages.

Each keeps a place in the window. If slices could use it all, their cancels would wait for it, and
the orders would rest, and could trade, long after their time.
"""

import time

from sor_hub.plugin import CancelSlice, SliceOrder, VenueRequest

# The core may end a slice with no cancel and no final report. Its place is given back after this.
_KEPT_S = 60


class OwedCancels:
    def __init__(self) -> None:
        self._sent_s: dict[str, float] = {}  # By slice, oldest first. The window limits its size.

    def count_with(self, order: SliceOrder) -> int:
        """How many would be owed if `order` were sent."""
        sent_s = self._sent_s
        while sent_s and sent_s[oldest := next(iter(sent_s))] + _KEPT_S < time.monotonic():
            del sent_s[oldest]
        return len(sent_s) + order.day_order

    def sent(self, request: VenueRequest) -> None:
        if isinstance(request, CancelSlice):
            self.settled(request.slice.slice_id)
        elif isinstance(request, SliceOrder) and request.day_order:
            self._sent_s[request.slice_id] = time.monotonic()

    def settled(self, slice_id: str) -> None:
        self._sent_s.pop(slice_id, None)
