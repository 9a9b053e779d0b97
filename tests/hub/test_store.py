"""What the batch writer stores is what recall reads back."""

import asyncio
import time
from datetime import timedelta
from decimal import Decimal

import pytest

from sor_hub.core.effects import Effects
from sor_hub.model import events
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.batch import Batch, Wanted
from sor_hub.model.ids import MAX_SLICES
from sor_hub.model.wire import SequenceNumbers, Traffic
from sor_hub.pipeline.seen import Seen
from sor_hub.store import duties
from sor_hub.store.closures import end_lapsed_terms
from sor_hub.store.database import open_engine
from sor_hub.store.lease import LeaseLost, try_acquire
from sor_hub.store.log.entry import Entry
from sor_hub.store.log.follow import catch_up
from sor_hub.store.log.writer import Writer, connect_writer
from sor_hub.store.recall import read_attempts, recall
from sor_hub.store.takeover import open_days, read_takeover
from tests.support.core_harness import DAY, START_US, Hub, cross, order
from tests.support.waiting import wait_until

AWKWARD = '\'; DROP TABLE orders; -- \\u0000 "{}" %s $1 \xe9\n'


@pytest.fixture
def writer(database_url, engine):
    open_days(engine, DAY)
    connection = connect_writer(database_url)
    writer = Writer(database_url, connection, try_acquire(connection, (1,), "test"))
    yield writer
    writer.close()


def commit(
    writer, changes, numbers=(), traffic=(), working=(0, 0), at_us=START_US, day=DAY, follow=True
):
    batch = Batch(day, changes, b"", b"", False, working)
    asyncio.run(writer.commit(Entry(batch, list(numbers), list(traffic), at_us)))
    if follow:
        with open_engine(writer._url) as engine:
            catch_up(engine)


def changes_of(hub):
    changes = Effects(orders=list(hub.attempts.values()), attempts=hub.attempts, alerts=hub.alerts)
    for attempt in hub.attempts.values():
        for name in ("slice", "fill", "break", "allocation"):
            for record in getattr(attempt, f"{name}s"):
                getattr(changes, f"store_{name}")(record)
    return changes


def test_every_kind_of_record_reads_back_as_it_was_written(writer, engine):
    hub = Hub({"A": {"allocations": True, "price_decimals": 8}})
    single = hub.send(order(cl_ord_id=AWKWARD, account=AWKWARD, price="0.00000019"))
    hub.correct(hub.slices[0], hub.fill(hub.slices[0]), 90, "0.00000018")
    hub.bust(hub.slices[0], "not come yet")
    allocation = (AllocationAction.NEW, AWKWARD, (Share(AWKWARD, Decimal(90)),))
    hub.handle(events.AllocationRequested, "ME1", "AL", *allocation, candidates=(single.id,))
    crossed = hub.send(cross(price="123456789.12345678"))
    hub.fill(hub.slices[1], exec_id=AWKWARD)
    hub.answer_trade(crossed, booked=False)
    hub.send(order(symbol="NOPE"))
    commit(writer, changes_of(hub))

    assert recall(engine, (1,), DAY, Wanted(ids=set(hub.attempts)))[0] == list(
        hub.attempts.values()
    )
    for name in (crossed.order.cross_id, crossed.order.cl_ord_id, crossed.order.seller.cl_ord_id):
        by_name = Wanted(references={("ME1", name), ("ME2", AWKWARD)})
        assert recall(engine, (1,), DAY, by_name)[0] == [crossed]
    assert recall(engine, (1,), DAY, Wanted(alloc_ids={("ME1", "AL")}))[0] == [single]
    assert recall(engine, (2,), DAY, Wanted(ids={single.id}))[0] == []


def test_a_batch_may_hold_records_of_two_days(writer, engine):
    hub, next_day = Hub(), DAY + timedelta(days=1)
    before = hub.send(order())
    hub.handle(events.DayRolled, next_day)
    after = hub.send(order())
    hub.fill(hub.slices[0])
    open_days(engine, next_day)
    commit(writer, changes_of(hub), day=next_day)
    found, _ = recall(engine, (1,), next_day, Wanted(ids=set(hub.attempts)))
    assert found == [before, after] and [each.day for each in found] == [DAY, next_day]


def test_reading_a_recent_attempt_opens_no_old_days_tables(writer, engine):
    hub, today = Hub(), DAY + timedelta(days=30)
    hub.run(order(), fills_at="A")
    hub.handle(events.DayRolled, today)
    hub.run(order(), fills_at="A")
    old, recent = hub.attempts.values()
    open_days(engine, today)
    commit(writer, changes_of(hub), day=today)
    locked = "SELECT relation::regclass::text FROM pg_locks WHERE pid = pg_backend_pid()"
    with engine.connect() as connection:
        assert read_attempts(connection, {recent.id}, today) == [recent]
        opened = str(connection.exec_driver_sql(locked).all())
        assert f"fills_{today:%Y%m%d}" in opened and f"{DAY:%Y%m%d}" not in opened
        assert read_attempts(connection, {old.id, recent.id, 1}, today) == [old, recent]


