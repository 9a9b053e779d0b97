"""A running instance's small queries: identifiers, its own row, commands and old messages."""

from datetime import datetime

from sqlalchemy import Connection, Engine, delete, func, insert, select, text, update

from sor_hub.model.operations import Alert, Command, CommandKind
from sor_hub.model.times import to_datetime
from sor_hub.store.database import at_once
from sor_hub.store.set_aside import sent_from
from sor_hub.store.tables.instances import instances
from sor_hub.store.tables.operations import alerts, commands

ID_BLOCK = 50_000
IDS_PER_S = 10_000
RESEND_PAGE_ROWS = 50


def take_ids(engine: Engine) -> range:
    """Take a block of ids that nobody else gets.

    The lowest id rises with the clock, faster than a hub uses ids, so that even a database that is
    new or restored from a backup does not repeat an id that a venue has seen.
    """
    query = text(
        """UPDATE installation SET next_id = :count + greatest(
            next_id, (extract(epoch FROM clock_timestamp()) * :rate)::bigint)
        RETURNING next_id, set_config('synchronous_commit', 'on', true)"""
    )
    with at_once(engine) as connection:
        end: int = connection.execute(query, {"count": ID_BLOCK, "rate": IDS_PER_S}).scalar_one()
    return range(end - ID_BLOCK, end)


def forget_instances(engine: Engine, name: str, started_at: datetime) -> None:
    """Remove this instance's row, and those of instances long dead."""
    own = (instances.c.name == name) & (instances.c.started_at == started_at)
    long_ago = func.now() - text("interval '1 hour'")
    with at_once(engine) as connection:
        connection.execute(delete(instances).where(own | (instances.c.seen_at < long_ago)))


def store_alert(engine: Engine, alert: Alert) -> None:
    """Straight into its table, for an alert that must not wait in the log."""
    row = {name: getattr(alert, name) for name in ("pair", "kind", "subject", "body")}
    row |= {"at": to_datetime(alert.at_us), "recipients": list(alert.recipients)}
    with engine.begin() as connection:
        connection.exec_driver_sql("SET LOCAL lock_timeout = '100ms'")
        connection.execute(insert(alerts).values(row))


def take_commands(
    connection: Connection, pair: int, epoch: int, *, again: bool = False
) -> list[Command]:
    """`again` adds those that were taken before and have no result yet."""
    # The state is a literal, which the partial index needs.
    waiting = text("state IN ('pending', 'taken')" if again else "state = 'pending'")
    holds_lease = text("EXISTS (SELECT FROM leases WHERE partition = :p AND epoch = :e)")
    rows = connection.execute(
        update(commands)
        .where(
            commands.c.pair == pair,
            waiting,
            commands.c.expires_at > func.clock_timestamp(),
            holds_lease.bindparams(p=pair, e=epoch),
        )
        .values(state="taken")
        .returning(*(commands.c[name] for name in Command.__struct_fields__))
    )
    return [Command(number, CommandKind(kind), *rest) for number, kind, *rest in sorted(rows)]


def read_sent(
    engine: Engine, pair: int, peer: str, generation: int, first: int, last: int
) -> tuple[bytes, int]:
    """A page of the messages sent from number `first`, and the last number that it covers."""
    sent = sent_from(pair, peer, generation, first, RESEND_PAGE_ROWS)
    query = select(sent).order_by(sent.c.last_out, sent.c.at).limit(RESEND_PAGE_ROWS)
    with engine.connect() as connection:
        rows = connection.execute(query).all()
    covered = rows[-1].last_out if len(rows) == RESEND_PAGE_ROWS else last
    return b"".join(row.sent for row in rows), covered
