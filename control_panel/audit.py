"""Changes that need no hub, written with their line in the audit trail."""

from sqlalchemy import Connection, Engine, exists, func, insert, or_, select, update

from control_panel.errors import NotFound
from control_panel.queries.alerts import UNACKNOWLEDGED, AlertFilter
from sor_hub.store.tables.operations import alerts, audit


def record(connection: Connection, author: str, action: str, target: str, detail: str = "") -> None:
    row = {"author": author, "action": action, "target": target, "detail": detail}
    connection.execute(insert(audit).values(row))


def acknowledge_alerts(engine: Engine, ids: list[int], author: str) -> int:
    """How many were newly acknowledged. One acknowledged before keeps its first author."""
    with engine.begin() as connection:
        if not connection.scalar(select(exists().where(alerts.c.id.in_(ids)))):
            raise NotFound("there is no such alert")
        done = connection.execute(
            update(alerts)
            .where(alerts.c.id.in_(ids), alerts.c.acknowledged_at.is_(None))
            .values(acknowledged_at=func.now(), acknowledged_by=author)
            .returning(alerts.c.id, alerts.c.subject)
        ).all()
        for alert in done:
            record(connection, author, "alert.acknowledge", str(alert.id), alert.subject)
    return len(done)


def acknowledge_through(engine: Engine, seen: list[int], chosen: AlertFilter, author: str) -> int:
    """Acknowledge the chosen alerts that are no newer than one in `seen`. Returns how many.

    Each pair has its own bound. One pair's alerts are committed in the order of their ids, but
    another pair may commit a lower id after the reader has looked.
    """
    with engine.begin() as connection:
        query = select(alerts.c.id, alerts.c.pair).where(alerts.c.id.in_(seen))
        pair_of = {row.id: row.pair for row in connection.execute(query.order_by(alerts.c.id))}
        if unknown := set(seen) - set(pair_of):
            raise NotFound(f"there is no alert {min(unknown)}")
        newest = {pair: alert_id for alert_id, pair in pair_of.items()}
        bounds = ((alerts.c.pair == pair) & (alerts.c.id <= last) for pair, last in newest.items())
        count = connection.execute(
            update(alerts)
            .where(or_(*bounds), chosen.condition(), UNACKNOWLEDGED)
            .values(acknowledged_at=func.now(), acknowledged_by=author)
        ).rowcount
        if count:
            filters = [
                f"{name} {value}".removesuffix(" True")
                for name, value in vars(chosen).items()
                if value
            ]
            detail = ", ".join([*filters, f"through {' and '.join(map(str, newest.values()))}"])
            record(connection, author, "alert.acknowledge", f"{count} in bulk", detail)
    return count
