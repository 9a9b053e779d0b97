import asyncio

import pytest

from sor_hub.fix.transport.paced import _Backlog
from sor_hub.fix.transport.turns import TURN_BYTES, Turns
from sor_hub.model.events import OrderReceived
from sor_hub.pipeline.shedding import RECENT_ORDERS, RECENT_US, Shedder
from tests.support.core_harness import configuration, cross, order

CONFIG = configuration()


def refuses(
    shedder, waited_ms, asked=None, *, backlog=100, commit_ms=10, running_ms=0, now_us=10**9
):
    event = OrderReceived(now_us - waited_ms * 1000, asked or order(), 0)
    began_us = now_us - running_ms * 1000 if running_ms else 0
    return shedder.refuses(event, CONFIG, now_us, backlog, commit_ms * 1000, began_us)


@pytest.mark.parametrize(
    ("asked", "backlog", "commit_ms", "longest_ms"),
    [
        (order(), 0, 10, 250),
        (order(), 0, 2000, 250),
        (order(), 100, 10, 125),
        (order(), 100, 90, 40),
        (cross(), 0, 10, 500),
        (cross(), 100, 10, 250),
    ],
)
def test_an_order_is_shed_once_it_has_waited_a_share_of_its_budget(
    asked, backlog, commit_ms, longest_ms
):
    state = {"backlog": backlog, "commit_ms": commit_ms}
    assert not refuses(Shedder(), longest_ms, asked, **state)
    assert refuses(Shedder(), longest_ms + 1, asked, **state)


def flooded():
    shedder = Shedder()
    assert all(refuses(shedder, 300) for _ in range(RECENT_ORDERS))
    return shedder


def test_a_flooded_hub_takes_only_orders_that_have_hardly_waited():
    assert refuses(flooded(), 13, backlog=0)
    assert not refuses(flooded(), 12)


def test_slow_commits_with_no_backlog_do_not_keep_a_flood_going():
    assert not refuses(flooded(), 0, backlog=0, commit_ms=150)
    assert refuses(flooded(), 0, backlog=100, commit_ms=150)


def test_a_flood_is_not_let_in_while_a_commit_stalls():
    assert not refuses(flooded(), 0, running_ms=50)
    assert refuses(flooded(), 0, running_ms=51)
    assert not refuses(Shedder(), 0, running_ms=200)


def test_a_few_refusals_start_no_flood():
    shedder = Shedder()
    assert all(refuses(shedder, 300) for _ in range(20))
    assert not refuses(shedder, 100)
    assert not refuses(shedder, 250, backlog=0)


def test_a_flood_is_over_when_orders_are_taken_again_or_none_has_come():
    shedder = flooded()
    assert not any(refuses(shedder, 0) for _ in range(3 * RECENT_ORDERS))
    assert not refuses(shedder, 100)
    assert not refuses(flooded(), 125, now_us=10**9 + RECENT_US)


def test_connections_share_a_turn_of_the_loop_in_the_order_that_they_came():
    async def serve():
        turns, served = Turns(), []

        def reader(name):
            return lambda: (served[-1].append(name), turns.spend(TURN_BYTES // 2))

        assert turns.has_room(TURN_BYTES) and not turns.has_room(TURN_BYTES + 1)
        for name in "ABCDE":
            turns.wait(reader(name))
        assert not turns.has_room(1)
        for _ in range(4):
            served.append([])
            await asyncio.sleep(0)
        assert turns.has_room(TURN_BYTES)
        return served

    assert asyncio.run(serve()) == [["A", "B"], ["C", "D"], ["E"], []]


def test_bytes_that_wait_keep_their_order_and_the_time_when_they_arrived():
    backlog = _Backlog()
    for data, at_us in ((b"abc", 0), (b"de", 1), (b"fgh", 50_000)):
        backlog.add(data, at_us)
    assert [backlog.take(4) for _ in range(3)] == [(b"abcd", 0), (b"e", 0), (b"fgh", 50_000)]
    backlog.add(b"i", 50_001)
    assert (backlog.take(4), len(backlog)) == ((b"i", 50_001), 0)
