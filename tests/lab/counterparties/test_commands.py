"""`simulate` and `send` as users run them, against a real hub."""

import os
import subprocess
import sys

import psutil
import pytest
import tomli_w
import trustme

from sor_hub.lab.counterparties.console import READY
from sor_hub.lab.counterparties.ports import free_ports
from sor_hub.lab.counterparties.processes import SOR_HUB, Child
from sor_hub.store.database import connect
from tests.support.waiting import free_port, wait_until

ORDER = ("buy", "200", "ABC", "10.25", "--unit", "BU1")
PATIENT = {"budget_ms": {"single": 60_000, "cross": 60_000}}
PLAIN = PATIENT | {"reset_on_logon": True, "business_units": ["BU1"]}
ON_42 = ("--session", "OLD", "--fix-version", "4.2")
ON_50 = ("--session", "FIXT", "--fix-version", "5.0SP2")


def write_config(path, venue_port):
    options = {"host": "127.0.0.1", "port": venue_port, "version": "FIX.4.2"}
    document = {
        "hub": {"comp_id": "SOR", "max_order_age_ms": 60_000},
        "sessions": {
            "ME1": PATIENT,
            "MANUAL": PATIENT | {"reset_on_logon": True, "password_env": "MANUAL_PASSWORD"},
            "OLD": PLAIN | {"version": "FIX.4.2"},
            "FIXT": PLAIN | {"version": "FIXT.1.1"},
            "NEW": PLAIN | {"dialect": "standard"},
        },
        "tiers": {"leg_in": [["ALPHA"]], "cross": [["ALPHA"]]},
        "venues": {"ALPHA": {"timeout_ms": 30_000, "max_size": 200, "options": options}},
        "business_units": {"BU1": {"mpids": {"ALPHA": "ONE"}}},
        "instruments": {"ABC": {}},
    }
    path.write_text(tomli_w.dumps(document))
    return path


def run_send(*arguments, stdout=subprocess.PIPE, **variables):
    command = [sys.executable, *SOR_HUB, "send", *map(str, arguments)]
    pipes = {"stdout": stdout, "stderr": subprocess.PIPE, "text": True}
    done = subprocess.run(command, env=os.environ | variables, **pipes)
    assert "Traceback" not in done.stderr
    return done.returncode, (done.stdout or "") + done.stderr


class Deployment:
    """A hub behind TLS, and its one simulated venue."""

    def __init__(self, directory, url):
        self.url, self.authority = url, directory / "ca.pem"
        self.fix_port, self.http_port, venue_port = free_ports(3)
        self.config = write_config(directory / "hub.toml", venue_port)
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.authority)
        self.certificate = directory / "hub.pem"
        issued = authority.issue_cert("127.0.0.1")
        issued.private_key_and_cert_chain_pem.write_to_path(self.certificate)

    def send(self, *arguments, password="open sesame", **more):
        options = ("--hub", f"127.0.0.1:{self.fix_port}", "--tls-ca", self.authority, "--wait", 60)
        return run_send(*arguments, *options, "--password-env", "SECRET", SECRET=password, **more)

    def behave(self, words):
        answers = self.venues.log.read_text().count("ok:")
        self.venues.tell(f"venue ALPHA {words}")
        wait_until(lambda: self.venues.log.read_text().count("ok:") > answers)

    def row(self, query):
        with connect(self.url) as connection:
            return connection.execute(query).fetchone()


@pytest.fixture(scope="module")
def hub(tmp_path_factory, new_database, redis_url):
    directory = tmp_path_factory.mktemp("commands")
    hub = Deployment(directory, new_database())
    variables = {
        "SOR_DATABASE_URL": hub.url,
        "SOR_REDIS_URL": redis_url,
        "SOR_FIX_PORT": hub.fix_port,
        "SOR_HTTP_PORT": hub.http_port,
        "SOR_FIX_TLS_CERT": hub.certificate,
        "SOR_FIX_TLS_KEY": hub.certificate,
        "MANUAL_PASSWORD": "open sesame",
    }
    files = ("--config", hub.config, "--data-dir", directory / "data")
    with (
        Child("venues", (*SOR_HUB, "simulate", "--venues", *files), directory / "v", {}) as venues,
        Child("hub", (*SOR_HUB, "serve", *files), directory / "h", variables) as serve,
    ):
        hub.venues = venues
        serve.wait_for("is hot")
        serve.wait_until(lambda: hub.row("SELECT 1 FROM venue_status WHERE connected"), "connect")
        yield hub


