"""The options of a venue's FIX session. Published through `sor_hub.plugin`."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from sor_hub.fix.codec import DATA_TAGS
from sor_hub.model.config import FixVersion
from sor_hub.model.values import variable_in

MAX_BACKUPS = 8
_LOGON_OWNERS = {
    "98": "the session",
    "108": "heartbeat_s",
    "141": "reset_on_logon",
    "789": "next_expected",
    "1137": "version",
    "50": "sender_sub_id",
    "57": "target_sub_id",
    "142": "sender_location_id",
    "143": "target_location_id",
}


class VenueOptions(BaseModel):
    """The base of a plugin's `Options`: the `options` table of a venue that uses it."""

    model_config = ConfigDict(extra="forbid", frozen=True)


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


FixTag = Annotated[int, Field(ge=1, le=999_999_999)]
"""The type of an option that is the number of a tag."""


def _one_host(text: str) -> str:
    if re.search(r"[,; ]", text):
        raise ValueError('must be one host: put the others in backups, as ["host2:9901"]')
    return text


def split_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([^\s,;:]+)):([0-9]{1,5})", text)
    if match is None or not 0 < int(match[3]) < 65536:
        raise ValueError('must be one host and its port, such as "host2:9901" or "[::1]:9901"')
    return match[1] or match[2], int(match[3])


def _address(text: str) -> str:
    split_address(text)
    return text


class FixOptions(VenueOptions):
    """The base of a FIX plugin's `Options`: what the hub needs to run the session."""

    host: Annotated[
        FixValue, AfterValidator(_one_host), Field(description="The venue's host name or address")
    ]
    port: int = Field(ge=1, le=65535, description="The venue's port")
    version: FixVersion = Field(
        "FIX.4.4", description="BeginString: `FIX.4.4`, `FIX.4.2`, or `FIXT.1.1` for FIX 5.0 SP2"
    )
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

    sender_sub_id: FixValue | None = Field(None, description="SenderSubID(50), on every message")
    target_sub_id: FixValue | None = Field(None, description="TargetSubID(57), on every message")
    sender_location_id: FixValue | None = Field(None, description="Tag 142, on every message")
    target_location_id: FixValue | None = Field(None, description="Tag 143, on every message")
    logon_tags: dict[FixTag, FixValue] = Field(
        default_factory=dict,
        max_length=50,
        description='More tags for the Logon. "$NAME" is the secret in that environment variable',
    )
    backups: tuple[Annotated[FixValue, AfterValidator(_address)], ...] = Field(
        (), max_length=MAX_BACKUPS, description='Other addresses to try in turn, as "host:port"'
    )
    max_reconnect_s: float | None = Field(
        None,
        gt=0,
        le=3600,
        description="The wait doubles up to this. If unset, 30 with backups, and else it is fixed",
    )
    next_expected: bool = Field(False, description="Send NextExpectedMsgSeqNum(789) at logon")
    timestamp_digits: Literal[0, 3, 6, 9] = Field(
        3, description="The digits after the seconds in a timestamp: 0, 3, 6 or 9"
    )
    max_messages: int | None = Field(
        None, ge=2, le=100_000, description="The most messages of all types in `window_ms`"
    )
    window_ms: int = Field(1000, ge=1, le=60_000, description="The window of `max_messages`")

    @field_validator("logon_tags")
    @classmethod
    def _own_logon_tags(cls, tags: dict[int, str], info: ValidationInfo) -> dict[int, str]:
        owners = dict.fromkeys(SESSION_TAGS, "the session") | _LOGON_OWNERS
        owners |= {length: f"tag {data}, as its length" for length, data in DATA_TAGS.items()}
        for tag, option in (("553", "username"), ("554", "password_env")):
            owners |= {tag: option} if info.data.get(option) else {}
        for number, value in tags.items():
            if owner := owners.get(str(number)):
                raise ValueError(f"cannot use tag {number}, which belongs to {owner}")
            if value.startswith("$") and not variable_in(value):
                raise ValueError(f'tag {number} must name a variable as "$NAME"')
        return tags

    @field_validator("tls_ca_file", "tls_server_name", "tls_cert_file", "tls_key_file")
    @classmethod
    def _needs_tls(cls, value: str | None, info: ValidationInfo) -> str | None:
        # Otherwise a session that looks encrypted in the file would run in the clear.
        if value is not None and info.data.get("tls") is False:
            raise ValueError("has no effect without tls = true")
        if value and info.field_name == "tls_key_file" and not info.data.get("tls_cert_file"):
            raise ValueError("needs tls_cert_file")
        return value
