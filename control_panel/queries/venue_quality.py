"""A trading day's venue quality report, with one row for each venue."""

from datetime import date

from sqlalchemy import Engine, text

from control_panel.queries.reading import Record, reading, stored_rows
from control_panel.queries.venues import WAITED_MS
from sor_hub.model.config import Config

QUALITY_COLUMNS = (
    "day", "venue", "slices", "slices_filled", "fill_rate", "quantity_sent", "quantity_filled",
    "rejects", "timeouts", "sla_ms", "slow_answers", "median_ms", "p99_ms", "late_fills", "busts",
    "corrections", "unanswered", "doubted_fills",
)  # fmt: skip

_QUALITY = text(f"""
WITH sent AS (
    SELECT venue, sla_ms, count(*) AS slices, count(*) FILTER (WHERE filled > 0) AS slices_filled,
           sum(quantity) AS quantity_sent, sum(filled) AS quantity_filled,
           count(*) FILTER (WHERE state = 'rejected') AS rejects,
           count(*) FILTER (WHERE violation) AS timeouts,
           count(*) FILTER (WHERE state = 'unknown') AS unanswered,
           count(*) FILTER (WHERE violation OR took_ms > sla_ms) AS slow_answers,
           percentile_disc(0.5) WITHIN GROUP (ORDER BY took_ms) AS median_ms,
           percentile_disc(0.99) WITHIN GROUP (ORDER BY took_ms) AS p99_ms
    FROM (
        SELECT venue, quantity, filled, state, violation, {WAITED_MS} AS took_ms
        FROM slices WHERE day = :day AND state <> 'not_sent'
    ) s LEFT JOIN unnest(CAST(:venues AS text[]), CAST(:slas AS int[])) c (venue, sla_ms)
        USING (venue)
    GROUP BY venue, sla_ms
), done AS (
    SELECT venue, count(*) FILTER (WHERE late AND state <> 'doubted') AS late_fills,
           count(*) FILTER (WHERE state = 'doubted') AS doubted_fills,
           count(*) FILTER (WHERE state = 'busted') AS busts,
           count(*) FILTER (WHERE json_array_length(revisions) > 0 AND EXISTS (
               SELECT FROM json_array_elements(revisions) r WHERE (r->>'bust')::bool IS NOT TRUE
           )) AS corrections
    FROM fills WHERE day = :day AND NOT mirror GROUP BY venue
)
SELECT sent.*, coalesce(late_fills, 0) AS late_fills, coalesce(busts, 0) AS busts,
       coalesce(corrections, 0) AS corrections, coalesce(doubted_fills, 0) AS doubted_fills
FROM sent LEFT JOIN done USING (venue) ORDER BY venue
""")


def read_venue_quality(engine: Engine, config: Config, day: date) -> list[Record]:
    """Slow answers are judged by the SLAs of `config`."""
    slas = [venue.sla_ms for venue in config.venues.values()]
    values = {"day": day, "venues": list(config.venues), "slas": slas}
    with reading(engine, whole_day=True) as connection:
        rows = stored_rows(connection, _QUALITY, values)
    for row in rows:
        row |= {"day": day, "fill_rate": round(row["slices_filled"] / row["slices"], 4)}
        row |= {key: round(row[key], 3) for key in ("median_ms", "p99_ms") if row[key]}
    return rows
