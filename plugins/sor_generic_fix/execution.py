"""Reading one ExecutionReport, in the terms of either FIX version.

The rule throughout: when a report is unclear, say less. A slice left unknown costs a query; a
share counted twice, or a filled slice taken for empty, costs money.
"""

from decimal import Decimal, InvalidOperation
from functools import lru_cache

from sor_generic_fix.history import Histories
from sor_hub.plugin import (
    Accepted,
    Busted,
    Corrected,
    Ended,
    Filled,
    Rejected,
    VenueReport,
    decimal_text,
    read_slice_id,
)

_TRADES = frozenset("F12")
_CUT_SHORT = frozenset("34C")  # done for the day, cancelled, expired
_SELLS = frozenset("256")
_LARGEST_EXPONENT = 100


class Unclear(Exception):
    """The report cannot be acted on."""


def number(text: str | None) -> Decimal | None:
    """A number that is not negative, however it is padded or written. Else None."""
    if not text:
        return None
    return _short_number(text) if len(text) < 32 else _number(text)


def _number(text: str) -> Decimal | None:
    if "_" in text:
        return None
    try:
        value = Decimal(text)
    except InvalidOperation:
        return None
    if not value.is_finite() or abs(value.adjusted()) > _LARGEST_EXPONENT:
        return None
    return value if value >= 0 else None


_short_number = lru_cache(maxsize=4096)(_number)


