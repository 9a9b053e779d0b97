"""Notes on days that are being archived, or that were restored."""

from alembic import op

revision = "0004"
down_revision = "0003"

NOTES = """
CREATE TABLE day_notes (
    day DATE NOT NULL,
    note TEXT NOT NULL
);

CREATE FUNCTION note_write() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    INSERT INTO day_notes VALUES (coalesce(NEW.day, OLD.day), 'written');
    RETURN NULL;
END
$$
"""


def upgrade() -> None:
    op.execute(NOTES)
