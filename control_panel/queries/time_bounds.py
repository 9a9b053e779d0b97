"""Turning a span of time into a span of order ids, so that `orders` needs no index on time.

Within a pair, ids rise with time. Pairs draw their ids in blocks, so each is searched apart.
"""

from datetime import datetime, timedelta

from sqlalchemy import Connection, select, text, union

from control_panel.queries.reading import MAX_ID
from sor_hub.store.tables.instances import leases
from sor_hub.store.tables.operations import service_status
from sor_hub.store.tables.trading import orders

# Orders read from different sockets in one turn of the loop may be a little out of step.
_SLACK = timedelta(milliseconds=100)

# A binary search. All the pair's orders below `low` came before the moment, and none from `high` up
# did.
_BOUNDARY = text("""
WITH RECURSIVE step (low, high) AS (
    SELECT coalesce(min(id), 0), coalesce(max(id), 0) + 1 FROM orders
    UNION ALL
    SELECT CASE WHEN probe.early THEN probe.id + 1 ELSE low END,
           CASE WHEN probe.early THEN high ELSE low + (high - low) / 2 END
    FROM step LEFT JOIN LATERAL (
        SELECT id, received_at < :moment AS early FROM orders
        WHERE id >= low + (high - low) / 2 AND id < high AND pair = :pair
        ORDER BY id LIMIT 1
    ) probe ON true
    WHERE low < high
)
SELECT max(low) FROM step
""")


def id_bounds(
    connection: Connection, since: datetime | None, until: datetime | None
) -> tuple[int, int]:
    """The lowest and highest id that an order received in that time can have."""
    if since is None and until is None:
        return 0, MAX_ID
    newest = select(orders.c.pair).order_by(orders.c.id.desc()).limit(1)
    known = union(select(leases.c.pair), select(service_status.c.pair), newest)
    pairs = connection.scalars(known).all()

    def boundaries(moment: datetime) -> list[int]:
        found = (connection.scalar(_BOUNDARY, {"moment": moment, "pair": p}) for p in pairs)
        return [boundary or 0 for boundary in found] or [0]

    low = min(boundaries(since - _SLACK)) if since else 0
    return low, max(boundaries(until + _SLACK)) if until else MAX_ID
