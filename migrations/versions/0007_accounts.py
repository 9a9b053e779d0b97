"""What each venue has said of a slice in all, and an operator's settling of one."""

from alembic import op

revision = "0007"
down_revision = "0006"

COLUMNS = """
ALTER TABLE slices ADD COLUMN tally JSON, ADD COLUMN seller_tally JSON,
    ADD COLUMN unread BOOLEAN NOT NULL DEFAULT false,
    ADD COLUMN short_at TIMESTAMP WITH TIME ZONE;
ALTER TABLE fills ADD COLUMN cum_quantity NUMERIC,
    ADD COLUMN inferred BOOLEAN NOT NULL DEFAULT false,
    ADD COLUMN mismatch TEXT NOT NULL DEFAULT '';
ALTER TABLE commands ADD COLUMN quantity NUMERIC, ADD COLUMN price NUMERIC
"""


def upgrade() -> None:
    op.execute(COLUMNS)
