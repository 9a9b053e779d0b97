"""Reading the values of a well-formed message, and noting why the hub will not take it."""

import re
from datetime import date
from decimal import Decimal
from functools import lru_cache

from sor_hub.fix.codec import Tags
from sor_hub.fix.faults import Flaw, Malformed, quoted, required
from sor_hub.fix.names import label
from sor_hub.model.numbers import MAX_DECIMALS, MAX_WHOLE_DIGITS, ZERO, parse_decimal
from sor_hub.model.orders import Side
from sor_hub.model.symbols import Symbology, translate

MAX_ID_CHARACTERS = 128
# An id that is too long is cut to this length. It then fits a database index, and is still too long
# to be mistaken for a valid id.
_KEPT_CHARACTERS = 255

SIDES = {"1": Side.BUY, "2": Side.SELL, "5": Side.SELL_SHORT, "6": Side.SELL_SHORT_EXEMPT}

_FIX_FLOAT = re.compile(r"-?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)")
_cached_decimal = lru_cache(maxsize=4096)(parse_decimal)


class Objections(list[str]):
    """The reasons for rejecting a well-formed message, each naming its tag."""

    def add(self, tag: str, problem: str) -> None:
        self.append(f"{label(tag)} {problem}")

    def text(self) -> str | None:
        return "; ".join(list(dict.fromkeys(self))[:5]) if self else None

    def identifier(self, tags: Tags, tag: str, default: str = "") -> str:
        value = tags.get(tag)
        if value is None:
            return default
        if len(value) > MAX_ID_CHARACTERS:
            self.add(tag, f"is longer than {MAX_ID_CHARACTERS} characters")
            return kept(value)
        return value

    def amount(self, tags: Tags, tag: str) -> Decimal:
        """A price or quantity. Raises Malformed if it is not a number as FIX writes them."""
        text = required(tags, tag)
        try:
            value = _cached_decimal(text) if len(text) < 32 else parse_decimal(text)
        except ValueError:
            if not _FIX_FLOAT.fullmatch(text):
                problem = f"is not a plain decimal number: {quoted(text)}"
                raise Malformed(Flaw.BAD_FORMAT, tag, problem) from None
            limits = f"{MAX_WHOLE_DIGITS} digits before the point or {MAX_DECIMALS} after it"
            self.add(tag, f"has more than {limits}")
            return ZERO
        if value <= ZERO:
            self.add(tag, "must be above zero")
        return value

    def symbol(self, tags: Tags, symbology: Symbology | None) -> str:
        """Symbol and SymbolSfx joined, in the hub's form.

        Where the hub has a symbology, a suffix such as PRA is translated into it. Any other suffix
        that begins with a letter is joined with a dot.
        """
        symbol = self.identifier(tags, "55")
        if "65" not in tags:
            return symbol
        suffix = self.identifier(tags, "65")
        if symbology and (translated := translate(f"{symbol} {suffix}", "cms_spaced", symbology)):
            return kept(translated)
        suffix = f".{suffix}" if suffix[0].isalpha() else suffix
        return symbol if symbol.endswith(suffix) else kept(symbol + suffix)


def is_repeat(tags: Tags) -> bool:
    return tags.get("43") == "Y" or tags.get("97") == "Y"


def kept(value: str) -> str:
    return value[:_KEPT_CHARACTERS]


def date_in(tags: Tags, tag: str) -> date:
    text = tags[tag]
    try:
        if len(text) != 8 or not text.isdecimal():
            raise ValueError(text)
        return date(int(text[:4]), int(text[4:6]), int(text[6:]))
    except ValueError:
        raise Malformed(Flaw.BAD_FORMAT, tag, f"is not a date: {quoted(text)}") from None
