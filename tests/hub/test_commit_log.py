"""The tables follow the log, and nobody who reads them sees less than a peer has been told."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from sqlalchemy import text

from control_panel.queries.reading import reading
from sor_hub.core.effects import Effects
from sor_hub.model.batch import Wanted
from sor_hub.model.operations import Alert, AlertKind
from sor_hub.model.wire import SequenceNumbers, Traffic
from sor_hub.runtime import follower
from sor_hub.store import archive, duties, schema
from sor_hub.store.database import connect, open_engine
from sor_hub.store.log import follow
from sor_hub.store.log.follow import TablesBehind, catch_up
from sor_hub.store.recall import recall
from tests.hub.test_instance import running  # noqa: F401
from tests.hub.test_set_aside import REFUSE, sql, store, trigger  # noqa: F401
from tests.hub.test_store import changes_of, commit, writer  # noqa: F401
from tests.support.core_harness import DAY, START_US, Hub, order
from tests.support.fix_peer import Engine
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until

LOGGED = "SELECT count(*) FROM commit_log"


def trade_in_three_batches(writer):
    hub = Hub()
    attempt = hub.send(order())
    commit(writer, changes_of(hub), follow=False)
    for step in (
        lambda: hub.fill(hub.slices[0], exec_id="E"),
        lambda: hub.bust(hub.slices[0], "E"),
    ):
        step()
        later = changes_of(hub)
        later.orders, later.alerts = [], []
        commit(writer, later, follow=False)
    return attempt


def say(writer, number):
    alert = Alert(1, START_US, AlertKind.BREAK, str(number), "", ())
    numbers = [SequenceNumbers("ME1", 0, 1, number + 1, 0)]
    traffic = [Traffic("ME1", 0, b"in", b"%d," % number, number, number)]
    commit(writer, Effects(alerts=[alert]), numbers, traffic, at_us=START_US + number, follow=False)
    return traffic


@pytest.mark.parametrize("refused", [None, "attempts", "fills"])
def test_a_records_last_state_is_what_its_table_gets(store, engine, refused):
    sql(engine, REFUSE, *([trigger(refused, "true")] if refused else []))
    attempt = trade_in_three_batches(store)
    assert sql(engine, LOGGED) == [(3,)] and sql(engine, "SELECT FROM orders") == []
    catch_up(engine)
    assert recall(engine, (1,), DAY, Wanted(ids={attempt.id}))[0] == [attempt]
    assert sql(engine, LOGGED) == [(0,)]


def test_many_who_catch_up_at_once_store_each_batch_once_and_in_order(
    store, engine, monkeypatch, request
):
    monkeypatch.setattr(follow, "_NEXT", follow._NEXT.replace(str(follow.MAX_MOVE_BATCHES), "3"))
    follow._block.cache_clear()
    request.addfinalizer(follow._block.cache_clear)
    with ThreadPoolExecutor(4) as pool:
        moves = []
        for number in range(1, 61):
            say(store, number)
            moves += [pool.submit(catch_up, engine)] * (number % 7 == 0 or number == 60)
    assert not any(move.exception() for move in moves)
    assert sql(engine, "SELECT subject::int FROM alerts ORDER BY id") == [
        (n,) for n in range(1, 61)
    ]
    assert sql(engine, "SELECT next_out FROM fix_sessions") == [(61,)]
    assert duties.read_sent(engine, 1, "ME1", 0, 58, 60)[0] == b"58,59,60,"


@pytest.mark.parametrize("first", [1, 60, 61, 100, 131])
@pytest.mark.parametrize("moved", [60, 65])
def test_a_resend_gets_every_message_from_the_tables_or_from_memory(
    store, engine, database_url, first, moved
):
    behind = follower.Follower(database_url, engine, 1, lambda _: None, tuple)
    for number in range(1, 131):
        traffic = say(store, number)
        if number > 60:
            others = [Traffic("ME2", 0, b"", b"0,", 1, 200), Traffic("ME1", 1, b"", b"0,", 1, 200)]
            behind.committed(number, 1, others + traffic, hurry=False)
        if number == moved:  # A reader may move more than the follower knows of.
            catch_up(engine)
    position, found = first, []
    while position <= 135:
        page, covered = asyncio.run(behind.read_sent("ME1", 0, position, 135))
        numbers = map(int, page.split(b",")[:-1])
        found += [each for each in numbers if each <= covered]
        position = covered + 1
    assert found == list(range(first, 131))


def test_a_reader_catches_up_or_says_that_it_cannot(store, engine, database_url, monkeypatch):
    monkeypatch.setattr(
        follow, "_BEGIN", follow._BEGIN.replace("timeout = '2s'", "timeout = 50", 1)
    )
    trade_in_three_batches(store)
    with connect(database_url) as locker, locker.transaction():
        locker.execute("LOCK fills")
        with pytest.raises(TablesBehind, match="lock timeout"), reading(engine):
            pass
    with reading(engine) as connection:
        assert connection.scalar(text("SELECT state FROM fills")) == "busted"


def test_a_reader_who_may_not_write_waits_for_another_to_catch_up(store, engine, database_url):
    say(store, 1)
    read_only = (
        f"{database_url}&options=-cdefault_transaction_read_only%3Don&target_session_attrs=any"
    )
    with open_engine(read_only) as reader, ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(catch_up, reader)
        polls = "SELECT FROM pg_stat_activity WHERE starts_with(query, 'SELECT FROM commit_log')"
        wait_until(lambda: sql(engine, polls))
        catch_up(engine)
        waiting.result()


def test_a_move_that_the_hot_instance_counts_is_on_disk(store, engine, database_url):
    async def move():
        mover = follow.Mover(database_url, engine, 1)
        await mover.move(store.batch)
        mover.close()

    say(store, 1)
    ((logged,),) = sql(engine, "SELECT pg_current_wal_insert_lsn()")
    asyncio.run(move())
    assert sql(engine, f"SELECT pg_current_wal_flush_lsn() > '{logged}'") == [(True,)]


def test_an_upgrade_first_moves_the_log_into_the_tables_as_they_were(store, engine, monkeypatch):
    trade_in_three_batches(store)
    sql(engine, "ALTER TABLE fills DROP COLUMN fee")
    found = []
    monkeypatch.setattr(schema, "current_revision", lambda: "later")
    monkeypatch.setattr(schema.command, "upgrade", lambda *_: found.extend(sql(engine, LOGGED)))
    schema.upgrade(engine)
    assert found == [(0,)] and sql(engine, "SELECT state FROM fills") == [("busted",)]


def test_a_day_is_not_archived_while_the_log_holds_a_change_to_it(
    store, engine, tmp_path, monkeypatch
):
    hub, later, copy_out = Hub(), DAY + timedelta(days=1), archive._copy_out
    hub.send(order())
    hub.fill(hub.slices[0], exec_id="E")
    commit(store, changes_of(hub), day=later)

    def bust_during_the_copy(*arguments):
        hub.bust(hub.slices[0], "E")
        bust = changes_of(hub)
        bust.orders = []
        commit(store, bust, day=later, follow=False)
        return copy_out(*arguments)

    monkeypatch.setattr(archive, "_SLOW_HOLDS", {})
    monkeypatch.setattr(archive, "_copy_out", bust_during_the_copy)
    assert "commit log" in archive.archive_day(engine, tmp_path, DAY).kept_because
    catch_up(engine)
    assert sql(engine, "SELECT state FROM fills") == [("busted",)]


def test_a_locked_table_stalls_no_order_and_a_kill_meanwhile_loses_none(start_hub, alpha):
    hub = start_hub(hub_config({"ALPHA": venue_settings(alpha.port)}))
    hub.wait_for_venues("ALPHA")
    with Engine(hub.fix_port) as me, connect(hub.database_url) as locker:
        with locker.transaction():
            locker.execute("LOCK fills")
            first = me.final(me.order("ONE"))
            late = "SELECT body FROM alerts WHERE kind = 'tables_behind'"
            ((body,),) = wait_until(lambda: locker.execute(late).fetchall())
            assert "lock timeout" in body
            assert first[39] == me.final(me.order())[39] == "2"
            hub.kill()
        assert locker.execute("SELECT FROM fills").rowcount == 0
        me.wait_disconnected()
        hub.start()
        me.logon()
        me.order("ONE")
        assert first[37] in me.report("ONE", "8")[58]
        assert locker.execute("SELECT FROM fills").rowcount == len(alpha.slices) == 2


def test_at_its_bound_the_log_takes_no_more_until_the_tables_follow(
    running, engine, database_url, monkeypatch
):
    monkeypatch.setattr(follower, "MAX_LAG_BYTES", 1)
    with Engine(running.fix_port) as me, connect(database_url) as locker:
        wait_until(lambda: sql(engine, LOGGED) == [(0,)])
        with locker.transaction():
            locker.execute("LOCK orders")
            me.final(me.order())
            second = me.order()
            waiting = "SELECT FROM pg_locks WHERE NOT granted AND relation = 'orders'::regclass"
            wait_until(lambda: sql(engine, waiting))
            wait_until(lambda: not sql(engine, waiting))  # The move has given up, once.
            assert sql(engine, f"{LOGGED} WHERE places ? 'orders'") == [(1,)]
        assert me.final(second)
