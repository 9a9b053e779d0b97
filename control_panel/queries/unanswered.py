"""The slices of finished orders whose outcome is unknown, which an operator may settle."""

from sqlalchemy import BigInteger, Connection, select, text

from control_panel.queries.reading import MAX_ID, PAGE_ROWS, Page, page_of, read_cursor, shown_rows
from sor_hub.model.ids import slice_id

# The query starts from the few orders that are still open, so its cost does not grow with the day.
_UNANSWERED = """
WITH open AS MATERIALIZED (SELECT id, day, pair FROM attempts WHERE follow_up), unanswered AS (
    SELECT s.*, open.pair FROM open, LATERAL (
        SELECT attempt_id, number, day, venue, order_id, coalesce(sent_at, decided_at) AS sent_at,
               quantity, price, filled,
               greatest(CASE state WHEN 'unknown' THEN quantity ELSE promised END - filled, 0)
                   AS unknown
        FROM slices WHERE attempt_id = open.id AND day = open.day
          AND (state = 'unknown' OR state <> 'live' AND promised > filled) OFFSET 0
    ) s
)"""
_COUNT = text(f"{_UNANSWERED} SELECT count(*) FROM (SELECT FROM unanswered LIMIT :most) AS few")
ORDERS_WITH_UNANSWERED = select(
    text(f"{_UNANSWERED} SELECT DISTINCT attempt_id FROM unanswered")
    .columns(attempt_id=BigInteger)
    .subquery()
)
_PAGE = text(f"""{_UNANSWERED}
SELECT u.*, o.* FROM (
    SELECT * FROM unanswered
    WHERE (attempt_id, number) < (CAST(:before AS bigint), CAST(:number AS bigint))
      AND attempt_id = coalesce(CAST(:attempt_id AS bigint), attempt_id)
    ORDER BY attempt_id DESC, number DESC LIMIT :rows
) u, LATERAL (
    SELECT symbol, CASE WHEN cross_id IS NULL THEN side ELSE 'cross' END AS side, business_unit
    FROM orders WHERE id = u.attempt_id AND day = u.day LIMIT 1
) o
ORDER BY attempt_id DESC, number DESC
""")


def count_unanswered(connection: Connection, most: int) -> int:
    return int(connection.execute(_COUNT, {"most": most}).scalar_one())


def list_unanswered(
    connection: Connection,
    cursor: str | None = None,
    limit: int = PAGE_ROWS,
    *,
    attempt_id: int | None = None,
) -> Page:
    before, number = read_cursor(cursor, 2) if cursor else (MAX_ID, 0)
    values = {"before": before, "number": number, "attempt_id": attempt_id, "rows": limit + 1}
    rows = [
        {"id": slice_id(row["attempt_id"], row["number"]), **row}
        | {"attempt_id": str(row["attempt_id"])}
        for row in shown_rows(connection, _PAGE, values)
    ]
    return page_of(rows, limit, lambda row: f"{row['attempt_id']}/{row['number']}")
