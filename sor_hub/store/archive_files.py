"""A day's archive on disk: a manifest, and each table in PostgreSQL's COPY text, gzipped.

An archive is never changed. If a day is archived again with other rows, it gets another edition:
`2030-01-02`, then `2030-01-02.2`.
"""

import gzip
import hashlib
import io
import os
import zlib
from collections.abc import Iterable, Iterator
from datetime import date
from pathlib import Path

import msgspec

from sor_hub.model.errors import HubError

FORMAT = 1
MANIFEST = "manifest.json"
_CHUNK_BYTES = 1 << 20


class TableFile(msgspec.Struct):
    columns: list[str]
    rows: int
    sha256: str  # of the text, before compression


class Manifest(msgspec.Struct):
    format: int
    schema: str
    day: date
    tables: dict[str, TableFile]


def write_table(folder: Path, table: str, rows: Iterable[bytes]) -> str:
    """Returns the checksum."""
    checksum = hashlib.sha256()
    path = _table_path(folder, table)
    with io.BufferedWriter(gzip.GzipFile(path, "wb", compresslevel=3), _CHUNK_BYTES) as file:
        for row in rows:
            checksum.update(row)
            file.write(row)
    _sync(path)
    return checksum.hexdigest()


def read_table(folder: Path, table: str, expected: TableFile) -> Iterator[bytes]:
    """Yields the text in pieces, and raises at the end if it is not what the manifest says."""
    path, checksum, rows = _table_path(folder, table), hashlib.sha256(), 0
    try:
        with gzip.open(path) as file:
            while chunk := file.read(_CHUNK_BYTES):
                checksum.update(chunk)
                rows += chunk.count(b"\n")
                yield chunk
    except (OSError, EOFError, zlib.error) as error:
        raise HubError(f"the archive file {path} is damaged: {error}") from error
    if (rows, checksum.hexdigest()) != (expected.rows, expected.sha256):
        raise HubError(f"the archive file {path} is damaged: it does not match its manifest")


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        document = msgspec.json.decode(path.read_bytes(), type=dict[str, object])
        if document.get("format") != FORMAT:
            raise HubError(
                f"{path} has format {document.get('format')}; this release reads {FORMAT}"
            )
        return msgspec.convert(document, Manifest)
    except (OSError, msgspec.DecodeError) as error:
        raise HubError(f"cannot read {path}: {error}") from error


def verify(folder: Path) -> Manifest:
    manifest = read_manifest(folder)
    for table, expected in manifest.tables.items():
        for _ in read_table(folder, table, expected):
            pass
    return manifest


def editions(directory: Path, day: date) -> list[Path]:
    """Oldest first."""
    later = [path for path in directory.glob(f"{day}.*") if path.suffix[1:].isdecimal()]
    return [*directory.glob(str(day)), *sorted(later, key=_edition)]


def seal(draft: Path, manifest: Manifest) -> None:
    (draft / MANIFEST).write_bytes(msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")
    _sync(draft / MANIFEST)
    _sync(draft)
    verify(draft)


def publish(draft: Path, manifest: Manifest) -> Path:
    """Makes a sealed draft the day's newest edition, unless that holds the same rows already."""
    directory = draft.parent
    earlier = editions(directory, manifest.day)
    if earlier and _holds(earlier[-1], manifest):
        folder = earlier[-1]
    else:
        suffix = f".{_edition(earlier[-1]) + 1}" if earlier else ""
        folder = draft.rename(directory / f"{manifest.day}{suffix}")
    _sync(directory)
    _sync(directory.resolve().parent)
    return folder


def _holds(folder: Path, manifest: Manifest) -> bool:
    try:
        return verify(folder) == manifest
    except HubError:
        return False


def _edition(folder: Path) -> int:
    return int(folder.suffix[1:] or 1)


def _table_path(folder: Path, table: str) -> Path:
    return folder / f"{table}.tsv.gz"


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
