"""The lease and the writer, against a real database."""

import asyncio
import itertools
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from datetime import date

import psutil
import psycopg
import pytest
import uvloop

from sor_hub.core.effects import Effects
from sor_hub.embedded import EmbeddedPostgres
from sor_hub.model.batch import Batch
from sor_hub.model.operations import Alert, AlertKind
from sor_hub.store import schema
from sor_hub.store.database import connect, open_engine
from sor_hub.store.lease import LeaseLost, regain, release, try_acquire
from sor_hub.store.log.entry import Entry
from sor_hub.store.log.follow import catch_up
from sor_hub.store.log.writer import Writer, connect_writer
from tests.support.pairs import CuttingProxy, win_lease
from tests.support.waiting import wait_until

DAY = date(2030, 1, 2)
EXPIRE = "UPDATE leases SET expires_at = now() - interval '2 s'"
EXTEND = "UPDATE leases SET expires_at = now() + interval '1 hour'"


@pytest.fixture
def instance(database_url):
    """Makes a connection as another process would, under that process's name."""
    with ExitStack() as stack:

        def open_connection(process="a"):
            name = f"sor-hub%20{process * 8}"
            return stack.enter_context(connect_writer(f"{database_url}&application_name={name}"))

        yield open_connection


def statement(subject, working=(0, 0), day=DAY):
    alert = Alert(1, 0, AlertKind.RECOVERY, subject, "", ())
    return Entry(Batch(day, Effects(alerts=[alert]), b"", b"", False, working), [], [], 0)


def commit(writer, subject, **terms):
    asyncio.run(writer.commit(statement(subject, **terms)))


def subjects(connection):
    with open_engine(connection.info.dsn) as engine:
        catch_up(engine)
    return [subject for (subject,) in connection.execute("SELECT subject FROM alerts ORDER BY id")]


def test_two_pairs_cannot_hold_one_partition(instance):
    first, second, third = instance("a"), instance("b"), instance("c")
    assert try_acquire(first, (2, 3), "a")
    first.execute(EXTEND)
    assert try_acquire(second, (1, 2), "b") is None
    assert try_acquire(third, (1,), "c"), "a failed try must keep none of its partitions"


def test_a_closed_connection_frees_the_lease_before_it_expires(instance):
    holder = instance("a")
    lease = win_lease(holder)
    holder.execute(EXTEND)
    holder.close()
    taken = win_lease(instance("b"))
    assert (taken.epoch, taken.unplanned) == (lease.epoch + 1, True)


def test_a_released_lease_is_a_planned_handover(instance):
    holder = instance("a")
    release(holder, win_lease(holder))
    holder.close()
    assert not win_lease(instance("b")).unplanned


def test_an_expired_holder_is_evicted_and_can_commit_nothing(instance, database_url):
    holder, rival = instance("a"), instance("b")
    writer = Writer(database_url, holder, win_lease(holder))
    commit(writer, "in time")
    holder.execute(EXPIRE)
    win_lease(rival)
    with pytest.raises(LeaseLost, match="another instance"):
        commit(writer, "too late")
    assert subjects(rival) == ["in time"]


def test_a_backend_that_ends_with_the_batch_unread_is_replaced(instance, database_url):
    holder = instance("a")
    backend = psutil.Process(holder.info.backend_pid)
    writer = Writer(database_url, holder, win_lease(holder))

    async def commit_twice():
        await writer.commit(statement("first"))
        backend.suspend()
        wait_until(lambda: backend.status() == psutil.STATUS_STOPPED)
        second = asyncio.create_task(writer.commit(statement("second")))
        await asyncio.sleep(0)
        backend.send_signal(signal.SIGTERM)
        backend.resume()
        wait_until(lambda: not backend.is_running())  # its last words and a reset come together
        await asyncio.wait_for(second, 30)
        writer.close()

    uvloop.run(commit_twice())
    assert subjects(instance("b")) == ["first", "second"]


@pytest.mark.parametrize("earlier", [[], ["in time"]])
def test_every_commit_checks_the_epoch(instance, database_url, earlier):
    holder = instance("a")
    writer = Writer(database_url, holder, win_lease(holder))
    for subject in earlier:
        commit(writer, subject)
    holder.execute(f"{EXTEND}, epoch = epoch + 1")
    with pytest.raises(LeaseLost):
        commit(writer, "too late")
    assert subjects(holder) == earlier


@pytest.mark.parametrize(
    ("terms", "left", "renews"),
    [
        ({"working": (110, 130)}, "1 hour", False),
        ({"working": (0, 0)}, "1 hour", False),
        ({"working": (110, 130)}, "2 s", True),
        ({"working": (99, 130)}, "1 hour", True),
        ({"working": (110, 10**6)}, "1 hour", True),
        ({"working": (110, 130), "day": date(2030, 1, 3)}, "1 hour", True),
    ],
)
def test_a_commit_writes_the_lease_only_when_a_takeover_would_need_it_to(
    instance, database_url, terms, left, renews
):
    holder = instance("a")
    writer = Writer(database_url, holder, win_lease(holder))
    commit(writer, "first", working=(100, 120))
    holder.execute(f"UPDATE leases SET expires_at = now() + interval '{left}'")
    commit(writer, "second", **terms)
    assert holder.execute("SELECT batch FROM leases").fetchone() == (1 + renews,)
    writer.close()
    taken = win_lease(rival := instance("b"))
    (lowest, highest), ((first, last),) = terms["working"], taken.working
    assert not highest or first <= lowest <= highest <= last
    assert (taken.batch, taken.day) == (2, terms.get("day", DAY))
    assert subjects(rival) == ["first", "second"]


