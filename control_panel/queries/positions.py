"""Today's positions, and how much of each member's limits they use. Limits are per pair."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from sqlalchemy import Connection, text

from control_panel.queries.reading import Record, shown_rows
from sor_hub.model.config import Config, RiskLimits

MAX_ROWS = 200  # Each table shows this many rows, starting with those that use most of their limit.

UNIT_COLUMNS = ("business_unit", "pair", "traded", "open", "max_daily_notional", "used")
POSITION_COLUMNS = (
    "business_unit", "symbol", "pair", "net", "buying", "selling", "max_position", "used",
)  # fmt: skip

_ROWS = """
WITH open AS (
    SELECT id, pair FROM attempts WHERE day = :day AND follow_up
    UNION SELECT a.id, a.pair FROM leases l JOIN attempts a ON a.day = :day AND a.pair = l.pair
        AND a.id BETWEEN l.working_from AND l.working_to AND a.outcome = 'working'
), parts AS (
    SELECT pair, business_unit, symbol, net, notional, 0 AS buying, 0 AS selling, 0 AS open_notional
    FROM positions WHERE day = :day
    UNION ALL
    SELECT open.pair, side.unit, o.symbol, 0, 0, rest * side.buys::int, rest * (NOT side.buys)::int,
           rest * s.price
    FROM open JOIN orders o ON o.id = open.id AND o.day = :day
    JOIN slices s ON s.attempt_id = open.id AND s.day = :day,
    LATERAL (VALUES (o.business_unit, o.side = 'buy'), (o.seller_business_unit, false))
        AS side (unit, buys),
    LATERAL (SELECT CASE WHEN s.state IN ('live', 'unknown') THEN s.quantity ELSE s.promised END
        - s.filled AS rest) AS to_come
    WHERE side.unit IS NOT NULL AND rest > 0
), limited AS (
    SELECT * FROM parts LEFT JOIN unnest(
        CAST(:units AS text[]), CAST(:positions AS numeric[]), CAST(:notionals AS numeric[])
    ) AS limits (business_unit, max_position, max_daily_notional) USING (business_unit)
    WHERE :unit IN ('', business_unit)
)"""
_UNITS = text(f"""{_ROWS}
SELECT pair, business_unit, sum(notional) AS traded, sum(open_notional) AS open, max_daily_notional,
       sum(notional + open_notional) / max_daily_notional AS used
FROM limited GROUP BY pair, business_unit, max_daily_notional
ORDER BY used DESC NULLS LAST, traded DESC, business_unit LIMIT :rows
""")
_POSITIONS = text(f"""{_ROWS}
SELECT pair, business_unit, symbol, sum(net) AS net, sum(buying) AS buying, sum(selling) AS selling,
       max_position, greatest(sum(net + buying), sum(selling - net)) / max_position AS used
FROM limited GROUP BY pair, business_unit, symbol, max_position
ORDER BY used DESC NULLS LAST, abs(sum(net)) DESC, business_unit, symbol LIMIT :rows
""")


class Exposure(NamedTuple):
    units: list[Record]
    positions: list[Record]


def read_exposure(
    connection: Connection, config: Config, day: date, unit: str = "", most: int | None = MAX_ROWS
) -> Exposure:
    limits = {name: each.risk for name, each in config.business_units.items() if each.risk}
    values = {
        "day": day,
        "unit": unit,
        "rows": most,
        "units": list(limits),
        "positions": [each.max_position for each in limits.values()],
        "notionals": [each.max_daily_notional for each in limits.values()],
    }
    units, positions = (shown_rows(connection, query, values) for query in (_UNITS, _POSITIONS))
    for row in units:
        row["traded"], row["open"] = (round(Decimal(row[key]), 2) for key in ("traded", "open"))
        others = limits.get(row["business_unit"], RiskLimits()).model_dump(exclude_defaults=True)
        others.pop("max_daily_notional", None)
        row["others"] = others
    return Exposure(units, positions)
