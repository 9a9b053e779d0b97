"""The order's own fields that go on to a venue, and those of a cross's seller."""

from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.execute("ALTER TABLE orders ADD COLUMN carried JSON, ADD COLUMN seller_carried JSON")
