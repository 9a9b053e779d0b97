"""The table in a CSV file or a workbook, as people really save it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import BinaryIO, NamedTuple

from sor_hub.config.faults import ConfigError, Fault, quoted
from sor_hub.config.sheets.delimited import streamed_grids, text_grids
from sor_hub.config.sheets.grid import Grid, Number, Row
from sor_hub.config.sheets.headings import Layout, match_headings
from sor_hub.config.sheets.workbook import is_workbook, workbook_grids
from sor_hub.config.text import MAX_FILE_BYTES

_EXPONENT = re.compile(r"[0-9](?:[.,][0-9]{1,20})?[eE][+-]?[0-9]{1,2}")
_GROUPED = re.compile(
    r"[1-9][0-9]{0,2}([ '\u2019\u00a0\u202f.,])[0-9]{3}(?:\1[0-9]{3})*([.,][0-9]+)?"
)


@dataclass(frozen=True)
class Sheet:
    delimiter: str
    """Empty for a workbook."""
    columns: dict[str, int]
    """Where each known column stands."""
    headings: list[str]
    rows: Iterator[Row]
    """The rows below the header that are not empty."""
    notes: list[str]
    """Which sheet and which headings were taken, where that does not go without saying."""

    @property
    def ignored(self) -> list[str]:
        known = self.columns.values()
        return [name for at, name in enumerate(self.headings) if name and at not in known]


class _Header(NamedTuple):
    score: tuple[int, int]
    number: int
    cells: list[str]
    grid: Grid


def read_sheet(data: bytes, layout: Layout, source: str, title: str | None = None) -> Sheet:
    """The header is the row, near the top, that names the most columns.

    Of a workbook, the sheet called `title` is read, or else the one that has the required columns.
    """
    grids = workbook_grids(data, source) if is_workbook(data) else text_grids(data, layout, source)
    return _sheet(grids, layout, source, title)


def stream_sheet(
    file: BinaryIO, layout: Layout, source: str, title: str | None, most_rows: int
) -> Sheet:
    """As `read_sheet`, but a text file is read as its rows are taken, and may be of any size."""
    file.seek(0)
    if is_workbook(start := file.read(8)):
        return read_sheet(start + file.read(MAX_FILE_BYTES), layout, source, title)
    return _sheet(streamed_grids(file, source, most_rows), layout, source, title)


def _sheet(grids: list[Grid], layout: Layout, source: str, title: str | None) -> Sheet:
    titles = list(dict.fromkeys(grid.title for grid in grids if grid.title))
    if title and not (grids := [grid for grid in grids if grid.title.lower() == title.lower()]):
        there = f"its sheets are {_listed(titles)}" if titles else "it is not a workbook"
        raise ConfigError([Fault("", f"it has no sheet {quoted(title)}: {there}")], source)
    header = _header(grids, layout, source)
    match = match_headings(header.cells, layout)
    if match.faults:
        raise ConfigError((Fault(f"row {header.number}", each) for each in match.faults), source)
    notes = match.notes
    if others := [each for each in titles if each != header.grid.title]:
        notes = [
            f"The sheet {quoted(header.grid.title)} is read, and not {_listed(others)}.",
            *notes,
        ]
    return Sheet(header.grid.delimiter, match.columns, header.cells, _body(header, layout), notes)


def _header(grids: list[Grid], layout: Layout, source: str) -> _Header:
    by_sheet: dict[str, _Header] = {}
    for grid in grids:
        for number, cells in grid.top:
            new = _Header(layout.score(cells), number, cells, grid)
            old = by_sheet.get(grid.title, _Header((0, 0), 0, [], grid))
            wider = (new.score, number) == (old.score, old.number) and len(cells) > len(old.cells)
            if new.score > old.score or wider:
                by_sheet[grid.title] = new
    if not by_sheet:
        names = ", ".join(column.name for column in layout.columns)
        raise ConfigError([Fault("", f"it has no header row with the columns {names}")], source)
    fitting = [header for header in by_sheet.values() if layout.is_met_by(header.cells)]
    fitting = [header for header in fitting if not header.grid.hidden] or fitting
    if len(fitting) > 1:
        titles = _listed([header.grid.title for header in fitting])
        message = f"the sheets {titles} all have the columns: say which sheet to read"
        raise ConfigError([Fault("", message)], source)
    return max(fitting or by_sheet.values(), key=lambda header: header.score)


def _body(header: _Header, layout: Layout) -> Iterator[Row]:
    for number, cells in header.grid.rows(header.number):
        if not header.grid.delimiter:  # a workbook does not store the empty cells that end a row
            cells.extend([""] * (len(header.cells) - len(cells)))
        # The header comes again in exports that were joined end to end.
        if number <= header.number or cells == header.cells:
            continue
        if header.grid.title and number == header.number + 1 and _repeats(header, cells, layout):
            continue
        if not (layout.footer and layout.footer.match(next(filter(None, cells)))):
            yield number, cells


def _repeats(header: _Header, cells: list[str], layout: Layout) -> bool:
    """Whether the row is the lower half of a header whose cells are merged over two rows."""
    pairs = zip(cells, header.cells, strict=False)
    return layout.is_met_by(cell for cell, heading in pairs if cell == heading)


def _listed(titles: list[str]) -> str:
    return ", ".join(map(quoted, titles))


def decimal_mark(cell: str) -> str:
    """The decimal mark that a number shows its file to use, or "" if it does not show."""
    if isinstance(cell, Number):
        return ""
    if grouped := _GROUPED.fullmatch(cell):
        return (grouped[2] or "")[:1]
    found = re.fullmatch(r"[0-9]*([.,])[0-9]+", cell)
    return found[1] if found else ""


def plain_number(cell: str, delimiter: str, decimal: str = "") -> str:
    """A number without thousands marks or an exponent, and with a point for a decimal comma.

    `decimal` is the file's decimal mark, if that is known.
    """
    if _EXPONENT.fullmatch(cell):
        return format(Decimal(cell.replace(",", ".")), "f")
    grouped = None if isinstance(cell, Number) else _GROUPED.fullmatch(cell)
    if grouped is None:
        return cell.replace(",", ".") if cell.count(",") == 1 else cell
    mark, fraction = grouped.groups("")
    if fraction.startswith(mark):
        return cell
    if mark in ".," and cell.count(mark) == 1 and not fraction:
        if decimal:
            return cell.replace(mark, "." if mark == decimal else "")
        # In a file with commas between its cells, the decimal mark must be a point. In any other
        # file, "1,000" and "1.000" could mean either.
        if delimiter != ",":
            whole = cell.replace(mark, "")
            raise ValueError(
                f"{quoted(cell)} may or may not mean {whole}: write it without the mark"
            )
        if mark == ".":
            return cell
    return cell.replace(mark, "").replace(",", ".")
