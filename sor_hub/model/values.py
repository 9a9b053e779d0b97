"""The kinds of value that a configuration holds, each with its limits."""

import re
from datetime import date, time
from decimal import Decimal
from ipaddress import ip_interface
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, IPvAnyNetwork, PlainSerializer

from sor_hub.model.numbers import decimal_text, parse_decimal

NAME = r"^[!-~](?:[ -~]{0,62}[!-~])?$"
VENUE_NAME = r"^[!-.0-~](?:[ -.0-~]{0,62}[!-.0-~])?$"  # no slash: the name is part of a URL
SUBJECT_NAME = r"^[^\x00-\x1f\x7f]{1,253}$"
VARIABLE = r"^[A-Za-z_][A-Za-z0-9_]{0,127}$"
_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]{1,64}"
_LABEL = r"[A-Za-z0-9](?:[A-Za-z0-9-]{0,61}[A-Za-z0-9])?"
EMAIL = rf"^{_ATOM}(?:\.{_ATOM})*@{_LABEL}(?:\.{_LABEL})*$"
_PART = r"[A-Za-z0-9_][A-Za-z0-9_.-]*"
PLUGIN = rf"^(?:{_PART}|(?:\./)?(?:{_PART}/)*{_PART}\.py:[A-Za-z_][A-Za-z0-9_]*)$"

PATTERN_RULES = {
    NAME: "must be 1 to 64 printable ASCII characters, with no space at either end",
    VENUE_NAME: "must be 1 to 64 printable ASCII characters, with no / and no space at either end",
    SUBJECT_NAME: "must be 1 to 253 characters on one line",
    VARIABLE: "must be the name of an environment variable, such as ME1_PASSWORD",
    EMAIL: "must be one e-mail address, such as desk@example.com",
    PLUGIN: 'must be an installed plugin, or "file.py:Class" with the file under SOR_PLUGIN_PATH',
}
"""What each pattern asks for, in words."""


def exact_number(value: Any) -> Decimal:
    """A number, or its text, within the limits of a price or a quantity."""
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal | str):
        raise ValueError("must be a number")
    if isinstance(value, str):
        return parse_decimal(value)
    number = Decimal(str(value))
    # Written out in full, 1e999999999 would fill the memory.
    return parse_decimal(format(number, "f" if abs(number.adjusted()) < 40 else "e"))


def _time_of_day(value: Any) -> time:
    try:
        clock = value if isinstance(value, time) else time.fromisoformat(_two_digit_hour(value))
    except ValueError:
        clock = None
    if clock is None or clock.tzinfo or clock.microsecond:
        raise ValueError('must be a time of day with no zone, such as "09:30"')
    return clock


def _two_digit_hour(value: Any) -> str:
    hour, colon, rest = value.partition(":") if isinstance(value, str) else ("", "", "")
    return f"{hour:0>2}:{rest}" if hour and colon else ""


def _day(value: Any) -> date:
    try:
        return value if type(value) is date else date.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError('must be a date, such as "2030-12-25"') from None


def _network(value: Any) -> str:
    try:
        interface = ip_interface(str(value))
    except ValueError:
        raise ValueError('must be an address or a network, such as "10.1.0.0/16"') from None
    if int(interface.ip) != int(interface.network.network_address):
        raise ValueError(f'has host bits set: write "{interface.network}" or "{interface.ip}"')
    return str(interface.network)


def _clock_text(clock: time) -> str:
    return clock.isoformat("seconds" if clock.second else "minutes")


Flag = Annotated[bool, Field(strict=True)]
Whole = Annotated[int, Field(strict=True)]
Positive = Annotated[Whole, Field(gt=0, lt=2**31)]
Milliseconds = Annotated[Whole, Field(gt=0, le=86_400_000)]
_EXACT = BeforeValidator(exact_number)
_AS_TEXT = PlainSerializer(decimal_text, when_used="json")
Number = Annotated[Decimal, _EXACT, _AS_TEXT]
Amount = Annotated[Decimal, Field(gt=0), _EXACT, _AS_TEXT]
Weight = Annotated[Decimal, Field(ge=0, le=10_000), _EXACT, _AS_TEXT]
Fraction = Annotated[Decimal, Field(ge=0, le=1), _EXACT, _AS_TEXT]
FeeBps = Annotated[Decimal, Field(ge=-1000, le=1000), _EXACT, _AS_TEXT]
TimeOfDay = Annotated[
    time, BeforeValidator(_time_of_day), PlainSerializer(_clock_text, when_used="json")
]
Day = Annotated[date, BeforeValidator(_day)]
Network = Annotated[IPvAnyNetwork, BeforeValidator(_network)]
Name = Annotated[str, Field(pattern=NAME)]
VenueName = Annotated[str, Field(pattern=VENUE_NAME)]
SubjectName = Annotated[str, Field(pattern=SUBJECT_NAME)]
Variable = Annotated[str, Field(pattern=VARIABLE)]
Email = Annotated[str, Field(max_length=254, pattern=EMAIL)]
PluginName = Annotated[str, Field(max_length=254, pattern=PLUGIN)]


def variable_in(value: object) -> str | None:
    """The environment variable that a value such as "$NAME" or "${NAME}" stands for."""
    match = re.fullmatch(r"\$(\w+)|\$\{(\w+)\}", value, re.ASCII) if type(value) is str else None
    return (match[1] or match[2]) if match else None
