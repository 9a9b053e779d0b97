"""Checking the stored positions, and the position limit, against the stored fills."""

from collections.abc import Iterator

from sqlalchemy import Engine, text

from sor_hub.lab.drill.setup import MAX_POSITION, UNITS

# A fill moves each side's position when it comes, and moves it back if it is busted.
_MOVES = """
WITH moves AS (
    SELECT f.day, side.unit, o.symbol, step.at, sum(side.sign * step.sign * f.quantity) AS moved
    FROM fills f JOIN orders o ON o.id = f.attempt_id AND o.day = f.day,
    LATERAL (VALUES (o.business_unit, CASE o.side WHEN 'buy' THEN 1 ELSE -1 END),
                    (o.seller_business_unit, -1)) AS side (unit, sign),
    LATERAL (VALUES ((extract(epoch FROM f.at) * 1000000)::bigint, 1),
                    ((f.revisions->-1->>'at_us')::bigint, -1)) AS step (at, sign)
    WHERE NOT f.mirror AND f.state <> 'doubted' AND f.mismatch = ''
        AND side.unit = ANY (:units) AND (step.sign = 1 OR f.state = 'busted')
    GROUP BY 1, 2, 3, 4
), running AS (
    SELECT *, sum(moved) OVER (PARTITION BY day, unit, symbol ORDER BY at) AS held FROM moves
)
SELECT DISTINCT ON (unit, r.symbol) unit, r.symbol, max(abs(held)), sum(moved), max(p.net)
FROM running r LEFT JOIN positions p ON (p.business_unit, p.symbol) = (unit, r.symbol)
GROUP BY r.day, unit, r.symbol ORDER BY unit, r.symbol, r.day DESC
"""


def position_faults(database: Engine) -> Iterator[str]:
    with database.connect() as connection:
        rows = connection.execute(text(_MOVES), {"units": list(UNITS)}).all()
    for unit, symbol, peak, net, stored in rows:
        if peak > MAX_POSITION:
            yield f"{unit} held {peak} {symbol}, and its limit is {MAX_POSITION}"
        if net != stored:
            yield f"{unit}'s fills in {symbol} come to {net}, and its position is {stored}"
