"""What has been seen of recent slices, to read the reports that are unclear on their own.

Plain reports need none of this. It is missing for a slice that another instance sent, and then
nothing is inferred: a guess could count a share twice.
"""

from collections import OrderedDict, deque
from decimal import Decimal

from sor_hub.plugin import Filled, SliceOrder

MAX_SLICES = 20_000
MAX_ENDED_SLICES = 1000  # of those, the ones that ended with nothing inferred
MAX_FILLS_PER_SLICE = 500


class History:
    """One slice, and each distinct fill of it."""

    __slots__ = ("aliases", "complete", "fills", "inferred", "order", "unclear")

    def __init__(self, order: SliceOrder) -> None:
        self.order = order
        self.complete = True  # whether `fills` is all that the venue has reported
        self.unclear = False  # whether a report that may have been a fill could not be read
        self.fills: tuple[Filled, ...] = ()
        self.inferred: tuple[Filled, ...] = ()  # those that no plain fill report stated
        self.aliases: dict[str, str] | None = None  # a late fill's ExecID: the inferred one's

    def add(self, fill: Filled, *, inferred: bool = False) -> None:
        if len(self.fills) >= MAX_FILLS_PER_SLICE:
            self.complete = False
        elif not self.fills or self.find(fill.exec_id, fill.sell_side) is None:
            self.fills += (fill,)
            if inferred:
                self.inferred += (fill,)

    def note_alias(self, fill: Filled, earlier: Filled) -> None:
        """So that the venue's bust or correction of `fill` finds the one that the hub holds."""
        aliases = self.aliases = self.aliases or {}
        if fill.quantity == earlier.quantity and len(aliases) < MAX_FILLS_PER_SLICE:
            aliases[fill.exec_id] = earlier.exec_id

    def find(self, exec_id: str, sell_side: bool) -> Filled | None:
        same = (f for f in self.fills if f.exec_id == exec_id and f.sell_side == sell_side)
        return next(same, None)

    def totals(self, sell_side: bool, total: Decimal) -> tuple[Decimal, Decimal]:
        """The quantity and the value of the fills seen that are part of a CumQty of `total`."""
        side = (fill for fill in self.fills if fill.sell_side == sell_side)
        fills = [fill for fill in side if (fill.cum_quantity or 0) <= total]
        quantity = sum((fill.quantity for fill in fills), Decimal(0))
        return quantity, sum((fill.quantity * fill.price for fill in fills), Decimal(0))

    def counted_as(self, fill: Filled) -> Filled | None:
        """The inferred fill that holds this one's shares already, if there is one."""
        for earlier in self.inferred:
            if earlier.sell_side != fill.sell_side:
                continue
            total, own_total = earlier.cum_quantity, fill.cum_quantity
            if total is None or own_total is None:
                if (earlier.quantity, earlier.price) == (fill.quantity, fill.price):
                    return earlier
            elif total - earlier.quantity < own_total <= total:
                return earlier
        return None


class Histories(OrderedDict[str, History]):
    def __init__(self) -> None:
        super().__init__()
        self._ended: deque[str] = deque()

    def open(self, order: SliceOrder) -> None:
        self[order.slice_id] = History(order)
        if len(self) > MAX_SLICES:
            self.popitem(last=False)

    def end(self, slice_id: str) -> None:
        self._ended.append(slice_id)
        if len(self._ended) > MAX_ENDED_SLICES:
            oldest = self._ended.popleft()
            # An inferred fill is remembered, so that the venue's own report of it is a repeat.
            if (history := self.get(oldest)) and not history.inferred:
                del self[oldest]
