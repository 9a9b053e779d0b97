"""A short drill with venues that take no status query, one of which moves to its backup host."""

import json
from types import SimpleNamespace

import pytest

from sor_hub.lab.counterparties.venue import Venue
from sor_hub.lab.drill.run import query_faults
from tests.failover.test_drill import invoke, run_drill
from tests.lab.counterparties.test_venue import TERMS, Line
from tests.support.background_loop import BackgroundLoop


@pytest.mark.timeout(600)
def test_a_drill_reconciles_with_no_status_query_and_a_venue_that_moves(monkeypatch):
    blows = ["--kills=1", "--freezes=0", "--venue-moves=1"]
    options = ["--no-status-query", "--rate=60", "--no-time-targets", "--json"]
    done = invoke(monkeypatch, run_drill, *blows, *options)
    assert done.exit_code == 0, (done.exception, done.output)
    result = json.loads(done.stdout)
    assert (result["faults"], result["status_query"]) == ([], False)
    assert "venue move" in done.stderr


def test_a_status_query_to_a_venue_that_takes_none_is_a_fault():
    venue = Venue("V")
    venue.answers_queries = False
    with BackgroundLoop() as loop:
        loop.run(venue.start())
        line = Line(venue)
        assert line.ask("H", [(11, "S1"), *TERMS], 35) == [("A",), ("j",)]
        loop.call(venue.stop)
        line.socket.close()
    world = SimpleNamespace(venues={"V": venue})
    assert query_faults(world) == ["V takes no status query, and was sent 1"]
