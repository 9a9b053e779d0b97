"""An instance's poll, and what it lets go of."""

import asyncio
import gc
import threading
import weakref
from collections import deque

import pytest

from sor_hub.config.versions import apply_document
from sor_hub.fix.upstream.session import UpstreamSession
from sor_hub.model import events
from sor_hub.model.operations import AlertKind, CommandKind
from sor_hub.model.outputs import Reported
from sor_hub.model.venue_messages import Busted
from sor_hub.monitoring.batch_log import BatchLog
from sor_hub.pipeline import journal
from sor_hub.pipeline.pipeline import Pipeline
from sor_hub.pipeline.seen import Seen
from sor_hub.runtime import instance
from sor_hub.runtime.hot import Hot
from sor_hub.settings import Settings
from sor_hub.store.commands import issue_command
from sor_hub.store.log.follow import catch_up
from tests.support.core_harness import DAY, SEED, START_US, configuration, order
from tests.support.fix_peer import Engine
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import free_port, wait_until


@pytest.fixture
def running(database_url, redis_url, engine, tmp_path):
    """A hot instance on a thread of this process."""
    apply_document(engine, hub_config({}), author="test")
    settings = Settings(database_url=database_url, redis_url=redis_url, fix_port=free_port())
    said, started = [], []

    async def main():
        started.append(asyncio.get_running_loop())
        started.append(instance.Instance(settings, tmp_path, engine, said.append))
        await started[1].run()

    thread = threading.Thread(target=lambda: asyncio.run(main()), daemon=True)
    thread.start()
    wait_until(lambda: any("is hot" in line for line in said))
    wait_until(lambda: rows(engine, "SELECT 1 FROM instances WHERE role = 'hot'"))
    yield settings
    started[0].call_soon_threadsafe(started[1].stopping.set)
    thread.join(60)


def rows(engine, sql):
    catch_up(engine)
    with engine.connect() as connection:
        return connection.exec_driver_sql(sql).all()


@pytest.mark.usefixtures("running")
def test_only_a_command_that_needs_it_waits_for_a_configuration(engine, monkeypatch):
    loading, loaded, load = threading.Event(), threading.Event(), instance.load_config

    def slow_load(*arguments):
        loading.set()
        loaded.wait(60)
        return load(*arguments)

    def command(kind, target, action):
        return issue_command(engine, kind, target, action, "a test", "operator", timeout_s=30).text

    monkeypatch.setattr(instance, "load_config", slow_load)
    apply_document(engine, hub_config({"NEW": venue_settings(free_port())}), author="test")
    assert loading.wait(30)
    results = []
    closing = threading.Thread(
        target=lambda: results.append(command(CommandKind.VENUE, "NEW", "close"))
    )
    closing.start()
    wait_until(lambda: rows(engine, "SELECT 1 FROM commands WHERE state = 'taken'"))
    command(CommandKind.KILL_SWITCH, "", "engage")
    assert not results

    polls = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid <> pg_backend_pid()"
    polls += " AND datname = current_database() AND position('max(version)' IN query) > 0"
    wait_until(lambda: rows(engine, polls))
    loaded.set()
    closing.join()
    assert results == ["NEW is closed by an operator"]


def test_a_message_that_fails_before_the_core_is_not_counted(running, engine, monkeypatch):
    def encode(event, real=journal.encode):
        if isinstance(event, events.OrderReceived):
            raise TimeoutError("which ends the term, and not the process")
        return real(event)

    monkeypatch.setattr(journal, "encode", encode)
    ((epoch,),) = rows(engine, "SELECT epoch FROM leases")
    with Engine(running.fix_port) as me:
        me.ping()
        me.order()
        wait_until(lambda: rows(engine, f"SELECT 1 FROM leases WHERE epoch > {epoch}"))
    assert rows(engine, "SELECT next_in FROM fix_sessions WHERE peer = 'ME1'") == [(3,)]


@pytest.fixture
def pipeline():
    start = events.Recovered(START_US, DAY, (1,), 1, SEED)
    pipeline = Pipeline(start, lambda _: configuration(), lambda _: {}, Seen(1), lambda: Seen(1))
    pipeline.ids = deque([7, 8])
    return pipeline