@pytest.mark.parametrize(
    ("behaviour", "order", "status", "words"),
    [
        ("fill", ORDER, 0, "Filled: 200 ABC at 10.25 on ALPHA"),
        ("fill", ("cross", *ORDER[1:], "--seller", "BU1"), 0, "Filled: 200 ABC at 10.25"),
        ("part_fill", ORDER, 3, "Part filled: 199 ABC"),
        ("part_fill", (*ORDER, "--aon"), 4, "No trade: partial_broken"),
        ("reject", ORDER, 5, "Rejected: venues_exhausted"),
        ("fill", ("buy", 200, "ABC", "10.25", *ON_42), 0, "Filled: 200 ABC at 10.25 on ALPHA"),
        ("fill", ("cross_short", *ORDER[1:], "--seller", "BU1", *ON_42), 0, "Filled: 200 ABC"),
        ("fill", ("cross", *ORDER[1:], "--seller", "BU1", *ON_50), 0, "Filled: 200 ABC"),
        ("part_fill", (*ORDER, *ON_42), 3, "Part filled: 199 ABC"),
        (
            "reject",
            ("buy", 200, "ABC", "10.25", "--session", "NEW"),
            5,
            "Rejected: venues_exhausted",
        ),
    ],
)
def test_send_tells_the_outcome_in_words_and_in_its_status(hub, behaviour, order, status, words):
    hub.behave(behaviour)
    code, output = hub.send(*order)
    assert "Accepted as order" in output
    assert words in output
    assert code == status


@pytest.mark.parametrize(("behaviour", "status"), [("fill", 0), ("part_fill", 3)])
def test_the_status_is_the_outcome_when_nobody_reads_the_output(hub, behaviour, status):
    hub.behave(behaviour)
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as closed:
        assert hub.send(*ORDER, stdout=closed) == (status, "")


def test_send_names_the_version_of_a_session_that_has_another(hub):
    code, output = hub.send(*ORDER, "--session", "OLD")
    assert code == 1
    assert "must be FIX.4.2, not FIX.4.4" in output and "--fix-version" in output


def test_send_leaves_a_used_session_alone_unless_told_to_reset_it(hub):
    hub.behave("fill")
    marks = "SELECT generation, next_in FROM fix_sessions WHERE peer = 'ME1' AND address = ''"
    assert hub.send(*ORDER, "--session", "ME1")[0] == 0
    before = wait_until(lambda: hub.row(f"{marks} AND next_in = 4"))
    code, output = hub.send(*ORDER, "--session", "ME1")
    assert (code, "--reset" in output) == (1, True)
    assert wait_until(lambda: hub.row(marks)) == before
    assert hub.send(*ORDER, "--session", "ME1", "--reset")[0] == 0


def test_a_wrong_password_is_a_refused_logon(hub):
    code, output = hub.send(*ORDER, password="guess")
    assert (code, "refused the logon" in output, "guess" in output) == (1, True, False)


@pytest.mark.parametrize(
    ("order", "words"),
    [
        (ORDER, "nothing is listening on 127.0.0.1"),
        (("buy", "1e9", *ORDER[2:]), "the quantity: '1e9' is not a plain decimal"),
        ((*ORDER, "--account", "A\x0144=1"), "--account may hold only printable"),
    ],
)
def test_an_order_that_cannot_be_sent_gets_one_clear_line(order, words):
    code, output = run_send(*order, "--hub", f"127.0.0.1:{free_port()}")
    assert words in output
    assert (code, output.count("\n")) == (1, 1)


def test_the_simulator_listens_on_loopback_and_outlives_its_input(tmp_path):
    config = write_config(tmp_path / "hub.toml", port := free_port())
    command = [sys.executable, *SOR_HUB, "simulate", "--venues", "--config", config]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as simulator:
        try:
            simulator.stdin.write("nonsense\nvenue * silent")
            simulator.stdin.close()
            lines = [simulator.stdout.readline().strip() for _ in range(4)]
            assert [lines[1], lines[2][:6], lines[3]] == [READY, "error:", "ok: venue * silent"]
            sockets = psutil.Process(simulator.pid).net_connections()
            assert [tuple(each.laddr) for each in sockets] == [("127.0.0.1", port)]
        finally:
            simulator.terminate()
        assert "venue ALPHA: logged_on 0, orders 0" in simulator.stdout.read()
    assert simulator.returncode == 0
