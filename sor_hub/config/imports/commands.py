"""Importing, removing and exporting instruments and entitlements.

`tell` is called with each note on the file, once it is sure that the file is not refused.
"""

import csv
import io
from collections.abc import Callable
from itertools import zip_longest
from typing import NamedTuple

from sqlalchemy import Engine

from sor_hub.config.faults import NoSuchVersion, quoted
from sor_hub.config.imports.columns import DEFAULTS
from sor_hub.config.imports.notes import import_notes, removal_notes, symbology_of
from sor_hub.config.imports.rows import read_entries, read_keys
from sor_hub.config.refdata import KEY_COLUMNS, SPARSE_COLUMN, VALUE_COLUMNS, Entries, Kind
from sor_hub.config.sheets.grid import as_text
from sor_hub.config.snapshot import Snapshot
from sor_hub.config.storage import Change, Signature, changing, read_snapshot
from sor_hub.model.errors import HubError

Tell = Callable[[str], object]


class _Plan(NamedTuple):
    new: Snapshot
    notes: list[str]
    ignored: list[str]

    def preview(self, change: Change, tell: Tell | None) -> str:
        diff = change.preview(self.new).text
        self._tell(tell, self.notes)
        return diff and diff + "".join(f"# {line}\n" for line in self._not_read())

    def save(self, change: Change, by: Signature, tell: Tell | None) -> int:
        version = change.save(self.new, by)
        self._tell(tell, self._not_read() + self.notes)
        return version

    def _not_read(self) -> list[str]:
        names = ", ".join(map(quoted, self.ignored[:20]))
        return [f"Columns not read: {names}"] if names else []

    @staticmethod
    def _tell(tell: Tell | None, notes: list[str]) -> None:
        if tell:
            for note in notes:
                tell(note)


def preview_import(
    engine: Engine,
    kind: str,
    data: bytes,
    *,
    replace: bool = False,
    source: str = "the file",
    sheet: str | None = None,
    tell: Tell | None = None,
) -> str:
    """The diff that the import would make: empty if none. Raises ConfigError."""
    with engine.connect() as connection:
        change = Change(connection)
        return _imported(change, _kind(kind), data, replace, source, sheet).preview(change, tell)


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
    sheet: str | None = None,
    tell: Tell | None = None,
) -> int:
    """Add and update entries; with `replace`, remove all others. Returns the latest version."""
    by = Signature("refdata import", author, comment or f"imported {kind}")
    with changing(engine, expected_version) as change:
        return _imported(change, _kind(kind), data, replace, source, sheet).save(change, by, tell)


def preview_removal(
    engine: Engine, kind: Kind, data: bytes, *, source: str, sheet: str | None, tell: Tell
) -> str:
    with engine.connect() as connection:
        change = Change(connection)
        return _removed(change, kind, data, source, sheet).preview(change, tell)


def remove_refdata(
    engine: Engine,
    kind: Kind,
    data: bytes,
    *,
    author: str,
    comment: str,
    source: str,
    sheet: str | None,
    tell: Tell,
) -> int:
    """Remove the entries that the file names, imported or not. Returns the latest version."""
    by = Signature("refdata remove", author, comment)
    with changing(engine) as change:
        return _removed(change, kind, data, source, sheet).save(change, by, tell)


def export_refdata(engine: Engine, kind: Kind) -> str:
    """The latest version's entries, as CSV that an import reads back."""
    with engine.connect() as connection:
        return entries_csv(kind, read_snapshot(connection)[1].refdata[kind])


def entries_csv(kind: Kind, entries: Entries) -> str:
    names, output = KEY_COLUMNS[kind] + VALUE_COLUMNS[kind], io.StringIO()
    width = len(VALUE_COLUMNS[kind])
    if SPARSE_COLUMN in names and all(len(each) < width for each in entries.values.values()):
        names = names[:-1]
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(names)
    for key, values in sorted(entries.values.items()):
        cells = zip_longest(names, key + values, fillvalue="")
        writer.writerow(cell if name in DEFAULTS else as_text(cell) for name, cell in cells)
    return output.getvalue()


def _kind(name: str) -> Kind:
    if name not in list(Kind):
        raise HubError(f"reference data is {' or '.join(Kind)}, not {quoted(name)}")
    return Kind(name)


def _current(change: Change) -> Snapshot:
    if not change.version:
        raise NoSuchVersion(None)
    return change.current


def _imported(
    change: Change, kind: Kind, data: bytes, replace: bool, source: str, sheet: str | None
) -> _Plan:
    current = _current(change)
    old = Entries() if replace else current.refdata[kind]
    venues, symbology = sorted(current.venues), symbology_of(current)
    read = read_entries(kind, data, venues, old, source, symbology=symbology, title=sheet)
    entries = Entries(old.values | read.entries, old.imported.union(read.entries))
    new = Snapshot(current.document, current.refdata | {kind: entries})
    return _Plan(new, read.notes + import_notes(kind, read, current, new), read.ignored)


def _removed(change: Change, kind: Kind, data: bytes, source: str, sheet: str | None) -> _Plan:
    current = _current(change)
    old = current.refdata[kind]
    read = read_keys(kind, data, source, symbology=symbology_of(current), title=sheet)
    kept = {key: values for key, values in old.values.items() if key not in read.rows}
    entries = Entries(kept, old.imported.difference(read.rows))
    new = Snapshot(current.document, current.refdata | {kind: entries})
    return _Plan(new, read.notes + removal_notes(kind, read, current), read.ignored)
