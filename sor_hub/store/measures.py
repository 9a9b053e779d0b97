"""Reading positions and estimates at a takeover, and storing the mark-outs of fills."""

from collections.abc import Sequence
from typing import Any

import msgspec
from sqlalchemy import Connection, Engine, delete, select, text

from sor_hub.model.events import Recovered
from sor_hub.model.measures import MAX_ESTIMATES, Estimate, Position, RoundTrip, Windows
from sor_hub.store.database import at_once
from sor_hub.store.records import to_record
from sor_hub.store.tables.measures import lessons, marks, positions, round_trips

_STORE_MARKS = text(
    """INSERT INTO marks SELECT * FROM json_populate_recordset(NULL::marks, CAST(:rows AS json))
    ON CONFLICT DO NOTHING"""
)
_RECENT_ATTEMPTS = 10_000  # more than a pair takes in a second
# A slice with no answer may have reached its venue at any time up to the takeover. The inner
# test of the time is rough and cheap, and spares most rows the join and the exact one.
_LAST_SECOND = text(
    """SELECT * FROM (
        SELECT s.venue, s.number, o.business_unit, o.seller_business_unit,
            (extract(epoch FROM o.received_at) * 1000000)::bigint AS received_us,
            CASE WHEN s.state = 'live' THEN :now_us ELSE (extract(epoch FROM
                coalesce(s.answered_at, s.sent_at, s.decided_at)) * 1000000)::bigint END AS seen_us
        FROM slices s JOIN orders o ON o.id = s.attempt_id AND o.day = :day AND o.pair = :pair
        WHERE s.day = :day AND s.state <> 'not_sent'
        AND (s.state = 'live' OR coalesce(s.answered_at, s.sent_at, s.decided_at)
            > to_timestamp(CAST(:now_us AS bigint) / 1000000 - 1))
        AND s.attempt_id BETWEEN :first AND :last AND o.id BETWEEN :first AND :last
    ) AS sent WHERE seen_us > :now_us - 1000000"""
)


def read_measures(connection: Connection, pair: int, start: Recovered, last_id: int) -> None:
    """`last_id` is that of the pair's latest order."""

    def rows(kind: Any, query: Any) -> list[Any]:
        ours = query.where(query.selected_columns.pair == pair)
        return [to_record(kind, row) for row in connection.execute(ours).mappings()]

    start.positions = rows(Position, select(positions).where(positions.c.day == start.day))
    start.round_trips = rows(RoundTrip, select(round_trips))
    newest = select(lessons).order_by(lessons.c.at.desc(), lessons.c.key).limit(MAX_ESTIMATES)
    start.estimates = rows(Estimate, newest)[::-1]
    start.windows = _windows(connection, pair, start, last_id)


def _windows(connection: Connection, pair: int, start: Recovered, last_id: int) -> Windows:
    """Rebuild the last second of each rate limit.

    A handover takes less than a second, and must not double what a venue or a member is allowed.
    """
    windows = Windows()
    values = {"day": start.day, "pair": pair, "now_us": start.at_us}
    values |= {"first": last_id - _RECENT_ATTEMPTS, "last": last_id}
    for venue, number, buyer, seller, received_us, seen_us in connection.execute(
        _LAST_SECOND, values
    ):
        windows.slices.setdefault(venue, []).append(seen_us)
        for unit in {buyer, seller or buyer} if number == 1 else ():
            windows.orders.setdefault(unit, []).append(received_us)
    for times in (*windows.slices.values(), *windows.orders.values()):
        times.sort()
    return windows


def store_mark_outs(engine: Engine, rows: Sequence[tuple[Any, ...]]) -> None:
    """Each row has the table's columns, in order. They travel as one parameter."""
    named = [dict(zip(marks.columns.keys(), row, strict=True)) for row in rows]
    with at_once(engine) as connection:
        connection.execute(_STORE_MARKS, {"rows": msgspec.json.encode(named).decode()})


def forget_old_estimates(engine: Engine, pair: int) -> None:
    """Delete the estimates beyond `MAX_ESTIMATES`, which the core has dropped already."""
    ours = lessons.c.pair == pair
    edge = select(lessons.c.at).where(ours).order_by(lessons.c.at.desc()).offset(MAX_ESTIMATES)
    with at_once(engine) as connection:
        connection.execute(
            delete(lessons).where(ours, lessons.c.at < edge.limit(1).scalar_subquery())
        )
