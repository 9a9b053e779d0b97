"""deploy/grafana.json, with each query put to a Prometheus that scrapes a real hub."""

import json
import math
import re
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx2
import pytest
import yaml

from tests.support import fix_peer
from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import free_port, wait_until

DASHBOARD = json.loads((Path(__file__).parents[2] / "deploy" / "grafana.json").read_text())
PANELS = DASHBOARD["panels"]
PROMETHEUS = shutil.which("prometheus")


@contextmanager
def prometheus(directory, target_port):
    targets = [{"targets": [f"127.0.0.1:{target_port}"], "labels": {"pair": "1"}}]
    job = {"job_name": "sor-hub", "scrape_interval": "200ms", "static_configs": targets}
    (directory / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": [job]}))
    address = f"127.0.0.1:{free_port()}"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
    command = [PROMETHEUS, *flags, f"--web.listen-address={address}"]
    with (
        subprocess.Popen(command, cwd=directory) as server,
        httpx2.Client(base_url=f"http://{address}", trust_env=False) as client,
    ):

        def ready():
            assert server.poll() is None
            with suppress(httpx2.TransportError):
                return client.get("/-/ready").is_success

        try:
            wait_until(ready)
            yield client
        finally:
            server.kill()


def ask(client, query, pair=".*", venue=".*"):
    """The series that have a number, as their labels and value."""
    for name, value in {"$pair": pair, "$venue": venue, "$__rate_interval": "1m"}.items():
        query = query.replace(name, value)
    answer = client.post("/api/v1/query", data={"query": query}).json()
    assert answer["status"] == "success", (query, answer)
    found = [(each["metric"], float(each["value"][1])) for each in answer["data"]["result"]]
    return [(labels, value) for labels, value in found if math.isfinite(value)]


@pytest.mark.skipif(PROMETHEUS is None, reason="prometheus is not installed")
def test_every_query_returns_data_from_a_real_hub(start_hub, tmp_path):
    with Venue("ALPHA") as alpha, Venue("BRAVO") as bravo:
        alpha.behaviour = fix_peer.reject
        venues = {"ALPHA": venue_settings(alpha.port), "BRAVO": venue_settings(bravo.port)}
        hub = start_hub(hub_config(venues, tiers={"leg_in": [["ALPHA"], ["BRAVO"]]}))
        hub.wait_for_venues("ALPHA", "BRAVO")
        with prometheus(tmp_path, hub.metrics_port) as client, Engine(hub.fix_port) as engine:

            def scraped_with_flow():
                engine.final(engine.order())
                return ask(client, "count_over_time(sor_venue_latency_seconds_count[1m]) >= 4")

            def values(title, **variables):
                (panel,) = (each for each in PANELS if each["title"] == title)
                found = ask(client, panel["targets"][0]["expr"], **variables)
                return {labels.get("venue"): value for labels, value in found}

            wait_until(scraped_with_flow)
            for target in (target for panel in PANELS for target in panel["targets"]):
                found = ask(client, target["expr"])
                assert found, target["expr"]
                named = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
                assert all(named <= set(labels) for labels, _ in found), target
                assert not ask(client, target["expr"], pair="2"), target["expr"]
            offered = {}
            for variable in DASHBOARD["templating"]["list"][1:]:
                query, label = re.fullmatch(
                    r"label_values\((.+), (\w+)\)", variable["query"]
                ).groups()
                offered[variable["name"]] = {labels[label] for labels, _ in ask(client, query)}
            assert offered == {"pair": {"1"}, "venue": {"ALPHA", "BRAVO"}}
            assert values("Fill rate") == {"ALPHA": 0, "BRAVO": pytest.approx(1, abs=0.3)}
            assert set(values("Median latency", venue="BRAVO")) == {"BRAVO"}
            assert values("Pairs not routing") == {None: 0}
            hub.kill()
            wait_until(lambda: values("Pairs not routing") == {None: 1})


def test_the_panels_have_ids_of_their_own_and_fill_the_grid_without_overlap():
    assert len({panel["id"] for panel in PANELS}) == len(PANELS)
    cells = [
        (x, y)
        for place in (panel["gridPos"] for panel in PANELS)
        for x in range(place["x"], place["x"] + place["w"])
        for y in range(place["y"], place["y"] + place["h"])
    ]
    assert sorted(cells) == [(x, y) for x in range(24) for y in range(len(cells) // 24)]
    assert {panel["datasource"]["uid"] for panel in PANELS} == {"${datasource}"}
