"""Marking the alerts whose cause has passed.

The mark is stored, so that a page need not judge every old alert again, and so that an alert does
not come back when its venue is shut off once more or its service closes for the night.
"""

from datetime import timedelta

from sqlalchemy import Engine, func, select, text, update

from control_panel.queries.alerts import STANDING
from control_panel.queries.reading import reading
from control_panel.severity import RULES
from sor_hub.store.tables.operations import alerts

MAX_MARKED = 5000  # of one kind, in one round
# An alert on an order that is older than this waits for a person. The bound keeps the query away
# from most days' tables.
_ORDER_AGE = timedelta(days=7)
_CAN_PASS = [kind for kind, rule in RULES.items() if rule.passed]


def mark_passed_alerts(engine: Engine) -> int:
    """Returns how many were marked."""
    oldest = select(alerts.c.kind, func.min(alerts.c.at)).group_by(alerts.c.kind)
    ids: list[int] = []
    with reading(engine) as connection:
        for kind, at in connection.execute(oldest.where(STANDING, alerts.c.kind.in_(_CAN_PASS))):
            query = text(
                "SELECT id FROM alerts alert WHERE acknowledged_at IS NULL AND passed_at IS NULL "
                f"AND kind = :kind AND ({RULES[kind].passed}) LIMIT {MAX_MARKED}"
            )
            ids += connection.scalars(query, {"kind": kind, "since": at.date() - _ORDER_AGE})
    if not ids:
        return 0
    # A row that the mailer or an operator holds is left for the next round.
    free = select(alerts.c.id).where(alerts.c.id == func.any(ids), STANDING)
    mark = update(alerts).where(alerts.c.id.in_(free.with_for_update(skip_locked=True)))
    with engine.begin() as connection:
        return connection.execute(mark.values(passed_at=func.now())).rowcount