def test_a_pairs_own_row_covers_its_working_orders_in_whatever_order_it_lists_partitions(
    instance, database_url
):
    for partitions, working in (((1,), (100, 100)), ((2,), (9000, 9000)), ((2, 1), (9000, 9001))):
        holder = instance()
        writer = Writer(database_url, holder, win_lease(holder, partitions))
        holder.execute(f"{EXTEND} WHERE partition = ANY (%s)", [list(partitions)])
        commit(writer, "working", working=working)
        writer.close()
    ((first, last),) = win_lease(instance("b"), (1,)).working
    assert first <= 9000 < 9001 <= last


@pytest.mark.parametrize("partitions", [(1,), (1, 2)])
@pytest.mark.parametrize("moved", [False, True])
def test_the_last_batch_is_known_whether_or_not_it_has_left_the_log(
    instance, database_url, partitions, moved
):
    holder, other = instance("a"), instance("b")
    writer = Writer(database_url, holder, lease := win_lease(holder, partitions))
    commit(writer, "renews")
    holder.execute(EXTEND)
    commit(writer, "only appends")
    if moved:
        subjects(other)
    writer.close()
    assert wait_until(lambda: regain(other, lease)) == 2
    other.close()
    assert win_lease(instance("c"), partitions).batch == 2


def test_eviction_ends_each_open_transaction_of_the_frozen_process_and_no_other(instance):
    holder, its_other, bystander, rival = map(instance, "aabc")
    win_lease(holder)
    holder.execute(EXPIRE)
    for connection, table in ((holder, "leases"), (its_other, "installation")):
        connection.execute(f"BEGIN; SELECT FROM {table} FOR UPDATE")
    bystander.execute("BEGIN; SELECT FROM alerts")
    win_lease(rival)
    rival.execute("SET lock_timeout = '30 s'; SELECT FROM installation FOR UPDATE")
    bystander.execute("COMMIT")
    for connection in (holder, its_other):
        with pytest.raises(psycopg.OperationalError):
            connection.execute("COMMIT")


def test_one_pairs_expiry_leaves_the_other_pair_alone(instance):
    frozen, healthy = instance("a"), instance("b")
    win_lease(frozen, (1,))
    win_lease(healthy, (2,))
    frozen.execute(f"{EXPIRE} WHERE partition = 1; {EXTEND} WHERE partition = 2")
    win_lease(instance("c"), (1,))
    assert try_acquire(instance("d"), (2,), "d") is None
    assert healthy.execute("SELECT 1").fetchone() == (1,)


@pytest.mark.parametrize("delivered", [True, False])
@pytest.mark.parametrize("lease", [EXPIRE, EXTEND], ids=["renews", "appends"])
def test_a_commit_whose_result_is_unknown_is_stored_once(database_url, delivered, lease):
    with CuttingProxy(database_url) as proxy, connect(database_url) as reader:
        holder = connect_writer(proxy.url)
        writer = Writer(proxy.url, holder, win_lease(holder))
        proxy.cut_at(b"doubtful", delivered=delivered)
        for subject in ("before", "doubtful", "after"):
            commit(writer, subject)
            reader.execute(lease)
        writer.close()
        assert proxy.cuts == 1
        assert subjects(reader) == ["before", "doubtful", "after"]


def test_a_database_that_has_lost_commits_ends_the_term(instance, database_url):
    holder, operator = instance("a"), instance("b")
    writer = Writer(database_url, holder, win_lease(holder))
    commit(writer, "lost with the primary")
    operator.execute("UPDATE leases SET batch = batch - 1; DELETE FROM commit_log")
    operator.execute("SELECT pg_terminate_backend(%s, 30000)", [holder.info.backend_pid])
    with pytest.raises(LeaseLost, match="lost batches 1 to 1"):
        commit(writer, "next")
    writer.close()


@pytest.mark.parametrize("blow", ["pg_terminate_backend", "pg_cancel_backend"])
def test_a_commit_that_only_the_primary_has_is_not_taken_for_stored(tmp_path, blow):
    with EmbeddedPostgres(tmp_path / "primary") as primary, connect(primary.url) as admin:
        with open_engine(primary.url) as database:
            schema.upgrade(database)
        holder = connect_writer(primary.url)
        writer = Writer(primary.url, holder, win_lease(holder))

        def require(standby):
            admin.execute(f"ALTER SYSTEM SET synchronous_standby_names = '{standby}'")
            admin.execute("SELECT pg_reload_conf()")

        def waiting():
            query = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
            return {pid for (pid,) in admin.execute(query)}

        require("gone")
        with ThreadPoolExecutor(1) as pool, closing(writer):
            try:
                # The setting takes a moment to reach the server's processes.
                for number in itertools.count():
                    committing = pool.submit(commit, writer, str(number))
                    wait_until(lambda now=committing: now.done() or waiting())
                    if not committing.done():
                        break
                for _ in ("the commit", "the write that is to confirm it"):
                    (struck,) = waiting()
                    admin.execute(f"SELECT {blow}(%s)", [struck])
                    wait_until(lambda pid=struck: committing.done() or waiting() - {pid})
                    assert not committing.done()
            finally:
                require("")
            committing.result(60)
        assert subjects(admin) == [str(each) for each in range(number + 1)]
