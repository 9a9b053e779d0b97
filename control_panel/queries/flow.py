"""What became of the latest orders."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, func, select

from sor_hub.model.attempts import Outcome
from sor_hub.store.tables.trading import attempts

RECENT_ATTEMPTS = 500


@dataclass(frozen=True)
class Flow:
    total: int
    outcomes: dict[str, int]
    reasons: list[tuple[str, int]]  # the commonest first
    last_at: datetime | None


def read_flow(connection: Connection) -> Flow:
    latest = (
        select(attempts.c.outcome, attempts.c.reason, attempts.c.finished_at)
        .order_by(attempts.c.id.desc())
        .limit(RECENT_ATTEMPTS)
        .subquery()
    )
    kinds = (latest.c.outcome, latest.c.reason)
    query = select(*kinds, func.count(), func.max(latest.c.finished_at)).group_by(*kinds)
    rows = connection.execute(query.order_by(*kinds)).all()
    outcomes: Counter[str] = Counter()
    reasons: Counter[str] = Counter()
    for outcome, reason, count, _ in rows:
        outcomes[outcome] += count
        if reason and outcome not in (Outcome.FILLED, Outcome.PART_FILLED):  # Else it filled late.
            reasons[reason] += count
    return Flow(
        total=outcomes.total(),
        outcomes={outcome: outcomes[outcome] for outcome in Outcome if outcomes[outcome]},
        reasons=reasons.most_common(),
        last_at=max((row[3] for row in rows if row[3]), default=None),
    )
