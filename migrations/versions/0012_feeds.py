"""How each market data session stands."""

from alembic import op

revision = "0012"
down_revision = "0011"

TABLES = """
CREATE TABLE feeds (
    name TEXT NOT NULL,
    state TEXT NOT NULL,
    why TEXT NOT NULL,
    since TIMESTAMPTZ NOT NULL,
    symbols INTEGER NOT NULL,
    live_symbols INTEGER NOT NULL,
    books INTEGER NOT NULL,
    dropped BIGINT NOT NULL,
    seen_at TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (name)
)
"""


def upgrade() -> None:
    op.execute(TABLES)
