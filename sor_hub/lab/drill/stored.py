"""What the tables say of the drill's orders, read apart from the hub's own queries."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from sqlalchemy import Engine, text

from sor_hub.lab.drill.setup import SESSION
from sor_hub.store.log.follow import catch_up

_OURS = "attempt_id IN (SELECT id FROM orders WHERE session = :session)"
_QUERIES = (
    """SELECT id, coalesce(cross_id, cl_ord_id), outcome = 'working' OR follow_up, filled,
        json_array_length(reports)
    FROM orders JOIN attempts USING (id, day) WHERE session = :session""",
    f"SELECT attempt_id || 'S' || number, attempt_id, venue, quantity FROM slices WHERE {_OURS}",
    f"""SELECT venue, exec_id, attempt_id || 'S' || slice_number, quantity, price, state
    FROM fills WHERE {_OURS}""",
    """SELECT subject FROM alerts WHERE kind IN ('invariant', 'missing_fill', 'refused_message',
        'unmatched_report', 'unreadable_report') ORDER BY id""",
    """SELECT batch FROM (SELECT batch, epoch, lag(epoch) OVER (ORDER BY batch) AS before
        FROM journal) AS steps WHERE epoch < before""",
)


class StoredAttempt(NamedTuple):
    id: int
    reference: str
    open: bool
    filled: Decimal
    reports: int


class StoredSlice(NamedTuple):
    id: str
    attempt_id: int
    venue: str
    quantity: Decimal


class StoredFill(NamedTuple):
    venue: str
    exec_id: str
    slice_id: str
    quantity: Decimal
    price: Decimal
    state: str


@dataclass
class Tables:
    attempts: list[StoredAttempt]
    slices: list[StoredSlice]
    fills: list[StoredFill]
    alarms: list[str]  # alerts that nothing in a drill should cause
    stale_batches: list[int]  # committed under an epoch that had ended


def read_tables(database: Engine) -> Tables:
    attempts, slices, fills, alarms, stale = (_rows(database, query) for query in _QUERIES)
    return Tables(
        [StoredAttempt(*row) for row in attempts],
        [StoredSlice(*row) for row in slices],
        [StoredFill(*row) for row in fills],
        [subject for (subject,) in alarms],
        [batch for (batch,) in stale],
    )


def any_open(database: Engine) -> bool:
    return bool(_rows(database, "SELECT 1 FROM attempts WHERE follow_up LIMIT 1"))


def epoch(database: Engine) -> int:
    return int(_rows(database, "SELECT epoch FROM leases")[0][0])


def _rows(database: Engine, query: str) -> list[Any]:
    catch_up(database)
    with database.connect() as connection:
        return list(connection.execute(text(query), {"session": SESSION}))
