"""The hub on a PostgreSQL that somebody else has set up."""

import asyncio
import os
import re
import socket
import subprocess
import sys

import httpx2
import pytest
from alembic import command
from sqlalchemy import text

from sor_hub.model.errors import HubError
from sor_hub.store import schema
from sor_hub.store.database import connect, connect_on_loop, open_engine
from tests.support.databases import ODD_SETTINGS, prefer
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import TOKEN, hub_config, venue_settings
from tests.support.waiting import free_port, wait_until

SHOW = "SELECT " + ", ".join(f"current_setting('{each.split()[0]}')" for each in ODD_SETTINGS)


def test_every_kind_of_connection_sets_what_the_code_relies_on(engine, database_url):
    async def on_loop():
        async with await connect_on_loop(url) as connection:
            return await (await connection.execute(SHOW)).fetchone()

    with connect(database_url) as connection:
        usual = connection.execute(SHOW).fetchone()
    prefer(engine, *ODD_SETTINGS)
    url = database_url + "&client_encoding=LATIN1&options=-cDateStyle%3DGerman"
    with connect(url) as connection:
        assert connection.execute(SHOW).fetchone() == usual
    assert asyncio.run(on_loop()) == usual
    for _ in range(2):  # the pool rolls back in between
        with engine.connect() as connection:
            assert tuple(connection.execute(text(SHOW)).one()) == usual


def test_a_stricter_wait_for_the_standby_is_left_alone(engine, database_url):
    prefer(engine, "synchronous_commit = remote_apply")
    with connect(database_url) as connection:
        assert connection.execute("SHOW synchronous_commit").fetchone() == ("remote_apply",)


def test_the_hub_its_commands_and_the_panel_work_with_odd_defaults(engine, start_hub):
    with engine.begin() as connection:
        connection.execute(text("CREATE PUBLICATION everything FOR ALL TABLES"))
    prefer(engine, *ODD_SETTINGS)
    with Venue() as venue:
        hub = start_hub(hub_config({"ALPHA": venue_settings(venue.port)}), command="serve")
        hub.wait_for_venues("ALPHA")
        with Engine(hub.fix_port) as client:
            assert client.final(client.order())[150] == "F"
        for words in (["status"], ["venue", "close", "ALPHA", "--reason", "a test"]):
            done = hub.run(*words)
            assert (done.returncode, done.stderr) == (0, "")
        where, headers = f"http://127.0.0.1:{hub.http_port}", {"Authorization": f"Bearer {TOKEN}"}
        with httpx2.Client(base_url=where, headers=headers, trust_env=False) as web:

            def answer():
                try:
                    return web.get("/api/status")
                except httpx2.ConnectError:
                    return None

            assert wait_until(answer, "the panel", 60).status_code == 200
        hub.close()


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("LATIN1", "hub"), ("LATIN1", "db upgrade"), ("SQL_ASCII", "serve"), ("WIN1252", "web")],
)
def test_another_encoding_is_refused_at_start(postgres, redis_url, tmp_path, encoding, words):
    name = f"in_{words.split()[0]}"
    with connect(postgres.url_of("postgres")) as connection:
        connection.execute(f"CREATE DATABASE {name} ENCODING {encoding} TEMPLATE template0")
    variables = {"SOR_DATABASE_URL": postgres.url_of(name), "SOR_REDIS_URL": redis_url}
    variables |= {f"SOR_{kind}_PORT": str(free_port()) for kind in ("FIX", "HTTP")}
    call = [sys.executable, "-m", "sor_hub", *words.split(), "--data-dir", tmp_path]
    done = subprocess.run(call, env=os.environ | variables, capture_output=True, text=True)
    [line] = done.stderr.splitlines()
    assert done.returncode == 1
    assert f"the database {name} has the encoding {encoding}, and sor-hub needs UTF8" in line
    assert "createdb --encoding=UTF8" in line


def test_a_published_database_with_twin_notes_upgrades_and_every_table_has_a_key(new_database):
    with open_engine(new_database(migrated=False)) as engine:
        with engine.begin() as connection:
            connection.execute(text("CREATE PUBLICATION everything FOR ALL TABLES"))
            config = schema._alembic_config()
            config.attributes["connection"] = connection
            command.upgrade(config, "0005")
            twins = (
                "INSERT INTO day_notes SELECT '2030-01-02', 'written' FROM generate_series(1, 2)"
            )
            connection.execute(text(twins))
        schema.upgrade(engine)
        with engine.begin() as connection:
            connection.execute(text("SELECT open_day('2030-01-02')"))
            keyless = """SELECT tablename FROM pg_publication_tables
                EXCEPT SELECT relname FROM pg_index JOIN pg_class ON oid = indrelid
                WHERE indisprimary AND relreplident = 'd' """
            assert connection.scalars(text(keyless)).all() == []
            assert connection.execute(text("DELETE FROM day_notes")).rowcount == 2


@pytest.mark.parametrize(
    ("statement", "complaint"),
    [
        ("SET statement_timeout = 1; SELECT pg_sleep(60)", "the database refused: canceling"),
        ("SELECT pg_terminate_backend(pg_backend_pid())", "cannot reach the database"),
    ],
)
def test_a_refusal_is_not_called_an_outage(database_url, statement, complaint):
    with (
        pytest.raises(HubError, match=complaint),
        open_engine(database_url) as engine,
        engine.connect() as connection,
    ):
        connection.execute(text(statement))


def test_an_outage_names_every_host_that_was_tried():
    with socket.socket() as one, socket.socket() as other:
        for each in (one, other):
            each.bind(("127.0.0.1", 0))
        first, second = (each.getsockname()[1] for each in (one, other))
        url = f"postgresql://hub@127.0.0.1:{first},127.0.0.1:{second}/hub"
        with pytest.raises(HubError) as caught, open_engine(url) as engine:
            engine.connect()
    assert re.fullmatch(f"cannot reach the database: .*{first}.*{second}.*", str(caught.value))
