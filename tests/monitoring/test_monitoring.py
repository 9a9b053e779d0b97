import asyncio
import json
import os
import re
import socket
import subprocess
import sys
from datetime import date
from decimal import Decimal
from pathlib import Path

import httpx2
import pytest
import uvloop
import yaml
from prometheus_client.parser import text_string_to_metric_families

from sor_hub.model.attempts import Attempt, Outcome
from sor_hub.model.errors import HubError
from sor_hub.model.operations import AlertKind, ServiceStatus, VenueStatus
from sor_hub.model.orders import Order, Reason, Service, Side
from sor_hub.model.wire import Traffic
from sor_hub.monitoring import log_files, probes
from sor_hub.monitoring.batch_log import MAX_WAITING_BYTES, BatchLog
from sor_hub.monitoring.log_files import RotatingFile
from sor_hub.monitoring.metrics import Metrics, serve_metrics
from sor_hub.quotes.books import QuoteFeed
from tests.support.waiting import free_port

ROOT = Path(__file__).parents[2]
DAY = date(2030, 1, 2)
ORDER = Order(
    "ME1", "A\n1", Service.PING, "ABC", Side.BUY, Decimal(5), Decimal("1.5"), "BU1", "A", "ABC"
)
REFUSED = Attempt(DAY, 17, 1, ORDER, 0, 0, 1, outcome=Outcome.REJECTED, reason=Reason.ODD_LOT)

LOGGING = r"""
import logging, pathlib, sys, structlog
from sor_hub.monitoring.logs import configure_logging
configure_logging(pathlib.Path(sys.argv[1]))
log = structlog.get_logger()
log.debug("detail")
log.info("started", password="hush1", options={"admin_token": "hush2", "port": 1})
log.info("urls", a="postgresql://u:hush3@hush4@db/x", b="redis://:hush5@r?password=hush6&db=1")
log.info("logon", fix=b"35=A\x01554=hush7 hush8\x0110=1\x01", header="Bearer hush9")
logging.getLogger("library").warning("login with %s", "hush-from-the-environment")
logging.getLogger("library").info("%d", "hush10")
try:
    raise ValueError("host=db password='hush11 hush12'")
except ValueError:
    log.exception("failed", attempt=17)
"""


def test_log_is_json_without_secrets_and_errors_reach_standard_error(tmp_path):
    env = os.environ | {"ME1_PASSWORD": "hush-from-the-environment"}
    command = [sys.executable, "-c", LOGGING, tmp_path]
    run = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    text = (tmp_path / "logs" / "hub.log").read_text()
    assert "hush" not in text + run.stderr
    started, urls, _, library, _, failed = map(json.loads, text.splitlines())
    assert started["options"] == {"admin_token": "***", "port": 1}
    assert urls["a"] == "postgresql://u:***@db/x"
    assert "ValueError" in failed["exception"]
    assert [json.loads(line) for line in run.stderr.splitlines()] == [library, failed]


