"""What must hold of the reader of reference data for any bytes at all, and files to give it."""

import io

from openpyxl import Workbook

from sor_hub.config.faults import ConfigError
from sor_hub.config.imports.commands import entries_csv
from sor_hub.config.imports.rows import read_entries
from sor_hub.config.refdata import Entries, Kind
from sor_hub.config.snapshot import Snapshot
from sor_hub.model.config import Config

VENUES = ("NORTH", "SOUTH")


def reading(kind, data, **options):
    return read_entries(kind, data, VENUES, Entries(), **options)


def read(kind, data, **options):
    return reading(kind, data, **options).entries


def workbook(change=None, **sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def read_or_refuse(data):
    """A file is refused in printable words, or gives entries that a hub can load and read again."""
    for kind in Kind:
        try:
            entries = read(kind, data)
        except ConfigError as error:
            assert error.faults
            assert all(str(fault).isprintable() for fault in error.faults)
            continue
        refdata = Snapshot().refdata | {kind: Entries(entries)}
        Config.model_validate(Snapshot({"hub": {"comp_id": "SOR"}}, refdata).whole())
        assert read(kind, entries_csv(kind, Entries(entries)).encode()) == entries
