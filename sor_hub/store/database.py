"""Connecting to PostgreSQL from a plain URL."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
import sqlalchemy
from psycopg.conninfo import conninfo_to_dict

from sor_hub.model.errors import HubError

# The URL may override any of these. A standby is passed over, so a URL with several hosts
# follows the primary.
_DEFAULTS = {
    "connect_timeout": "2",
    "target_session_attrs": "read-write",
    # A name of the process's own, by which a rival finds all of a frozen instance's connections.
    "application_name": f"sor-hub {secrets.token_hex(4)}",
    "client_encoding": "UTF8",
    "keepalives_idle": "5",
    "keepalives_interval": "1",
    "keepalives_count": "5",
    # Keepalives stop while a query is unacknowledged, as when the server's host has died.
    "tcp_user_timeout": "10000",
}


def connection_options(url: str) -> dict[str, Any]:
    try:
        return _DEFAULTS | conninfo_to_dict(url.replace("postgresql+psycopg:", "postgresql:", 1))
    except psycopg.ProgrammingError as error:
        # The parser's message may quote the password.
        raise HubError("SOR_DATABASE_URL is not a PostgreSQL URL (postgresql://...)") from error


def connect(url: str) -> psycopg.Connection[Any]:
    """A psycopg connection in autocommit mode."""
    return psycopg.connect(autocommit=True, **connection_options(url))


def create_engine(url: str) -> sqlalchemy.Engine:
    options = connection_options(url)
    return sqlalchemy.create_engine(
        "postgresql+psycopg://", creator=lambda: psycopg.connect(**options), pool_pre_ping=True
    )


def at_once(engine: sqlalchemy.Engine) -> sqlalchemy.Connection:
    """Each statement commits by itself, so a process that freezes holds no lock."""
    return engine.connect().execution_options(isolation_level="AUTOCOMMIT")


@contextmanager
def open_engine(url: str) -> Iterator[sqlalchemy.Engine]:
    """An engine for one command's work: a database out of reach becomes one clear line."""
    engine = create_engine(url)
    try:
        yield engine
    except (sqlalchemy.exc.OperationalError, psycopg.OperationalError) as error:
        raise HubError(f"cannot reach the database: {first_line(error)}") from error
    finally:
        engine.dispose()


def first_line(error: BaseException) -> str:
    cause = getattr(error, "orig", None) or error
    return str(cause).strip().partition("\n")[0] or type(cause).__name__
