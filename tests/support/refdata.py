"""What must hold of the CSV reader for any bytes at all."""

import csv
import io

from sor_hub.config.faults import ConfigError
from sor_hub.config.importing import read_entries
from sor_hub.config.refdata import KEY_COLUMNS, VALUE_COLUMNS, Entries, Kind
from sor_hub.config.snapshot import Snapshot
from sor_hub.model.config import Config

VENUES = ("NORTH", "SOUTH")


def read(kind, data):
    return read_entries(kind, data, VENUES, Entries())[0]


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
        clean = io.StringIO()
        rows = [key + values for key, values in entries.items()]
        csv.writer(clean).writerows([KEY_COLUMNS[kind] + VALUE_COLUMNS[kind], *rows])
        assert read(kind, clean.getvalue().encode()) == entries
