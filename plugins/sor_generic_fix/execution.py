"""Reading one ExecutionReport, in the terms of either FIX version.

It passes on what the report says, and remembers nothing. The hub checks each report against the
slice and its other reports.
"""

from decimal import Decimal, InvalidOperation
from functools import lru_cache
from typing import NamedTuple

from sor_generic_fix.options import GenericFixOptions
from sor_hub.plugin import (
    Accepted,
    Busted,
    Corrected,
    Ended,
    Filled,
    FixMessage,
    NotFound,
    PossibleFill,
    Rejected,
    Side,
    VenueReport,
    decimal_text,
    read_slice_id,
)

_TRADES = frozenset("F12")
_CUT_SHORT = frozenset("34C")  # done for the day, cancelled, expired
_SIDES = {
    "1": Side.BUY,
    "2": Side.SELL,
    "3": Side.BUY,
    "4": Side.SELL,
    "5": Side.SELL_SHORT,
    "6": Side.SELL_SHORT_EXEMPT,
}
_BOTH_SIDES = frozenset("89A")
_NO_SYMBOL = "[N/A]"  # how FIX says that SecurityID names the instrument
_LARGEST_EXPONENT = 100


class Unclear(Exception):
    """The report cannot be acted on."""


def number(text: str | None) -> Decimal | None:
    """Read a number, however it is padded or written. None if it is invalid or negative."""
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


class Dialect(NamedTuple):
    """Where a venue puts what FIX gives no one place to. A tag that it lacks is ""."""

    bust_message: str | None
    corrected_price: str
    liquidity: str
    fee_code: str
    fee: str

    @classmethod
    def of(cls, options: GenericFixOptions) -> "Dialect":
        costs = (options.liquidity_tag, options.fee_code_tag, options.fee_tag)
        tags = (str(tag or "") for tag in (options.corrected_price_tag, *costs))
        return cls(options.bust_message, *tags)


