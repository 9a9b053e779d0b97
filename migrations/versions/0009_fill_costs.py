"""What the venue says that each fill cost, and the ClOrdID that it knows the order by."""

from alembic import op

revision = "0009"
down_revision = "0008"

# With no default, this rewrites no table, and a value that is not given takes no space.
COLUMNS = """
ALTER TABLE fills ADD COLUMN liquidity TEXT, ADD COLUMN fee_code TEXT, ADD COLUMN fee NUMERIC,
    ADD COLUMN cl_ord_id TEXT
"""


def upgrade() -> None:
    op.execute(COLUMNS)
