"""The hub's identifiers.

The database hands out order ids (`Attempt.id`). Every other id is an order's id and a suffix, so it
is unique wherever the order's is, and leads back to the order without an index.

    17978292000000        the order: tag 37 upstream
    17978292000000R1      its second report: tag 17 upstream (R0 acknowledges or rejects it)
    17978292000000S1      its first slice: tag 11 at the venue, or 548 for a cross
    17978292000000S1C1    a request to cancel that slice
    06DF42VCW0T1C1        the short form of that request, for a venue that takes 16 characters
    17978292000000S1B     the buy side of that slice, when it is a cross; X for the sell side
    17978292000000A1      its first allocation to a venue: tag 70
"""

import re
from functools import lru_cache

# 14 digits, "S", 3 digits and a 2-character suffix keep a ClOrdID within 20 characters.
MAX_SLICES = 999
MAX_CANCELS = 9

_CHILD = re.compile(r"([0-9]{1,18})([SRA])([0-9]{1,6})(?:[BX]|C[0-9])?")
# A short id has the order's id in base 36. It is the same id, and so needs no table to stay unique.
_DIGITS = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_SHORT = re.compile(r"([0-9A-Z]{10})T([0-9]{1,3}(?:[BX]|C[0-9])?)")


def slice_id(attempt_id: int, number: int) -> str:
    return f"{attempt_id}S{number}"


def short_id(text: str) -> str:
    """The id of a slice, a side or a cancel request in at most 16 characters."""
    order, _, rest = text.partition("S")
    number, digits = int(order), ""
    while number:
        number, digit = divmod(number, 36)
        digits = _DIGITS[digit] + digits
    return f"{digits:0>10}T{rest}"


def long_id(text: str) -> str:
    """The id that a short id stands for. Any other text comes back as it is."""
    match = _SHORT.fullmatch(text)
    return f"{int(match[1], 36)}S{match[2]}" if match else text


def typed_id(text: str) -> str:
    """As `long_id`, for an id that a person has typed in any letter case."""
    return long_id(text.upper()) if _SHORT.fullmatch(text.upper()) else text


def report_id(attempt_id: int, number: int) -> str:
    return f"{attempt_id}R{number}"


def venue_allocation_id(attempt_id: int, number: int) -> str:
    return f"{attempt_id}A{number}"


@lru_cache(maxsize=16)  # the pipeline and then the core read the same id
def split_id(text: str, letter: str) -> tuple[int, int] | None:
    """The order id and the number in one of the hub's ids of the kind `letter`, or None."""
    match = _CHILD.fullmatch(text)
    if match is None or match[2] != letter:
        return None
    return int(match[1]), int(match[3])


def split_break_id(text: str) -> tuple[int, int] | None:
    """Split a break's id, which is "<order id>/<fill number>"."""
    match = re.fullmatch(r"([0-9]{1,18})/([0-9]{1,6})", text)
    return (int(match[1]), int(match[2])) if match else None
