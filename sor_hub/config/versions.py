"""Applying, listing and rolling back versions. A change that changes nothing makes none."""

import hashlib
import json
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import structlog
from sqlalchemy import Connection, Engine, select
from sqlalchemy.dialects.postgresql import insert

from sor_hub.config.advice import kept_notes
from sor_hub.config.loading import load_config
from sor_hub.config.plain import plain
from sor_hub.config.reader import Draft, check
from sor_hub.config.snapshot import snapshot_of, with_imports_kept
from sor_hub.config.storage import (
    MAX_VERSION,
    Change,
    Signature,
    changing,
    latest_version,
    read_row,
    read_snapshot,
)
from sor_hub.config.syntax import Document
from sor_hub.model.config import Config
from sor_hub.store.tables.configuration import config_file, config_versions

__all__ = [
    "Version",
    "apply_document",
    "apply_draft",
    "apply_file",
    "apply_file_if_changed",
    "history",
    "latest_version",
    "load_config",
    "rollback",
    "version_diff",
]

log = structlog.get_logger()


@dataclass(frozen=True)
class Version:
    version: int
    at: datetime
    author: str
    comment: str
    summary: str


def apply_document(engine: Engine, document: Document, *, author: str, comment: str = "") -> int:
    return apply_draft(engine, Draft(document), author=author, comment=comment)


def apply_draft(
    engine: Engine,
    draft: Draft,
    *,
    author: str,
    comment: str = "",
    expected_version: int | None = None,
    plugin_path: str | None = None,
) -> int:
    config = check(draft, plugin_path)
    with changing(engine, expected_version) as change:
        return _save(change, config, author, comment)


def apply_file(
    engine: Engine,
    path: Path,
    draft: Draft,
    *,
    author: str,
    comment: str = "",
    expected_version: int | None = None,
) -> int:
    """Apply what was read from a file. If the hub starts with that file, it counts as applied."""
    config = check(draft)
    with changing(engine, expected_version) as change:
        if change.connection.scalar(select(config_file.c.path)) in (None, bytes(path.resolve())):
            _remember(change.connection, path, _digest(draft))
        return _save(change, config, author, comment or f"from {path.name}")


def apply_file_if_changed(engine: Engine, path: Path, *, author: str) -> int:
    """Apply the file that the hub starts with, unless its keys and values are those last applied.

    A plugin that cannot be loaded is only a warning here: it takes out its own venue, not the hub.
    """
    path, draft = Path(path), Draft.from_file(path)
    digest = _digest(draft)
    with changing(engine) as change:
        if change.version and change.connection.scalar(select(config_file.c.digest)) == digest:
            return change.version
        config = check(draft, need_plugins=False)
        version = _save(change, config, author, f"from {path.name}")
        _remember(change.connection, path, digest)
        if change.version and version != change.version:
            changed = read_row(change.connection, version, "summary").summary
            log.info("applied the configuration file", version=version, changed=changed)
        written = snapshot_of(config)
        for note in kept_notes(written, with_imports_kept(written, change.current)):
            log.warning(note)
        return version


def rollback(
    engine: Engine,
    version: int,
    *,
    author: str,
    comment: str = "",
    expected_version: int | None = None,
) -> int:
    """Make a new version with all that an old one held, its reference data included."""
    with changing(engine, expected_version) as change:
        _, old = read_snapshot(change.connection, version)
        by = Signature("config rollback", author, comment, preface=f"back to version {version}")
        return change.save(old, by)


def history(engine: Engine, limit: int = 50, before: int | None = None) -> list[Version]:
    """Versions, newest first; with `before`, those below that number."""
    columns = config_versions.c
    query = select(columns.version, columns.at, columns.author, columns.comment, columns.summary)
    if before is not None and before <= MAX_VERSION:
        query = query.where(columns.version < max(before, 0))
    with engine.connect() as connection:
        rows = connection.execute(query.order_by(columns.version.desc()).limit(limit))
        return [Version(number, at.astimezone(UTC), *rest) for number, at, *rest in rows]


def version_diff(engine: Engine, version: int | None) -> str:
    """What a version changed from the one before it."""
    with engine.connect() as connection:
        return str(read_row(connection, version, "diff").diff)


def _save(change: Change, config: Config, author: str, comment: str) -> int:
    return change.save_written(snapshot_of(config), Signature("config apply", author, comment))


def _digest(draft: Draft) -> str:
    """Of the keys and values alone, so that a new comment or encoding is not a change."""
    text = json.dumps(plain(draft.document, []), sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def _remember(connection: Connection, path: Path, digest: str) -> None:
    file = {"path": bytes(path.resolve()), "digest": digest}
    statement = insert(config_file).values(id=1, **file)
    connection.execute(statement.on_conflict_do_update(index_elements=["id"], set_=file))
