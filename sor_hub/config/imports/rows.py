"""A file's rows as reference data. One bad row makes the hub refuse the whole file."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache, lru_cache, partial
from typing import NamedTuple

from sor_hub.config.faults import MAX_FAULTS, ConfigError, Fault, quoted, unknown_venue
from sor_hub.config.imports.columns import DEFAULTS, UNSET, SymbolColumns, Untranslatable, layout_of
from sor_hub.config.refdata import KEY_COLUMNS, VALUE_COLUMNS, Cells, Entries, Kind
from sor_hub.config.sheets.grid import Date, Uncalculated
from sor_hub.config.sheets.spreadsheet import Sheet, plain_number, read_sheet
from sor_hub.model.numbers import decimal_text, parse_decimal
from sor_hub.model.symbols import HubSymbology
from sor_hub.model.values import NAME, PATTERN_RULES

MAX_ROWS_NOTED = 100  # for each sort of note
_NAME = re.compile(NAME)
_SPREADSHEET_DAMAGE = re.compile(
    r"#(?:N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|#+)|\d[.,]\d+E\+\d+"
)
_TOTAL = re.compile(r"(?:grand |sub-?)?totals?:?", re.IGNORECASE)
_NO_VALUE = re.compile(r"n/a|-+|\?+", re.IGNORECASE)


class Reading(NamedTuple):
    entries: dict[Cells, Cells]
    rows: dict[Cells, int]
    """The first row that has each key."""
    notes: list[str]
    ignored: list[str]
    """The headings that were not read."""


def read_entries(
    kind: Kind,
    data: bytes,
    venues: Collection[str],
    old: Entries,
    source: str = "the file",
    *,
    symbology: HubSymbology | None = None,
    title: str | None = None,
) -> Reading:
    """A column that the file lacks keeps its value from `old`, or else takes its default."""
    sheet = read_sheet(data, layout_of(kind, symbology), source, title)
    return _read(kind, _Rows(sheet, symbology, venues), old, source)


def read_keys(
    kind: Kind, data: bytes, source: str, *, symbology: HubSymbology | None, title: str | None
) -> Reading:
    """Only the key columns are read, and a venue need not exist."""
    sheet = read_sheet(data, layout_of(kind, symbology, keys_only=True), source, title)
    return _read(kind, _Rows(sheet, symbology, None), Entries(), source)


class _Rows:
    """A sheet's good rows, and the faults of the others."""

    def __init__(
        self, sheet: Sheet, symbology: HubSymbology | None, venues: Collection[str] | None
    ) -> None:
        self.sheet = sheet
        self.symbols = SymbolColumns(sheet, symbology)
        self.faults: list[Fault] = []
        self.left_out: list[tuple[int, str]] = []
        self._venues = venues

    def read(self, names: Cells) -> Iterator[tuple[int, Cells]]:
        """Cells in the order of `names`, with "" for a column that the file lacks."""
        sheet, faults = self.sheet, self.faults
        readers = [(name, self._reader(name)) for name in names]
        width = max(at for at, heading in enumerate(sheet.headings, 1) if heading)
        needed = max(sheet.columns.values()) + 1
        unnamed = [at for at in range(1, needed) if not sheet.headings[at]]
        for number, cells in sheet.rows:
            if len(faults) >= MAX_FAULTS:
                return
            # In text, a stray delimiter shifts the cells. In a workbook, nothing does.
            if sheet.delimiter and (
                len(cells) < needed or any(cells[width:]) or any(cells[at] for at in unnamed)
            ):
                message = "its cells do not line up with the header's columns"
                faults.append(Fault(f"row {number}", f"{message} ({len(cells)} for {width})"))
                continue
            row = []
            for name, read in readers:
                try:
                    row.append(read(cells))
                except Untranslatable as error:
                    self.left_out.append((number, str(error)))
                except ValueError as error:
                    faults.append(Fault(f"row {number}, column {name}", str(error)))
            if len(row) == len(names):
                yield number, tuple(row)

    def _reader(self, column: str) -> Callable[[list[str]], str]:
        at = self.sheet.columns.get(column)
        if at is None:
            return lambda _: ""
        if column == "symbol":
            return partial(self.symbols.read, lambda cell: _symbol(_intact(cell)))
        read: Callable[[str], str] = _mpid if column == "mpid" else _name
        if column in DEFAULTS:
            read = lru_cache(None, typed=True)(partial(_number, column, self.sheet.delimiter))
        elif column == "venue" and self._venues is not None:
            read = cache(partial(_venue, self._venues))
        return lambda cells: str(read(_intact(cells[at])))


