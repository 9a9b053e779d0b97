"""Real servers for the tests: one PostgreSQL and one Valkey for each test process."""

import itertools
import os
import shutil

import pytest
from hypothesis import HealthCheck, settings
from psycopg.conninfo import conninfo_to_dict

from sor_hub.embedded import EmbeddedPostgres, EmbeddedValkey
from sor_hub.store import schema
from sor_hub.store.database import connect, create_engine, open_engine
from tests.support.hub_process import HubProcess

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# A developer's own settings must never point a test at a real deployment.
for name in [name for name in os.environ if name.startswith("SOR_")]:
    del os.environ[name]


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    with EmbeddedPostgres(tmp_path_factory.mktemp("postgres")) as server:
        yield server
    shutil.rmtree(server.directory)


@pytest.fixture(scope="session")
def new_database(postgres):
    """Makes a database and returns its URL. It is migrated, unless `migrated=False`."""
    numbers = itertools.count(1)
    with open_engine(postgres.url) as template:
        schema.upgrade(template)

    def create(migrated=True):
        name = f"test_{next(numbers)}"
        source = conninfo_to_dict(postgres.url)["dbname"] if migrated else "template0"
        with connect(postgres.url_of("postgres")) as connection:
            connection.execute(f"CREATE DATABASE {name} TEMPLATE {source}")
        return postgres.url_of(name)

    return create


@pytest.fixture
def database_url(postgres, new_database):
    url = new_database()
    yield url
    with connect(postgres.url_of("postgres")) as connection:
        connection.execute(f"DROP DATABASE {conninfo_to_dict(url)['dbname']} WITH (FORCE)")


@pytest.fixture
def engine(database_url):
    engine = create_engine(database_url)
    yield engine
    engine.dispose()


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    with EmbeddedValkey(tmp_path_factory.mktemp("valkey")) as server:
        yield server.url


@pytest.fixture
def start_hub(tmp_path, database_url, redis_url):
    """Starts hub processes on the test's database. See `tests.support.hub_process`."""
    hubs = []

    def start(config=None, *, role="hot", **options):
        urls = {"database_url": database_url, "redis_url": redis_url}
        hub = HubProcess(tmp_path / f"hub{len(hubs)}", config=config, **(urls | options))
        hubs.append(hub)
        return hub.start(role)

    yield start
    for hub in hubs:
        hub.close()
