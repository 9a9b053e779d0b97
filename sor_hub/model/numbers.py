"""Exact prices and quantities: reading them, writing them and averaging them."""

import re
from decimal import ROUND_HALF_EVEN, Context, Decimal
from functools import lru_cache

ZERO = Decimal(0)

# With these limits a sum of quantities fits the default 28-digit context, and any product
# fits EXACT, so no arithmetic on accepted numbers is ever rounded.
MAX_WHOLE_DIGITS = 12
MAX_DECIMALS = 12
EXACT = Context(prec=100, rounding=ROUND_HALF_EVEN)

_PLAIN = re.compile(r"-?(?:([0-9]+)\.?([0-9]*)|\.([0-9]+))")
_AVERAGE_PLACES = Decimal("1e-8")


def parse_decimal(text: str) -> Decimal:
    """Read a plain decimal, dropping padding zeros. Exponents, NaN and spaces raise ValueError."""
    match = _PLAIN.fullmatch(text)
    if match is None:
        raise ValueError(f"{text[:40]!r} is not a plain decimal number")
    whole, fraction, bare_fraction = match.groups("")
    whole = whole.lstrip("0") or "0"
    fraction = (fraction or bare_fraction).rstrip("0")
    if len(whole) > MAX_WHOLE_DIGITS or len(fraction) > MAX_DECIMALS:
        raise ValueError(
            f"{text[:40]!r} has more than {MAX_WHOLE_DIGITS} digits before the point "
            f"or {MAX_DECIMALS} after it"
        )
    value = Decimal(f"{whole}.{fraction}")
    return -value if text[0] == "-" else value


@lru_cache(maxsize=4096)
def decimal_text(value: Decimal) -> str:
    """Write a decimal with no exponent and no trailing zeros."""
    text = str(value) if value else "0"
    if "E" in text:
        text = format(value, "f")
    return text.rstrip("0").rstrip(".") if "." in text else text


@lru_cache(maxsize=4096)
def decimal_places(value: Decimal) -> int:
    """Count the decimals that matter: 10.2500 has two."""
    return len(decimal_text(value).partition(".")[2])


def notional(quantity: Decimal, price: Decimal) -> Decimal:
    return EXACT.multiply(quantity, price)


def average_price(value: Decimal, quantity: Decimal) -> Decimal:
    """The price at which `quantity` is worth `value`, rounded half-even to 8 places."""
    if not quantity:
        return ZERO
    return EXACT.quantize(EXACT.divide(value, quantity), _AVERAGE_PLACES)