def _read(kind: Kind, rows: _Rows, old: Entries, source: str) -> Reading:
    names, width = KEY_COLUMNS[kind] + VALUE_COLUMNS[kind], len(KEY_COLUMNS[kind])
    defaults = tuple(DEFAULTS.get(name, "") for name in VALUE_COLUMNS[kind])
    entries: dict[Cells, Cells] = {}
    first_rows: dict[Cells, int] = {}
    for number, cells in rows.read(names):
        key, values = cells[:width], cells[width:]
        if "" in values:
            held = old.values.get(key, ())
            kept = zip(values, held + defaults[len(held) :], strict=True)
            values = tuple(value or earlier for value, earlier in kept)
        if kind is Kind.INSTRUMENTS and values[-1:] == (UNSET,):
            values = values[:-1]
        first = first_rows.setdefault(key, number)
        if entries.setdefault(key, values) != values:
            message = f"{named(key)} is also in row {first}, with other values"
            rows.faults.append(Fault(f"row {number}, column {names[0]}", message))
    if rows.faults or not entries:
        faults = rows.faults or [Fault(f"row {row}", words) for row, words in rows.left_out]
        raise ConfigError(faults or [Fault("", "it has no rows below its header")], source)
    notes = rows.sheet.notes + rows.symbols.notes + by_row(rows.left_out, "are left out")
    return Reading(entries, first_rows, notes, rows.sheet.ignored)


def by_row(found: Iterable[tuple[int, str]], what: str) -> list[str]:
    """A note on each of the first rows, and a count of the rest."""
    notes = [f"Row {row}: {words}." for row, words in found]
    rest = len(notes) - MAX_ROWS_NOTED
    return notes[:MAX_ROWS_NOTED] + ([f"And {rest:,} more rows {what}."] if rest > 0 else [])


def named(key: Cells) -> str:
    return " at ".join(map(quoted, key))


def _intact(cell: str) -> str:
    if isinstance(cell, Date):
        shown = cell.removesuffix("T00:00:00")
        raise ValueError(
            f"the spreadsheet has made it a date or time ({shown}): "
            "format the column as text, and type it again"
        )
    if isinstance(cell, Uncalculated):
        raise ValueError(
            f"the formula {quoted(cell)} has no saved value: open the workbook, and save it again"
        )
    return cell


def _name(cell: str) -> str:
    if not cell:
        raise ValueError("is empty")
    if not _NAME.fullmatch(cell):
        raise ValueError(f"{quoted(cell)} {PATTERN_RULES[NAME]}")
    if _SPREADSHEET_DAMAGE.fullmatch(cell):
        raise ValueError(f"{quoted(cell)} is what a spreadsheet shows when it has lost the value")
    return cell


def _symbol(cell: str) -> str:
    if cell != "TOTAL" and _TOTAL.fullmatch(cell):  # in capitals it may well be a ticker
        raise ValueError(f"{quoted(cell)} starts a row of totals: remove the row")
    return _name(cell)


def _mpid(cell: str) -> str:
    if _NO_VALUE.fullmatch(cell):  # taken as an MPID, it would entitle the member
        raise ValueError(f"{quoted(cell)} stands for no MPID: remove the row")
    return _name(cell)


def _venue(venues: Collection[str], cell: str) -> str:
    if cell not in venues:
        raise ValueError(unknown_venue(cell, venues) if cell else "is empty")
    return cell


def _number(column: str, delimiter: str, cell: str) -> str:
    if not cell:
        return DEFAULTS[column]
    # A spreadsheet saves a price with its currency's sign, before or after the number.
    bare = cell.strip("$€£ \xa0") if column == "price_increment" else cell
    text = plain_number(bare, delimiter)
    try:
        number = parse_decimal(text)
    except ValueError:
        raise ValueError(f"{quoted(cell)} is not a plain number of at most 12 digits") from None
    if number <= 0:
        raise ValueError(f"{quoted(cell)} must be above 0")
    if column == "partition" and (number % 1 or number >= 2**31):
        raise ValueError(f"{quoted(cell)} must be a whole number below {2**31}")
    return decimal_text(number)
