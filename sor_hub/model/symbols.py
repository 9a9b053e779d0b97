"""The ways in which US equity symbols are written, and the one table that translates them.

A symbol is a root of capitals and digits, then perhaps the kind of security, then perhaps its
conditions. The rows follow Nasdaq's "Ticker Symbol Convention".
"""

import re
from collections.abc import Iterator
from itertools import product
from string import ascii_uppercase
from typing import Literal, NamedTuple

Symbology = Literal["nasdaq", "cqs", "cms_spaced", "cms"]
HubSymbology = Literal["nasdaq", "cqs", "cms_spaced"]
"""The symbologies that write a symbol in one field, and so can be the hub's own."""


class _Suffix(NamedTuple):
    nasdaq: str
    cqs: str
    cms: str


_NONE = _Suffix("", "", "")
# "{}" stands for any letter. Where two rows have the same spelling, it means the first of them. For
# example `.U` and `U` mean a unit, so class U can be written only in Nasdaq's form.
_KINDS = (
    _NONE,
    _Suffix("=", ".U", "U"),  # unit
    _Suffix(".{}", ".{}", "{}"),  # class
    _Suffix("-", "p", "PR"),  # preferred
    _Suffix("-{}", "p{}", "PR{}"),
    _Suffix("+", ".WS", "WS"),  # warrant
    _Suffix("+{}", ".WS.{}", "WS{}"),
    _Suffix("^", "r", "RT"),  # right
    _Suffix("!", ".EC", "EC"),  # emerging company
    _Suffix("@", ".PP", "PP"),  # partly paid
    _Suffix("~", ".TEST", "TEST"),
)
_CONDITIONS = (
    (_NONE, _Suffix("%", ".CV", "CV")),  # convertible
    (_NONE, _Suffix("*", ".CL", "CL")),  # called
    (_NONE, _Suffix("#", "w", "WI"), _Suffix("$", ".WD", "WD")),  # when issued; when distributed
)
_ROOT = re.compile(r"[A-Z0-9]+")


def _rows() -> Iterator[dict[Symbology, str]]:
    for parts in product(_KINDS, *_CONDITIONS):
        spellings = ["".join(column) for column in zip(*parts, strict=True)]
        for letter in ascii_uppercase if "{}" in spellings[0] else "_":
            nasdaq, cqs, cms = (each.format(letter) for each in spellings)
            spaced = cms and f" {cms}"
            yield {"nasdaq": nasdaq, "cqs": cqs, "cms_spaced": spaced, "cms": spaced}


_MEANINGS: dict[tuple[Symbology, str], dict[Symbology, str]] = {}
for _row in _rows():
    for _spelling in _row.items():
        _MEANINGS.setdefault(_spelling, _row)


def translate(symbol: str, source: Symbology, target: Symbology) -> str | None:
    """The symbol as `target` writes it. In both CMS forms the text is "ROOT SUFFIX".

    None if it is not a symbol of `source`, or if `target` would read it as another security.
    """
    root = _ROOT.match(symbol)
    row = _MEANINGS.get((source, symbol[root.end() :])) if root else None
    if root is None or row is None or _MEANINGS[target, row[target]] is not row:
        return None
    return root[0] + row[target]
