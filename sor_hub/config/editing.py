"""The configuration as text for an editor: read it, preview a change, apply it."""

from typing import NamedTuple

from sqlalchemy import Engine

from sor_hub.config import advice
from sor_hub.config.faults import NoSuchVersion
from sor_hub.config.reader import Draft, check
from sor_hub.config.snapshot import Snapshot, snapshot_of, with_imports_kept
from sor_hub.config.storage import Change, read_snapshot
from sor_hub.config.syntax import Format, to_toml, write_text
from sor_hub.config.versions import apply_draft


class Remarks(NamedTuple):
    warnings: list[str]
    notes: list[str]  # of the imported entries that are kept


def whole_text(engine: Engine, version: int | None, form: Format) -> tuple[int, str]:
    """A version, by default the latest, with all of its reference data."""
    with engine.connect() as connection:
        version, snapshot = read_snapshot(connection, version)
    return version, write_text(snapshot.whole(), form)


def current_text(engine: Engine) -> tuple[int, str]:
    """The latest version as TOML, less what was imported. Before any version it is (0, "")."""
    try:
        with engine.connect() as connection:
            version, snapshot = read_snapshot(connection)
    except NoSuchVersion:
        return 0, ""
    return version, _kept_note(snapshot, Snapshot()) + to_toml(snapshot.whole(with_imported=False))


def preview_text(engine: Engine, text: str, *, plugin_path: str | None = None) -> str:
    """The diff that applying `text` would make: empty if none. Raises ConfigError."""
    return preview_draft(engine, Draft.from_text(text), plugin_path=plugin_path)


def preview_draft(engine: Engine, draft: Draft, *, plugin_path: str | None = None) -> str:
    written = snapshot_of(check(draft, plugin_path))
    with engine.connect() as connection:
        change = Change(connection)
        new = with_imports_kept(written, change.current)
        diff = change.preview(new).text
    return diff and diff + _kept_note(new, written)


def draft_remarks(engine: Engine, draft: Draft, *, plugin_path: str | None = None) -> Remarks:
    """The warnings and notes for a draft, counting the imported entries that it would keep."""
    written = snapshot_of(check(draft, plugin_path))
    with engine.connect() as connection:
        new = with_imports_kept(written, Change(connection).current)
    return Remarks(advice.warnings(advice.with_symbols(new)), advice.kept_notes(written, new))


def version_warnings(engine: Engine, version: int) -> list[str]:
    with engine.connect() as connection:
        _, snapshot = read_snapshot(connection, version)
    return advice.warnings(advice.with_symbols(snapshot))


def apply_text(
    engine: Engine,
    text: str,
    *,
    author: str,
    comment: str = "",
    expected_version: int | None,
    plugin_path: str | None = None,
) -> int:
    """Returns the latest version's number. Raises ConfigError or StaleVersion."""
    return apply_draft(
        engine,
        Draft.from_text(text),
        author=author,
        comment=comment,
        expected_version=expected_version,
        plugin_path=plugin_path,
    )


def _kept_note(whole: Snapshot, written: Snapshot) -> str:
    counts = {
        kind: len(entries.imported - written.refdata[kind].values.keys())
        for kind, entries in whole.refdata.items()
    }
    kept = ", ".join(f"{kind} ({count:,})" for kind, count in counts.items() if count)
    return kept and f"# Imported, not listed here, and kept: {kept}\n"
