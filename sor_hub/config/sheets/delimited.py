"""A text file as rows, with each delimiter that it may have."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

from sor_hub.config.faults import ConfigError, Fault
from sor_hub.config.sheets.grid import MAX_ROWS, MAX_ROWS_ABOVE_HEADER, Grid, Row, numbered
from sor_hub.config.sheets.headings import Layout, letters
from sor_hub.config.text import decode

_DELIMITERS = ",;\t|"
_DELIMITER_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t]*\n', re.IGNORECASE)
_QUOTED = re.compile(r' *"((?:[^"]|"")*+)" *')


def text_grids(data: bytes, layout: Layout, source: str) -> list[Grid]:
    text, delimiters = decode(data, source), _DELIMITERS
    if not text.strip():
        raise ConfigError([Fault("", "it is empty")], source)
    if hint := _DELIMITER_HINT.match(text):
        text, delimiters = text[hint.end() :], hint[1]
    grids = []
    for delimiter in delimiters:
        top = islice(_reader(text[:65536], delimiter, strict=False), MAX_ROWS_ABOVE_HEADER + 1)
        rows = partial(_rows, text, delimiter, layout, source)
        grids.append(Grid(list(numbered(top, source)), rows, delimiter))
    return grids


def _reader(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(text: str, delimiter: str, layout: Layout, source: str, header: int) -> Iterator[Row]:
    if delimiter == "|" and (lines := _barred_lines(text, header, layout)):
        return numbered(([_unquoted(cell) for cell in line.split("|")] for line in lines), source)
    return numbered(_csv_rows(text, delimiter, source), source)


def _csv_rows(text: str, delimiter: str, source: str) -> Iterator[list[str]]:
    # Strict, or a quote that is never closed would swallow the rows below it.
    text = re.sub(
        rf'(?<=[^"{re.escape(delimiter)}\n ]") +(?=[{re.escape(delimiter)}\n]|$)', "", text
    )
    number = 1
    try:
        for cells in _reader(text, delimiter, strict=True):
            yield cells
            number += 1
    except csv.Error as error:
        message = "a quote is not closed, text follows a closing quote, or a cell is far too long"
        raise ConfigError([Fault(f"row {number}", message)], source) from error


def _barred_lines(text: str, header: int, layout: Layout) -> list[str] | None:
    """The lines, if each is a row in which a quote is only a character, as exchanges write them.

    A spreadsheet that opens such a file does not split it at the bars. It saves each line in
    quotes, or padded with its own delimiter, and that is undone here.
    """
    lines = text.split("\n", MAX_ROWS)
    heading = lines[header - 1]
    if not layout.unquoted or letters(layout.unquoted) not in map(letters, heading.split("|")):
        return None
    bars, padding, footer = heading.count("|"), heading[-1:], layout.footer
    below = (line for line in lines[header:] if line.strip(' ",;\t|'))
    if any(
        line.count("|") != bars and not (footer and footer.match(line.lstrip('"')))
        for line in below
    ):
        return None
    if padding not in (",", ";", "\t"):
        return [_unquoted(line) for line in lines]
    try:
        split = (next(csv.reader([line], delimiter=padding)) for line in lines)
        return [padding.join(cells).rstrip(padding) for cells in split]
    except csv.Error:
        return None


def _unquoted(text: str) -> str:
    found = _QUOTED.fullmatch(text) if '"' in text else None
    return found[1].replace('""', '"') if found else text
