"""Changes that need no hub, written with their line in the audit trail."""

from sqlalchemy import Connection, Engine, exists, func, insert, select, update

from control_panel.errors import NotFound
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