def test_a_nul_in_a_text_does_not_cost_the_batch(writer, engine):
    hub = Hub()
    attempt = hub.send(order(account="a\x00b\\\x00"))
    commit(writer, changes_of(hub))
    assert recall(engine, (1,), DAY, Wanted(ids={attempt.id}))[0][0].order.account == "a?b\\?"


@pytest.mark.parametrize("cl_ord_id", ["K", "another"])
def test_a_keys_cursor_is_where_its_last_trade_left_it(writer, engine, cl_ord_id):
    hub = Hub({"A": {}, "B": {}, "C": {}}, [["A", "B", "C"]])
    hub.run(order(key="K"), fills_at="A")
    hub.wait(1)
    hub.run(order(key="K", cl_ord_id=cl_ord_id), fills_at="B")
    hub.run(order(key="K"))
    hub.run(order(key="K", account="other"), fills_at="C")
    commit(writer, changes_of(hub))
    key = order(key="K").key
    assert recall(engine, (1,), DAY, Wanted(keys={key}))[1] == {
        key: hub.core.round_robin.cursors[key]
    }


def test_a_takeover_reads_what_was_open_and_the_old_holder_can_store_nothing(
    writer, engine, database_url
):
    hub = Hub()
    hub.run(order(), fills_at="A")
    unknown = hub.send(order())
    hub.wait(250)
    working = hub.send(order())
    commit(
        writer,
        changes_of(hub),
        [SequenceNumbers("ME1", 0, 5, 9, 8)],
        working=(working.id, working.id),
    )
    writer.close()
    with connect_writer(database_url) as rival:
        lease = wait_until(lambda: try_acquire(rival, (1,), "rival"))
        takeover = read_takeover(engine, lease, events.Recovered(0, DAY, (1,), 1, b""))
        with pytest.raises(LeaseLost):
            commit(writer, Effects(), [SequenceNumbers("ME1", 0, 50, 90, 80)])
    assert takeover.start.attempts == [unknown, working]
    assert (takeover.start.unplanned, takeover.numbers["ME1"].next_out) == (True, 9)


def test_a_takeover_counts_the_last_seconds_slices_and_those_with_no_answer(writer, engine):
    hub = Hub()
    hub.run(order(), fills_at="A")
    working = hub.send(order())
    commit(writer, changes_of(hub))

    def counted(after_us):
        start = events.Recovered(START_US + after_us, DAY, (1,), 1, b"")
        read_takeover(engine, writer.lease, start, working.id)
        return sum(map(len, start.windows.slices.values()))

    assert [counted(after_us) for after_us in (999_999, 1_500_000, 60_000_000)] == [2, 1, 1]


def test_sent_messages_are_read_back_in_pages_of_one_generation(writer, engine):
    for number in range(1, 61):
        traffic = [
            Traffic("ME1", each, b"in", b"%d-%d " % (each, number), number, number)
            for each in (0, 1)
        ]
        commit(writer, Effects(), traffic=traffic, at_us=START_US + number)
    page, covered = duties.read_sent(engine, 1, "ME1", 1, 5, 60)
    assert (page.split(), covered) == ([b"1-%d" % number for number in range(5, 55)], 54)
    assert duties.read_sent(engine, 1, "ME1", 1, 60, 70) == (b"1-60 ", 70)


def test_blocks_of_ids_never_overlap_and_a_new_database_starts_past_a_busy_old_one(
    engine, new_database
):
    first, second = duties.take_ids(engine), duties.take_ids(engine)
    assert first.stop <= second.start
    assert len(f"{second.stop}S{MAX_SLICES}C9") <= 20
    since_s = time.time()
    with open_engine(new_database()) as fresh:
        seconds = time.time() - since_s
        assert duties.take_ids(fresh).start >= first.start + int(seconds * 10_000)


def test_what_has_been_seen_is_never_forgotten_and_little_else_is_claimed():
    seen = Seen(words=4096)
    for number in range(2000):
        seen.add((1, number))
    assert all((1, number) in seen for number in range(2000))
    assert sum((2, number) in seen for number in range(20_000)) < 20


def test_an_order_stored_with_no_attempt_is_passed_over(writer, engine):
    hub = Hub()
    whole, orphan = hub.send(order(symbol="NOPE")), hub.send(order(symbol="NOPE"))
    commit(writer, Effects(orders=[whole, orphan], attempts={whole.id: whole}))
    assert recall(engine, (1,), DAY, Wanted(ids={whole.id, orphan.id}))[0] == [whole]


def test_a_pair_that_gave_up_a_partition_lapses_only_with_the_rest(database_url):
    with connect_writer(database_url) as connection, open_engine(database_url) as engine:
        try_acquire(connection, (1, 2), "test")
        for renewed, lapsed in (("{1}", set()), ("{}", {1})):
            connection.execute(
                """UPDATE leases SET expires_at = now() + interval '1 hour'
                    * CASE WHEN partition = ANY (%s::int[]) THEN 1 ELSE -1 END""",
                [renewed],
            )
            with engine.begin() as asking:
                assert end_lapsed_terms(asking, {1}) == lapsed
