"""Versions in the database. Writers take turns; readers never wait."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import Connection, Engine, Row, func, select
from sqlalchemy.dialects.postgresql import insert

from sor_hub.config.diff import Diff, compare
from sor_hub.config.faults import ConfigError, Fault, NoSuchVersion, StaleVersion
from sor_hub.config.refdata import MAX_ENTRIES, Entries, Kind
from sor_hub.config.snapshot import Snapshot, with_imports_kept
from sor_hub.config.syntax import from_json, to_json
from sor_hub.model.errors import HubError
from sor_hub.store.tables.configuration import config_versions, reference_data
from sor_hub.store.tables.operations import audit

MAX_COMMENT_CHARS = 1000
MAX_VERSION = 2**31 - 1
_LATEST = select(func.max(config_versions.c.version))


class Signature(NamedTuple):
    """What the history and the audit trail say of a change."""

    action: str
    author: str
    comment: str
    preface: str = ""  # the hub's own words, which do not count towards the comment's limit


def latest_version(connection: Connection) -> int | None:
    version: int | None = connection.scalar(_LATEST)
    return version


def read_row(connection: Connection, version: int | None, *columns: str) -> Row[Any]:
    """Some of a version's columns. None means the latest version."""
    number = config_versions.c.version
    query = select(number, *(config_versions.c[name] for name in columns))
    if version is not None:
        query = query.where(number == (version if 0 < version <= MAX_VERSION else 0))
    row = connection.execute(query.order_by(number.desc()).limit(1)).first()
    if row is None:
        raise NoSuchVersion(version)
    return row


def read_packed(connection: Connection, digest: str) -> bytes:
    query = select(reference_data.c.content).where(reference_data.c.digest == digest)
    content: bytes = connection.execute(query).scalar_one()
    return content


def read_snapshot(connection: Connection, version: int | None = None) -> tuple[int, Snapshot]:
    row = read_row(connection, version, "document", *Kind)
    refdata = {kind: Entries.unpack(read_packed(connection, getattr(row, kind))) for kind in Kind}
    return row.version, Snapshot(from_json(row.document), refdata)


class Change:
    """The latest version, and the making of the next. Version 0 is the empty one before any."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.version = latest_version(connection) or 0

    @cached_property
    def current(self) -> Snapshot:
        return read_snapshot(self.connection, self.version)[1] if self.version else Snapshot()

    def preview(self, new: Snapshot, old: Snapshot | None = None) -> Diff:
        for kind, entries in new.refdata.items():
            if (count := len(entries.values)) > MAX_ENTRIES[kind]:
                message = f"there would be {count:,}; the limit is {MAX_ENTRIES[kind]:,}"
                raise ConfigError([Fault(kind, message)], "the change")
        return compare(old or self.current, new)

    def save_written(self, written: Snapshot, by: Signature) -> int:
        """Save a document, keeping what was imported. Unchanged reference data is not read."""
        fingerprint = written.fingerprint()
        if self.version:
            row = read_row(self.connection, self.version, "document", "written", *Kind)
            old = Snapshot(from_json(row.document))
            if row.written == fingerprint and old.venues <= written.venues:
                digests = {kind.value: getattr(row, kind) for kind in Kind}
                diff = compare(old, Snapshot(written.document))
                return self._insert(written, diff, by, written=fingerprint, **digests)
        return self.save(with_imports_kept(written, self.current), by, fingerprint)

    def save(self, new: Snapshot, by: Signature, fingerprint: str | None = None) -> int:
        """Store a version with its audit row, unless nothing differs. Returns the latest number."""
        diff = self.preview(new)
        digests = {kind.value: self._store(kind, new.refdata[kind]) for kind in Kind}
        return self._insert(new, diff, by, written=fingerprint or new.fingerprint(), **digests)

    def save_compared(self, new: Snapshot, diff: Diff, by: Signature, changed: list[Kind]) -> int:
        """Store a version whose diff is known. Only the `changed` tables are packed again."""
        digests = {}
        if self.version:
            row = read_row(self.connection, self.version, "written", *Kind)
            digests = {name: getattr(row, name) for name in ("written", *map(str, Kind))}
        if changed:
            digests |= {kind.value: self._pack(new.refdata[kind]) for kind in changed}
            digests["written"] = new.fingerprint()
        return self._insert(new, diff, by, **digests)

    def _insert(self, new: Snapshot, diff: Diff, by: Signature, **digests: str) -> int:
        if len(by.comment) > MAX_COMMENT_CHARS:
            raise HubError(f"the comment is longer than {MAX_COMMENT_CHARS} characters")
        if not diff.text:
            return self.version
        version, author = self.version + 1, _one_line(by.author)
        comment = _one_line(": ".join(filter(None, (by.preface, by.comment))))
        self.connection.execute(
            config_versions.insert().values(
                version=version,
                author=author,
                comment=comment,
                summary=diff.summary,
                diff=diff.text,
                document=to_json(new.document),
                **digests,
            )
        )
        detail = f"{comment} ({diff.summary})" if comment else diff.summary
        self.connection.execute(
            audit.insert().values(
                author=author, action=by.action, target=f"version {version}", detail=detail
            )
        )
        return version

    def _store(self, kind: Kind, entries: Entries) -> str:
        if self.version and entries == self.current.refdata[kind]:
            return str(getattr(read_row(self.connection, self.version, kind), kind))
        return self._pack(entries)

    def _pack(self, entries: Entries) -> str:
        digest, content = entries.pack()
        row = {"digest": digest, "content": content}
        self.connection.execute(insert(reference_data).values(row).on_conflict_do_nothing())
        return digest


@contextmanager
def changing(engine: Engine, expected_version: int | None = None) -> Iterator[Change]:
    """One writer's turn. With `expected_version`, it is refused if that is not the latest."""
    with engine.begin() as connection:
        connection.execute(select(func.pg_advisory_xact_lock(func.hashtext("sor_hub.config"))))
        change = Change(connection)
        if expected_version not in (None, change.version):
            raise StaleVersion(expected_version or 0, change.version)
        yield change


def _one_line(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text).strip()
