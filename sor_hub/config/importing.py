"""Importing instruments and entitlements from CSV. A bad row refuses the whole file."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import cache, partial

from sqlalchemy import Engine

from sor_hub.config.faults import (
    MAX_FAULTS,
    ConfigError,
    Fault,
    NoSuchVersion,
    quoted,
    unknown_venue,
)
from sor_hub.config.refdata import KEY_COLUMNS, VALUE_COLUMNS, Cells, Entries, Kind
from sor_hub.config.snapshot import Snapshot
from sor_hub.config.spreadsheet import Sheet, plain_number, read_sheet
from sor_hub.config.storage import Change, Signature, changing
from sor_hub.model.config import Instrument
from sor_hub.model.errors import HubError
from sor_hub.model.numbers import decimal_text, parse_decimal
from sor_hub.model.values import NAME, PATTERN_RULES

_NAME = re.compile(NAME)
_SPREADSHEET_DAMAGE = re.compile(
    r"#(?:N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|#+)|\d[.,]\d+E\+\d+"
)
_TOTAL = re.compile(r"(?:grand |sub-?)?totals?:?", re.IGNORECASE)
_NO_VALUE = re.compile(r"n/a|-+|\?+", re.IGNORECASE)
_DEFAULTS = {name: str(field.default) for name, field in Instrument.model_fields.items()}


def preview_import(
    engine: Engine, kind: str, data: bytes, *, replace: bool = False, source: str = "the file"
) -> str:
    """The diff that the import would make: empty if none. Raises ConfigError."""
    with engine.connect() as connection:
        change = Change(connection)
        new, ignored = _imported(change, _kind(kind), data, replace, source)
        diff = change.preview(new).text
    note = f"# Columns not read: {', '.join(map(quoted, ignored[:20]))}\n" if ignored else ""
    return diff and diff + note


def import_refdata(
    engine: Engine,
    kind: str,
    data: bytes,
    *,
    author: str,
    comment: str = "",
    replace: bool = False,
    expected_version: int | None = None,
    source: str = "the file",
) -> int:
    """Add and update entries; with `replace`, remove all others. Returns the latest version."""
    with changing(engine, expected_version) as change:
        new, _ = _imported(change, _kind(kind), data, replace, source)
        return change.save(new, Signature("refdata import", author, comment or f"imported {kind}"))


def _kind(name: str) -> Kind:
    if name not in list(Kind):
        raise HubError(f"reference data is {' or '.join(Kind)}, not {quoted(name)}")
    return Kind(name)


def _imported(
    change: Change, kind: Kind, data: bytes, replace: bool, source: str
) -> tuple[Snapshot, list[str]]:
    if not change.version:
        raise NoSuchVersion(None)
    current = change.current
    old = Entries() if replace else current.refdata[kind]
    rows, ignored = read_entries(kind, data, sorted(current.venues), old, source)
    new = Entries(old.values | rows, old.imported.union(rows))
    return Snapshot(current.document, current.refdata | {kind: new}), ignored


def read_entries(
    kind: Kind, data: bytes, venues: Collection[str], old: Entries, source: str = "the file"
) -> tuple[dict[Cells, Cells], list[str]]:
    """The file's entries, and the headings that were not read.

    A column that the file lacks keeps its value from `old`, or else takes its default.
    """
    names, width = KEY_COLUMNS[kind] + VALUE_COLUMNS[kind], len(KEY_COLUMNS[kind])
    sheet = read_sheet(data, names, [name for name in names if name not in _DEFAULTS], source)
    defaults = tuple(_DEFAULTS.get(name, "") for name in VALUE_COLUMNS[kind])
    entries: dict[Cells, Cells] = {}
    first_rows: dict[Cells, int] = {}
    faults: list[Fault] = []
    for number, cells in _good_rows(sheet, names, venues, faults):
        key, values = cells[:width], cells[width:]
        if "" in values:
            kept = zip(values, old.values.get(key, defaults), strict=True)
            values = tuple(value or earlier for value, earlier in kept)
        first = first_rows.setdefault(key, number)
        if entries.setdefault(key, values) != values:
            message = f"{' at '.join(map(quoted, key))} is also in row {first}, with other values"
            faults.append(Fault(f"row {number}, column {names[0]}", message))
    if faults or not entries:
        raise ConfigError(faults or [Fault("", "it has no rows below its header")], source)
    return entries, sheet.ignored


def _good_rows(
    sheet: Sheet, names: Cells, venues: Collection[str], faults: list[Fault]
) -> Iterator[tuple[int, Cells]]:
    """Rows in the order of `names`, with "" for a column that the file lacks."""
    readers = [(name, sheet.columns.get(name), _cell_reader(name, sheet, venues)) for name in names]
    width = max(at for at, heading in enumerate(sheet.headings, 1) if heading)
    needed = max(sheet.columns.values()) + 1
    unnamed = [at for at in range(width) if not sheet.headings[at] and at > 0]
    for number, cells in sheet.rows:
        if len(faults) >= MAX_FAULTS:
            return
        if cells == sheet.headings:  # exports that were joined end to end
            continue
        if (
            len(cells) < needed
            or any(cells[width:])
            or any(cells[at] for at in unnamed if at < needed)
        ):
            message = "its cells do not line up with the header's columns"
            faults.append(Fault(f"row {number}", f"{message} ({len(cells)} for {width})"))
            continue
        row = []
        for name, at, read in readers:
            try:
                row.append("" if at is None else read(cells[at]))
            except ValueError as error:
                faults.append(Fault(f"row {number}, column {name}", str(error)))
        if len(row) == len(names):
            yield number, tuple(row)


def _cell_reader(column: str, sheet: Sheet, venues: Collection[str]) -> Callable[[str], str]:
    if column in _DEFAULTS:
        return cache(partial(_number, column, sheet.delimiter))
    if column == "venue":
        return cache(partial(_venue, venues))
    return {"symbol": _symbol, "mpid": _mpid}.get(column, _name)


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
        return _DEFAULTS[column]
    text = plain_number(cell, delimiter)
    try:
        number = parse_decimal(text)
    except ValueError:
        raise ValueError(f"{quoted(cell)} is not a plain number of at most 12 digits") from None
    if number <= 0:
        raise ValueError(f"{quoted(cell)} must be above 0")
    if column == "partition" and (number % 1 or number >= 2**31):
        raise ValueError(f"{quoted(cell)} must be a whole number below {2**31}")
    return decimal_text(number)
