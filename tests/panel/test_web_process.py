"""`sor-hub web` as a process."""

import os
import re
import socket
import ssl
import subprocess
import sys
from contextlib import contextmanager

import httpx2
import pytest
import trustme
from psycopg.conninfo import conninfo_to_dict

from control_panel.server import serve
from sor_hub.lab.bench.panel import measure_panel
from sor_hub.model.errors import HubError
from sor_hub.settings import Settings
from sor_hub.store.database import connect
from sor_hub.store.tables.access import tokens
from tests.support.panel import bearer, rows_of
from tests.support.waiting import free_port


@contextmanager
def web(database_url, *arguments, **variables):
    variables = {"SOR_DATABASE_URL": database_url, "SOR_HTTP_PORT": free_port()} | variables
    with subprocess.Popen(
        [sys.executable, "-m", "sor_hub", "web", *arguments],
        env=os.environ | {name: str(value) for name, value in variables.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            process.url = process.stdout.readline().removeprefix("Control panel: ").strip()
            yield process
        finally:
            process.kill()


def test_it_shows_a_way_in_once_outlives_its_database_and_stops_cleanly(
    postgres, database_url, engine, tmp_path
):
    name = conninfo_to_dict(database_url)["dbname"]
    with web(database_url) as process, connect(postgres.url_of("postgres")) as admin:
        token = re.search(r"sor_\w+", process.stdout.readline())[0]
        client = httpx2.Client(base_url=process.url, headers=bearer(token), timeout=60)
        with client, client.stream("GET", "/events?view=overview") as stream:
            lines = stream.iter_lines()
            assert "event: update" in lines
            admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
            admin.execute(
                "SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE datname = %s",
                [name],
            )
            for path in ("/api/status", "/", "/healthz"):
                response = client.get(path)
                assert response.status_code == 503
                assert "database cannot be reached" in response.text
            assert "event: trouble" in lines
            admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
            assert "event: update" in lines
            assert client.get("/configuration/import").status_code == 200
            process.terminate()
            list(lines)  # a stream that was cut off, and not ended, would raise
        assert process.wait(60) == 0
        assert "Traceback" not in process.stdout.read()

    authority, pem = trustme.CA(), tmp_path / "panel.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    trust = ssl.create_default_context()
    authority.configure_trust(trust)
    with (
        subprocess.Popen(["cat"], stdin=subprocess.PIPE) as parent,
        web(database_url, f"--parent={parent.pid}", SOR_HTTP_TLS_CERT=pem) as process,
    ):
        assert process.url.startswith("https://")
        status = httpx2.get(
            f"{process.url}/api/status", headers=bearer(token), verify=trust, timeout=60
        )
        assert status.status_code == 200
        parent.communicate()
        assert process.wait(60) == 0
        assert "token" not in process.stdout.read()
    assert len(rows_of(engine, tokens)) == 1


def test_a_start_that_fails_names_its_cause_and_spends_no_token(engine, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(HubError, match=f"port {port} on 127.0.0.1 is in use"):
            serve(engine, Settings(http_port=port))
    with pytest.raises(HubError, match="cannot use SOR_HTTP_TLS_CERT"):
        serve(engine, Settings(http_port=port, http_tls_cert=tmp_path / "missing.pem"))
    with pytest.raises(HubError, match="SOR_HTTP_TLS_CERT is not"):
        serve(engine, Settings(http_port=port, http_tls_key=tmp_path / "key.pem"))
    assert rows_of(engine, tokens) == []


def test_the_benchmark_drives_every_page_and_reads_the_whole_report():
    *pages, report = measure_panel(small=50, large=101, rounds=1)
    assert {"overview", "search by ClOrdID", "order page"} < {figure.name for figure in pages}
    assert report.detail.startswith("95 rows")
