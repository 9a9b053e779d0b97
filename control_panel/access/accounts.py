"""Users and API tokens: their roles, and adding, changing and removing them."""

import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import Connection, Engine, RowMapping, Table, delete, exists, func, select, update
from sqlalchemy.dialects.postgresql import insert

from control_panel.access.hashing import digest, hash_password
from control_panel.audit import record
from control_panel.errors import NotFound
from sor_hub.model.errors import HubError
from sor_hub.store.tables.access import sign_ins, tokens, users

MIN_PASSWORD_CHARS = 10
MAX_PASSWORD_CHARS = 256
FIRST_TOKEN = "first-admin"

NAME = re.compile(r"[a-z0-9][a-z0-9._@-]{0,63}")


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


def set_role(
    engine: Engine, name: str, role: Role, author: str, *, keep_an_admin: bool = False
) -> None:
    with engine.begin() as connection:
        if keep_an_admin and role is not Role.ADMIN:
            _refuse_the_last_admin(connection, users, name)
        name = _existing(connection, users, name)
        connection.execute(update(users).where(users.c.name == name).values(role=role))
        record(connection, author, "user.set_role", name, role)


def add_token(engine: Engine, name: str, role: Role, author: str) -> str:
    """The new token, which cannot be read back later."""
    with engine.begin() as connection:
        return _add_token(connection, _new_name(name), role, author)


def remove(
    engine: Engine, table: Table, name: str, author: str, *, keep_an_admin: bool = False
) -> None:
    """Remove a user or a token, and with it the browsers that it signed in."""
    with engine.begin() as connection:
        if keep_an_admin:
            _refuse_the_last_admin(connection, table, name)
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


def _refuse_the_last_admin(connection: Connection, table: Table, name: str) -> None:
    """A token does not stand in for the last admin user, since nobody may have kept it."""
    # Two admins who remove each other at once take turns.
    connection.execute(select(func.pg_advisory_xact_lock(func.hashtext("sor_hub.admins"))))
    admins = [
        (each, admin)
        for each in {users, table}
        for admin in connection.scalars(select(each.c.name).where(each.c.role == Role.ADMIN))
    ]
    if admins == [(table, name.lower())]:
        raise HubError(f"that is the last admin {_noun(table)}: make another admin first")


def _add_token(connection: Connection, name: str, role: Role, author: str) -> str:
    token = f"sor_{secrets.token_hex(24)}"
    _add(connection, tokens, {"name": name, "role": role, "digest": digest(token)}, author)
    return token


def _add(connection: Connection, table: Table, row: dict[str, str], author: str) -> None:
    statement = insert(table).values(row).on_conflict_do_nothing().returning(table.c.name)
    if connection.scalar(statement) is None:
        raise HubError(f"there is already a {_noun(table)} called {row['name']}")
    record(connection, author, f"{_noun(table)}.add", row["name"], row["role"])


def _existing(connection: Connection, table: Table, name: str) -> str:
    name = name.lower()
    query = select(table.c.name).where(table.c.name == name).with_for_update()
    if not NAME.fullmatch(name) or connection.scalar(query) is None:
        raise NotFound(f"there is no {_noun(table)} called {name!r}")
    return name


def _noun(table: Table) -> str:
    return table.name.removesuffix("s")


def _new_name(name: str) -> str:
    if not NAME.fullmatch(name.lower()):
        raise HubError(
            "a name has 1 to 64 letters, digits and . _ @ -, and starts with a letter or a digit"
        )
    return name.lower()


def _hash(password: str) -> str:
    if not MIN_PASSWORD_CHARS <= len(password) <= MAX_PASSWORD_CHARS:
        raise HubError(f"a password has {MIN_PASSWORD_CHARS} to {MAX_PASSWORD_CHARS} characters")
    return hash_password(password)
