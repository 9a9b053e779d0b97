"""Versions in the database. Writers take turns; readers never wait."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Engine, Row, func, select
from sqlalchemy.dialects.postgresql import insert

from sor_hub.config.diff import Diff, compare
from sor_hub.config.faults import ConfigError, Fault, NoSuchVersion, StaleVersion
from sor_hub.config.refdata import MAX_ENTRIES, Entries, Kind
from sor_hub.config.snapshot import Snapshot
from sor_hub.config.syntax import from_json, to_json
from sor_hub.model.errors import HubError
from sor_hub.store.tables.configuration import config_versions, reference_data
from sor_hub.store.tables.operations import audit

MAX_COMMENT_CHARS = 1000
MAX_VERSION = 2**31 - 1
_LATEST = select(func.max(config_versions.c.version))


def latest_version(connection: Connection) -> int | None:
    """One probe of an index: each hub asks ten times a second."""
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
        self.current = read_snapshot(connection, self.version)[1] if self.version else Snapshot()

    def preview(self, new: Snapshot) -> Diff:
        for kind, entries in new.refdata.items():
            if len(entries.values) > MAX_ENTRIES[kind]:
                message = (
                    f"there would be {len(entries.values):,}; the limit is {MAX_ENTRIES[kind]:,}"
                )
                raise ConfigError([Fault(kind, message)], "the change")
        return compare(self.current, new)

    def save(self, new: Snapshot, action: str, author: str, comment: str) -> int:
        """Store a version with its audit row, unless nothing differs. Returns the latest number."""
        if len(comment) > MAX_COMMENT_CHARS:
            raise HubError(f"the comment is longer than {MAX_COMMENT_CHARS} characters")
        diff = self.preview(new)
        if not diff.text:
            return self.version
        version, author, comment = self.version + 1, _one_line(author), _one_line(comment)
        self.connection.execute(
            config_versions.insert().values(
                version=version,
                author=author,
                comment=comment,
                summary=diff.summary,
                diff=diff.text,
                document=to_json(new.document),
                **{kind.value: self._store(kind, new.refdata[kind]) for kind in Kind},
            )
        )
        detail = f"{comment} ({diff.summary})" if comment else diff.summary
        self.connection.execute(
            audit.insert().values(
                author=author, action=action, target=f"version {version}", detail=detail
            )
        )
        return version

    def _store(self, kind: Kind, entries: Entries) -> str:
        if self.version and entries == self.current.refdata[kind]:
            return str(read_row(self.connection, self.version, kind)[1])
        digest, content = entries.pack()
        row = {"digest": digest, "entries": len(entries.values), "content": content}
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