class ExecutionReport:
    """The fields that say which slice a report is about and how it stands."""

    __slots__ = ("history", "of_cancel", "sell_side", "slice_id", "status", "tags", "total")

    def __init__(self, tags: dict[str, str], histories: Histories) -> None:
        self.tags = tags
        self.status = tags.get("39", "").strip()
        self.total = number(tags.get("14"))
        found = read_slice_id(tags.get("11", "").strip())
        self.of_cancel = found is not None and found.role == "cancel"
        if found is None or self.of_cancel:
            others = (read_slice_id(tags.get(tag, "").strip()) for tag in ("41", "548"))
            found = next(filter(None, others), found)
        # An id that is not the hub's is passed on, and raises an alert as matching no slice.
        self.slice_id = found.slice_id if found else tags.get("11") or tags.get("548", "")
        self.history = history = histories.get(self.slice_id)
        role = found.role if found else ""
        # Without its history it may be a cross. The hub ignores `sell_side` on any other slice.
        cross = history is None or history.order.seller_side is not None
        self.sell_side = role == "seller" or (cross and tags.get("54") in _SELLS)

    def read(self, reports: list[VenueReport]) -> None:
        """Add what it says to `reports`. Raises Unclear, perhaps after adding what is clear."""
        tags = self.tags
        if not self.slice_id:
            raise Unclear("it names no order in tag 11, 41 or 548")
        kind = tags.get("150", "").strip() or self.status
        transaction = tags.get("20")
        if kind == "I" or transaction == "3":
            reports += self._standing(self.status or kind) or [self._accepted()]
        elif kind in ("H", "G") or transaction in ("1", "2"):
            reports.append(self._revision(bust=kind == "H" or transaction == "1"))
        elif kind in _TRADES:
            self._trade(kind, reports)
        else:
            self._change(kind, reports)

    def _trade(self, kind: str, reports: list[VenueReport]) -> None:
        tags, status = self.tags, self.status
        final = status == "2" or (not status and (kind == "2" or number(tags.get("151")) == 0))
        if final and not self.total:
            self.total = self._full_quantity() if "2" in (status, kind) else None
        quantity, price = number(tags.get("32")), number(tags.get("31"))
        try:
            if quantity and price:
                reports.append(self._fill(quantity, price, final))
            elif fill := self._derived_fill(quantity, price, final):
                reports.append(fill)
        except Unclear:
            self._note_unclear()
            raise
        finally:
            # A trade report that is unclear, and has no total, must not end its slice as empty.
            if (status in _CUT_SHORT and reports) or (
                self.total and not reports and (final or status in _CUT_SHORT)
            ):
                reports.append(self._ended(self.total or None))

    def _change(self, kind: str, reports: list[VenueReport]) -> None:
        quantity, price = number(self.tags.get("32")), number(self.tags.get("31"))
        if quantity and price and self._is_new_fill(quantity):
            reports.append(self._fill(quantity, price, False, inferred=True))
        elif quantity and price and "14" not in self.tags and not self._echoes(quantity, price):
            self._note_unclear()
            raise Unclear("it is no trade report, yet has a LastQty, and no CumQty explains it")
        if kind == "8" and self.of_cancel:
            return  # it is the cancel request that was rejected
        if standing := self._standing(kind if kind in _CUT_SHORT or kind == "8" else self.status):
            reports += standing
        elif kind in ("0", "A"):
            reports.append(self._accepted())
        elif not kind:
            raise Unclear("it has neither ExecType(150) nor OrdStatus(39)")

    def _standing(self, status: str) -> list[VenueReport]:
        """The end of the slice, if `status` is one."""
        if status not in _CUT_SHORT and status not in ("2", "8"):
            return []
        if self.total is None:
            if self.tags.get("14"):
                raise Unclear("its CumQty(14) is not a quantity")
            if status != "2" and self.history and self.history.unclear:
                raise Unclear("it gives no CumQty(14), and a fill before it could not be read")
        if status == "8" and not self.total:
            reason = self.tags.get("103")
            text = self.tags.get("58") or (f"OrdRejReason {reason}" if reason else "")
            return [Rejected(self.slice_id, text)]
        if status != "2":
            return [self._ended(self.total)]
        if total := self.total or self._full_quantity():
            return [self._ended(total)]
        raise Unclear("it says filled, and gives no quantity")

    def _note_unclear(self) -> None:
        """An end with no total would now have the unread shares routed again."""
        if self.history is not None:
            self.history.unclear = True

    def _accepted(self) -> Accepted:
        return Accepted(self.slice_id, self.tags.get("37", ""))

    def _ended(self, total: Decimal | None) -> Ended:
        return Ended(self.slice_id, total, self.tags.get("37", ""), self.tags.get("58", ""))

    def _full_quantity(self) -> Decimal | None:
        return self.history.order.quantity if self.history else number(self.tags.get("38"))

    # Fills

    def _fill(
        self, quantity: Decimal, price: Decimal, final: bool, *, inferred: bool = False
    ) -> Filled:
        tags, history = self.tags, self.history
        fill = Filled(
            self.slice_id,
            self._exec_id(),
            quantity,
            price,
            tags.get("37", ""),
            self.total or None,
            final,
            self.sell_side,
            tags.get("30", ""),
        )
        if history is not None:
            if history.inferred and (earlier := history.counted_as(fill)):
                history.note_alias(fill, earlier)
                return earlier  # a repeat, to the hub
            history.add(fill, inferred=inferred)
        return fill

    def _exec_id(self) -> str:
        """The venue's, or else one that a repeat of this report would get too."""
        tags = self.tags
        exec_id = tags.get("17")
        if exec_id and not exec_id.isspace():
            return exec_id
        side = "sell-" if self.sell_side else ""
        if total := number(tags.get("14")):
            return f"{side}cum-{decimal_text(total)}"
        return f"{side}seq-{tags.get('34', '')}"

    def _is_new_fill(self, quantity: Decimal) -> bool:
        """Whether LastQty, on a cancel or the like, is a fill and not an echo of the last one."""
        history = self.history
        if history is None or not history.complete or self.total is None:
            return False
        return self.total - history.totals(self.sell_side, self.total)[0] == quantity

    def _echoes(self, quantity: Decimal, price: Decimal) -> bool:
        fills = self.history.fills if self.history else ()
        return any((fill.quantity, fill.price) == (quantity, price) for fill in fills)

    def _derived_fill(
        self, quantity: Decimal | None, price: Decimal | None, final: bool
    ) -> Filled | None:
        """Work LastQty out from CumQty, and LastPx from AvgPx. None if nothing is new."""
        history, total = self.history, self.total
        if history and (repeat := history.find(self._exec_id(), self.sell_side)):
            return repeat
        before = None
        if history and history.complete and total:
            before = history.totals(self.sell_side, total)
        inferred = not quantity
        if not quantity:
            if not total or before is None:
                raise Unclear("it is a fill with no LastQty(32), and none can be worked out")
            quantity = total - before[0]
            if quantity <= 0:
                return None
        if not price:
            average = number(self.tags.get("6"))
            if average and quantity == total:
                price = average
            elif average and before and before[0] + quantity == total:
                price = (average * total - before[1]) / quantity
                price = self._without_noise(price, average, total / quantity)
            if not price or price < 0:
                raise Unclear("it is a fill with no LastPx(31), and none can be worked out")
        return self._fill(quantity, price, final, inferred=inferred)

    @staticmethod
    def _without_noise(price: Decimal, average: Decimal, leverage: Decimal) -> Decimal:
        """The shortest price that the venue's rounding of AvgPx allows."""
        exponent = min(int(average.as_tuple().exponent), -4)
        slack = Decimal(1).scaleb(exponent) * leverage / 2
        candidates = (Decimal(f"{price:.{places}f}") for places in range(2, 13))
        return next((each for each in candidates if abs(each - price) <= slack), price)

    def _revision(self, *, bust: bool) -> Busted | Corrected:
        tags = self.tags
        ref_exec_id = tags.get("19", "")
        if self.history is not None:
            self.history.complete = False  # venues differ on what CumQty is from here on
            ref_exec_id = (self.history.aliases or {}).get(ref_exec_id, ref_exec_id)
        if not ref_exec_id:
            raise Unclear("it is a bust or correction with no ExecRefID(19)")
        quantity, price = number(tags.get("32")), number(tags.get("31"))
        if bust or quantity == 0:
            return Busted(self.slice_id, tags.get("17") or f"bust-{ref_exec_id}", ref_exec_id)
        if not (quantity and price):
            raise Unclear("it is a correction with no LastQty(32) or LastPx(31)")
        exec_id = tags.get("17") or f"correct-{tags.get('34', '')}"
        return Corrected(self.slice_id, exec_id, ref_exec_id, quantity, price)
