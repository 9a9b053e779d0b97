"""Closures: the commands that engage the kill switch, halt a symbol, or close a venue or service.

A closure stands from when any pair has applied it until any pair applies a later command for the
same thing. While it stands, each pair that has not had it has a row in `commands` that does not
expire. So at most one waits for each pair and target, and nothing that opens ever waits.
"""

from collections.abc import Collection
from datetime import UTC, datetime

from sqlalchemy import Connection, func, select, update

from sor_hub.model.operations import CommandKind
from sor_hub.store.tables.instances import leases

CLOSURES = {
    CommandKind.KILL_SWITCH: "engage",
    CommandKind.VENUE: "close",
    CommandKind.SERVICE: "close",
    CommandKind.SYMBOL: "halt",
}
NEVER = datetime(9999, 1, 1, tzinfo=UTC)

_LOCK = 0x534F5253  # "SORS"
_IS_CLOSURE = f"(kind, action) IN ({', '.join(f'{(str(k), a)}' for k, a in CLOSURES.items())})"
# The last applied command for each target. All the rows of one request share `created_at`,
# including those that are added later.
_LAST = """(SELECT DISTINCT ON (kind, target) * FROM commands WHERE state = 'applied'
    ORDER BY kind, target, created_at DESC)"""
# With no parameters it goes as one message and one transaction, so a process that freezes
# cannot keep the lock.
_SPREAD = f"""SELECT pg_advisory_xact_lock({_LOCK});
    UPDATE commands SET expires_at = '{NEVER}'
    WHERE state = 'pending' AND expires_at < '{NEVER}' AND {_IS_CLOSURE}
        AND (kind, target, created_at) IN (SELECT kind, target, created_at FROM {_LAST} AS last);
    UPDATE commands AS own SET state = 'withdrawn', finished_at = clock_timestamp()
    WHERE state = 'pending' AND (expires_at < clock_timestamp() OR expires_at = '{NEVER}'
        AND EXISTS (SELECT FROM commands WHERE state = 'applied' AND kind = own.kind
            AND target = own.target AND created_at > own.created_at));
    INSERT INTO commands (pair, kind, target, action, reason, author, created_at, expires_at)
    SELECT known.pair, kind, target, action, reason, author, created_at, '{NEVER}'
    FROM {_LAST} AS last, (SELECT DISTINCT pair FROM leases) AS known
    WHERE {_IS_CLOSURE} AND NOT EXISTS (
        SELECT FROM commands WHERE pair = known.pair AND kind = last.kind AND target = last.target
            AND created_at >= last.created_at AND state <> 'withdrawn')
    ORDER BY created_at"""


def spread_closures(connection: Connection) -> None:
    """Queue the closures that stand for every pair that lacks them, and withdraw those that do not.

    A requester calls it once its command is applied, and an instance once it has the lease, so
    whichever comes second sees the other. `connection` commits each statement by itself.
    """
    connection.exec_driver_sql(_SPREAD)


def end_lapsed_terms(connection: Connection, pairs: Collection[int]) -> set[int]:
    """End the terms of those `pairs` whose leases have expired, and return those pairs.

    They can then take no order without a takeover. A frozen instance with no rival would otherwise
    wake, and route before it looked for commands.
    """
    # A pair that has given up a partition is hot, though that partition's lease has expired.
    other = leases.alias()
    live = select(other.c.pair).where(other.c.expires_at >= func.clock_timestamp())
    lapsed = update(leases).where(
        leases.c.pair.in_(pairs),
        leases.c.expires_at < func.clock_timestamp(),
        leases.c.pair.not_in(live),
    )
    return set(connection.scalars(lapsed.values(epoch=leases.c.epoch + 1).returning(leases.c.pair)))
