"""Which trading day a report is for, and whether the database holds it."""

from datetime import date
from pathlib import Path

from sqlalchemy import Engine, exists, select

from control_panel.errors import DayArchived
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reading import reading
from sor_hub.store.archive_files import editions
from sor_hub.store.tables.retention import day_notes


def day_to_report(
    engine: Engine, config: CurrentConfig, archive_dir: Path, day: date | None
) -> date:
    """Today's by default. Refuses an archived day, which would look like one with no trades."""
    if day is None:
        return config.get().today()
    if editions(archive_dir, day) and not _is_restored(engine, day):
        raise DayArchived(f"{day} is archived: run `sor-hub db restore {day}` first")
    return day


def _is_restored(engine: Engine, day: date) -> bool:
    # The note commits with the rows. The day's tables are there, empty, from a restore's start,
    # and stay if it fails.
    noted = exists().where(day_notes.c.day == day, day_notes.c.note == "restored")
    with reading(engine) as connection:
        return bool(connection.scalar(select(noted)))
