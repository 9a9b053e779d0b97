"""What an engine asks for, and the words that describe it."""

from decimal import Decimal
from enum import StrEnum

from msgspec import Struct

# Ids may be used again on a new day, but a copy of an order or allocation from just before the
# day rolled is still a copy.
REPEAT_ACROSS_ROLL_US = 3_600_000_000

ReplyTo = str
"""Who, behind a session, should get the answer to a request: a desk or a client, say.

The session writes it and reads it. The core only carries it from a request to its answers.
"""

Carried = tuple[tuple[str, str], ...] | None
"""The fields of an order that a venue's `carry_tags` asks for, as its own tags and their text."""


class Side(StrEnum):
    BUY = "buy"
    SELL = "sell"
    SELL_SHORT = "sell_short"
    SELL_SHORT_EXEMPT = "sell_short_exempt"


class Service(StrEnum):
    CROSS = "cross"
    LEG_IN = "leg_in"
    PING = "ping"


class Reason(StrEnum):
    """Why an order did not trade, or why a venue was passed over."""

    NO_VENUE = "no_venue"
    NOT_ENTITLED = "not_entitled"
    NO_COMMON_VENUE = "no_common_venue"
    ODD_LOT = "odd_lot"
    PRICE_DECIMALS = "price_decimals"
    AON_UNSUPPORTED = "aon_unsupported"
    SIZE_LIMITS = "size_limits"
    NOT_ON_NBBO = "not_on_nbbo"
    INVALID_ORDER = "invalid_order"
    UNKNOWN_SYMBOL = "unknown_symbol"
    WRONG_PARTITION = "wrong_partition"
    DUPLICATE_ORDER = "duplicate_order"
    STALE_ORDER = "stale_order"
    SERVICE_CLOSED = "service_closed"
    VENUES_EXHAUSTED = "venues_exhausted"
    TIMEOUT = "timeout"
    CANCELLED = "cancelled"
    PARTIAL_BROKEN = "partial_broken"
    RECOVERY = "recovery"
    OVERLOADED = "overloaded"
    RISK_LIMIT = "risk_limit"
    KILL_SWITCH = "kill_switch"
    STALE_QUOTES = "stale_quotes"
    SYMBOL_UNSUPPORTED = "symbol_unsupported"
    HUB_FAULT = "hub_fault"
    HALTED = "halted"
    PRICE_BAND = "price_band"
    SHORT_SALE_RESTRICTED = "short_sale_restricted"
    PRICE_INCREMENT = "price_increment"


class Seller(Struct, array_like=True, frozen=True, gc=False):
    """The selling side of a cross."""

    cl_ord_id: str
    side: Side
    business_unit: str
    give_up: str | None = None
    exchange_order_id: str | None = None
    account: str = ""


class Order(Struct, array_like=True, frozen=True, gc=False):
    """A single order or a cross. In a cross, every field but `seller` describes the buy side."""

    session: str
    cl_ord_id: str
    service: Service
    symbol: str
    side: Side
    quantity: Decimal
    price: Decimal
    business_unit: str
    exchange_order_id: str
    product_id: str
    account: str = ""
    give_up: str | None = None
    all_or_none: bool = False  # AON or FOK: the hub treats them alike
    qcc: bool = False
    low_urgency: bool = False
    cross_id: str | None = None
    seller: Seller | None = None
    named_venue: str | None = None
    reply_to: ReplyTo = ""
    market: bool = False  # Then `price` is 0 until the core has set it to the collar.
    carried: Carried = None
    seller_carried: Carried = None

    @property
    def reference(self) -> str:
        """The id that is unique per session and trading day."""
        return self.cross_id or self.cl_ord_id

    @property
    def names(self) -> tuple[str, ...]:
        """The ids that a request may call it by. A cross also goes by its sides' ClOrdIDs."""
        if self.seller is None:
            return (self.cl_ord_id,)
        return self.reference, self.cl_ord_id, self.seller.cl_ord_id

    @property
    def business_units(self) -> tuple[str, ...]:
        """Whose order it is: for a cross, the buyer and then the seller."""
        if self.seller is None:
            return (self.business_unit,)
        return self.business_unit, self.seller.business_unit

    @property
    def indivisible(self) -> bool:
        """Whether it must trade whole, in one slice."""
        return self.all_or_none or self.seller is not None

    @property
    def key(self) -> "RouteKey":
        return (self.service, self.exchange_order_id, self.account, self.product_id)


RouteKey = tuple[Service, str, str, str]
"""What the round robin keeps a list and a cursor for."""
