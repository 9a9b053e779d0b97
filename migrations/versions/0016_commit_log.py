"""The commit log, which the tables follow."""

from alembic import op

revision = "0016"
down_revision = "0015"

# A row lives for a moment, so it is not compressed, and one of a usual size stays in its page.
# Truncating the file would lock commits out.
TABLES = """
CREATE TABLE commit_log (
    pair INTEGER NOT NULL,
    batch BIGINT NOT NULL,
    epoch BIGINT NOT NULL,
    day DATE NOT NULL,
    at TIMESTAMPTZ NOT NULL,
    places JSONB NOT NULL,
    data BYTEA NOT NULL,
    PRIMARY KEY (pair, batch)
) WITH (toast_tuple_target = 8160, vacuum_truncate = false, toast.vacuum_truncate = false);
ALTER TABLE commit_log ALTER places SET STORAGE PLAIN, ALTER data SET STORAGE EXTERNAL;

CREATE TABLE moved_batches (
    pair INTEGER NOT NULL,
    batch BIGINT NOT NULL,
    PRIMARY KEY (pair)
)
"""


def upgrade() -> None:
    op.execute(TABLES)
