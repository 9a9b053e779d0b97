"""FIX's tag=value syntax.

A message is held as Latin-1 text, so each character is one byte and an identifier goes back to
its sender byte for byte. Prose is turned into real text by `readable` and back by `wire_text`.
"""

import re
import time
import zlib
from calendar import timegm
from contextlib import suppress
from functools import lru_cache

SOH = "\x01"

Fields = list[tuple[str, str]]
"""A message's fields in the order received. Tags are text: "35"."""

Tags = dict[str, str]
"""A message's values by tag. A repeated tag has its last value."""

# A data field may hold SOH, so it is read by the length that the field before it gives.
DATA_TAGS = {
    "90": "91", "93": "89", "95": "96", "212": "213", "348": "349", "350": "351", "352": "353",
    "354": "355", "356": "357", "358": "359", "360": "361", "362": "363", "364": "365",
    "445": "446", "618": "619", "621": "622", "1401": "1402", "1403": "1404",
}  # fmt: skip

LENGTH_TAGS = {data: length for length, data in DATA_TAGS.items()}

TRAILERS = tuple(b"10=%03d\x01" % total for total in range(256))

_LENGTH_TAGS = frozenset(DATA_TAGS)
_NOT_DELIMITERS = bytes(set(range(256)) - set(b"=\x01"))
_MAX_DIGITS = 18  # A number of this length still fits the database's bigint.
_FIELD = re.compile(r"([^=\x01]*)=?([^\x01]*)\x01")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_TIMESTAMP = re.compile(r"([0-9]{8}-[0-9]{2}:[0-9]{2}:[0-9]{2})(?:\.([0-9]{1,12}))?")


def parse(message: str) -> tuple[Fields, Tags]:
    """Split a whole message. A field with no "=" comes out as a tag with an empty value.

    NUL, which PostgreSQL cannot store in text, becomes "?".
    """
    if "\x00" in message:
        message = message.replace("\x00", "?")
    delimiters = message.encode("latin-1", "replace").translate(None, _NOT_DELIMITERS)
    # If every field has exactly one "=", a plain split reads the message, and is much faster.
    if delimiters == b"=\x01" * (len(delimiters) // 2):
        pieces = iter(message.replace("=", SOH).split(SOH))
        fields: Fields = list(zip(pieces, pieces, strict=False))
    else:
        fields = _FIELD.findall(message)
    tags = dict(fields)
    if _LENGTH_TAGS.isdisjoint(tags):
        return fields, tags
    fields = _split_with_data(message)
    return fields, dict(fields)


def split_fields(message: str) -> Fields:
    return parse(message)[0]


def whole_number(value: str | None) -> int | None:
    """The value of a field that holds a count or a sequence number, if it is well formed."""
    return int(value) if value and value.isdecimal() and len(value) <= _MAX_DIGITS else None


def _split_with_data(message: str) -> Fields:
    fields: Fields = []
    position = 0
    while match := _FIELD.match(message, position):
        tag, value = match.groups()
        position = match.end()
        length_tag, length = fields[-1] if fields else ("", "")
        if DATA_TAGS.get(length_tag) == tag and length.isdecimal() and len(length) < 9:
            end = match.start(2) + int(length)
            if message[end : end + 1] == SOH:
                value, position = message[match.start(2) : end], end + 1
        fields.append((tag, value))
    return fields


def frame(version: str, content: str) -> bytes:
    """Wrap everything from tag 35 on in BeginString, BodyLength and CheckSum."""
    data = f"8={version}\x019={len(content)}\x01{content}".encode("latin-1", "replace")
    return data + TRAILERS[checksum(data)]


def checksum(data: bytes) -> int:
    # Adler-32's low half is the byte sum plus one, exact for up to 256 bytes at a time, and it
    # runs in C.
    if len(data) <= 256:
        return (zlib.adler32(data) - 1) & 255
    if len(data) <= 512:
        return (zlib.adler32(data[:256]) + zlib.adler32(data[256:]) - 2) & 255
    return sum(zlib.adler32(data[at : at + 256]) - 1 for at in range(0, len(data), 256)) & 255


def readable(value: str) -> str:
    """Decode free text from the wire onto one line, as UTF-8 if it is valid, else as Latin-1."""
    if value.isascii() and value.isprintable():
        return value
    with suppress(UnicodeError):
        value = value.encode("latin-1").decode()
    return _CONTROL.sub(" ", value)


def wire_text(text: str) -> str:
    """Encode free text for the wire as UTF-8, with no character that could end the field."""
    if text.isascii() and text.isprintable():
        return text
    return _CONTROL.sub(" ", text).encode("utf-8", "replace").decode("latin-1")


def timestamp(at_us: int, digits: int = 3) -> str:
    """A UTCTimestamp with 0, 3, 6 or 9 digits after the seconds."""
    text = _format_milliseconds(at_us // 1000)
    if digits == 3:
        return text
    return f"{text}{at_us % 1000:03d}{'0' * (digits - 6)}" if digits else text[:-4]


@lru_cache(maxsize=64)
def _format_milliseconds(at_ms: int) -> str:
    seconds, milliseconds = divmod(at_ms, 1000)
    return f"{time.strftime('%Y%m%d-%H:%M:%S', time.gmtime(seconds))}.{milliseconds:03d}"


@lru_cache(maxsize=64)
def parse_timestamp(text: str) -> int:
    """A UTCTimestamp of any precision, as microseconds since the epoch. Raises ValueError."""
    match = _TIMESTAMP.fullmatch(text)
    if match is None:
        raise ValueError(f"{text[:40]!r} is not a UTC timestamp")
    return _parse_seconds(match[1]) * 1_000_000 + int((match[2] or "").ljust(6, "0")[:6])


@lru_cache(maxsize=16)
def _parse_seconds(text: str) -> int:
    return timegm(time.strptime(text, "%Y%m%d-%H:%M:%S"))
