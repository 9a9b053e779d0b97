"""Positions, round trips, what has been learned, and the marks of fills."""

from alembic import op

revision = "0005"
down_revision = "0004"

TABLES = """
CREATE TABLE positions (
    pair INTEGER NOT NULL,
    business_unit TEXT COLLATE "C" NOT NULL,
    symbol TEXT COLLATE "C" NOT NULL,
    day DATE NOT NULL,
    net NUMERIC NOT NULL,
    notional NUMERIC NOT NULL,
    PRIMARY KEY (pair, business_unit, symbol)
) WITH (fillfactor = 50);

CREATE TABLE round_trips (
    pair INTEGER NOT NULL,
    venue TEXT NOT NULL,
    average_us BIGINT NOT NULL,
    baseline_us BIGINT NOT NULL,
    answers BIGINT NOT NULL,
    at TIMESTAMP WITH TIME ZONE NOT NULL,
    PRIMARY KEY (pair, venue)
);

CREATE TABLE lessons (
    pair INTEGER NOT NULL,
    key TEXT COLLATE "C" NOT NULL,
    total FLOAT NOT NULL,
    weight FLOAT NOT NULL,
    at TIMESTAMP WITH TIME ZONE NOT NULL,
    PRIMARY KEY (pair, key)
) WITH (fillfactor = 50);

CREATE TABLE marks (
    attempt_id BIGINT NOT NULL,
    fill_number INTEGER NOT NULL,
    day DATE NOT NULL,
    arrival NUMERIC,
    after_50_ms NUMERIC,
    after_500_ms NUMERIC,
    after_5_s NUMERIC,
    PRIMARY KEY (attempt_id, fill_number, day)
) PARTITION BY RANGE (day);

SELECT open_day(day) FROM (SELECT DISTINCT day FROM journal) AS stored
"""


def upgrade() -> None:
    op.execute(TABLES)
