"""Reducing a document to values that TOML, JSON and PostgreSQL can all hold."""

import re
from datetime import date, time
from decimal import Decimal
from typing import Any

from sor_hub.config.faults import MAX_FAULTS, Finding, Place

MAX_DEPTH = 16
_MAX_DIGITS = 40
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_BAD_TEXT = "holds a NUL or half of a Unicode character"


def plain(value: Any, findings: list[Finding], place: Place = ()) -> Any:
    """A copy in which a value that cannot be kept is None, and noted in `findings`.

    A key whose value is null counts as left out.
    """
    try:
        if not isinstance(value, dict | list | tuple):
            return _scalar(value)
        if len(place) >= MAX_DEPTH:
            raise ValueError("is nested too deeply")
    except ValueError as error:
        _note(findings, place, str(error))
        return None
    if not isinstance(value, dict):
        return [plain(item, findings, (*place, index)) for index, item in enumerate(value)]
    table = {}
    for key, item in value.items():
        name = str(key)
        if _UNSTORABLE.search(name):
            _note(findings, (*place, name), f"the name {_BAD_TEXT}")
        elif item is not None:
            table[name] = plain(item, findings, (*place, name))
    return table


def _note(findings: list[Finding], place: Place, message: str) -> None:
    if len(findings) < MAX_FAULTS:
        findings.append((place, message))


def _scalar(value: Any) -> Any:
    if isinstance(value, str):
        if _UNSTORABLE.search(value):
            raise ValueError(_BAD_TEXT)
        return str(value)
    if isinstance(value, int):
        if not -(2**63) <= value < 2**63:
            raise ValueError("is too large a number")
        return value
    if isinstance(value, float | Decimal):
        number = Decimal(str(value))
        if not number.is_finite():
            raise ValueError("must be a finite number")
        if max(abs(number.adjusted()), len(number.as_tuple().digits)) > _MAX_DIGITS:
            raise ValueError("has too many digits")
        return number
    if isinstance(value, date | time):
        return value.isoformat()
    raise ValueError("must be text, a number, true or false, a list or a table")
