"""All that is stored of one order, for its page and for the API."""

from typing import Any

import msgspec
from sqlalchemy import Connection, Table, select

from control_panel.errors import NotFound
from control_panel.queries.fix_messages import read_messages
from control_panel.queries.lists import list_alerts, list_allocations, list_breaks
from control_panel.queries.reading import (
    MAX_PAGE_ROWS,
    Record,
    milliseconds,
    published,
    shown,
    shown_rows,
    whole_number,
)
from control_panel.queries.search import newest_last, summary
from control_panel.queries.venue_ids import VenueIds
from sor_hub.model.attempts import Report, Revision, Routing
from sor_hub.model.ids import report_id, slice_id
from sor_hub.model.times import to_datetime
from sor_hub.store.tables.trading import attempts, fills, orders, slices


def read_story(connection: Connection, order_id: str) -> Record:
    attempt_id = whole_number(order_id)
    found = shown_rows(connection, select(orders).where(orders.c.id == (attempt_id or 0)))
    if attempt_id is None or not found:
        raise NotFound(f"there is no order with the id {order_id[:40]!r}")
    day = found[0]["day"]
    state = select(attempts).where(attempts.c.id == attempt_id, attempts.c.day == day)
    story = summary(found[0] | shown_rows(connection, state)[0])

    def children(table: Table) -> list[Record]:
        query = select(table).where(table.c.attempt_id == attempt_id, table.c.day == day)
        rows = shown_rows(connection, query.order_by(table.c.number))
        return [{k: v for k, v in row.items() if k not in ("attempt_id", "day")} for row in rows]

    paging: dict[str, Any] = {"limit": MAX_PAGE_ROWS, "attempt_id": attempt_id}
    story |= {
        "budget_ms": milliseconds(story["received_at"], story["deadline_at"]),
        "routing": _routing(story["routing"]),
        "reports": [_report(attempt_id, report) for report in story["reports"]],
        "slices": [_slice(attempt_id, row) for row in children(slices)],
        "fills": [row | {"revisions": revisions(row["revisions"])} for row in children(fills)],
        "breaks": list_breaks(connection, **paging).items[::-1],
        "allocations": list_allocations(connection, **paging).items[::-1],
        "alerts": list_alerts(connection, **paging).items[::-1],
    }
    _add_venue_ids(story, VenueIds(connection))
    story["text"] = next((report["text"] for report in story["reports"] if report["text"]), "")
    story["messages"] = read_messages(connection, story)
    return newest_last(story)


def _add_venue_ids(story: Record, ids: VenueIds) -> None:
    version, is_cross = story["config_version"], story["cross_id"] is not None
    for row in story["slices"]:
        row["short_id"] = ids.short(version, row["venue"], row["id"])
    for row in story["fills"]:
        name = slice_id(int(story["id"]), row["slice_number"])
        side = row["sell_side"] if is_cross else None
        row["cl_ord_id"] = row["cl_ord_id"] or ids.cl_ord_id(version, row["venue"], name, side)


def revisions(stored: list[Any]) -> list[Record]:
    return [_timed(msgspec.convert(revision, Revision)) for revision in stored]


def _routing(stored: Record | None) -> Record | None:
    if stored is None:
        return None
    routing = msgspec.convert(stored, Routing)
    removed = [dict(zip(("venue", "reason", "text"), row, strict=True)) for row in routing.removed]
    return dict(shown(msgspec.structs.asdict(routing) | {"removed": removed}))


def _report(attempt_id: int, stored: Record) -> Record:
    report = msgspec.convert(stored, Report)
    return published(_timed(report) | {"exec_id": report_id(attempt_id, report.number)})


def _slice(attempt_id: int, row: Record) -> Record:
    took_ms = milliseconds(row["sent_at"], row["answered_at"])
    return published(row | {"id": slice_id(attempt_id, row["number"]), "took_ms": took_ms})


def _timed(record: Report | Revision) -> Record:
    fields = msgspec.structs.asdict(record)
    return {"at": to_datetime(fields.pop("at_us"))} | fields
