"""What each message to a venue asked for, since a Reject names its message by number alone."""

from collections import OrderedDict

from sor_hub.plugin import SliceOrder, VenueRequest

MAX_REQUESTS = 20_000


class SentRequests:
    def __init__(self) -> None:
        self._by_number: OrderedDict[str, tuple[str, VenueRequest]] = OrderedDict()
        self._slice_numbers: dict[str, str] = {}
        self._last_number = 0

    def add(self, number: int, msg_type: str, request: VenueRequest) -> None:
        self.restart_if_reused(number)
        self._last_number, text = number, str(number)
        self._by_number[text] = (msg_type, request)
        if isinstance(request, SliceOrder):
            self._slice_numbers[request.slice_id] = text
        if len(self._by_number) > MAX_REQUESTS:
            _, (_, oldest) = self._by_number.popitem(last=False)
            if isinstance(oldest, SliceOrder):
                self._slice_numbers.pop(oldest.slice_id, None)

    def find(self, number: str) -> tuple[str, VenueRequest] | None:
        """The type of that message, and its request."""
        return self._by_number.get(number.lstrip("0"))

    def has_slice(self, slice_id: str) -> bool:
        """Whether it was sent under the present numbers, and has not ended."""
        return slice_id in self._slice_numbers

    def ended(self, slice_id: str) -> None:
        """Forget a slice that has ended. No Reject can follow, and it keeps this table small."""
        self._by_number.pop(self._slice_numbers.pop(slice_id, ""), None)

    def restart_if_reused(self, next_number: int) -> None:
        if next_number <= self._last_number:
            self._by_number.clear()
            self._slice_numbers.clear()
            self._last_number = 0
