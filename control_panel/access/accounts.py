"""Users, API tokens and signed-in browsers."""

import hashlib
import hmac
import re
import secrets
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError
from sqlalchemy import Connection, Engine, RowMapping, Table, delete, exists, func, select, update
from sqlalchemy.dialects.postgresql import insert

from control_panel.audit import record
from control_panel.errors import NotFound
from sor_hub.model.errors import HubError
from sor_hub.store.tables.access import sign_ins, tokens, users

MIN_PASSWORD_CHARS = 10
MAX_PASSWORD_CHARS = 256
SIGN_IN_LASTS = timedelta(hours=12)
FIRST_TOKEN = "first-admin"

_NAME = re.compile(r"[a-z0-9][a-z0-9._@-]{0,63}")
_hasher = PasswordHasher(parallelism=1)
# A hash takes 64 MB and a core, which the hub may be sharing: one at a time.
_hashing = threading.Lock()


class Role(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMIN = "admin"


@dataclass(frozen=True)
class Caller:
    role: Role
    user: str | None = None
    token: str | None = None  # with no user and no token, it is SOR_ADMIN_TOKEN's holder

    @property
    def name(self) -> str:
        """The author in the audit trail."""
        return self.user or f"token:{self.token or 'SOR_ADMIN_TOKEN'}"

    def may(self, role: str) -> bool:
        ranks = list(Role)
        return ranks.index(self.role) >= ranks.index(Role(role))


def add_user(engine: Engine, name: str, role: Role, password: str, author: str) -> None:
    row = {"name": _new_name(name), "role": role, "password_hash": _hash(password)}
    with engine.begin() as connection:
        _add(connection, users, row, author)


def set_password(engine: Engine, name: str, password: str, author: str) -> None:
    """Also signs the user out everywhere."""
    password_hash = _hash(password)
    with engine.begin() as connection:
        name = _existing(connection, users, name)
        connection.execute(
            update(users).where(users.c.name == name).values(password_hash=password_hash)
        )
        connection.execute(delete(sign_ins).where(sign_ins.c.user_name == name))
        record(connection, author, "user.set_password", name)


def set_role(engine: Engine, name: str, role: Role, author: str) -> None:
    with engine.begin() as connection:
        name = _existing(connection, users, name)
        connection.execute(update(users).where(users.c.name == name).values(role=role))
        record(connection, author, "user.set_role", name, role)


def add_token(engine: Engine, name: str, role: Role, author: str) -> str:
    """The new token, which cannot be read back later."""
    with engine.begin() as connection:
        return _add_token(connection, _new_name(name), role, author)


def remove(engine: Engine, table: Table, name: str, author: str) -> None:
    """Remove a user or a token, and with it the browsers that it signed in."""
    with engine.begin() as connection:
        name = _existing(connection, table, name)
        connection.execute(delete(table).where(table.c.name == name))
        record(connection, author, f"{_noun(table)}.remove", name)


def listing(engine: Engine, table: Table) -> Sequence[RowMapping]:
    query = select(table.c.name, table.c.role, table.c.created_at).order_by(table.c.name)
    with engine.connect() as connection:
        return connection.execute(query).mappings().all()


def first_token(engine: Engine) -> str | None:
    """A new admin token if there is no user and no token, so that somebody can get in."""
    with engine.begin() as connection:
        connection.execute(select(func.pg_advisory_xact_lock(func.hashtext("sor_hub.first_token"))))
        if any(connection.scalar(select(exists(table.select()))) for table in (users, tokens)):
            return None
        return _add_token(connection, FIRST_TOKEN, Role.ADMIN, "sor-hub")


class Credentials:
    """Turns a password, a token or a browser's cookie into a caller."""

    def __init__(self, engine: Engine, admin_token: str | None) -> None:
        self._engine = engine
        self._admin_token = admin_token.strip() if admin_token else None

    def by_token(self, token: str) -> Caller | None:
        digest = _digest(token)
        if self._admin_token and hmac.compare_digest(digest, _digest(self._admin_token)):
            return Caller(Role.ADMIN)
        with self._engine.connect() as connection:
            row = connection.execute(select(tokens).where(tokens.c.digest == digest)).first()
        return Caller(Role(row.role), token=row.name) if row else None

    def by_password(self, name: str, password: str) -> Caller | None:
        name = name.strip().lower()
        if not _NAME.fullmatch(name):
            return None
        with self._engine.connect() as connection:
            row = connection.execute(select(users).where(users.c.name == name)).first()
        try:
            with _hashing:
                # An unknown name takes as long as a wrong password.
                _hasher.verify(row.password_hash if row else _decoy_hash(), _bytes(password))
        except VerificationError:
            return None
        return Caller(Role(row.role), user=row.name) if row else None

    def by_cookie(self, cookie: str) -> Caller | None:
        query = (
            select(sign_ins, func.coalesce(users.c.role, tokens.c.role, "admin").label("role"))
            .select_from(sign_ins.outerjoin(users).outerjoin(tokens))
            .where(sign_ins.c.digest.in_(self._digests(cookie)))
            .where(sign_ins.c.expires_at > func.now())
        )
        with self._engine.connect() as connection:
            row = connection.execute(query).first()
        return Caller(Role(row.role), row.user_name, row.token_name) if row else None

    def sign_in(self, caller: Caller, address: str) -> str:
        """The value of the browser's cookie."""
        cookie = secrets.token_urlsafe(32)
        plain, keyed = self._digests(cookie)
        with self._engine.begin() as connection:
            connection.execute(delete(sign_ins).where(sign_ins.c.expires_at < func.now()))
            connection.execute(
                insert(sign_ins).values(
                    digest=plain if caller.user or caller.token else keyed,
                    user_name=caller.user,
                    token_name=caller.token,
                    expires_at=func.now() + SIGN_IN_LASTS,
                )
            )
            record(connection, caller.name, "sign_in", "", f"from {address}")
        return cookie

    def sign_out(self, cookie: str) -> None:
        with self._engine.begin() as connection:
            connection.execute(delete(sign_ins).where(sign_ins.c.digest.in_(self._digests(cookie))))

    def _digests(self, cookie: str) -> tuple[str, str]:
        keyed = hmac.new(_bytes(self._admin_token or ""), _bytes(cookie), "sha256").hexdigest()
        return _digest(cookie), keyed


def _add_token(connection: Connection, name: str, role: Role, author: str) -> str:
    token = f"sor_{secrets.token_hex(24)}"
    _add(connection, tokens, {"name": name, "role": role, "digest": _digest(token)}, author)
    return token


def _add(connection: Connection, table: Table, row: dict[str, str], author: str) -> None:
    statement = insert(table).values(row).on_conflict_do_nothing().returning(table.c.name)
    if connection.scalar(statement) is None:
        raise HubError(f"there is already a {_noun(table)} called {row['name']}")
    record(connection, author, f"{_noun(table)}.add", row["name"], row["role"])


def _existing(connection: Connection, table: Table, name: str) -> str:
    name = name.lower()
    query = select(table.c.name).where(table.c.name == name).with_for_update()
    if not _NAME.fullmatch(name) or connection.scalar(query) is None:
        raise NotFound(f"there is no {_noun(table)} called {name!r}")
    return name


def _noun(table: Table) -> str:
    return table.name.removesuffix("s")


def _new_name(name: str) -> str:
    if not _NAME.fullmatch(name.lower()):
        raise HubError(
            "a name has 1 to 64 letters, digits and . _ @ -, and starts with a letter or a digit"
        )
    return name.lower()


def _hash(password: str) -> str:
    if not MIN_PASSWORD_CHARS <= len(password) <= MAX_PASSWORD_CHARS:
        raise HubError(f"a password has {MIN_PASSWORD_CHARS} to {MAX_PASSWORD_CHARS} characters")
    with _hashing:
        return _hasher.hash(_bytes(password))


@cache
def _decoy_hash() -> str:
    return _hasher.hash(secrets.token_bytes(16))


def _digest(secret: str) -> str:
    return hashlib.sha256(_bytes(secret)).hexdigest()


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")
