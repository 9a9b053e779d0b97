"""Rows of text, before it is known which of them is the header."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from sor_hub.config.faults import ConfigError, Fault

MAX_ROWS_ABOVE_HEADER = 50
MAX_ROWS = 1_100_000  # a whole worksheet, empty rows and all
_SPACES = " \t\n\u00a0\u2007\u202f\u3000\u200b\ufeff"
_PLAIN = re.compile(r"(?!(?:TRUE|FALSE)$)[A-Z][A-Z._=+\-^#$*%~/]*", re.IGNORECASE)
# A spreadsheet that splits on semicolons would start a cell, perhaps a formula, after each one.
_SEMICOLON = '"&CHAR(59)&"'
_ESCAPE = re.compile(f'""|{re.escape(_SEMICOLON)}')

Row = tuple[int, list[str]]
"""A row's number, as a spreadsheet shows it, and its cells."""


class Number(str):
    """A cell that a workbook holds as a number, so that a point in it is a decimal point."""


class Date(str):
    """A cell that a workbook holds as a date or a time, in ISO 8601."""


class Uncalculated(str):
    """A formula that was saved without its value."""


@dataclass(frozen=True)
class Grid:
    """One way to read a file: with one delimiter, or as one sheet of a workbook."""

    top: list[Row]
    """The rows among which the header must be."""
    rows: Callable[[int], Iterator[Row]]
    """All the rows that are not empty, given the number of the header's."""
    delimiter: str = ""
    title: str = ""
    hidden: bool = False


def numbered(rows: Iterable[list[str]], source: str, most: int | None = None) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    most = most or MAX_ROWS
    for number, cells in enumerate(rows, 1):
        if number > most:
            raise ConfigError([Fault("", f"it has more than {most:,} rows")], source)
        trimmed = [_trim(cell) if cell and type(cell) is str else cell for cell in cells]
        if any(trimmed):
            yield number, trimmed


def as_text(name: str) -> str:
    """A CSV cell that a spreadsheet shows as `name`, and not as a number, a date or a formula."""
    if _PLAIN.fullmatch(name):
        return name
    return '="' + name.replace('"', '""').replace(";", _SEMICOLON) + '"'


def _trim(cell: str) -> str:
    cell = cell.strip(_SPACES)
    # ="0012" is how a spreadsheet is made to keep leading zeros.
    if cell.startswith('="') and cell.endswith('"'):
        return _ESCAPE.sub(lambda found: ";" if found[0] == _SEMICOLON else '"', cell[2:-1])
    return cell
