import re
import subprocess
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from sor_hub.model.errors import HubError
from sor_hub.store import schema
from sor_hub.store.database import open_engine
from sor_hub.store.tables import metadata


def test_migrations_build_the_declared_tables(engine):
    def not_a_day(name, kind, _):
        return kind != "table" or not re.search(r"_\d{8}$", name)

    with engine.begin() as connection:
        connection.execute(text("SELECT open_day('2030-01-02')"))
        options = {"include_name": not_a_day, "compare_server_default": True}
        assert (
            compare_metadata(MigrationContext.configure(connection, opts=options), metadata) == []
        )


def test_empty_database_is_refused_until_upgraded_and_two_may_upgrade_at_once(new_database):
    url = new_database(migrated=False)
    with open_engine(url) as engine:
        with pytest.raises(HubError, match=r"no tables yet.*sor-hub db upgrade"):
            schema.require_current(engine)
        command = [sys.executable, "-m", "sor_hub", "db", "upgrade"]
        upgrades = [subprocess.Popen(command, env={"SOR_DATABASE_URL": url}) for _ in range(2)]
        assert [upgrade.wait() for upgrade in upgrades] == [0, 0]
        schema.require_current(engine)


def mark(engine, revision):
    with engine.begin() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = :r"), {"r": revision})


def test_older_schema_is_refused_with_the_command_to_run(engine):
    mark(engine, schema.known_revisions()[-1])
    with pytest.raises(HubError, match=r"this release needs.*sor-hub db upgrade"):
        schema.require_current(engine)


@pytest.mark.parametrize("action", [schema.require_current, schema.upgrade])
def test_unknown_schema_is_refused(engine, action):
    mark(engine, "9999")
    with pytest.raises(HubError, match="schema 9999, newer than this release"):
        action(engine)
