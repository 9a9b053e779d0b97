"""Rows out of a CSV file, as spreadsheets really save them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice

from sor_hub.config.faults import ConfigError, Fault, nearest, quoted
from sor_hub.config.text import decode

MAX_ROWS_ABOVE_HEADER = 50
MAX_ROWS = 1_100_000  # a whole worksheet, empty rows and all
_DELIMITERS = ",;\t|"
_DELIMITER_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t]*\n', re.IGNORECASE)
_SPACES = " \t\n\u00a0\u2007\u202f\u3000\u200b\ufeff"
_NOT_A_LETTER = re.compile(r"[\W_]")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_EXPONENT = re.compile(r"[0-9](?:[.,][0-9]{1,20})?[eE][+-]?[0-9]{1,2}")
_GROUPED = re.compile(
    r"[1-9][0-9]{0,2}([ '\u2019\u00a0\u202f.,])[0-9]{3}(?:\1[0-9]{3})*([.,][0-9]+)?"
)


@dataclass(frozen=True)
class Sheet:
    delimiter: str
    columns: dict[str, int]
    """Where each known column stands."""
    headings: list[str]
    rows: Iterator[tuple[int, list[str]]]
    """The rows below the header that are not empty, numbered as a spreadsheet shows them."""

    @property
    def ignored(self) -> list[str]:
        known = self.columns.values()
        return [name for at, name in enumerate(self.headings) if name and at not in known]


def read_sheet(data: bytes, known: Sequence[str], required: Sequence[str], source: str) -> Sheet:
    """The header is the row, near the top, that names the most known columns."""
    text, delimiters = decode(data, source), _DELIMITERS
    if hint := _DELIMITER_HINT.match(text):
        text, delimiters = text[hint.end() :], hint[1]
    by_letters = {_letters(name): name for name in known}
    found, number, delimiter = 0, 0, ","
    headings: list[str] = []
    for candidate in delimiters:
        for at, cells in _top_rows(text, candidate):
            count = len(by_letters.keys() & map(_letters, cells))
            if count > found or (count == found and at == number and len(cells) > len(headings)):
                found, number, delimiter, headings = count, at, candidate, cells
    if not found:
        message = f"it has no header row with the columns {', '.join(known)}"
        raise ConfigError([Fault("", message if text.strip() else "it is empty")], source)
    names = [by_letters.get(_letters(heading)) for heading in headings]
    columns = {name: at for at, name in enumerate(names) if name}
    rows = (row for row in _rows(text, delimiter, source) if row[0] > number)
    sheet = Sheet(delimiter, columns, headings, rows)
    missing = [name for name in known if name not in columns]
    faults = [f"the column {name} stands twice" for name in columns if names.count(name) > 1]
    faults += [f"the column {name} is missing" for name in missing if name in required]
    # Passing over a misspelt column would give every row the default.
    for heading in sheet.ignored[:100]:
        if match := nearest(heading, missing, cutoff=0.7) or _reworded(heading, missing):
            faults.append(f"unknown column {quoted(heading)}; did you mean {quoted(match)}?")
    if faults:
        raise ConfigError((Fault(f"row {number}", fault) for fault in faults), source)
    return sheet


def plain_number(cell: str, delimiter: str) -> str:
    """A number without thousands marks or an exponent, and with a point for a decimal comma."""
    if _EXPONENT.fullmatch(cell):
        return format(Decimal(cell.replace(",", ".")), "f")
    grouped = _GROUPED.fullmatch(cell)
    if grouped is None:
        return cell.replace(",", ".") if cell.count(",") == 1 else cell
    mark, fraction = grouped.groups("")
    if fraction.startswith(mark):
        return cell
    if mark in ".," and cell.count(mark) == 1 and not fraction:
        # Only where the decimal mark is a point does a spreadsheet put commas between cells.
        if delimiter != ",":
            whole = cell.replace(mark, "")
            raise ValueError(
                f"{quoted(cell)} may or may not mean {whole}: write it without the mark"
            )
        if mark == ".":
            return cell
    return cell.replace(mark, "").replace(",", ".")


def _reworded(heading: str, columns: Sequence[str]) -> str | None:
    """The column whose last word the heading has: round_lot for "Lot Size" or "BoardLot"."""
    words = {word.lower() for word in _WORD.findall(heading[:100])}
    return next((name for name in columns if name.rpartition("_")[2] in words), None)


def _letters(heading: str) -> str:
    return _NOT_A_LETTER.sub("", heading[:100]).lower()


def _reader(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _top_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    rows = islice(_reader(text[:65536], delimiter, strict=False), MAX_ROWS_ABOVE_HEADER + 1)
    return ((number, [_trim(cell) for cell in cells]) for number, cells in enumerate(rows, 1))


def _rows(text: str, delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    # Strict, or a quote that is never closed would swallow the rows below it.
    text = re.sub(
        rf'(?<=[^"{re.escape(delimiter)}\n ]") +(?=[{re.escape(delimiter)}\n]|$)', "", text
    )
    number = 0
    try:
        for number, cells in enumerate(_reader(text, delimiter, strict=True), 1):
            if number > MAX_ROWS:
                raise ConfigError([Fault("", f"it has more than {MAX_ROWS:,} rows")], source)
            trimmed = [_trim(cell) for cell in cells]
            if any(trimmed):
                yield number, trimmed
    except csv.Error as error:
        message = "a quote is not closed, text follows a closing quote, or a cell is far too long"
        raise ConfigError([Fault(f"row {number + 1}", message)], source) from error


def _trim(cell: str) -> str:
    cell = cell.strip(_SPACES)
    # ="0012" is how a spreadsheet is made to keep leading zeros.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