def test_an_earlier_days_trade_is_read_again_each_time_since_it_may_have_been_archived(pipeline):
    pipeline.submit(events.OrderReceived(START_US, order(), START_US))
    stored = pipeline.core.state.ledger.get(7)
    pipeline.submit(events.DayRolled(START_US, DAY.replace(day=3)))
    pipeline.submit(events.OrderReceived(START_US, order(), START_US))
    for found in ([stored], []):
        pipeline.seal()
        pipeline.submit(events.VenueReported(START_US, "A", Busted("7S1", "B1", "E1")))
        pipeline.note_committed()
        (look_up,) = pipeline.look_ups()
        assert look_up.wanted.ids == {7}
        pipeline.resume(look_up, found, {})
    _, effects = pipeline.seal()
    assert not effects.attempts
    assert [alert.kind for alert in effects.alerts] == [AlertKind.UNMATCHED_REPORT]
    assert pipeline.core.state.ledger.get(8) is not None


def test_a_halt_still_shows_after_the_daily_checkpoint(pipeline):
    pipeline.submit(events.SlicesSent(START_US, [(99, 1)]))
    pipeline.submit(events.DayRolled(START_US, DAY.replace(day=3)))
    pipeline.seal()
    old = pipeline.core
    pipeline.checkpoint_if_due(START_US)
    assert pipeline.core is not old and pipeline.core.halted


def test_the_daily_checkpoint_empties_the_core_that_it_replaces(pipeline):
    pipeline.submit(events.DayRolled(START_US, DAY.replace(day=3)))
    pipeline.submit(events.OrderReceived(START_US, order(), START_US))
    pipeline.seal()
    old = pipeline.core
    assert old.state.ledger.get(7) is not None
    pipeline.checkpoint_if_due(START_US)
    assert pipeline.core is not old and old.state.ledger.get(7) is None


def test_a_repeat_just_after_the_daily_checkpoint_is_known_though_the_tables_lack_it(pipeline):
    first = order()
    pipeline.submit(events.DayRolled(START_US, DAY.replace(day=3)))
    pipeline.submit(events.OrderReceived(START_US, first, START_US))
    pipeline.seal()
    pipeline.note_committed()
    pipeline.checkpoint_if_due(START_US)
    pipeline.submit(events.OrderReceived(START_US, first, START_US))
    (look_up,) = pipeline.look_ups()
    pipeline.resume(look_up, [], {})
    assert pipeline.core.state.ledger.find(first.session, first.reference).id == 7


@pytest.mark.usefixtures("running")
def test_a_term_that_ends_is_freed_though_it_was_frozen(engine):
    def terms():
        return [each for each in gc.get_objects() if type(each) is Hot and each.peers.sessions]

    ended = weakref.ref(terms()[0])
    gc.freeze()
    try:
        with engine.begin() as connection:
            connection.exec_driver_sql("UPDATE leases SET epoch = epoch + 1")
        wait_until(lambda: ended() is None, "the old term to be freed")
        wait_until(terms, "a new term")
    finally:
        gc.unfreeze()


def test_a_fault_in_one_message_or_beside_the_order_path_ends_no_term(running, engine, monkeypatch):
    def fail(*_):
        raise RuntimeError("a fault")

    def send(session, output, real=UpstreamSession.send):
        is_odd = isinstance(output, Reported) and output.order.cl_ord_id == "ODD"
        (fail if is_odd else real)(session, output)

    monkeypatch.setattr(UpstreamSession, "send", send)
    monkeypatch.setattr(BatchLog, "add", fail)
    monkeypatch.setattr(BatchLog, "flush", fail)
    epoch = rows(engine, "SELECT epoch FROM leases")
    with Engine(running.fix_port) as me:
        me.order("ODD")
        me.final(me.order())
    told = "SELECT 1 FROM alerts WHERE kind = 'undelivered_report' AND position('ODD' IN body) > 0"
    wait_until(lambda: rows(engine, told))
    assert rows(engine, "SELECT epoch FROM leases") == epoch
