"""Bringing a database to this release's schema, and refusing any other."""

from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, Engine, text
from sqlalchemy.exc import ProgrammingError

from sor_hub.model.errors import HubError
from sor_hub.store.database import first_line
from sor_hub.store.log.follow import catch_up_as_stored


def upgrade(engine: Engine) -> None:
    """Applies the missing migrations: all of them, or none."""
    try:
        with engine.begin() as connection:
            # A second process waits here, and then finds nothing left to do.
            connection.execute(text("SELECT pg_advisory_xact_lock(hashtext('sor_hub.upgrade'))"))
            found = stored_revision(connection)
            _refuse_unknown(found)
            if found != current_revision():
                if connection.scalar(text("SELECT to_regclass('commit_log')")):
                    catch_up_as_stored(engine)
                config = _alembic_config()
                config.attributes["connection"] = connection
                command.upgrade(config, "head")
    except ProgrammingError as error:
        raise HubError(f"cannot upgrade the database: {first_line(error)}") from error


def require_current(engine: Engine) -> None:
    with engine.connect() as connection:
        found = stored_revision(connection)
    _refuse_unknown(found)
    if found is None:
        raise HubError("the database has no tables yet: run `sor-hub db upgrade`")
    if found != current_revision():
        raise HubError(
            f"the database has schema {found} and this release needs {current_revision()}: "
            "run `sor-hub db upgrade`"
        )


def stored_revision(connection: Connection) -> str | None:
    if connection.scalar(text("SELECT to_regclass('alembic_version')")) is None:
        return None
    revision: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
    return revision


def current_revision() -> str:
    return known_revisions()[0]


@cache
def known_revisions() -> tuple[str, ...]:
    """Newest first."""
    scripts = ScriptDirectory.from_config(_alembic_config())
    return tuple(script.revision for script in scripts.walk_revisions())


def _refuse_unknown(revision: str | None) -> None:
    if revision is not None and revision not in known_revisions():
        raise HubError(
            f"the database has schema {revision}, newer than this release's {current_revision()}: "
            "run the release of sor-hub that upgraded it"
        )


def _alembic_config() -> Config:
    here = Path(__file__).resolve().parent
    in_wheel, in_checkout = here / "migrations", here.parents[1] / "migrations"
    location = in_wheel if (in_wheel / "env.py").exists() else in_checkout
    config = Config()
    config.set_main_option("script_location", str(location).replace("%", "%%"))
    return config
