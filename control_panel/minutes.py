"""Keeping the figures of each minute, from the stored orders, off the order path.

Orders have no index on time, so they are counted in runs of ids: one pair's orders of one minute.
Pairs draw their ids in blocks, so a new order may fall between two runs. What is left to count is
therefore whatever lies in the gaps, and a day that an older release stored is one big gap.
"""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

from sqlalchemy import Engine, Row, delete, insert, text

from control_panel.queries.day_figures import first_uncounted
from control_panel.queries.reading import Record, reading, stored_rows
from control_panel.queries.venues import WAITED_MS
from sor_hub.store.tables.measures import minutes

# By this long after its end, nearly all of a minute's orders have finished.
SETTLED = timedelta(seconds=3)

_DAYS = text(
    r"""SELECT oid::bigint, to_date(right(relname, 8), 'YYYYMMDD') AS day, current_date
    FROM pg_inherits JOIN pg_class ON oid = inhrelid
    WHERE inhparent = 'minutes'::regclass AND relname ~ '_\d{8}$' ORDER BY day DESC"""
)
_END_OF_RUN = text("""
SELECT id FROM orders WHERE day = :day AND id >= :first_id AND id <= coalesce((
    SELECT id - 1 FROM orders WHERE day = :day AND id BETWEEN :first_id AND :last_id
        AND (pair <> :pair OR received_at >= :at + interval '1 minute') ORDER BY id LIMIT 1
), :last_id) ORDER BY id DESC LIMIT 1
""")
_SLICES = "slices WHERE day = :day AND attempt_id BETWEEN :first_id AND :last_id"
_ORDERS = "attempts WHERE day = :day AND id BETWEEN :first_id AND :last_id"
_STATE = """(
    SELECT md5(string_agg(concat(outcome, filled, (
        SELECT string_agg(concat(state, filled, violation), '' ORDER BY number) FROM slices
        WHERE day = :day AND attempt_id = id)), '' ORDER BY id))
    FROM attempts WHERE day = :day AND id = ANY (open_ids))"""
_COUNT = text(f"""
SELECT venue, count(*) AS total, count(*) FILTER (WHERE filled > 0) AS filled,
    count(*) FILTER (WHERE state = 'rejected') AS rejected,
    count(*) FILTER (WHERE violation) AS timeouts,
    percentile_disc(0.5) WITHIN GROUP (ORDER BY {WAITED_MS}) AS median_ms,
    percentile_disc(0.99) WITHIN GROUP (ORDER BY {WAITED_MS}) AS p99_ms,
    NULL::bigint[] AS open_ids, NULL AS open_state
FROM {_SLICES} AND state <> 'not_sent' GROUP BY venue
UNION ALL
SELECT '', total, traded, rejected, 0, NULL, NULL, open_ids, {_STATE} FROM (
    SELECT count(*) AS total, count(*) FILTER (WHERE filled > 0) AS traded,
        count(*) FILTER (WHERE outcome = 'rejected') AS rejected,
        array_agg(id) FILTER (WHERE outcome = 'working' OR follow_up OR id IN (
            SELECT attempt_id FROM {_SLICES} AND state IN ('live', 'unknown'))) AS open_ids
    FROM {_ORDERS}
) run
""")
_OPEN = text(f"""
SELECT first_id, last_id, at, open_state IS DISTINCT FROM {_STATE} AS changed
FROM minutes WHERE day = :day AND venue = '' AND open_ids IS NOT NULL
""")
_ALONE = text("SELECT pg_try_advisory_xact_lock(hashtext('sor_hub.minutes'))")


class MinuteKeeper:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        # The tables of old days that have nothing left to count. A restored day has a new table.
        self._finished: set[int] = set()

    def steps(self) -> Iterator[None]:
        """One round over the stored days, the newest first. The caller may rest at each step."""
        with reading(self._engine) as connection:
            days = connection.execute(_DAYS).all()
        self._finished &= {table for table, _, _ in days}
        for table, day, today in days:
            if table in self._finished:
                continue
            with reading(self._engine) as connection:
                still_open = connection.execute(_OPEN, {"day": day}).all()
            for run in still_open:
                if run.changed:
                    self._count(day, run)
                    yield
            while self._count(day):
                yield
            if (today - day).days > 2:
                with reading(self._engine) as connection:
                    left = connection.execute(_OPEN, {"day": day}).first()
                    if not (left or first_uncounted(connection, day, SETTLED)):
                        self._finished.add(table)
            yield

    def _count(self, day: date, again: Row[Any] | None = None) -> bool:
        """Count a run again, or else the next. False if there is none, or another process is."""
        with self._engine.begin() as writer:
            if not writer.scalar(_ALONE):
                return False
            with reading(self._engine) as connection:
                if (found := again or first_uncounted(connection, day, SETTLED)) is None:
                    return False
                run: Record = {"day": day, "at": found.at}
                run |= {"first_id": found.first_id, "last_id": found.last_id}
                if again is None:
                    run["last_id"] = connection.scalar(_END_OF_RUN, run | {"pair": found.pair})
                rows = stored_rows(connection, _COUNT, run)
            if again:
                old = (minutes.c.day == day, minutes.c.first_id == again.first_id)
                writer.execute(delete(minutes).where(*old))
            writer.execute(insert(minutes), [row | run for row in rows])
        return True


def count_minutes(engine: Engine) -> None:
    """Count all that is due, without resting."""
    for _ in MinuteKeeper(engine).steps():
        pass
