"""The sheets of an .xlsx workbook as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, time, timedelta
from functools import partial
from itertools import islice, repeat
from typing import Any

from sor_hub.config.faults import ConfigError, Fault
from sor_hub.config.sheets.grid import (
    MAX_ROWS_ABOVE_HEADER,
    Date,
    Grid,
    Number,
    Row,
    Uncalculated,
    numbered,
)
from sor_hub.config.text import MAX_FILE_BYTES, TOO_LARGE

MAX_SHEETS = 200
MAX_CELLS = 10_000_000  # of a sheet, with the empty ones that stand before a row's last
_ZIP = b"PK\x03\x04"
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})""")
_ZEROS = re.compile("0{2,64}")
_SAVE_AS = "save it as .xlsx or CSV"
_OTHER_FORMATS = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "Index/Document.iwa": "a Numbers file",
}


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def workbook_grids(data: bytes, source: str) -> list[Grid]:
    with _reading(source):
        if reason := _why_unreadable(data):
            raise ConfigError([Fault("", reason)], source)
        sheets = _sheets(data, values=True)
        if len(sheets) > MAX_SHEETS:
            raise ConfigError([Fault("", f"it has more than {MAX_SHEETS} sheets")], source)
        # A formula that has no value looks like an empty cell until the formulas are read too.
        has_formulas = any(_FORMULA.search(_xml(sheet)) for sheet in sheets)
        twins = _sheets(data, values=False) if has_formulas else [None] * len(sheets)
    grids = []
    for sheet, twin in zip(sheets, twins, strict=True):
        cells = partial(_cells, sheet, twin, source)
        grid = _grid(cells, sheet, source)
        grids.append(grid)
        if any(len(row) == 1 and "|" in row[0] for _, row in grid.top):
            barred = _grid(partial(_split_at_bars, cells), sheet, source)
            grids.append(replace(barred, delimiter="|"))
    return grids


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except ConfigError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part makes Python raise
        message = "it is a workbook that is cut short or damaged: save it again"
        raise ConfigError([Fault("", message)], source) from error


def _why_unreadable(data: bytes) -> str | None:
    if len(data) > MAX_FILE_BYTES:
        return TOO_LARGE
    if data.startswith(_COMPOUND_FILE):
        if "EncryptedPackage".encode("utf-16-le") in data:
            return "it is protected by a password: save a copy without one"
        return f"it is a workbook in the old format (.xls): {_SAVE_AS}"
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts, names = archive.infolist(), set(archive.namelist())
    # zipfile gives no more of a part than the size that the archive declares for it.
    if sum(part.file_size for part in parts) > MAX_FILE_BYTES:
        return f"unpacked, {TOO_LARGE}; as CSV the same rows take far less"
    for name, what in _OTHER_FORMATS.items():
        if name in names:
            return f"it is {what}: {_SAVE_AS}"
    if not any(name.startswith("xl/") for name in names):
        return "it is a zip archive, and not a workbook: unpack it first"
    return None


def _xml(sheet: Any) -> bytes:
    """The sheet's raw XML, for what openpyxl leaves out when it reads a row at a time."""
    with sheet._get_source() as part:
        xml: bytes = part.read(MAX_FILE_BYTES)
    return xml


def _merged_down(sheet: Any) -> dict[int, dict[int, int]]:
    """The ranges of merged cells, as {top row: {first column, from 0: last row}}."""
    from openpyxl.utils import column_index_from_string

    ranges: dict[int, dict[int, int]] = {}
    for column, top, bottom in _MERGED.findall(_xml(sheet)):
        ranges.setdefault(int(top), {})[column_index_from_string(column.decode()) - 1] = int(bottom)
    return ranges


def _sheets(data: bytes, *, values: bool) -> list[Any]:
    # Importing openpyxl is slow, and few commands need it.
    from openpyxl import load_workbook

    # Its warnings are about styles and extensions that it would lose in saving.
    warnings.filterwarnings("ignore", module="openpyxl")
    book = load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
    sheets: list[Any] = book.worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs declare fewer rows than they write
    return sheets


def _grid(cells: Callable[[], Iterator[list[str]]], sheet: Any, source: str) -> Grid:
    def rows(_: int) -> Iterator[Row]:
        return numbered(cells(), source)

    top = list(numbered(islice(cells(), MAX_ROWS_ABOVE_HEADER + 1), source))
    return Grid(top, rows, title=sheet.title, hidden=sheet.sheet_state != "visible")


def _cells(sheet: Any, twin: Any, source: str) -> Iterator[list[str]]:
    count = 0
    with _reading(source):
        merged = _merged_down(sheet)
        carried: dict[int, tuple[int, str]] = {}  # a merged cell's last row and text, by column
        rows = zip(sheet.rows, twin.rows if twin else repeat(()), strict=False)
        for number, (row, formulas) in enumerate(rows, 1):
            cells = ["" if cell.value is None else _text(cell) for cell in row]
            for at, formula in enumerate(formulas):
                # The type "str" is that of a formula whose value is text, here the empty text.
                if formula.data_type == "f" and not cells[at] and row[at].data_type != "str":
                    cells[at] = Uncalculated(formula.value if type(formula.value) is str else "=")
            tops = merged.get(number, {}).items()
            carried = {at: each for at, each in carried.items() if each[0] >= number}
            carried |= {at: (last, cells[at]) for at, last in tops if at < len(cells)}
            for at, (_, text) in carried.items():
                cells.extend([""] * (at + 1 - len(cells)))
                cells[at] = text
            if (count := count + len(cells)) > MAX_CELLS:
                raise ConfigError([Fault("", f"it has more than {MAX_CELLS:,} cells")], source)
            while cells and not cells[-1]:
                cells.pop()
            yield cells


def _split_at_bars(cells: Callable[[], Iterator[list[str]]]) -> Iterator[list[str]]:
    """A file with bars between its cells, which the spreadsheet split at commas or not at all."""
    return (",".join(row).split("|") for row in cells())


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        # A spreadsheet keeps 15 digits. The format 0000 is how it shows leading zeros.
        text, shown = format(value, ".15G"), cell.number_format
        return Number(
            text.zfill(len(shown)) if text.isdigit() and _ZEROS.fullmatch(shown) else text
        )
    if isinstance(value, date | time):
        return Date(value.isoformat())
    return Date(value) if isinstance(value, timedelta) else str(value)
