"""Stored orders in bulk, written by the database itself.

Of every 100, 88 fill at the first venue, 6 at a second after a reject, 3 are rejected by both
venues and 3 by the hub at intake. They are all finished, so a hub has nothing to recover.
"""

from datetime import date, timedelta

from sqlalchemy import Engine, func, select, text, update

from sor_hub.store.tables.instances import installation
from sor_hub.store.tables.trading import orders

SESSION = "ME1"
VENUES = ("V01", "V02", "V03", "V04", "V05")
_SPACING = timedelta(milliseconds=5)
_CHUNK = 50_000
_TABLES = ("orders", "attempts", "slices", "fills", "messages")

_MADE = """
WITH made AS (
    SELECT CAST(:first_id AS bigint) + n AS id, CAST(:day AS date) AS day, at,
           (extract(epoch FROM at) * 1e6)::bigint AS at_us,
           'H' || CAST(:first_id AS bigint) + n AS cl_ord_id,
           'H' || chr(65 + n % 97 / 26) || chr(65 + n % 97 % 26) AS symbol,
           'BU' || 1 + n % 7 AS business_unit,
           100 * (1 + n % 9) AS quantity, 10 + n % 53 * 0.01 AS price,
           venues[1 + n % 5] AS first_venue, venues[1 + (n + 1) % 5] AS second_venue,
           CASE WHEN kind < 88 THEN 1 WHEN kind < 97 THEN 2 ELSE 0 END AS tries,
           CASE WHEN kind < 88 THEN venues[1 + n % 5]
                WHEN kind < 94 THEN venues[1 + (n + 1) % 5] END AS venue,
           CASE WHEN kind >= 97 THEN 'stale_order'
                WHEN kind >= 94 THEN 'venues_exhausted' END AS reason
    FROM generate_series(CAST(:low AS int), CAST(:high AS int)) n, LATERAL (
        SELECT CAST(:start AS timestamptz) + n * CAST(:spacing AS interval) AS at,
               n % 101 * 37 % 101 % 100 AS kind, CAST(:venues AS text[]) AS venues
    ) drawn
)
"""

_ORDERS = """
INSERT INTO orders (id, day, pair, partition, received_at, deadline_at, config_version, session,
    cl_ord_id, service, symbol, side, quantity, price, business_unit, exchange_order_id,
    product_id, account, all_or_none, qcc, low_urgency, routing)
SELECT id, day, :pair, :pair, at, at + interval '500 ms', 1, :session, cl_ord_id, 'leg_in', symbol,
    'buy', quantity, price, business_unit, cl_ord_id, symbol, '', false, false, false,
    CASE WHEN tries > 0 THEN json_build_object('policy', 'round_robin', 'cursor', first_venue,
        'standing', ARRAY[ARRAY[first_venue, second_venue]]) END
FROM made
"""

_ATTEMPTS = """
INSERT INTO attempts (id, day, pair, outcome, reason, venue, filled, average, finished_at,
    cursor_after, follow_up, reports)
SELECT id, day, :pair, CASE WHEN venue IS NULL THEN 'rejected' ELSE 'filled' END, reason, venue,
    quantity * (venue IS NOT NULL)::int, price * (venue IS NOT NULL)::int,
    at + tries * interval '2 ms', CASE WHEN venue IS NOT NULL THEN second_venue END, false,
    CASE WHEN venue IS NULL THEN json_build_array(json_build_object(
        'number', 0, 'kind', 'nak', 'at_us', at_us + tries * 2000, 'reason', reason))
    ELSE json_build_array(
        json_build_object('number', 0, 'kind', 'ack', 'at_us', at_us),
        json_build_object('number', 1, 'kind', 'trade', 'at_us', at_us + tries * 2000,
            'quantity', quantity::text, 'price', price::text, 'total', quantity::text,
            'average', price::text, 'venue', venue)) END
FROM made
"""

_SLICES = """
INSERT INTO slices (attempt_id, number, day, venue, quantity, price, mpid, decided_at, post_only,
    state, filled, promised, sent_at, answered_at, violation, cancels, order_id, text)
SELECT id, number, day, sent_to, quantity, price, 'MPID', decided, false,
    CASE WHEN done = 1 THEN 'filled' ELSE 'rejected' END, quantity * done, quantity * done,
    decided + interval '0.3 ms', decided + interval '0.9 ms' + id * 7 % 11 * interval '0.1 ms',
    false, 0, 'O' || id, ''
FROM made, generate_series(1, tries) number, LATERAL (
    SELECT (ARRAY[first_venue, second_venue])[number] AS sent_to,
           (venue IS NOT NULL AND number = tries)::int AS done,
           at + (number - 1) * interval '2 ms' AS decided
) slice
"""

_FILLS = """
INSERT INTO fills (attempt_id, number, day, slice_number, venue, exec_id, order_id, quantity, price,
    at, state, market, sell_side, mirror, late, report_number, revisions)
SELECT id, 1, day, tries, venue, 'E' || id, 'O' || id, quantity, price,
    at + tries * interval '2 ms', 'reported', '', false, false, false, 1, '[]'
FROM made WHERE venue IS NOT NULL
"""

# Each order as it came in, in batches of 20. Generation -1 keeps them out of any resend.
_MESSAGES = """
INSERT INTO messages (pair, peer, at, day, generation, received, sent, first_out, last_out)
SELECT :pair, :session, max(at), day, -1, convert_to(string_agg(concat_ws(chr(1),
    '8=FIX.4.4', '9=0', '35=D', '49=' || :session, '56=SOR', '34=' || id - :first_id + 1,
    '11=' || cl_ord_id, '55=' || symbol, '54=1', '38=' || quantity, '40=2', '44=' || price,
    '10=000', ''), '' ORDER BY id), 'UTF8'), '', 0, 0
FROM made GROUP BY day, id / 20 ON CONFLICT DO NOTHING
"""


def fill_history(
    engine: Engine, day: date, pair: int, count: int, ago: timedelta = timedelta(0)
) -> range:
    """Add `count` orders, which end about now, or `ago` before. Returns their ids."""
    with engine.begin() as connection:
        connection.execute(select(func.open_day(day)))
        taken = update(installation).values(next_id=installation.c.next_id + count)
        first_id = connection.execute(taken.returning(installation.c.next_id)).scalar_one() - count
        now = connection.execute(select(func.now())).scalar_one() - ago
        newest = select(orders.c.received_at).order_by(orders.c.id.desc()).limit(1)
        start = now - count * _SPACING
        start = max(start, connection.scalar(newest) or start)  # ids rise with time
    values = {
        "first_id": first_id,
        "day": day,
        "pair": pair,
        "session": SESSION,
        "venues": list(VENUES),
        "start": start,
        "spacing": (now - start) / max(count, 1),
    }
    for low in range(0, count, _CHUNK):
        chunk = values | {"low": low, "high": min(low + _CHUNK, count) - 1}
        with engine.begin() as connection:
            connection.execute(text("SET LOCAL jit = off"))
            for statement in (_ORDERS, _ATTEMPTS, _SLICES, _FILLS, _MESSAGES):
                connection.execute(text(_MADE + statement), chunk)
    # Otherwise autovacuum would do this in the middle of whatever is measured next.
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        for table in _TABLES:
            connection.execute(text(f"VACUUM ANALYZE {table}_{day:%Y%m%d}"))
    return range(first_id, first_id + count)
