"""Halts and short-sale restrictions, and which orders were market orders."""

from alembic import op

revision = "0010"
down_revision = "0009"

TABLES = """
CREATE TABLE restrictions (
    pair INTEGER NOT NULL,
    symbol TEXT NOT NULL,
    halted BOOLEAN NOT NULL,
    short_sale_restricted BOOLEAN NOT NULL,
    at TIMESTAMPTZ NOT NULL,
    halted_by TEXT NOT NULL,
    reason TEXT NOT NULL,
    PRIMARY KEY (pair, symbol)
);
ALTER TABLE orders ADD COLUMN market BOOLEAN NOT NULL DEFAULT false
"""


def upgrade() -> None:
    op.execute(TABLES)
