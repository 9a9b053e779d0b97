"""What the queries share: a read-only snapshot, pages, and stored values made fit to show."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import ColumnElement, Connection, Engine, Executable, and_, text, tuple_

from sor_hub.fix.codec import readable
from sor_hub.model.errors import HubError
from sor_hub.store.log.follow import catch_up

PAGE_ROWS = 50
MAX_PAGE_ROWS = 500
MAX_ID = 2**63 - 1

Record = dict[str, Any]

# The core's working notes. They are not published, so they are free to change.
_WORKING_NOTES = frozenset({
    "follow_up", "promised", "overdue", "early_revisions", "reply_to", "tally", "seller_tally",
    "unread", "short_at", "outdated",
})  # fmt: skip
# Fields that release 0.1.0 did not have come after those that it had.
_LAST = ("venue_symbol", "venue_suffix", "cum_quantity", "inferred", "mismatch", "copy_only")

_NUMBER = re.compile(r"[0-9]{1,18}")

# Today's partitions grow faster than their statistics are refreshed, so the planner is kept to
# the indexes that each query was written for. It also stays on one core: the hub needs the other.
_SETTINGS = text(
    "SELECT set_config('statement_timeout', :timeout, true), set_config('jit', 'off', true),"
    " set_config('max_parallel_workers_per_gather', '0', true),"
    " set_config('enable_seqscan', :scans, true), set_config('enable_bitmapscan', :scans, true)"
)


@contextmanager
def reading(engine: Engine, *, whole_day: bool = False) -> Iterator[Connection]:
    """One consistent view of the tables, with all that any peer has been told.

    Only a `whole_day` report may read a table through.
    """
    catch_up(engine)
    with engine.connect() as connection:
        connection.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
        options = ("300s", "on") if whole_day else ("15s", "off")
        connection.execute(_SETTINGS, dict(zip(("timeout", "scans"), options, strict=True)))
        yield connection


@dataclass(frozen=True)
class Page:
    items: list[Record]
    next: str | None


def page_of(rows: list[Record], limit: int, cursor_of: Callable[[Record], str]) -> Page:
    """Make a page. The query must ask for one row more than `limit`, to show if there are more."""
    return Page(rows[:limit], cursor_of(rows[limit - 1]) if len(rows) > limit else None)


def whole_number(text: str) -> int | None:
    return int(text) if _NUMBER.fullmatch(text) else None


def read_cursor(cursor: str, parts: int = 1) -> tuple[int, ...]:
    pieces = cursor.split("/")
    if len(pieces) != parts or not all(_NUMBER.fullmatch(piece) for piece in pieces):
        raise HubError("the cursor is not one that an earlier page gave as `next`")
    return tuple(map(int, pieces))


def along_index(
    lead: ColumnElement[Any], value: str, id_column: ColumnElement[Any], low: int, high: int
) -> ColumnElement[bool]:
    """`lead = value`, with the id from `low` to `high`, for a query ordered by both columns.

    Given a plain equality the planner may walk the primary key instead, and that reads every row
    since the value was last seen.
    """
    entry = tuple_(lead, id_column)
    return and_(entry >= (value, low), entry <= (value, high))


def stored_rows(
    connection: Connection, query: Executable, values: Record | None = None
) -> list[Record]:
    return [dict(row) for row in connection.execute(query, values).mappings()]


def shown_rows(
    connection: Connection, query: Executable, values: Record | None = None
) -> list[Record]:
    """For the trading tables, whose text is stored as it came over FIX."""
    return [shown(row) for row in stored_rows(connection, query, values)]


def shown(value: Any) -> Any:
    if isinstance(value, str):
        return readable(value)
    if isinstance(value, dict):
        return {key: shown(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [shown(item) for item in value]
    return value


def published(row: Record) -> Record:
    """A stored record as the API and the pages give it."""
    kept = {name: value for name, value in row.items() if name not in _WORKING_NOTES}
    last = {name: kept.pop(name) for name in _LAST if name in kept}
    return kept | last


def milliseconds(start: datetime | None, end: datetime | None) -> float | None:
    return None if start is None or end is None else (end - start) / timedelta(milliseconds=1)
