"""Promoting the standby: under flow, and at the moments that a drill seldom hits."""

import asyncio
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import msgspec
import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from sor_hub.lab.drill.replicated import Replicated
from sor_hub.lab.drill.run import run_drill
from sor_hub.model.operations import Command, CommandKind
from sor_hub.runtime.follower import Follower
from sor_hub.runtime.inbox import Inbox
from sor_hub.store import duties, schema
from sor_hub.store.commands import CommandTimedOut, issue_command
from sor_hub.store.database import connect, connect_on_loop, open_engine
from sor_hub.store.lease import try_acquire
from sor_hub.store.log.follow import catch_up
from sor_hub.store.log.writer import Writer, connect_writer
from sor_hub.store.takeover import open_days
from tests.failover.test_drill import invoke
from tests.hub.test_instance import running  # noqa: F401
from tests.hub.test_set_aside import sql
from tests.hub.test_store import changes_of, commit
from tests.support.core_harness import DAY, Hub, configuration, order
from tests.support.waiting import wait_until


def test_a_failover_under_flow_reconciles(monkeypatch):
    blows = ["--kills=0", "--freezes=0", "--database-failovers=1"]
    done = invoke(monkeypatch, run_drill, *blows, "--rate=60", "--json")
    assert done.exit_code == 0, (done.exception, done.output)
    result = json.loads(done.stdout)
    assert result["faults"] == [] and result["counts"]["fills"] > 0
    assert len(result["times"]["database_failover"]["each_s"]) == 1


def test_a_move_that_a_failover_undoes_is_made_again_before_a_look_up_trusts_it(tmp_path):
    def lose_the_move():
        wait_until(lambda: sql(engine, "SELECT FROM orders"), "the move")
        catch_up(engine)  # A reader does not wait for the standby.
        cluster.kill()
        cluster.standby.start()
        with cluster.standby.connect() as connection:
            assert not connection.execute("SELECT FROM orders").rowcount
        cluster.fail_over()

    async def follow():
        follower = Follower(cluster.url, engine, 1, lambda _: None, tuple)
        follower.committed(1, 1, [], hurry=True)
        following = asyncio.create_task(follower.run())
        await asyncio.to_thread(lose_the_move)
        await follower.followed()
        following.cancel()
        follower.close()

    with ExitStack() as stack:
        cluster = Replicated(stack, tmp_path)
        engine = stack.enter_context(open_engine(cluster.url))
        schema.upgrade(engine)
        open_days(engine, DAY)
        connection = stack.enter_context(closing(connect_writer(cluster.url)))
        hub = Hub()
        hub.send(order())
        writer = Writer(cluster.url, connection, try_acquire(connection, (1,), "test"))
        commit(writer, changes_of(hub), follow=False)
        cluster.standby.kill()
        asyncio.run(follow())
        assert sql(engine, "SELECT count(*) FROM orders") == [(1,)]
        with connect(cluster.url) as promoted:
            assert promoted.execute("SHOW synchronous_standby_names").fetchone() == ("*",)


def test_a_lost_machine_delays_only_the_first_connection(database_url):
    async def on_loop():
        await (await connect_on_loop(url)).close()

    real = conninfo_to_dict(database_url)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        ports = f"{silent.getsockname()[1]},{real['port']}"
        url = make_conninfo(database_url, host=f"127.0.0.1,{real['host']}", port=ports)
        connect(url).close()
        silent.accept()[0].close()
        connect(url).close()
        asyncio.run(on_loop())
        silent.setblocking(False)
        with pytest.raises(BlockingIOError):
            silent.accept()


@pytest.mark.usefixtures("running")
def test_a_command_is_obeyed_once_though_the_answer_to_taking_it_is_lost(engine, monkeypatch):
    take, losses = duties.take_commands, [psycopg.OperationalError("the server has gone")]

    def lose_an_answer(*arguments, **options):
        taken = take(*arguments, **options)
        if taken and losses:
            raise losses.pop()
        return taken

    monkeypatch.setattr(duties, "take_commands", lose_an_answer)
    applied = issue_command(engine, CommandKind.KILL_SWITCH, "", "engage", "a test", "operator")
    assert applied.pairs == (1,) and not losses


@pytest.mark.usefixtures("running")
def test_a_command_whose_connection_ends_is_said_to_be_in_doubt(engine, database_url):
    def issue():
        with pytest.raises(CommandTimedOut, match="check its effect"):
            issue_command(engine, CommandKind.KILL_SWITCH, "", "engage", "a test", "operator")

    end_the_look = """SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE datname = current_database() AND wait_event_type = 'Lock'
        AND query ~ '^UPDATE commands.*commit_log'"""
    with ThreadPoolExecutor() as pool, connect(database_url) as other:
        with other.transaction():
            other.execute("LOCK commit_log")
            issued = pool.submit(issue)
            wait_until(lambda: sql(engine, end_the_look), "it to look for the result")
        issued.result()
        other.execute(
            """CREATE FUNCTION pg_temp.leave() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(9); END';
            CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON commands INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION pg_temp.leave()"""
        )
        issue()


def test_a_command_that_is_read_again_is_not_obeyed_again():
    inbox = Inbox(1, [first := Command(1, CommandKind.KILL_SWITCH, "", "engage", "a", "b")])
    second = msgspec.structs.replace(first, id=2, action="lift")
    inbox.add([first, second])
    assert inbox.due(configuration(), is_latest=True) == [second]
    inbox.add([first, second])
    assert inbox.due(configuration(), is_latest=True) == []
