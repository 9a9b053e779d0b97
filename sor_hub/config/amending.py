"""Changing a few keys of the latest version, and leaving all else as it is.

Only the reference data that is changed gets checked. An imported entry stays imported, and a new
one counts as written, as it would in the editor.
"""

from collections.abc import Iterable
from typing import Any

from sqlalchemy import Connection

from sor_hub.config.reader import Draft, check
from sor_hub.config.refdata import Cells, Entries, Kind
from sor_hub.config.snapshot import Snapshot, instrument_table, snapshot_of
from sor_hub.config.storage import Change, Signature, read_packed, read_row
from sor_hub.config.syntax import Document, from_json, to_json

Edits = dict[tuple[str, ...], Any]
"""The new value at each place. None removes the key."""

_MEMBERS = "business_units"
_ENTRY_DEPTH = 2  # An entry, such as a session, stays when its last key goes.


def stored_document(connection: Connection, version: int | None) -> Document:
    """A version without its reference data. Before any version it is empty."""
    return from_json(read_row(connection, version, "document").document) if version else {}


class Amendment:
    """The version that some edits would make. Raises ConfigError."""

    def __init__(self, change: Change, edits: Edits, plugin_path: str | None) -> None:
        self._change = change
        self._touched = _touched(edits)
        # A large table takes a second to read, so one that is not touched is left unread.
        refdata = {kind: self._read(kind) if self._touched[kind] else Entries() for kind in Kind}
        old = Snapshot(stored_document(change.connection, change.version), refdata)
        written = snapshot_of(check(Draft(self._edited(old, edits)), plugin_path))
        refdata = {
            kind: _merged(old.refdata[kind], written.refdata[kind], self._touched[kind])
            for kind in Kind
        }
        self.new = Snapshot(self._tidied(written.document, old, refdata, edits), refdata)
        self.diff = change.preview(self.new, old)

    def save(self, author: str, comment: str) -> int:
        changed = [kind for kind in Kind if self._touched[kind] or not self._change.version]
        # The fingerprint of the written entries covers both tables.
        rest = {kind: self._read(kind) for kind in Kind if changed and kind not in changed}
        new = Snapshot(self.new.document, self.new.refdata | rest)
        by = Signature("config apply", author, comment)
        return self._change.save_compared(new, self.diff, by, changed)

    def _read(self, kind: Kind) -> Entries:
        connection, version = self._change.connection, self._change.version
        if not version:
            return Entries()
        digest = getattr(read_row(connection, version, kind), kind)
        return Entries.unpack(read_packed(connection, digest))

    def _edited(self, old: Snapshot, edits: Edits) -> Document:
        document = from_json(to_json(Snapshot(old.document).whole()))
        for key in self._touched[Kind.INSTRUMENTS]:
            if cells := old.refdata[Kind.INSTRUMENTS].values.get(key):
                document.setdefault("instruments", {})[key[0]] = instrument_table(cells)
        for place, value in edits.items():
            _put(document, place, value)
        return document

    def _tidied(
        self, document: Document, old: Snapshot, refdata: dict[Kind, Entries], edits: Edits
    ) -> Document:
        """List a member that has no keys of its own just where the editor would.

        So a member stays listed when its last MPID is revoked.
        """
        units, kind = document.get(_MEMBERS, {}), Kind.ENTITLEMENTS
        bare = {place[1] for place in edits if place[0] == _MEMBERS and units.get(place[1]) == {}}
        if not bare:
            return document
        mpids = refdata[kind] if self._touched[kind] else self._read(kind)
        before = old.document.get(_MEMBERS, {})
        held = (key for key in mpids.values if key[0] in bare)
        implied = {key[0] for key in held if key[0] not in before or key not in mpids.imported}
        units = {name: unit for name, unit in units.items() if name not in implied}
        return {key: part for key, part in (document | {_MEMBERS: units}).items() if part}


def _touched(edits: Edits) -> dict[Kind, set[Cells]]:
    return {
        Kind.INSTRUMENTS: {place[1:2] for place in edits if place[0] == "instruments"},
        Kind.ENTITLEMENTS: {
            (place[1], place[3])
            for place in edits
            if place[0] == _MEMBERS and place[2:3] == ("mpids",)
        },
    }


def _put(table: Document, place: tuple[str, ...], value: Any, depth: int = 1) -> None:
    key = place[0]
    if len(place) > 1:
        _put(table.setdefault(key, {}), place[1:], value, depth + 1)
        if not table[key] and depth > _ENTRY_DEPTH:
            del table[key]
    elif value is None:
        table.pop(key, None)
    else:
        table[key] = value


def _merged(old: Entries, written: Entries, touched: Iterable[Cells]) -> Entries:
    values = old.values | written.values
    gone = {key for key in touched if key not in written.values}
    for key in gone:
        values.pop(key, None)
    return Entries(values, old.imported - gone)