def test_unread_standard_error_does_not_stop_the_process():
    script = (
        "import logging; from sor_hub.monitoring.logs import configure_logging\n"
        "configure_logging(None)\n"
        "for _ in range(100): logging.error('x' * 5000)\n"
        "print('done', flush=True)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        assert process.stdout.readline() == b"done\n"


def test_rotation_keeps_the_newest_lines_within_the_limit(tmp_path):
    file = RotatingFile(tmp_path / "x.log", max_bytes=8)
    for number in range(100, 120):
        file.write(b"%d\n" % number)
    file.close()
    kept = [path.read_text() for path in sorted(tmp_path.iterdir())]
    assert kept == [f"{number}\n{number + 1}\n" for number in (118, 116, 114, 112, 110)]


def test_full_disk_loses_lines_until_there_is_room_and_says_so_once(tmp_path, monkeypatch):
    said = []
    monkeypatch.setattr(log_files, "RETRY_S", 0)
    monkeypatch.setattr(log_files.standard_error, "write", said.append)
    path = tmp_path / "x.log"
    path.symlink_to("/dev/full")
    file = RotatingFile(path)
    file.write(b"lost\n")
    file.write(b"lost\n")
    path.unlink()
    file.write(b"kept\n")
    file.close()
    assert path.read_text().split() == ["kept"]
    assert said == [f"cannot write {path}: No space left on device"]


def test_batch_log_has_a_line_for_each_attempt_and_each_message(tmp_path):
    first, second = b"8=FIX.4.4\x0158=a\nb\x0110=1\x01", b"8=FIX.4.4\x0110=2\x01"
    peers = ["ME1", "venue:ALPHA", "../../up", "..", "x" * 300, "x" * 301, "a\0b"]
    log = BatchLog(tmp_path)
    log.add([REFUSED], [Traffic(peer, 0, first + second, second, 1, 1) for peer in peers])
    log.close()
    line = json.loads((tmp_path / "logs" / "attempts.log").read_text())
    expected = {"attempt": 17, "outcome": "rejected", "reason": "odd_lot", "cl_ord_id": "A\n1"}
    assert line.items() >= expected.items()
    assert len(list((tmp_path / "logs" / "fix").glob("[!.]*.log"))) == len(peers)
    lines = (tmp_path / "logs" / "fix" / "venue:ALPHA.log").read_bytes().splitlines()
    assert [line.split()[1:] for line in lines] == [
        [b"in", first.replace(b"\n", b"\\n")],
        [b"in", second],
        [b"out", second],
    ]


def test_batch_log_holds_only_so_much_between_flushes(tmp_path):
    log, path = BatchLog(tmp_path), tmp_path / "logs" / "fix" / "ME1.log"
    half = [Traffic("ME1", 0, b"x" * (MAX_WAITING_BYTES // 2), b"", 0, 0)]
    for _ in range(2):
        log.add([], half)
    assert not path.exists()
    log.add([], half)
    assert len(path.read_bytes().splitlines()) == 3
    log.close()


@pytest.fixture
def metrics():
    metrics = Metrics()
    metrics.quotes = QuoteFeed("unix:///never-opened")
    metrics.venues = lambda: [VenueStatus(1, "ALPHA", DAY, shut_off=True)]
    metrics.services = lambda: [ServiceStatus(1, Service.PING)]
    metrics.sessions = lambda: {"ME1": True}
    metrics.observe_batch([REFUSED, REFUSED], [("ALPHA", 1000), ("ALPHA", 1001)], 0.002, 7)
    return metrics


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_metrics_count_what_was_observed(metrics):
    found = samples(metrics.render().decode())
    assert found["sor_orders_total", "rejected", "odd_lot"] == 2
    assert found["sor_venue_latency_seconds_bucket", "0.001", "ALPHA"] == 1
    assert found["sor_venue_latency_seconds_bucket", "0.0025", "ALPHA"] == 2
    assert found["sor_commit_seconds_sum",] == 0.002
    assert found["sor_venue_shut_off", "ALPHA"] == found["sor_role", "warm"] == 1


def test_alert_rules_and_the_manual_name_only_metrics_that_exist(metrics):
    metrics.clock_offset_s = 0.0
    names = {name for name, *_ in samples(metrics.render().decode()) if name.startswith("sor_")}
    [group] = yaml.safe_load((ROOT / "deploy" / "alerts.yml").read_text())["groups"]
    used = {name for rule in group["rules"] for name in re.findall(r"sor_\w+", rule["expr"])}
    assert used and used <= names
    documented = set(
        re.findall(r"`(sor_\w+)`", (ROOT / "docs/reference/monitoring.md").read_text())
    )
    assert documented == {re.sub("_(bucket|count|sum)$", "", name) for name in names}


def test_the_manual_explains_every_kind_of_alert():
    manual = (ROOT / "docs/reference/monitoring.md").read_text()
    assert [kind for kind in AlertKind if f"`{kind}`" not in manual] == []


def test_probes_answer_in_spite_of_idle_and_oversized_requests(metrics):
    async def run():
        port = free_port()
        server = await serve_metrics(metrics, "127.0.0.1", port)
        idlers = [
            await asyncio.open_connection("127.0.0.1", port)
            for _ in range(probes.MAX_CONNECTIONS + 1)
        ]
        assert await idlers[0][0].read() == b""
        async with httpx2.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False) as web:
            with pytest.raises(httpx2.TransportError):
                await web.get("/healthz", headers={"Padding": "x" * 20_000})
            assert (await web.get("/healthz")).json() == {"role": "warm"}
            assert (await web.get("/hot")).status_code == 503
            metrics.role = "hot"
            assert (await web.head("/hot")).status_code == 200
            assert samples((await web.get("/metrics?x=1")).text)["sor_events_total",] == 7
            assert (await web.get("/other")).status_code == 404
            assert (await web.post("/hot")).status_code == 405
        server.close()
        for _, writer in idlers:
            writer.close()

    uvloop.run(run())


def test_metrics_port_in_use_is_one_clear_line(metrics):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(HubError, match=f"127.0.0.1:{port}: Address already in use"):
            uvloop.run(serve_metrics(metrics, "127.0.0.1", port))
