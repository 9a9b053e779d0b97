"""Connecting to PostgreSQL from a plain URL."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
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
    # Each process has a unique name, so that a rival can find all of a frozen instance's
    # connections.
    "application_name": f"sor-hub {secrets.token_hex(4)}",
    "keepalives_idle": "5",
    "keepalives_interval": "1",
    "keepalives_count": "5",
    # Keepalives are not sent while a query is unacknowledged, so this covers a server whose host
    # dies during one.
    "tcp_user_timeout": "10000",
}

_HOSTS_FAILURE = re.compile(r"^- (host: .*)", re.MULTILINE)

# What the code relies on, whatever the server, the database, the role or the URL prefers. They are
# set by a statement, since a connection pooler refuses most of them as start-up options.
_SESSION = {
    # A statement that has waited for a lock must see what was committed meanwhile.
    "default_transaction_isolation": "read committed",
    # The writer learns from a warning that the standby lacks a commit.
    "client_min_messages": "notice",
    # The forms that the driver reads, and that archives are written in.
    "DateStyle": "ISO, MDY",
    "IntervalStyle": "postgres",
    "TimeZone": "UTC",
    "bytea_output": "hex",
    "extra_float_digits": "1",
    "standard_conforming_strings": "on",
    "array_nulls": "on",
}
_SET_UP = "".join(f"SET {name} = '{value}'; " for name, value in _SESSION.items()) + (
    # Raise only "off". Every other level waits for the disk, and whether it also waits for a
    # standby is the operator's choice.
    "SELECT set_config('synchronous_commit', 'on', false) "
    "WHERE current_setting('synchronous_commit') = 'off'"
)
# SQLSTATEs of a connection that failed, or that the server ended.
_CONNECTION_LOST = ("08", "57P")


def connection_options(url: str) -> dict[str, Any]:
    try:
        given = conninfo_to_dict(url.replace("postgresql+psycopg:", "postgresql:", 1))
    except psycopg.ProgrammingError as error:
        # The parser's message is not shown, because it may quote the password.
        raise HubError("SOR_DATABASE_URL is not a PostgreSQL URL (postgresql://...)") from error
    return _DEFAULTS | given | {"client_encoding": "UTF8"}


class _Servers:
    """The servers that a URL names, beginning with the one that was last the primary.

    A machine that is lost answers nothing, so each new connection that tried it first would wait
    out `connect_timeout`.
    """

    def __init__(self, url: str) -> None:
        self._url = url
        self._primary: tuple[str, str] | None = None

    def options(self) -> dict[str, Any]:
        options = connection_options(self._url)
        hosts, ports = (str(options.get(name, "")).split(",") for name in ("host", "port"))
        wants_primary = options["target_session_attrs"] in ("read-write", "primary")
        if len(hosts) == 1 or "hostaddr" in options or not (wants_primary and self._primary):
            return options
        host, port = self._primary
        servers = list(zip(hosts, ports * len(hosts) if len(ports) == 1 else ports, strict=True))
        servers.sort(key=lambda each: each not in ((host, port), (host, "")))
        options["host"] = ",".join(host for host, _ in servers)
        if len(ports) > 1:
            options["port"] = ",".join(port for _, port in servers)
        return options

    def note(self, info: psycopg.ConnectionInfo) -> None:
        self._primary = info.host, info.pgconn.port.decode()


_servers_of = lru_cache(maxsize=16)(_Servers)


def connect(url: str) -> psycopg.Connection[Any]:
    """A psycopg connection in autocommit mode."""
    servers = _servers_of(url)
    connection = psycopg.connect(autocommit=True, **servers.options())
    try:
        servers.note(connection.info)
        _require_utf8(connection.info)
        connection.execute(_SET_UP)
    except BaseException:
        connection.close()
        raise
    return connection


async def connect_on_loop(url: str) -> psycopg.AsyncConnection[Any]:
    """As `connect`."""
    servers = _servers_of(url)
    connection = await psycopg.AsyncConnection.connect(autocommit=True, **servers.options())
    try:
        servers.note(connection.info)
        _require_utf8(connection.info)
        await connection.execute(_SET_UP)
    except BaseException:
        await connection.close()
        raise
    return connection


def _require_utf8(info: psycopg.ConnectionInfo) -> None:
    """Other encodings lack characters that a peer may send, or do not check them."""
    if (encoding := info.parameter_status("server_encoding")) != "UTF8":
        raise HubError(
            f"the database {info.dbname} has the encoding {encoding}, and sor-hub needs UTF8: "
            "make another with `createdb --encoding=UTF8 --locale=C --template=template0 "
            f"--owner={info.user} NAME`, move any data there with `pg_dump --encoding=UTF8`, "
            "and name it in SOR_DATABASE_URL"
        )


def create_engine(url: str) -> sqlalchemy.Engine:
    def create() -> psycopg.Connection[Any]:
        connection = connect(url)
        connection.autocommit = False
        return connection

    connection_options(url)  # a bad URL should show now
    # The connection that was used last has the warmest caches, which a takeover relies on.
    return sqlalchemy.create_engine(
        "postgresql+psycopg://", creator=create, pool_pre_ping=True, pool_use_lifo=True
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
        state = getattr(getattr(error, "orig", error), "sqlstate", None)
        answered = state and not state.startswith(_CONNECTION_LOST)
        what = "the database refused" if answered else "cannot reach the database"
        raise HubError(f"{what}: {first_line(error)}") from error
    finally:
        engine.dispose()


def first_line(error: BaseException) -> str:
    """The cause on one line. With several hosts, psycopg's first line has only the last's."""
    cause = getattr(error, "orig", None) or error
    if failures := _HOSTS_FAILURE.findall(str(cause)):
        return "; ".join(failures)
    return str(cause).strip().partition("\n")[0] or type(cause).__name__
