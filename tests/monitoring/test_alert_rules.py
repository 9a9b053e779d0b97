"""deploy/alerts.yml, evaluated by promtool on what a real hub says when it is scraped."""

import shutil
import subprocess
from pathlib import Path

import httpx2
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.fix_peer import Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until

RULES = Path(__file__).parents[2] / "deploy" / "alerts.yml"
PROMTOOL = shutil.which("promtool")
pytestmark = pytest.mark.skipif(PROMTOOL is None, reason="promtool is not installed")


def scrape(hub):
    text = httpx2.get(f"http://127.0.0.1:{hub.metrics_port}/metrics", trust_env=False).text
    found = [each for family in text_string_to_metric_families(text) for each in family.samples]
    return [("up", {}, 1), *((each.name, each.labels, each.value) for each in found)]


def scrape_when(hub, name, total):
    def ready():
        samples = scrape(hub)
        values = [value for each, _, value in samples if each == name]
        return values and sum(values) == total and samples

    return wait_until(ready, f"{name} to add up to {total}")


def assert_firing(directory, scrapes, *names):
    """With each instance's scrape unchanged for ten minutes."""
    series = []
    for instance, samples in scrapes.items():
        for name, own, value in samples:
            labels = own | {"job": "sor-hub", "pair": "1", "instance": instance}
            inside = ",".join(f'{key}="{text}"' for key, text in labels.items())
            series.append({"series": f"{name}{{{inside}}}", "values": f"{value:f}+0x10"})
    check = {
        "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "10m",
        "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in names],
    }
    case = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
    (path := directory / "rules.yml").write_text(
        yaml.safe_dump({"rule_files": [str(RULES)], "tests": [case]})
    )
    done = subprocess.run([PROMTOOL, "test", "rules", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_follow_a_pair_that_loses_its_instances_and_venues(start_hub, tmp_path):
    with Venue("ALPHA") as alpha, Venue("BRAVO") as bravo:
        hub = start_hub(hub_config({v.name: venue_settings(v.port) for v in (alpha, bravo)}))
        warm = scrape_when(start_hub(role="warm"), "sor_quotes_connected", 1)
        scrape_when(hub, "sor_quotes_connected", 1)
        hot, dead = scrape_when(hub, "sor_venue_connected", 2), [("up", {}, 0)]
        assert_firing(tmp_path, {"a": hot, "b": warm})
        assert_firing(tmp_path, {"a": hot, "b": dead}, "SorInstanceDown", "SorNoWarmInstance")
        assert_firing(tmp_path, {"a": dead, "b": warm}, "SorInstanceDown", "SorNoHotInstance")

        alpha.close()
        hot = scrape_when(hub, "sor_venue_connected", 1)
        assert_firing(tmp_path, {"a": hot, "b": warm}, "SorVenueDisconnected")

        bravo.close()
        query = "SELECT body FROM alerts WHERE kind = 'no_venue' ORDER BY id DESC LIMIT 1"
        [alert] = wait_until(lambda: hub.query(query), "the hub's own alert")
        assert "ALPHA: not connected" in alert.body and "BRAVO: not connected" in alert.body
        hot = scrape_when(hub, "sor_venue_connected", 0)
        assert_firing(tmp_path, {"a": hot, "b": warm}, "SorNoVenue")

        for service in ("cross", "leg_in", "ping"):
            assert (
                hub.run("service", "close", service, "--reason", "the day is over").returncode == 0
            )
        assert_firing(tmp_path, {"a": scrape(hub), "b": warm})
