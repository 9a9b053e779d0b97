"""A fault in the core leaves no order without its answers."""

import pytest

from sor_hub.core.intake import Intake
from sor_hub.core.lifecycle import Lifecycle
from sor_hub.core.reporting import Reporter
from sor_hub.routing.round_robin import RoundRobin, _Walk
from tests.support.core_harness import Hub, order


@pytest.fixture
def hub():
    hub = Hub()
    hub.may_halt = True
    return hub


@pytest.fixture
def spoil(monkeypatch):
    return lambda kind, name: monkeypatch.setattr(kind, name, lambda *_: 1 / 0)


@pytest.mark.parametrize(
    ("place", "answers"),
    [
        ((Intake, "_unfit"), ["nak"]),
        ((RoundRobin, "plan"), ["nak"]),
        ((_Walk, "next_step"), ["ack", "no_trade"]),
    ],
)
@pytest.mark.patches_compiled
def test_a_fault_in_one_decision_ends_that_order_alone(monkeypatch, spoil, place, answers):
    hub = Hub()
    spoil(*place)
    attempt = hub.send(order())
    assert (hub.kinds(attempt), attempt.reason) == (answers, "hub_fault")
    assert [alert.attempt_id for alert in hub.alerted("hub_fault")] == [attempt.id]
    monkeypatch.undo()
    assert hub.run(order(), fills_at="A") == ["A"]


@pytest.mark.patches_compiled
def test_an_order_with_no_answer_yet_is_refused_and_stored(hub, spoil):
    spoil(Reporter, "acknowledge")
    attempt = hub.send(order())
    hub.wait(600)
    assert (hub.kinds(attempt), attempt.reason) == (["nak"], "service_closed")
    assert (len(hub.alerted("invariant")), hub.core.quiet) == (1, True)
    hub.send(attempt.order, repeat=True)
    assert hub.kinds(attempt) == ["nak", "nak"]


@pytest.mark.parametrize("name", ["advance", "_place", "_finish", "conclude"])
@pytest.mark.patches_compiled
def test_an_order_that_had_its_ack_gets_one_final_report(hub, spoil, name):
    spoil(Lifecycle, name)
    attempt = hub.send(order())
    hub.wait(1000)
    assert hub.kinds(attempt) == ["ack", "no_trade"]
    assert hub.alerted("invariant")
    assert not hub.core.lifecycle.working


@pytest.mark.patches_compiled
def test_fills_that_cannot_be_reported_are_broken(hub, spoil):
    attempt = hub.send(order())
    spoil(Reporter, "_of_fills")
    hub.fill(hub.slices[0])
    hub.wait(1000)
    assert (hub.kinds(attempt), attempt.filled) == (["ack", "no_trade"], 0)
    assert [str(fill.state) for fill in attempt.fills] == ["breaking"]
