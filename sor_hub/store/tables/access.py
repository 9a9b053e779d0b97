"""Users, their sign-ins and API tokens. No password or token is stored, only its hash."""

from sqlalchemy import Column, ForeignKey, Table, Text, func

from sor_hub.store.tables.base import Moment, key, metadata, required

users = Table(
    "users",
    metadata,
    key("name", Text),
    required("role", Text),
    required("password_hash", Text),  # argon2
    required("created_at", Moment, server_default=func.now()),
)

tokens = Table(
    "tokens",
    metadata,
    key("name", Text),
    required("role", Text),
    required("digest", Text, unique=True),  # SHA-256: a token is too random to need a slow hash
    required("created_at", Moment, server_default=func.now()),
)

# A signed-in browser. It ends with the user or token that it came from. With neither, it came
# from SOR_ADMIN_TOKEN, and `digest` is keyed by that token, so it ends when the token changes.
sign_ins = Table(
    "sign_ins",
    metadata,
    key("digest", Text),
    Column("user_name", Text, ForeignKey("users.name", ondelete="CASCADE")),
    Column("token_name", Text, ForeignKey("tokens.name", ondelete="CASCADE")),
    required("expires_at", Moment),
)
