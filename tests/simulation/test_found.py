"""Faults that the seeds found, each as a plain case."""

import pytest

from sor_hub.model.venue_messages import BreakFill
from tests.support.core_harness import Hub, cross, order


@pytest.mark.parametrize("whole", [order(200, all_or_none=True), cross(quantity=200)])
@pytest.mark.parametrize("cancel_first", [False, True])
def test_the_rest_of_an_order_that_must_trade_whole_is_never_sent(whole, cancel_first):
    hub = Hub()
    attempt = hub.send(whole)
    [placed] = hub.slices
    steps = [lambda: hub.fill(placed, 100), lambda: hub.cancel(placed, cum=100)]
    for step in reversed(steps) if cancel_first else steps:
        step()
    assert hub.slices == [placed]
    assert (hub.kinds(attempt), attempt.reason) == (["ack", "no_trade"], "partial_broken")
    assert len(hub.requests(BreakFill)) == 1