class ExecutionReport:
    """The fields that say which slice a report is about and how it stands."""

    __slots__ = (
        "cl_ord_id",
        "dialect",
        "message",
        "of_cancel",
        "side",
        "slice_id",
        "status",
        "tags",
        "total",
    )

    def __init__(self, message: FixMessage, tags: dict[str, str], dialect: Dialect) -> None:
        self.message, self.tags, self.dialect = message, tags, dialect
        self.status = tags.get("39", "").strip()
        self.total = number(tags.get("14"))
        found = read_slice_id(tags.get("11", "").strip())
        self.of_cancel = found is not None and found.role == "cancel"
        self.cl_ord_id = tags.get("11" if found and not self.of_cancel else "41", "").strip()
        if found is None or self.of_cancel:
            others = (read_slice_id(tags.get(tag, "").strip()) for tag in ("41", "548"))
            found = next(filter(None, others), found)
        # An id that is not the hub's is passed on, and raises an alert as matching no slice.
        self.slice_id = found.slice_id if found else tags.get("11") or tags.get("548", "")
        code, role = tags.get("54", "").strip(), found.role if found else ""
        self.side = _SIDES.get(code)
        if role == "seller":
            self.side = Side.SELL
        elif role == "buyer" and self.side is None and code not in _BOTH_SIDES:
            self.side = Side.BUY

    def read(self, reports: list[VenueReport]) -> None:
        """Add what the message says to `reports`.

        Raises Unclear for a part that cannot be read. Whatever was added before that is still good.
        """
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

    def as_cancel_reject(self) -> list[VenueReport]:
        """An OrderCancelReject ends a slice only if it says how much traded.

        Venues forget an IOC order once it is done, so a filled one gets "unknown order" too.
        """
        if not self.slice_id:
            return []
        # FIX has a venue give the status of an unknown order as rejected.
        reason = self.tags.get("102")
        if reason == "1" or (not reason and self.status == "8" and not self.total):
            traded = self.total or self.status in ("1", "2")
            return [] if traded else [NotFound(self.slice_id, self.tags.get("58", ""))]
        tells = self.status == "2" or (self.status in _CUT_SHORT and self.total is not None)
        return self._standing(self.status) if tells else self._total_so_far()

    def _trade(self, kind: str, reports: list[VenueReport]) -> None:
        tags, status = self.tags, self.status
        complete = status == "2" or (not status and kind == "2")
        final = complete or (not status and number(tags.get("151")) == 0)
        asked = number(tags.get("38")) if complete else None
        quantity, price = number(tags.get("32")), number(tags.get("31"))
        if quantity and price:
            # The fill ends the slice by itself, unless its OrderQty says that more has traded.
            says_more = bool(asked and asked > (self.total or quantity))
            whole = complete and not asked
            reports.append(self._fill(quantity, price, final and not says_more, whole))
            final = says_more
        else:
            reports.append(self._possible_fill(quantity, price, self.total or asked, is_trade=True))
        if final or status in _CUT_SHORT:
            reports.append(self._filled_in_full() if complete else self._ended(self.total or None))

    def _change(self, kind: str, reports: list[VenueReport]) -> None:
        quantity, price = number(self.tags.get("32")), number(self.tags.get("31"))
        if quantity and price:
            reports.append(self._possible_fill(quantity, price, self.total, is_trade=False))
        if kind == "8" and self.of_cancel:
            reports += self._total_so_far()  # it is the cancel request that was rejected
        elif standing := self._standing(kind if kind in _CUT_SHORT or kind == "8" else self.status):
            reports += standing
        elif kind in ("0", "A"):
            reports.append(self._accepted())
        elif not kind:
            raise Unclear("it has neither ExecType(150) nor OrdStatus(39)")
        else:
            reports += self._total_so_far()

    def _standing(self, status: str) -> list[VenueReport]:
        """The report that ends the slice if `status` is a final OrdStatus, or else nothing."""
        if status not in _CUT_SHORT and status not in ("2", "8"):
            return []
        if self.total is None and self.tags.get("14"):
            raise Unclear("its CumQty(14) is not a quantity")
        if status == "8" and not self.total:
            reason = self.tags.get("103")
            text = self.tags.get("58") or (f"OrdRejReason {reason}" if reason else "")
            return [Rejected(self.slice_id, text, self.side)]
        return [self._filled_in_full() if status == "2" else self._ended(self.total)]

    def _accepted(self) -> Accepted:
        side = self.side if self.total else None
        return Accepted(self.slice_id, self.tags.get("37", ""), self.total or None, side)

    def _total_so_far(self) -> list[VenueReport]:
        """Pass on CumQty, since it may be the only sign of a fill whose own report was lost."""
        return [Accepted(self.slice_id, "", self.total, self.side)] if self.total else []

    def _ended(self, total: Decimal | None, *, complete: bool = False) -> Ended:
        order_id, text = self.tags.get("37", ""), self.tags.get("58", "")
        return Ended(self.slice_id, total, order_id, text, self.side, complete)

    def _filled_in_full(self) -> Ended:
        """The end of a slice that the venue calls filled.

        A venue that has reduced the order gives the smaller size in OrderQty. With no OrderQty, the
        whole slice is taken to have traded.
        """
        asked = number(self.tags.get("38"))
        if asked:
            return self._ended(max(asked, self.total or asked))
        return self._ended(self.total or None, complete=True)

    # Fills

    def _fill(self, quantity: Decimal, price: Decimal, final: bool, complete: bool) -> Filled:
        tags, (liquidity, fee_code, fee) = self.tags, self._costs()
        return Filled(
            self.slice_id,
            self._exec_id(),
            quantity,
            price,
            tags.get("37", ""),
            self.total or None,
            final,
            False,
            tags.get("30", ""),
            self.side,
            *self._instrument(),
            tags.get("97") == "Y",
            complete,
            liquidity,
            fee_code,
            fee,
            self._own_cl_ord_id(),
        )

    def _costs(self) -> tuple[str, str, Decimal | None]:
        tags, dialect = self.tags, self.dialect
        fee = self._fee() if dialect.fee else None
        return tags.get(dialect.liquidity, ""), tags.get(dialect.fee_code, ""), fee

    def _own_cl_ord_id(self) -> str:
        return "" if self.cl_ord_id == self.slice_id else self.cl_ord_id

    def _fee(self) -> Decimal | None:
        text = self.tags.get(self.dialect.fee, "").strip()
        fee = number(text.removeprefix("-"))
        return fee.copy_negate() if fee and text.startswith("-") else fee

    def _possible_fill(
        self, quantity: Decimal | None, price: Decimal | None, total: Decimal | None, is_trade: bool
    ) -> PossibleFill:
        tags, (liquidity, fee_code, fee) = self.tags, self._costs()
        return PossibleFill(
            self.slice_id,
            self._exec_id(),
            quantity or None,
            price or None,
            total,
            number(tags.get("6")) or None,
            is_trade,
            tags.get("37", ""),
            tags.get("30", ""),
            self.side,
            *self._instrument(),
            self.message.raw,
            liquidity,
            fee_code,
            fee,
            self._own_cl_ord_id(),
        )

    def _instrument(self) -> tuple[str, str]:
        symbol = self.tags.get("55", "").strip()
        return "" if symbol == _NO_SYMBOL else symbol, self.tags.get("65", "").strip()

    def _exec_id(self) -> str:
        """The venue's ExecID, or else a made-up one that a repeat of this report would get too."""
        exec_id = self.tags.get("17")
        if exec_id and not exec_id.isspace():
            return exec_id
        return f"cum-{decimal_text(self.total)}" if self.total else f"seq-{self.tags.get('34', '')}"

    def _revision(self, *, bust: bool) -> Busted | Corrected:
        tags = self.tags
        ref_exec_id = tags.get("19", "")
        if not ref_exec_id:
            raise Unclear("it is a bust or correction with no ExecRefID(19)")
        quantity, price = number(tags.get("32")), number(tags.get(self.dialect.corrected_price))
        if bust or quantity == 0:
            exec_id = tags.get("17") or f"bust-{ref_exec_id}"
            return Busted(
                self.slice_id, exec_id, ref_exec_id, self.side, self.total, quantity or None
            )
        if not (quantity and price):
            raise Unclear("it is a correction with no LastQty(32) or LastPx(31)")
        # With no ExecID, TransactTime is the best id: a repeat keeps it, but may come under another
        # MsgSeqNum.
        exec_id = tags.get("17") or f"correct-{tags.get('60') or tags.get('34', '')}"
        ids = (self.slice_id, exec_id, ref_exec_id)
        return Corrected(*ids, quantity, price, self.side, self.total, *self._costs())
