"""Checking a password, a token or a browser's cookie, and signing browsers in and out."""

import hmac
import secrets
from datetime import timedelta

from sqlalchemy import Engine, delete, func, insert, select

from control_panel.access.accounts import NAME, Caller, Role
from control_panel.access.hashing import digest, keyed_digest, password_matches
from control_panel.audit import record
from sor_hub.store.tables.access import sign_ins, tokens, users

SIGN_IN_LASTS = timedelta(hours=12)


class Credentials:
    def __init__(self, engine: Engine, admin_token: str | None) -> None:
        self._engine = engine
        self._admin_token = admin_token.strip() if admin_token else None

    def by_token(self, token: str) -> Caller | None:
        given = digest(token)
        if self._admin_token and hmac.compare_digest(given, digest(self._admin_token)):
            return Caller(Role.ADMIN)
        with self._engine.connect() as connection:
            row = connection.execute(select(tokens).where(tokens.c.digest == given)).first()
        return Caller(Role(row.role), token=row.name) if row else None

    def by_password(self, name: str, password: str) -> Caller | None:
        name = name.strip().lower()
        if not NAME.fullmatch(name):
            return None
        with self._engine.connect() as connection:
            row = connection.execute(select(users).where(users.c.name == name)).first()
        matches = password_matches(row.password_hash if row else None, password)
        return Caller(Role(row.role), user=row.name) if row and matches else None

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
        """The cookie's plain digest, and one that is keyed by SOR_ADMIN_TOKEN.

        A sign-in by that token stores the second, so that it ends when the token changes.
        """
        return digest(cookie), keyed_digest(self._admin_token or "", cookie)
