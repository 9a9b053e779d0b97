import pytest

from sor_hub.fix.connection import _Backlog
from sor_hub.model.events import OrderReceived
from sor_hub.runtime.shedding import should_shed
from tests.support.core_harness import configuration, cross, order


@pytest.mark.parametrize(
    ("asked", "backlog", "longest_ms"),
    [(order(), 0, 250), (order(), 100, 90), (cross(), 0, 500), (cross(), 100, 190)],
)
def test_an_order_is_shed_once_it_has_waited_a_share_of_its_budget(asked, backlog, longest_ms):
    event, longest_us = OrderReceived(0, asked, 0), longest_ms * 1000
    assert not should_shed(event, configuration(), longest_us, backlog, 10_000)
    assert should_shed(event, configuration(), longest_us + 1, backlog, 10_000)


def test_bytes_that_wait_keep_their_order_and_the_time_when_they_arrived():
    backlog = _Backlog()
    for data, at_us in ((b"abc", 0), (b"de", 1), (b"fgh", 50_000)):
        backlog.add(data, at_us)
    assert [backlog.take(4) for _ in range(3)] == [(b"abcd", 0), (b"e", 0), (b"fgh", 50_000)]
    backlog.add(b"i", 50_001)
    assert (backlog.take(4), len(backlog)) == ((b"i", 50_001), 0)
