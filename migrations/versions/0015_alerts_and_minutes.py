"""When an alert's cause passed, and the figures of each minute that the charts draw."""

from alembic import op

revision = "0015"
down_revision = "0014"

TABLES = """
ALTER TABLE alerts ADD COLUMN passed_at TIMESTAMPTZ;
CREATE INDEX alerts_standing ON alerts (id) WHERE acknowledged_at IS NULL AND passed_at IS NULL;

CREATE TABLE minutes (
    day DATE NOT NULL,
    venue TEXT COLLATE "C" NOT NULL,
    first_id BIGINT NOT NULL,
    last_id BIGINT NOT NULL,
    at TIMESTAMPTZ NOT NULL,
    total INTEGER NOT NULL,
    filled INTEGER NOT NULL,
    rejected INTEGER NOT NULL,
    timeouts INTEGER NOT NULL,
    median_ms FLOAT,
    p99_ms FLOAT,
    open_ids BIGINT[],
    open_state TEXT,
    PRIMARY KEY (day, venue, first_id)
) PARTITION BY RANGE (day);

SELECT open_day(day) FROM (
    SELECT to_date(right(inhrelid::regclass::text, 8), 'YYYYMMDD') AS day FROM pg_inherits
    WHERE inhparent = 'orders'::regclass AND inhrelid::regclass::text ~ '_[0-9]{8}$'
) AS stored
"""


def upgrade() -> None:
    op.execute(TABLES)
