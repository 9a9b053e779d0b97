"""A day's flow, fill rate and latency, step by step, from the figures of its minutes."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, func, select, text

from control_panel.queries.reading import MAX_ID, Record
from sor_hub.store.duties import ID_BLOCK
from sor_hub.store.tables.measures import minutes

STEPS = (1, 2, 5, 10, 15, 30, 60)  # in minutes
MAX_STEPS = 80
STEP_COLUMNS = (
    "at",
    "slices",
    "slices_filled",
    "fill_rate",
    "rejects",
    "timeouts",
    "median_ms",
    "p99_ms",
)
_OVERDUE = timedelta(minutes=1)

# The first order in a gap between the runs that `control_panel.minutes` has counted.
# A run is shorter than a block, so that it cannot reach across one that another pair has yet to
# use. That also bounds the work of counting it.
_UNCOUNTED = text(f"""
SELECT id AS first_id, least(before - 1, id + {ID_BLOCK - 1}) AS last_id, pair, at
FROM (
    SELECT last_id AS after, lead(first_id, 1, {MAX_ID}) OVER (ORDER BY first_id) AS before
    FROM (
        SELECT first_id, last_id FROM minutes WHERE day = :day AND venue = ''
        UNION ALL SELECT -1, -1
    ) runs
) gap, LATERAL (
    SELECT id, pair, date_trunc('minute', received_at) AS at FROM orders
    WHERE day = :day AND id > after AND id < before ORDER BY id LIMIT 1
) oldest
WHERE before > after + 1 AND at + interval '1 minute' + :wait <= now() LIMIT 1
""")
# Percentiles cannot be added up. So a step has the mean of its minutes' medians, weighted by their
# slices, and the 99th percentile of its worst minute, in which no spike is lost.
_STEPS = text("""
SELECT venue, extract(epoch FROM at - :start)::int / (60 * :step) AS place,
    sum(total), sum(filled), sum(rejected), sum(timeouts),
    sum(median_ms * total) / sum(total) FILTER (WHERE median_ms IS NOT NULL), max(p99_ms)
FROM minutes WHERE day = :day GROUP BY 1, 2 ORDER BY 1, 2
""")


class Step(NamedTuple):
    place: int  # how many steps after the start
    total: int
    filled: int
    rejected: int
    timeouts: int
    median_ms: float | None
    p99_ms: float | None


@dataclass(frozen=True)
class DayFigures:
    day: date
    complete: bool  # False while minutes that ended a while ago have yet to be counted.
    step_minutes: int
    start: datetime | None
    orders: list[Step]
    venues: dict[str, list[Step]]

    def time_of(self, place: int) -> datetime:
        assert self.start is not None
        return self.start + timedelta(minutes=place * self.step_minutes)


def first_uncounted(connection: Connection, day: date, wait: timedelta) -> Row[Any] | None:
    """The start of a run whose minute ended at least `wait` ago."""
    return connection.execute(_UNCOUNTED, {"day": day, "wait": wait}).first()


def read_day_figures(connection: Connection, day: date, step: int | None = None) -> DayFigures:
    """By default the step is the shortest that gives at most `MAX_STEPS`."""
    complete = first_uncounted(connection, day, _OVERDUE) is None
    span = select(func.min(minutes.c.at), func.max(minutes.c.at))
    first, last = connection.execute(span.where(minutes.c.day == day, minutes.c.venue == "")).one()
    if first is None:
        return DayFigures(day, complete, step or 1, None, [], {})
    length = (last - first) / timedelta(minutes=1)
    step = step or next((each for each in STEPS if length / each < MAX_STEPS - 1), STEPS[-1])
    start = first - timedelta(seconds=first.timestamp() % (60 * step))
    venues: dict[str, list[Step]] = {}
    for venue, *figures in connection.execute(_STEPS, {"day": day, "start": start, "step": step}):
        venues.setdefault(venue, []).append(Step(*figures))
    return DayFigures(day, complete, step, start, venues.pop("", []), venues)


def at_venue(figures: DayFigures, step: Step) -> Record:
    return {
        "at": figures.time_of(step.place),
        "slices": step.total,
        "slices_filled": step.filled,
        "fill_rate": round(step.filled / step.total, 4),
        "rejects": step.rejected,
        "timeouts": step.timeouts,
        "median_ms": step.median_ms and round(step.median_ms, 3),
        "p99_ms": step.p99_ms and round(step.p99_ms, 3),
    }
