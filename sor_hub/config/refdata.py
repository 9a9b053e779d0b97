"""Reference data: the instruments and the entitlements, as flat tables that pack small."""

import hashlib
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import msgspec

Cells = tuple[str, ...]
CHUNK_ROWS = 500
_INFLATE_BYTES = 4096


class Kind(StrEnum):
    INSTRUMENTS = "instruments"
    ENTITLEMENTS = "entitlements"


KEY_COLUMNS = {Kind.INSTRUMENTS: ("symbol",), Kind.ENTITLEMENTS: ("business_unit", "venue")}
VALUE_COLUMNS = {
    Kind.INSTRUMENTS: ("round_lot", "quantity_step", "partition", "price_increment"),
    Kind.ENTITLEMENTS: ("mpid",),
}
# An entry with no value in this last column has no cell for it. So it packs to the same digest as
# in a version that was stored before the column existed.
SPARSE_COLUMN = "price_increment"
MAX_ENTRIES = {Kind.INSTRUMENTS: 200_000, Kind.ENTITLEMENTS: 400_000}

# A stored row: key, values, and whether it was imported.
Row = tuple[Cells, Cells, bool]
_ROWS = msgspec.json.Decoder(list[Row])


@dataclass(frozen=True)
class Entries:
    """One kind of reference data. No document removes a key that is in `imported`."""

    values: dict[Cells, Cells] = field(default_factory=dict)
    imported: frozenset[Cells] = frozenset()

    def pack(self) -> tuple[str, bytes]:
        """The digest, and the rows in key order: lines of JSON, a chunk to a line, deflated."""
        rows: list[Any] = [(k, self.values[k], k in self.imported) for k in sorted(self.values)]
        chunks = [rows[at : at + CHUNK_ROWS] for at in range(0, len(rows), CHUNK_ROWS)]
        lines = msgspec.json.Encoder().encode_lines(chunks)
        return hashlib.sha256(lines).hexdigest(), zlib.compress(lines, 3)

    @classmethod
    def unpack(cls, content: bytes) -> "Entries":
        rows = [row for chunk in read_chunks(content) for row in chunk]
        imported = frozenset(key for key, _, was_imported in rows if was_imported)
        return cls({key: values for key, values, _ in rows}, imported)


def read_chunks(content: bytes) -> Iterator[list[Row]]:
    """Unpack a chunk at a time, so that no one step is long."""
    inflater, rest = zlib.decompressobj(), b""
    for at in range(0, len(content), _INFLATE_BYTES):
        *lines, rest = (rest + inflater.decompress(content[at : at + _INFLATE_BYTES])).split(b"\n")
        yield from map(_ROWS.decode, lines)
