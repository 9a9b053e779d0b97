"""What the commands share: the data directory, the database and the author of a change."""

import getpass
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Annotated

import psycopg
import typer
from sqlalchemy import Engine
from sqlalchemy.exc import ProgrammingError

from sor_hub.embedded import postgres_in
from sor_hub.model.errors import HubError
from sor_hub.settings import read_settings
from sor_hub.store import schema
from sor_hub.store.database import first_line, open_engine

DEFAULT_DATA_DIR = Path("data")
DataDir = Annotated[
    Path,
    typer.Option(
        "--data-dir", metavar="DIR", help="Where logs and the embedded database are kept."
    ),
]


@contextmanager
def database_url(data_dir: Path, *, create: bool = False) -> Iterator[str]:
    """SOR_DATABASE_URL, or else the embedded server's URL, good until the block ends."""
    server = postgres_in(data_dir)
    if url := read_settings().database_url:
        # `serve` gives its web app the embedded server's own URL in that variable.
        if os.access(data_dir / "postgres" / "cluster", os.F_OK) and url != server.url:
            print(f"Using SOR_DATABASE_URL, and not the database in {data_dir}.", file=sys.stderr)
        yield url
        return
    is_new = not server.exists
    if is_new and not create:
        raise HubError(
            f"there is no database in {data_dir}: give the hub's --data-dir, "
            "set SOR_DATABASE_URL, or make one with `sor-hub db upgrade`"
        )
    with server:
        if is_new:
            # Say so, because a command run in the wrong folder would otherwise seem to have changed
            # the running hub.
            print(f"Made a new database in {server.directory.parent}.", file=sys.stderr)
        yield server.url


@contextmanager
def connected(url: str) -> Iterator[Engine]:
    """An engine that also turns a wrong role, or a bad option in the URL, into a clear error."""
    with open_engine(url) as engine:
        try:
            engine.connect().close()
        except ProgrammingError as error:
            raise HubError(f"SOR_DATABASE_URL: {first_line(error)}") from error
        try:
            yield engine
        except (ProgrammingError, psycopg.ProgrammingError) as error:
            if not isinstance(getattr(error, "orig", error), psycopg.errors.InsufficientPrivilege):
                raise
            raise HubError(
                f"{first_line(error)}: SOR_DATABASE_URL must name the role that owns the tables"
            ) from error


@contextmanager
def open_database(data_dir: Path, *, create: bool = False) -> Iterator[Engine]:
    """The hub's database, with its schema checked.

    With `create`, a missing or empty database is set up. An older one is never upgraded in passing.
    """
    with database_url(data_dir, create=create) as url, connected(url) as engine:
        if create:
            with engine.connect() as connection:
                empty = schema.stored_revision(connection) is None
            if empty:
                schema.upgrade(engine)
        schema.require_current(engine)
        yield engine


def read_day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise HubError(f"{text!r} is not a date: write it as YYYY-MM-DD") from None


def author() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"
