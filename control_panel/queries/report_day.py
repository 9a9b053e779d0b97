"""Which trading days and venue a report is for, and whether the database holds them."""

from datetime import date, timedelta

from sqlalchemy import Column, Engine, exists, select

from control_panel.errors import DayArchived, NotFound
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reading import reading
from sor_hub.config.faults import nearest, quoted
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.store.tables.retention import day_notes
from sor_hub.store.tables.trading import orders, slices

MAX_DAYS = 366


def day_to_report(engine: Engine, config: CurrentConfig, day: date | None) -> date:
    """Today's by default. Refuses an archived day, which would look like one with no trades."""
    if day is None:
        return config.get().today()
    return days_to_report(engine, config, day, day)[0]


def days_in(config: CurrentConfig, first: date | None, last: date | None) -> list[date]:
    """From `first` to `last`, which is `first` again if it is left out."""
    if first is None and last is not None:
        raise HubError("a range of days needs its first day too")
    first = first or config.get().today()
    last = last or first
    if last < first:
        raise HubError(f"the last day, {last}, is before the first, {first}")
    if (last - first).days >= MAX_DAYS:
        raise HubError(f"a report covers at most {MAX_DAYS} days")
    return [first + timedelta(days) for days in range((last - first).days + 1)]


def days_to_report(
    engine: Engine, config: CurrentConfig, first: date | None, last: date | None
) -> list[date]:
    days = days_in(config, first, last)
    archived = select(day_notes.c.day).where(
        day_notes.c.day.between(days[0], days[-1]), day_notes.c.note == "archived"
    )
    with reading(engine) as connection:
        if day := connection.scalar(archived.order_by(day_notes.c.day).limit(1)):
            raise DayArchived(f"{day} is archived: run `sor-hub db restore {day}` first")
    return days


def check_venue(engine: Engine, config: Config, name: str) -> None:
    """A misspelt name must not pass for one that traded nothing."""
    _check_name(engine, "venue", name, list(config.venues), [slices.c.venue])


def check_member(engine: Engine, config: Config, name: str) -> None:
    columns = [orders.c.business_unit, orders.c.seller_business_unit]
    _check_name(engine, "member", name, list(config.business_units), columns)


def _check_name(
    engine: Engine, what: str, name: str, known: list[str], columns: list[Column[str]]
) -> None:
    if name in known:
        return
    # One that has left the configuration can still be asked about.
    if name.isprintable():
        with reading(engine) as connection:
            if any(connection.scalar(select(exists().where(each == name))) for each in columns):
                return
    meant = next((k for k in known if k.lower() == name.lower()), None) or nearest(name, known)
    hint = f"; did you mean {meant}?" if meant else ""
    raise NotFound(f"there is no {what} called {quoted(name)}{hint}")
