"""Each FIX session's last events."""

from alembic import op

revision = "0014"
down_revision = "0013"

TABLES = """
CREATE TABLE session_histories (
    pair INTEGER NOT NULL,
    peer TEXT NOT NULL,
    changed_at TIMESTAMPTZ,
    events JSON NOT NULL,
    PRIMARY KEY (pair, peer)
)
"""


def upgrade() -> None:
    op.execute(TABLES)
