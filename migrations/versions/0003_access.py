"""Users, tokens and sign-ins."""

from alembic import op

revision = "0003"
down_revision = "0002"

TABLES = """
CREATE TABLE users (
    name TEXT PRIMARY KEY,
    role TEXT NOT NULL,
    password_hash TEXT NOT NULL,
    created_at TIMESTAMPTZ DEFAULT now() NOT NULL
);

CREATE TABLE tokens (
    name TEXT PRIMARY KEY,
    role TEXT NOT NULL,
    digest TEXT NOT NULL UNIQUE,
    created_at TIMESTAMPTZ DEFAULT now() NOT NULL
);

CREATE TABLE sign_ins (
    digest TEXT PRIMARY KEY,
    user_name TEXT REFERENCES users (name) ON DELETE CASCADE,
    token_name TEXT REFERENCES tokens (name) ON DELETE CASCADE,
    expires_at TIMESTAMPTZ NOT NULL
);
"""


def upgrade() -> None:
    op.execute(TABLES)
