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

# A status request finds only today's and yesterday's orders, so older days are left as they are.
CANCELS = """
ALTER TABLE attempts ADD COLUMN cancel_id TEXT COLLATE "C";
UPDATE attempts SET cancel_id = reports->1->>'cancel_id'
    WHERE day >= current_date - 2 AND octet_length(reports->1->>'cancel_id') < 2000;
CREATE INDEX attempts_by_cancel_id ON attempts (cancel_id) WHERE cancel_id IS NOT NULL
"""

SET_ASIDE = """
CREATE TABLE set_aside (
    row_key TEXT PRIMARY KEY,
    table_name TEXT NOT NULL,
    pair INTEGER NOT NULL,
    day DATE NOT NULL,
    at TIMESTAMP WITH TIME ZONE NOT NULL DEFAULT now(),
    attempt_id BIGINT,
    names TEXT[] NOT NULL,
    cause TEXT NOT NULL,
    raw BYTEA NOT NULL
);
CREATE INDEX set_aside_by_attempt ON set_aside (attempt_id);
CREATE INDEX set_aside_by_name ON set_aside USING gin (names)
"""


def upgrade() -> None:
    op.execute(CANCELS)
    op.execute(SET_ASIDE)
    op.execute(COLUMNS)
