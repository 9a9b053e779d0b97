"""Reading one JSON quote or status, exactly or not at all."""

import json
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from operator import gt, lt
from typing import Any, NamedTuple

import msgspec

from sor_hub.model.market import MarketStatus
from sor_hub.model.numbers import parse_decimal
from sor_hub.model.quotes import Book, Level

MAX_QUOTE_BYTES = 65_536
MAX_LEVELS = 50  # The most on one side. Deeper levels are left out.
MAX_NAME_CHARS = 64
MAX_NUMBER_CHARS = 40
MAX_PRICE = Decimal(10_000_000)
MAX_SIZE = Decimal(1_000_000_000)
_CACHED_NUMBERS = 16_384
_CACHED_SIDES, _MAX_CACHED_BYTES = 8192, 512
_NULL = msgspec.Raw(b"null")
_EARLIEST_US = 10**15  # In 2001. A time in seconds or milliseconds is far below it.


class _Quote(msgspec.Struct, gc=False):
    symbol: str
    exchange: str
    bids: msgspec.Raw = _NULL
    asks: msgspec.Raw = _NULL
    source_time_us: int | None = None
    withdrawn: bool = False


class _Status(msgspec.Struct, gc=False):
    symbol: str
    status: str
    short_sale_restricted: bool | None = None
    limit_down: Any = None
    limit_up: Any = None
    source_time_us: Any = None


class Withdrawal(NamedTuple):
    """The feed no longer knows this book. That is not the same as knowing that it is empty."""

    symbol: str
    exchange: str


def _plain(number: str) -> str:
    """A JSON number's own digits, so that it is never a float. Encoders write 0.00001 as 1e-05."""
    exponent = number.lower().partition("e")[2]
    return format(Decimal(number), "f") if 0 < len(exponent) <= 3 else number


_decode = msgspec.json.Decoder(_Quote, float_hook=_plain).decode
_decode_side = msgspec.json.Decoder(list[tuple[Any, Any]] | None, float_hook=_plain).decode
_decode_status = msgspec.json.Decoder(_Status, float_hook=_plain).decode
_decode_keys = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def parse_quote(data: bytes, at_us: int) -> Book | Withdrawal:
    """Raises ValueError for a quote that is malformed, unsorted, crossed or absurd."""
    if len(data) > MAX_QUOTE_BYTES:
        raise ValueError(f"a quote is at most {MAX_QUOTE_BYTES} bytes")
    try:
        quote = _decode(data if data[:2] == b'{"' else _as_utf8(data))
        read = _cached_side if len(data) <= _MAX_CACHED_BYTES else _side
        bids, asks = read(bytes(quote.bids), "bids"), read(bytes(quote.asks), "asks")
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"not a quote: {error}") from error
    except TypeError as error:
        raise ValueError("a price or size is a list or an object") from error
    if quote.withdrawn:
        return Withdrawal(_name(quote.symbol), _name(quote.exchange))
    if quote.source_time_us is not None:
        if quote.source_time_us < _EARLIEST_US:
            raise ValueError("`source_time_us` is not in microseconds since 1970")
        at_us = min(at_us, quote.source_time_us)  # A fast clock must not keep a book fresh.
    if bids is None and asks is None:
        raise ValueError("a quote needs `bids` or `asks`")
    # A locked book, with the bid at the ask, is lawful for the NBBO.
    if bids and asks and bids[0][0] > asks[0][0]:
        raise ValueError(f"the book is crossed: bid {bids[0][0]}, ask {asks[0][0]}")
    return Book(_name(quote.symbol), _name(quote.exchange), at_us, bids or (), asks or ())


def parse_status(data: bytes, at_us: int, *, stored: bool = False) -> MarketStatus | None:
    """None if it is no status at all. Raises ValueError for one that cannot be trusted.

    A `stored` one may be old, so it has its own time if it gives one. A halt never does, since a
    slow clock must not hide it.
    """
    try:
        data = _as_utf8(data)
        if "status" not in (keys := _decode_keys(data)) or keys.keys() & {"bids", "asks"}:
            return None
    except (ValueError, msgspec.DecodeError, RecursionError):
        return None
    try:
        said = _decode_status(data)
        low, high = (
            None if each is None else _price(each) for each in (said.limit_down, said.limit_up)
        )
    except (msgspec.DecodeError, TypeError) as error:
        raise ValueError(f"not a status: {error}") from error
    state = said.status.strip().lower()
    if state not in ("trading", "halted"):
        raise ValueError("`status` must be `trading` or `halted`")
    if low and high and low > high:
        raise ValueError(f"the bands are the wrong way round: down {low}, up {high}")
    said_us = said.source_time_us
    if stored and state == "trading" and isinstance(said_us, int) and said_us >= _EARLIEST_US:
        at_us = min(at_us, said_us)
    restricted = bool(said.short_sale_restricted)
    return MarketStatus(_name(said.symbol), at_us, state == "halted", restricted, low, high)


def _as_utf8(data: bytes) -> bytes:
    return data.decode(json.detect_encoding(data)).encode()


def _side(text: bytes, name: str) -> tuple[Level, ...] | None:
    try:
        if (rows := _decode_side(text)) is None:
            return None
    except msgspec.ValidationError as error:
        raise ValueError(f"not a quote: in the {name}: {error}") from error
    better = gt if name == "bids" else lt
    levels = []
    previous = None
    for row in rows[:MAX_LEVELS]:
        level = _level(*row)
        price = level[0]
        if previous is not None and better(price, previous):
            raise ValueError(f"the {name} are not best first")
        levels.append(level)
        previous = price
    return tuple(levels)


# A quote usually changes one side of a book, and a repeated one changes neither.
_cached_side = lru_cache(maxsize=_CACHED_SIDES)(_side)


def _number_reader(what: str, most: Decimal) -> Callable[[object], Decimal]:
    # Prices and sizes repeat, so books share their numbers. `typed` keeps true apart from 1.
    @lru_cache(maxsize=_CACHED_NUMBERS, typed=True)
    def read(given: object) -> Decimal:
        text = str(given)
        if len(text) > MAX_NUMBER_CHARS:
            raise ValueError(f"a {what} is at most {MAX_NUMBER_CHARS} characters")
        value = parse_decimal(text)
        if not 0 < value <= most:
            raise ValueError(f"a {what} must be above 0 and at most {most}, not {text}")
        return value

    return read


_price = _number_reader("price", MAX_PRICE)
_size = _number_reader("size", MAX_SIZE)


@lru_cache(maxsize=_CACHED_NUMBERS, typed=True)
def _level(price: object, size: object) -> Level:
    """Most of a quote's levels are as they were in the one before."""
    return _price(price), _size(size)


def _name(given: str) -> str:
    name = given.strip()
    if not (0 < len(name) <= MAX_NAME_CHARS and name.isprintable()):
        raise ValueError(f"{given[:MAX_NAME_CHARS]!r} is not a symbol or an exchange")
    return name
