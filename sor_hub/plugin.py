"""The public Python interface: all that a venue's plugin may import from the hub.

Subclass `FixVenuePlugin` to translate for a FIX venue while the hub runs the session, or
`VenuePlugin` to reach a venue in any other way. Every method is called on the hub's one thread
and must not block.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Protocol

from msgspec import Struct
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from sor_hub.clock import now_us
from sor_hub.fix.codec import timestamp
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.numbers import decimal_text
from sor_hub.model.orders import Side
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
    "Corrected",
    "Ended",
    "Execution",
    "Filled",
    "FixMessage",
    "FixOptions",
    "FixValue",
    "FixVenuePlugin",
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
    "read_slice_id",
    "transact_time",
]


class VenueOptions(BaseModel):
    """The base of a plugin's `Options`: the `options` table of a venue that uses it."""

    model_config = ConfigDict(extra="forbid", frozen=True)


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


SESSION_TAGS = frozenset(map(str, (8, 9, 10, 34, 35, 43, 49, 52, 56, 89, 90, 91, 93, 97, 122)))
"""The tags that the hub's session owns. A plugin cannot send them."""

HEADER_TAGS = frozenset(map(str, (50, 57, 115, 116, 128, 129, 142, 143, 144, 145, 347, 369, 370)))
"""The header tags that a plugin may send. The hub moves them ahead of the body."""


def _printable(text: str) -> str:
    if not re.fullmatch(r"[!-~]([ -~]{0,254}[!-~])?", text):
        raise ValueError("must be 1 to 256 printable ASCII characters, with no space at either end")
    return text


FixValue = Annotated[str, Field(coerce_numbers_to_str=True), AfterValidator(_printable)]
"""The type of an option that goes into a FIX field."""


class FixOptions(VenueOptions):
    """The base of a FIX plugin's `Options`: what the hub needs to run the session."""

    host: Annotated[FixValue, Field(description="The venue's host name or address")]
    port: int = Field(ge=1, le=65535, description="The venue's port")
    version: Literal["FIX.4.4", "FIX.4.2"] = Field("FIX.4.4", description="BeginString")
    sender_comp_id: FixValue | None = Field(
        None, description="The hub's comp_id if unset. {partition} is the pair's lowest partition"
    )
    target_comp_id: FixValue | None = Field(None, description="The venue's name if unset")
    heartbeat_s: int = Field(30, ge=1, le=3600, description="HeartBtInt")
    reconnect_s: float = Field(1, gt=0, le=3600, description="The wait between tries to connect")
    reset_on_logon: bool = Field(False, description="Reset sequence numbers at every logon")
    reset_daily: bool = Field(False, description="Reset sequence numbers at the day roll")
    username: FixValue | None = Field(None, description="Username(553) at logon")
    password_env: str | None = Field(
        None,
        pattern=r"^[A-Za-z_][A-Za-z0-9_]*$",
        description="The environment variable that holds Password(554)",
    )
    tls: bool = Field(False, description="Connect with TLS")
    tls_verify: bool = Field(True, description="Check the venue's certificate and name")
    tls_ca_file: str | None = Field(None, description="Trust these CAs, not the system's")
    tls_server_name: FixValue | None = Field(
        None, description="The name that the certificate must bear; host if unset"
    )
    tls_cert_file: str | None = Field(None, description="The hub's client certificate")
    tls_key_file: str | None = Field(None, description="Its key, if that is a separate file")
    max_resend: int = Field(
        2000, ge=0, description="The most messages that a ResendRequest asks for; 0 for no limit"
    )

    @field_validator("tls_ca_file", "tls_server_name", "tls_cert_file", "tls_key_file")
    @classmethod
    def _needs_tls(cls, value: str | None, info: ValidationInfo) -> str | None:
        # Otherwise a session that looks encrypted in the file would run in the clear.
        if value is not None and info.data.get("tls") is False:
            raise ValueError("has no effect without tls = true")
        if value and info.field_name == "tls_key_file" and not info.data.get("tls_cert_file"):
            raise ValueError("needs tls_cert_file")
        return value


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
    """Read the id of a slice, a side of a cross or a cancel request. None for any other text."""
    match = _SLICE_ID.fullmatch(text)
    return SliceId(match[1], _ROLES[match[2] or match[3]]) if match else None


def transact_time() -> str:
    """Now, as a FIX UTCTimestamp."""
    return timestamp(now_us())
