"""Choosing alerts, and counting them by kind and venue."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, and_, func, select, true
from sqlalchemy.dialects.postgresql import aggregate_order_by

from control_panel.severity import RULES, Severity, severity_of
from sor_hub.store.tables.operations import alerts

NO_VENUE = "-"
MAX_GROUPED = 2000


def _of_severity(severity: Severity) -> ColumnElement[bool]:
    if severity is Severity.CRITICAL:
        return alerts.c.kind.not_in([kind for kind in RULES if severity_of(kind) is not severity])
    return alerts.c.kind.in_([kind for kind in RULES if severity_of(kind) is severity])


UNACKNOWLEDGED = alerts.c.acknowledged_at.is_(None)
STANDING = and_(UNACKNOWLEDGED, alerts.c.passed_at.is_(None))
NEEDS_ACTION = and_(STANDING, ~_of_severity(Severity.INFO))


@dataclass(frozen=True)
class AlertFilter:
    open: bool = False
    needs_action: bool = False
    severity: Severity | None = None
    kind: str | None = None
    venue: str | None = None

    def condition(self) -> ColumnElement[bool]:
        wanted = [UNACKNOWLEDGED] * self.open + [NEEDS_ACTION] * self.needs_action
        if self.severity:
            wanted.append(_of_severity(self.severity))
        if self.kind:
            wanted.append(alerts.c.kind == self.kind)
        if self.venue:
            wanted.append(alerts.c.venue == (None if self.venue == NO_VENUE else self.venue))
        return and_(true(), *wanted)


@dataclass
class AlertGroup:
    kind: str
    venue: str | None
    severity: Severity
    subject: str  # the latest one's
    last_at: datetime
    newest_ids: list[int]  # one for each pair
    count: int = 0
    unacknowledged: int = 0
    needing_action: int = 0


def group_alerts(
    connection: Connection, chosen: AlertFilter, most: int = MAX_GROUPED
) -> list[AlertGroup]:
    """The newest `most` alerts. Groups that need action come first, the gravest at the top."""
    marks = (UNACKNOWLEDGED.label("waiting"), NEEDS_ACTION.label("needed"))
    columns = alerts.c["id", "pair", "kind", "venue", "at", "subject"]
    newest = select(*columns, *marks).where(chosen.condition()).order_by(alerts.c.id.desc())
    row = newest.limit(most).subquery().c
    query = select(
        row.kind,
        row.venue,
        func.array_agg(aggregate_order_by(row.subject, row.id.desc()))[1],
        func.max(row.at).label("last_at"),
        func.max(row.id),
        func.count(),
        func.count().filter(row.waiting),
        func.count().filter(row.needed),
    ).group_by(row.kind, row.venue, row.pair)
    groups: dict[tuple[str, str | None], AlertGroup] = {}
    found = connection.execute(query.order_by(func.max(row.id).desc()))
    for kind, venue, subject, last_at, newest_id, count, waiting, needed in found:
        empty = AlertGroup(kind, venue, severity_of(kind), subject, last_at, [])
        group = groups.setdefault((kind, venue), empty)
        group.newest_ids.append(newest_id)
        group.count += count
        group.unacknowledged += waiting
        group.needing_action += needed
    gravity = list(Severity).index
    return sorted(groups.values(), key=lambda g: (not g.needing_action, gravity(g.severity)))
