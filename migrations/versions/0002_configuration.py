"""Configuration versions and reference data."""

from alembic import op

revision = "0002"
down_revision = "0001"

TABLES = """
CREATE TABLE reference_data (
    digest TEXT NOT NULL,
    content BYTEA NOT NULL,
    PRIMARY KEY (digest)
);

ALTER TABLE reference_data ALTER COLUMN content SET STORAGE EXTERNAL;

CREATE TABLE config_versions (
    version INTEGER NOT NULL,
    at TIMESTAMPTZ DEFAULT clock_timestamp() NOT NULL,
    author TEXT NOT NULL,
    comment TEXT NOT NULL,
    summary TEXT NOT NULL,
    diff TEXT NOT NULL,
    document TEXT NOT NULL,
    instruments TEXT NOT NULL REFERENCES reference_data (digest),
    entitlements TEXT NOT NULL REFERENCES reference_data (digest),
    written TEXT NOT NULL,
    PRIMARY KEY (version)
);

CREATE TABLE config_file (
    id INTEGER NOT NULL,
    path BYTEA NOT NULL,
    digest TEXT NOT NULL,
    PRIMARY KEY (id)
);
"""


def upgrade() -> None:
    op.execute(TABLES)
