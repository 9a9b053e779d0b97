"""Where a request's answers go, and each venue's name for a slice's instrument."""

from alembic import op

revision = "0006"
down_revision = "0005"

# A constant default rewrites no table, so this is quick however many days are stored.
COLUMNS = """
ALTER TABLE orders ADD COLUMN reply_to TEXT NOT NULL DEFAULT '';
ALTER TABLE allocations ADD COLUMN reply_to TEXT NOT NULL DEFAULT '';
ALTER TABLE slices ADD COLUMN venue_symbol TEXT, ADD COLUMN venue_suffix TEXT
"""


def upgrade() -> None:
    op.execute(COLUMNS)
