"""Reading the journal back, in read-only transactions."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Engine, select

from sor_hub.model.errors import HubError
from sor_hub.store.log.follow import catch_up
from sor_hub.store.tables.instances import journal

PAGE_ROWS = 200


class JournalRow(NamedTuple):
    batch: int
    starts_core: bool
    inputs: bytes
    outputs: bytes


@dataclass(frozen=True)
class Span:
    """The batches that replaying a day takes."""

    day: date
    start: int  # The batch that starts the core. It may belong to an earlier day.
    first: int
    last: int


def find_span(engine: Engine, pair: int, day: date | None) -> Span:
    """The span of `day`, or of the pair's latest day if that is None."""
    catch_up(engine, pair)
    batch, starts = journal.c.batch, journal.c.starts_core
    with _reading(engine) as connection:

        def edge(column: Any, order: Any, *conditions: ColumnElement[bool]) -> Any:
            query = select(column).where(journal.c.pair == pair, *conditions)
            return connection.scalar(query.order_by(order).limit(1))

        latest = edge(journal.c.day, batch.desc())
        if latest is None:
            raise HubError(f"pair {pair} has no journal")
        day = day or latest
        first, last = (edge(batch, way, journal.c.day == day) for way in (batch, batch.desc()))
        if first is None:
            raise HubError(
                f"pair {pair} has no journal for {day}; its latest day is {latest}. "
                "An archived day needs `sor-hub db restore` first"
            )
        # A running hub journals every day's roll, so a day with no rows has been archived.
        start, earlier = None, day
        while start is None and edge(batch, batch, journal.c.day == earlier) is not None:
            start = edge(batch, batch.desc(), starts, batch <= first, journal.c.day == earlier)
            earlier -= timedelta(days=1)
        start = start or edge(batch, batch, starts, journal.c.day == day)
        if start is None:
            raise HubError(f"{day} carries on from an archived day: `sor-hub db restore` that one")
    return Span(day, start, first, last)


def read_journal(engine: Engine, pair: int, first: int, last: int | None) -> Iterator[JournalRow]:
    """Read the rows in order, with one transaction for each page.

    One long snapshot would keep PostgreSQL from clearing a running hub's dead rows. The journal
    only grows, so the pages are consistent.
    """
    query = select(*(journal.c[name] for name in JournalRow._fields)).where(journal.c.pair == pair)
    if last is not None:
        query = query.where(journal.c.batch <= last)
    query = query.order_by(journal.c.batch).limit(PAGE_ROWS)
    while True:
        with _reading(engine) as connection:
            page = connection.execute(query.where(journal.c.batch >= first)).all()
        yield from (JournalRow(*row) for row in page)
        if len(page) < PAGE_ROWS:
            return
        first = page[-1].batch + 1


def _reading(engine: Engine) -> Connection:
    return engine.connect().execution_options(postgresql_readonly=True)
