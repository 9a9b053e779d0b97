"""Which trading day a report is for, and whether the database holds it."""

from datetime import date

from sqlalchemy import Engine, exists, select

from control_panel.errors import DayArchived
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reading import reading
from sor_hub.store.tables.retention import day_notes


def day_to_report(engine: Engine, config: CurrentConfig, day: date | None) -> date:
    """Today's by default. Refuses an archived day, which would look like one with no trades."""
    if day is None:
        return config.get().today()
    archived = exists().where(day_notes.c.day == day, day_notes.c.note == "archived")
    with reading(engine) as connection:
        if connection.scalar(select(archived)):
            raise DayArchived(f"{day} is archived: run `sor-hub db restore {day}` first")
    return day
