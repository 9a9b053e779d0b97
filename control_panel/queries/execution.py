"""A trading day's execution quality, a row for each venue and policy."""

from collections import Counter, defaultdict
from datetime import date
from decimal import Decimal
from functools import cache
from typing import Any

from sqlalchemy import Engine, text

from control_panel.queries.reading import Record, reading, stored_rows
from sor_hub.config.storage import read_row
from sor_hub.config.syntax import from_json
from sor_hub.model.config import Config, Venue

_MARKS = {
    "slippage_bps": "f.price - m.arrival",
    "markout_50ms_bps": "m.after_50_ms - f.price",
    "markout_500ms_bps": "m.after_500_ms - f.price",
    "markout_5s_bps": "m.after_5_s - f.price",
}
EXECUTION_COLUMNS = (
    "day", "venue", "policy", "slices", "quantity_sent", "quantity_filled", "fill_rate", "fees",
    "fees_bps", "marked_fills", *_MARKS, "predicted_fill", "realised_fill",
)  # fmt: skip

# A mark-out's average is weighted by the value of the fills that have one.
_MARK_OUT_SUMS = ", ".join(
    f"sum(f.quantity * ({move}) * CASE o.side WHEN 'buy' THEN 1 ELSE -1 END) AS {name},"
    f" sum(f.quantity * f.price) FILTER (WHERE {move} IS NOT NULL) AS {name}_value"
    for name, move in _MARKS.items()
)
_GROUP = "s.venue, o.routing->>'policy' AS policy, o.config_version, s.post_only"
_SLICES = text(f"""
SELECT {_GROUP}, count(*) AS slices, sum(s.quantity) AS quantity_sent,
       count(s.costing) AS costed, sum((s.costing->>'fill_probability')::numeric) AS predicted,
       sum(least(1, s.filled / s.quantity)) FILTER (WHERE s.costing IS NOT NULL) AS realised
FROM slices s JOIN orders o ON o.id = s.attempt_id AND o.day = :day
WHERE s.day = :day AND s.state NOT IN ('not_sent', 'live') GROUP BY 1, 2, 3, 4
""")
_FILLS = text(f"""
SELECT {_GROUP}, sum(f.quantity) AS quantity_filled, sum(f.quantity * f.price) AS value,
       count(m.arrival) AS marked_fills, {_MARK_OUT_SUMS}
FROM fills f JOIN orders o ON o.id = f.attempt_id AND o.day = :day
JOIN slices s ON (s.attempt_id, s.number) = (f.attempt_id, f.slice_number) AND s.day = :day
LEFT JOIN marks m ON (m.attempt_id, m.fill_number) = (f.attempt_id, f.number) AND m.day = :day
WHERE f.day = :day AND f.state IN ('reported', 'stands') AND f.mismatch = '' AND NOT f.mirror
  AND s.state <> 'live'
GROUP BY 1, 2, 3, 4
""")


def execution_quality(engine: Engine, day: date) -> list[Record]:
    """Fees are those of the configuration under which each order arrived."""
    sums: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    with reading(engine, whole_day=True) as connection:

        @cache
        def venues(version: int) -> dict[str, Venue]:
            document = read_row(connection, version, "document").document
            return Config.model_validate(from_json(document)).venues

        for query in (_SLICES, _FILLS):
            for row in stored_rows(connection, query, {"day": day}):
                name, policy = row.pop("venue"), row.pop("policy") or "round_robin"
                version, maker = row.pop("config_version"), row.pop("post_only")
                if "value" in row:
                    row["fees"] = _fees(venues(version).get(name, Venue()), maker, row)
                sums[name, policy].update({key: each for key, each in row.items() if each})
    return [
        {"day": day, "venue": venue, "policy": policy} | _figures(sums[venue, policy])
        for venue, policy in sorted(sums)
    ]


def _fees(venue: Venue, maker: bool, row: Record) -> Decimal:
    bps = venue.maker_fee_bps if maker else venue.taker_fee_bps
    per_share = venue.maker_fee_per_share if maker else venue.taker_fee_per_share
    return Decimal(row["value"] * bps / 10_000 + row["quantity_filled"] * per_share)


def _figures(sums: Counter[str]) -> Record:
    def ratio(part: str, whole: str, scale: int = 1, places: int = 4) -> Any:
        return round(float(scale * sums[part] / sums[whole]), places) if sums[whole] else None

    return {
        **{
            key: sums[key] for key in ("slices", "quantity_sent", "quantity_filled", "marked_fills")
        },
        "fill_rate": ratio("quantity_filled", "quantity_sent"),
        "fees": round(Decimal(sums["fees"]), 4),
        "fees_bps": ratio("fees", "value", 10_000, 2),
        **{name: ratio(name, f"{name}_value", 10_000, 2) for name in _MARKS},
        "predicted_fill": ratio("predicted", "costed"),
        "realised_fill": ratio("realised", "costed"),
    }
