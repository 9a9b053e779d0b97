"""A text file as rows, with each delimiter that it may have."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import BinaryIO

from sor_hub.config.faults import ConfigError, Fault
from sor_hub.config.sheets.grid import MAX_ROWS, MAX_ROWS_ABOVE_HEADER, Grid, Row, numbered
from sor_hub.config.sheets.headings import Layout, letters
from sor_hub.config.text import decode, stream_lines

HEAD_CHARS = 65536
_DELIMITERS = ",;\t|"
_DELIMITER_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t]*\n', re.IGNORECASE)
_QUOTED = re.compile(r' *"((?:[^"]|"")*+)" *')


def text_grids(data: bytes, layout: Layout, source: str) -> list[Grid]:
    text, delimiters = _without_hint(decode(data, source), source)
    return _grids(text, delimiters, source, partial(_rows, text, layout, source))


def streamed_grids(file: BinaryIO, source: str, most_rows: int) -> list[Grid]:
    """As `text_grids`, for a file that is too large to hold in memory."""
    head = head_of(file, source)
    text, delimiters = _without_hint(head, source)

    def rows(delimiter: str, _: int) -> Iterator[Row]:
        lines = islice(stream_lines(file, source), int(text != head), None)
        return numbered(_csv_rows(lines, delimiter, source), source, most_rows)

    return _grids(text, delimiters, source, rows)


def head_of(file: BinaryIO, source: str) -> str:
    lines, size = [], 0
    for line in stream_lines(file, source):
        lines.append(line)
        if (size := size + len(line)) >= HEAD_CHARS:
            break
    return "".join(lines)


def _without_hint(text: str, source: str) -> tuple[str, str]:
    """The text, and the delimiters that it may have."""
    if not text.strip():
        raise ConfigError([Fault("", "it is empty")], source)
    hint = _DELIMITER_HINT.match(text)
    return (text[hint.end() :], hint[1]) if hint else (text, _DELIMITERS)


def _grids(
    text: str, delimiters: str, source: str, rows: Callable[[str, int], Iterator[Row]]
) -> list[Grid]:
    grids = []
    for delimiter in delimiters:
        head = _reader(io.StringIO(text[:HEAD_CHARS]), delimiter, strict=False)
        top = list(numbered(islice(head, MAX_ROWS_ABOVE_HEADER + 1), source))
        grids.append(Grid(top, partial(rows, delimiter), delimiter))
    return grids


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(text: str, layout: Layout, source: str, delimiter: str, header: int) -> Iterator[Row]:
    if delimiter == "|" and (lines := _barred_lines(text, header, layout)):
        return numbered(([_unquoted(cell) for cell in line.split("|")] for line in lines), source)
    return numbered(_csv_rows(io.StringIO(text), delimiter, source), source)


def _csv_rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[list[str]]:
    mark = re.escape(delimiter)
    after_quote = re.compile(rf'(?<=[^"{mark}\n ]") +(?=[{mark}\n]|$)')
    trimmed = (after_quote.sub("", line) if '" ' in line else line for line in lines)
    number = 1
    try:
        # Strict, or a quote that is never closed would swallow the rows below it.
        for cells in _reader(trimmed, delimiter, strict=True):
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
