"""The reconciliations that have been run, and what they found."""

from datetime import date

from sqlalchemy import Connection, case, select

from control_panel.errors import NotFound
from control_panel.queries.reading import (
    MAX_ID,
    Page,
    Record,
    page_of,
    read_cursor,
    stored_rows,
)
from sor_hub.store.tables.reconciliation import differences, reconciliations

RUN_COLUMNS = (
    "day", "venue", "result", "agreed", "only_venue", "only_hub", "differs", "shares", "money",
    "day_was_open", "id", "at", "author", "file_name", "sha256",
)  # fmt: skip
DIFFERENCE_COLUMNS = tuple(each.name for each in differences.c if not each.primary_key)

_RUN = reconciliations.c
_COUNT = _RUN.only_venue + _RUN.only_hub + _RUN.differs
_RUNS = select(
    reconciliations,
    _COUNT.label("differences"),
    case((_COUNT == 0, "agrees"), else_="differs").label("result"),
)


def read_run(connection: Connection, run: int) -> Record:
    if not (rows := stored_rows(connection, _RUNS.where(_RUN.id == run))):
        raise NotFound("there is no such reconciliation")
    return rows[0]


def list_runs(connection: Connection, cursor: str | None, limit: int) -> Page:
    (before,) = read_cursor(cursor) if cursor else (MAX_ID,)
    query = _RUNS.where(_RUN.id < before).order_by(_RUN.id.desc()).limit(limit + 1)
    return page_of(stored_rows(connection, query), limit, lambda row: str(row["id"]))


def latest_runs(connection: Connection, first: date, last: date) -> list[Record]:
    query = _RUNS.where(_RUN.day.between(first, last)).order_by(_RUN.day, _RUN.venue, _RUN.id)
    return list({(r["day"], r["venue"]): r for r in stored_rows(connection, query)}.values())


def list_differences(connection: Connection, run: int, cursor: str | None, limit: int) -> Page:
    (after,) = read_cursor(cursor or "0")
    query = select(differences).where(differences.c.run == run).order_by(differences.c.number)
    rows = stored_rows(connection, query.offset(after).limit(limit + 1))
    return page_of(rows, limit, lambda row: str(row["number"]))


def all_differences(connection: Connection, run: int) -> list[Record]:
    count = read_run(connection, run)["differences"]
    return list_differences(connection, run, None, max(count, 1)).items
