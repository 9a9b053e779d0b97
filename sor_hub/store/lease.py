"""The right to be hot for some partitions.

It has two parts. An advisory lock on the writer's own connection goes the moment that a killed
instance's socket closes. A row holds the epoch that every commit checks, and an expiry on the
database's clock: past that, a rival ends the frozen holder's connection, and any other of that
process's that is inside a transaction and so may hold locks.
"""

from dataclasses import dataclass
from datetime import date
from typing import Any

from psycopg import Connection

LEASE_S = 3
LEFT_AFTER_COMMIT_S = 2.75  # A commit that finds less of the lease left renews it.
_LOCK_SPACE = 0x534F52  # "SOR"
# A lease that has just been released gets an extra second, so that its next holder can renew it
# before a rival evicts that holder.
_EXPIRED = """SELECT partition FROM leases WHERE partition = ANY (%(partitions)s)
    AND expires_at + released::int * interval '1 s' < clock_timestamp()"""
# The last batch that was committed for a row of `leases`, which has only the last to renew it.
_LAST_BATCH = """greatest(batch, (SELECT max(batch) FROM commit_log WHERE pair = partition),
    (SELECT batch FROM moved_batches WHERE pair = partition))"""


class LeaseLost(Exception):
    """This instance can commit nothing more."""


@dataclass(frozen=True)
class Lease:
    partitions: tuple[int, ...]
    epoch: int
    # As the last holder left things:
    batch: int
    working: list[tuple[int, int]]
    day: date | None
    unplanned: bool

    @property
    def pair(self) -> int:
        return min(self.partitions)


def try_acquire(
    connection: Connection[Any], partitions: tuple[int, ...], holder: str
) -> Lease | None:
    if not _lock(connection, partitions):
        _evict_expired(connection, partitions)
        return None
    values = {"partitions": list(partitions), "pair": min(partitions), "holder": holder}
    connection.execute(
        """INSERT INTO leases (partition, epoch, pair, holder, expires_at, released, batch,
            working_from, working_to)
        SELECT unnest(%(partitions)s::int[]), 0, %(pair)s, %(holder)s, now(), true, 0, 0, 0
        ON CONFLICT DO NOTHING""",
        values,
    )
    rows = connection.execute(
        f"""SELECT epoch, {_LAST_BATCH}, working_from, working_to, day, released FROM leases
        WHERE partition = ANY (%(partitions)s)""",
        values,
    ).fetchall()
    epochs, batches, firsts, lasts, days, released = zip(*rows, strict=True)
    connection.execute(
        f"""UPDATE leases SET epoch = %(epoch)s, batch = %(batch)s, pair = %(pair)s,
            holder = %(holder)s, released = false,
            expires_at = clock_timestamp() + interval '{LEASE_S} s'
        WHERE partition = ANY (%(partitions)s)""",
        values | {"epoch": max(epochs) + 1, "batch": max(batches)},
    )
    return Lease(
        partitions,
        max(epochs) + 1,
        max(batches),
        sorted(set(zip(firsts, lasts, strict=True))),
        max(filter(None, days), default=None),
        not all(released),
    )


def regain(connection: Connection[Any], lease: Lease) -> int | None:
    """Carry on from a new connection. Returns the last batch that was committed, or None while
    the old connection still holds the lock, and so may yet commit."""
    locked = _lock(connection, lease.partitions)
    rows = connection.execute(
        f"SELECT epoch, {_LAST_BATCH} FROM leases WHERE partition = ANY (%s)",
        [list(lease.partitions)],
    ).fetchall()
    if {epoch for epoch, _ in rows} != {lease.epoch}:
        raise LeaseLost("another instance has taken over")
    if not locked:
        _evict_expired(connection, lease.partitions)
        return None
    # A commit whose connection ended while it waited for the synchronous standby is visible, though
    # only the primary has it. This write returns once the standby has all that came before.
    renewed = connection.execute(
        f"""UPDATE leases SET expires_at = clock_timestamp() + interval '{LEASE_S} s'
        WHERE partition = ANY (%s) AND epoch = %s""",
        [list(lease.partitions), lease.epoch],
    )
    if not renewed.rowcount:
        raise LeaseLost("another instance has taken over")
    return int(max(batch for _, batch in rows))


def release(connection: Connection[Any], lease: Lease) -> None:
    connection.execute(
        """UPDATE leases SET released = true, expires_at = clock_timestamp()
        WHERE partition = ANY (%s) AND epoch = %s""",
        [list(lease.partitions), lease.epoch],
    )


def successor(connection: Connection[Any], partitions: list[int], epoch: int) -> str | None:
    """The instance that now holds any of the partitions, if it took them after the term `epoch`.

    A later epoch is not enough, since an operator's command can end a lapsed term with no rival.
    """
    row = connection.execute(
        """SELECT holder FROM leases WHERE partition = ANY (%s) AND epoch > %s
        AND expires_at > clock_timestamp()""",
        [partitions, epoch],
    ).fetchone()
    return str(row[0]) if row else None


def _lock(connection: Connection[Any], partitions: tuple[int, ...]) -> bool:
    """Take all the locks or none, in a fixed order, so that one of two rivals gets them all."""
    for count, partition in enumerate(sorted(partitions)):
        query = "SELECT pg_try_advisory_lock(%s::int, %s::int)"
        if connection.execute(query, [_LOCK_SPACE, partition]).fetchone() != (True,):
            if count:
                connection.execute("SELECT pg_advisory_unlock_all()")
            return False
    return True


def _evict_expired(connection: Connection[Any], partitions: tuple[int, ...]) -> None:
    values = {"partitions": list(partitions), "space": _LOCK_SPACE}
    # The views below are costly to read, and a warm instance asks many times a second.
    if not connection.execute(_EXPIRED, values).rowcount:
        return
    # It looks at the expiry again, as this instance may itself have been frozen since.
    connection.execute(
        f"""SELECT pg_terminate_backend(other.pid)
        FROM pg_locks AS held
        JOIN pg_stat_activity AS holder ON holder.pid = held.pid
        JOIN pg_stat_activity AS other ON other.pid = holder.pid OR (
            other.application_name = holder.application_name AND other.datid = holder.datid
            AND holder.application_name ~ '^sor-hub [0-9a-f]{{8}}$'
            AND other.state = 'idle in transaction')
        WHERE held.locktype = 'advisory' AND held.granted AND held.classid = %(space)s
        AND held.objid::bigint IN ({_EXPIRED}) AND held.objsubid = 2
        AND holder.datname = current_database() AND other.pid <> pg_backend_pid()""",
        values,
    )
