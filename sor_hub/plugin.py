"""The public Python interface: all that a venue's plugin may import from the hub.

Subclass `FixVenuePlugin` to translate for a FIX venue while the hub runs the session, or
`VenuePlugin` to reach a venue in any other way. Every method is called on the hub's one thread
and must not block.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import Any, ClassVar, Literal, Protocol

from msgspec import Struct

from sor_hub.clock import now_us
from sor_hub.fix.codec import DATA_TAGS, timestamp
from sor_hub.fix.options import (
    HEADER_TAGS,
    SESSION_TAGS,
    FixOptions,
    FixTag,
    FixValue,
    VenueOptions,
)
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.carrying import order_capacity
from sor_hub.model.ids import long_id, short_id
from sor_hub.model.numbers import decimal_text
from sor_hub.model.orders import Carried, Side
from sor_hub.model.quotes import Book
from sor_hub.model.venue_messages import (
    Accepted,
    Allocate,
    AllocationAnswered,
    BreakFill,
    Busted,
    CancelSlice,
    Corrected,
    Ended,
    Execution,
    Filled,
    NotFound,
    PossibleFill,
    QuerySlice,
    Rejected,
    SliceOrder,
    Unreadable,
    VenueReport,
    VenueRequest,
    ends_slice,
)

__all__ = [
    "DATA_TAGS",
    "HEADER_TAGS",
    "SESSION_TAGS",
    "Accepted",
    "Allocate",
    "AllocationAction",
    "AllocationAnswered",
    "Book",
    "BreakFill",
    "Busted",
    "CancelSlice",
    "Carried",
    "Corrected",
    "Ended",
    "Execution",
    "Filled",
    "FixMessage",
    "FixOptions",
    "FixTag",
    "FixValue",
    "FixVenuePlugin",
    "NotFound",
    "PossibleFill",
    "QuerySlice",
    "Rejected",
    "Share",
    "Side",
    "SliceId",
    "SliceOrder",
    "Unreadable",
    "VenueHost",
    "VenueOptions",
    "VenuePlugin",
    "VenueReport",
    "VenueRequest",
    "decimal_text",
    "ends_slice",
    "order_capacity",
    "read_slice_id",
    "short_id",
    "transact_time",
]


class VenueHost(Protocol):
    """The hub, as a `VenuePlugin` sees it. `up`, `down` and `report` are safe on any thread."""

    @property
    def venue(self) -> str:
        """The venue's name in the configuration."""

    @property
    def partition(self) -> int:
        """The lowest partition of this pair. Each pair runs its own instance of the plugin."""

    def up(self, *, all_or_none: bool = True) -> None:
        """The venue can take slices; all-or-none ones too, unless told otherwise."""

    def down(self, why: str) -> None:
        """It can take none. Its live slices become unknown, and are queried when it is up."""

    def report(self, report: VenueReport) -> None:
        """Pass on what the venue said. The hub acts on it after the current call returns."""

    def books(self, symbol: str) -> Mapping[str, Book]:
        """The symbol's fresh books from the quote feed, by exchange code."""

    def call_later(self, delay_s: float, callback: Callable[[], object]) -> None:
        """Call back on the hub's thread, unless the plugin has been stopped by then."""

    def spawn(self, coroutine: Coroutine[Any, Any, object]) -> None:
        """Run a coroutine on the hub's event loop until it ends or the plugin is stopped."""


class VenuePlugin(ABC):
    """Reaches a venue by its own means."""

    Options: ClassVar[type[VenueOptions]] = VenueOptions
    # If False, `plugin check` runs the plugin even without --connect.
    connects: ClassVar[bool] = True

    def __init__(self, options: Any, host: VenueHost) -> None:
        self.options = options
        self.host = host

    def start(self) -> None:
        """Begin connecting, and call `host.up()` once the venue can take slices."""
        self.host.up()

    def stop(self) -> None:  # noqa: B027
        """Let go of the venue. A coroutine spawned here gets a moment to say goodbye."""

    @abstractmethod
    def send(self, request: VenueRequest) -> bool:
        """Hand a request to the venue. Return False only if it certainly did not leave."""


class FixMessage(Struct, frozen=True, gc=False):
    """An application message: MsgType, and its fields as (tag, value), both text, in order."""

    type: str
    fields: list[tuple[str, str]]

    @property
    def raw(self) -> str:
        """The fields as one line, for `Unreadable`."""
        return "".join([f"{tag}={value}|" for tag, value in self.fields])


class FixVenuePlugin(ABC):
    """Translates for a FIX venue. The hub connects, logs on, numbers, stores and resends."""

    Options: ClassVar[type[FixOptions]] = FixOptions
    all_or_none: bool = True  # whether the venue takes all-or-none slices

    def __init__(self, options: Any) -> None:
        self.options = options

    @abstractmethod
    def encode(self, request: VenueRequest) -> FixMessage | None:
        """The message for a request, without session fields; None if the venue has none."""

    @abstractmethod
    def decode(self, message: FixMessage) -> Iterable[VenueReport]:
        """What a message from the venue says.

        The hub reads Reject and BusinessMessageReject itself.
        """


class SliceId(Struct, frozen=True, gc=False):
    """What one of the hub's identifiers stands for."""

    slice_id: str
    role: Literal["slice", "buyer", "seller", "cancel"]


_SLICE_ID = re.compile(r"([0-9]{1,18}S[0-9]{1,6})(?:([BX])|(C)[0-9])?")
_ROLES: dict[str | None, Literal["slice", "buyer", "seller", "cancel"]] = {
    None: "slice",
    "B": "buyer",
    "X": "seller",
    "C": "cancel",
}


def read_slice_id(text: str) -> SliceId | None:
    """Read the id of a slice, a side of a cross or a cancel request, in its long or short form.

    None for any other text.
    """
    match = _SLICE_ID.fullmatch(text) or _SLICE_ID.fullmatch(long_id(text))
    return SliceId(match[1], _ROLES[match[2] or match[3]]) if match else None


def transact_time(digits: int = 3) -> str:
    """Now, as a FIX UTCTimestamp. Pass the option `timestamp_digits`."""
    return timestamp(now_us(), digits)
