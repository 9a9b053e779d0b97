"""Finding rows of `messages`: the newest, or those that should hold a sequence number."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, select, text

from control_panel.queries.stored_messages import Message, Row, split_messages
from sor_hub.model.config import Config
from sor_hub.model.wire import VENUE_PEER
from sor_hub.store.tables.instances import fix_sessions

MAX_GENERATIONS = 8  # Of one session's numbers in one day, newest first.
# A trading day's messages may be from some days before it, over a long weekend.
_DAY_SLACK = timedelta(days=10)

Peer = tuple[int, str]

_DAYS = text("""
SELECT to_date(right(relname, 8), 'YYYYMMDD') AS day
FROM pg_inherits JOIN pg_class ON oid = inhrelid
WHERE inhparent = 'messages'::regclass AND relname ~ '_[0-9]{8}$' ORDER BY day DESC
""")
_PEERS = "unnest(CAST(:pairs AS int[]), CAST(:peers AS text[])) AS p (pair, peer)"
_OF_PEER = 'm.pair = p.pair AND m.peer = p.peer COLLATE "C" AND m.day = :day'

# A length is known without reading the value.
_NEWEST = text(f"""
SELECT found.* FROM {_PEERS}, LATERAL (
    SELECT day, at, pair, peer, generation, octet_length(received) + octet_length(sent)
    FROM messages m WHERE {_OF_PEER} AND at BETWEEN :low AND :high
    ORDER BY at DESC FETCH FIRST (:count) ROWS WITH TIES
) found ORDER BY at DESC FETCH FIRST (:count) ROWS WITH TIES
""")

_AT = text("""
SELECT found.* FROM unnest(
    CAST(:pairs AS int[]), CAST(:peers AS text[]), CAST(:ats AS timestamptz[])
) AS p (pair, peer, at), LATERAL (
    SELECT day, at, pair, peer, generation FROM messages m
    WHERE m.pair = p.pair AND m.peer = p.peer COLLATE "C" AND m.at = p.at AND m.day >= :day OFFSET 0
) found
""")

_CONTENTS = text(f"""
SELECT found.* FROM unnest(
    CAST(:ats AS timestamptz[]), CAST(:pairs AS int[]), CAST(:peers AS text[]),
    CAST(:generations AS int[])
) AS p (at, pair, peer, generation), LATERAL (
    SELECT day, at, pair, peer, generation, CASE WHEN :received THEN received ELSE '' END,
        CASE WHEN :sent THEN sent ELSE '' END
    FROM messages m WHERE {_OF_PEER} AND m.at = p.at AND m.generation = p.generation LIMIT 1
) found
""")

_GENERATIONS = f"""
spans AS (
    SELECT p.pair, p.peer, generation, oldest.at AS low, newest.at + interval '1 us' AS high
    FROM {_PEERS}, LATERAL (
        SELECT at, generation AS first FROM messages m WHERE {_OF_PEER} AND at >= :low
        ORDER BY at, generation LIMIT 1
    ) oldest, LATERAL (
        SELECT at, generation AS last FROM messages m WHERE {_OF_PEER} AND at <= :high
        ORDER BY at DESC, generation DESC LIMIT 1
    ) newest, generate_series(greatest(first, last - {MAX_GENERATIONS - 1}), last) generation
)"""

_SENT = text(f"""
WITH {_GENERATIONS}
SELECT found.day, found.at, p.pair, p.peer, p.generation FROM spans p, LATERAL (
    SELECT day, at, first_out FROM messages m
    WHERE {_OF_PEER} AND m.generation = p.generation AND last_out >= :number
    ORDER BY last_out LIMIT 1
) found WHERE first_out <= :number
""")

# Inbound numbers have no index, which would cost the order's path. But they rise with time, so a
# binary search finds the first row that begins with a higher one. The number is in the row before
# that or, if it was resent to fill a gap, soon after.
_RECEIVED = text(rf"""
WITH RECURSIVE {_GENERATIONS}, step AS (
    SELECT * FROM spans
    UNION ALL
    SELECT p.pair, p.peer, p.generation,
        CASE WHEN probe.early THEN probe.at + interval '1 us' ELSE low END,
        CASE WHEN probe.early THEN high ELSE middle END
    FROM step p CROSS JOIN LATERAL (
        SELECT least(low + (high - low) / 2, high - interval '1 us') AS middle
    ) half
    LEFT JOIN LATERAL (
        SELECT at, (generation, number) <= (p.generation, :number) AS early FROM (
            SELECT at, generation, encode(substring(received, 1, 256), 'escape') AS head
            FROM messages m WHERE {_OF_PEER} AND at >= middle AND at < high AND received <> ''
            ORDER BY at OFFSET 0
        ) heads, CAST(substring(head, '\u000134=([0-9]{{1,18}})\u0001') AS bigint) number
        WHERE number IS NOT NULL AND strpos(head, chr(1) || '43=Y') = 0 LIMIT 1
    ) probe ON true
    WHERE low < high
)
SELECT near.day, near.at, p.pair, p.peer, near.generation FROM step p, LATERAL (
    (SELECT day, at, generation FROM messages m
     WHERE {_OF_PEER} AND at < p.low AND received <> '' ORDER BY at DESC LIMIT 2)
    UNION ALL
    (SELECT day, at, generation FROM messages m
     WHERE {_OF_PEER} AND at >= p.low AND received <> '' ORDER BY at LIMIT 4)
) near WHERE p.low >= p.high
""")


def known_peers(connection: Connection, config: Config) -> list[Peer]:
    """Sessions that have left the configuration are among them."""
    stored = {(row.pair, row.peer) for row in connection.execute(select(fix_sessions))}
    names = [*config.sessions, *(VENUE_PEER + name for name in config.venues)]
    pairs = {pair for pair, _ in stored} or {1}
    return sorted(stored | {(pair, name) for pair in pairs for name in names})


def stored_days(connection: Connection, low: datetime, high: datetime) -> list[date]:
    """Those that may have messages of that time, newest first."""
    first, last = low.date() - _DAY_SLACK, high.date() + _DAY_SLACK
    return [day for day in connection.scalars(_DAYS) if first <= day <= last]


def newest_rows(
    connection: Connection,
    peers: Sequence[Peer],
    day: date,
    span: tuple[datetime, datetime],
    count: int,
) -> list[tuple[Row, int]]:
    """About `count` rows with their sizes, newest first. No batch is cut short."""
    found = connection.execute(_NEWEST, _values(peers, day, span) | {"count": count})
    return [(Row(*key), size) for *key, size in found]


def rows_by_number(
    connection: Connection,
    peers: Sequence[Peer],
    day: date,
    span: tuple[datetime, datetime],
    direction: str | None,
    number: int,
) -> set[Row]:
    values = _values(peers, day, span) | {"number": number}
    queries = [
        query for way, query in (("in", _RECEIVED), ("out", _SENT)) if direction in (None, way)
    ]
    return {Row(*key) for query in queries for key in connection.execute(query, values)}


def rows_at(connection: Connection, day: date, moments: list[tuple[Peer, datetime]]) -> set[Row]:
    """The rows of these peers at these times, on `day` or later."""
    values = {
        "pairs": [pair for (pair, _), _ in moments],
        "peers": [peer for (_, peer), _ in moments],
        "ats": [at for _, at in moments],
        "day": day,
    }
    return {Row(*key) for key in connection.execute(_AT, values)}


def read_batches(
    connection: Connection, rows: Iterable[Row], direction: str | None
) -> Iterator[tuple[Row, str, bytes]]:
    """What each row holds in each direction."""
    for day, of_day in groupby(sorted(rows), lambda row: row.day):
        _, *columns = map(list, zip(*of_day, strict=True))
        values: dict[str, Any] = dict(
            zip(("ats", "pairs", "peers", "generations"), columns, strict=True)
        )
        values |= {"day": day, "received": direction != "out", "sent": direction != "in"}
        for *key, received, sent in connection.execute(_CONTENTS, values):
            for way, batch in (("in", received), ("out", sent)):
                if batch:
                    yield Row(*key), way, batch


def sent_message(connection: Connection, answer: Row, number: int) -> Message | None:
    """The message that the hub had sent under this number by the time of the row `answer`."""
    query = text("""
        SELECT day, at, pair, peer, generation, sent FROM messages
        WHERE pair = :pair AND peer = :peer AND generation = :generation AND last_out >= :number
            AND day BETWEEN :first_day AND :day
        ORDER BY last_out LIMIT 1
    """)
    values = answer._asdict() | {"number": number, "first_day": answer.day - _DAY_SLACK}
    for *key, sent in connection.execute(query, values):
        for position, raw in enumerate(split_messages(sent)):
            if b"\x0134=%d\x01" % number in raw and (row := Row(*key)).at <= answer.at:
                return Message(row, "out", position, raw)
    return None


def _values(peers: Sequence[Peer], day: date, span: tuple[datetime, datetime]) -> dict[str, Any]:
    return {
        "pairs": [pair for pair, _ in peers],
        "peers": [peer for _, peer in peers],
        "day": day,
        "low": span[0],
        "high": span[1],
    }
