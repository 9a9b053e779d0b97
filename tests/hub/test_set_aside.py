"""What the tables refuse is kept raw, with an alert, and is still known after a takeover."""

import random
from decimal import Decimal

import psycopg
import pytest

from sor_hub.core.effects import Effects
from sor_hub.model import events
from sor_hub.model.batch import Wanted
from sor_hub.model.operations import Alert, AlertKind
from sor_hub.model.wire import SequenceNumbers, Traffic
from sor_hub.store import duties, takeover
from sor_hub.store.log.follow import catch_up
from sor_hub.store.recall import recall
from tests.hub.test_store import changes_of, commit, writer  # noqa: F401
from tests.support.core_harness import DAY, START_US, Hub, order
from tests.support.fix_peer import Engine, fill, silent
from tests.support.hub_process import hub_config, venue_settings
from tests.support.waiting import wait_until

LONG = random.Random(1).randbytes(4000).hex()  # an index cannot take it, even compressed
REFUSE = """CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
    $$ BEGIN RAISE 'not here' USING ERRCODE = 'insufficient_privilege'; END $$"""


def trigger(table, condition):
    return f"""CREATE TRIGGER refuse BEFORE INSERT ON {table} FOR EACH ROW WHEN ({condition})
        EXECUTE FUNCTION refuse()"""


def sql(engine, *statements):
    with engine.begin() as connection:
        for statement in statements:
            result = connection.exec_driver_sql(statement)
        return [tuple(row) for row in result] if result.returns_rows else None


@pytest.fixture
def store(request):
    return request.getfixturevalue("writer")


@pytest.mark.parametrize(
    ("table", "setup", "name", "exec_id"),
    [
        ("orders", [], LONG, "E"),
        ("fills", [], "N", LONG),
        ("orders", ["ALTER TABLE orders ADD CHECK (cl_ord_id <> 'N')"], "N", "E"),
        ("fills", ["ALTER TABLE fills ADD CHECK (1 / (quantity - 70) <> 9)"], "N", "E"),
        (
            "fills",
            ["ALTER TABLE fills ADD CHECK (octet_length(exec_id) = length(exec_id))"],
            "N",
            "\u2013",
        ),
        ("attempts", [REFUSE, trigger("attempts", "NEW.id = 1001")], "N", "E"),
        ("slices", [REFUSE, trigger("slices", "NEW.quantity = 70")], "N", "E"),
    ],
    ids=["long id", "long ExecID", "check", "division", "character", "attempt", "slice"],
)
def test_a_refused_row_costs_no_other_and_reads_back_whole(
    store, engine, database_url, table, setup, name, exec_id
):
    sql(engine, "SELECT 1", *setup)
    hub = Hub()
    hub.run(order(), fills_at="A")
    odd = hub.send(order(quantity=70, cl_ord_id=name))
    costs = {"liquidity": "A", "fee_code": "B", "fee": Decimal("-0.14"), "cl_ord_id": "THEIRS"}
    hub.fill(hub.slices[-1], exec_id=exec_id, **costs)
    hub.run(order(), fills_at="A")
    commit(store, changes_of(hub), [SequenceNumbers("ME1", 0, 5, 9, 8)])

    assert sql(engine, "SELECT table_name, attempt_id FROM set_aside") == [(table, odd.id)]
    assert sql(engine, "SELECT next_in FROM fix_sessions") == [(5,)]
    assert recall(engine, (1,), DAY, Wanted(ids=set(hub.attempts)))[0] == [*hub.attempts.values()]
    assert recall(engine, (1,), DAY, Wanted(references={("ME1", name)}))[0] == [odd]
    assert recall(engine, (1,), DAY, Wanted(references={("ME2", name)}))[0] == []
    assert name in {row[2] for row in takeover.read_orders_after(engine, 1, DAY, 0)}

    hub.bust(hub.slices[1], exec_id)
    later = changes_of(hub)
    later.orders, later.alerts = [], []
    commit(store, later)
    assert recall(engine, (1,), DAY, Wanted(ids={odd.id}))[0] == [odd] and not odd.filled
    told = "SELECT attempt_id FROM alerts WHERE kind = 'unstorable_message'"
    assert sql(engine, told) == [(odd.id,)]


def test_a_takeover_finds_a_working_order_whose_rows_were_refused(store, engine):
    sql(engine, REFUSE, trigger("attempts", "true"), trigger("orders", "true"))
    hub = Hub()
    working = hub.send(order())
    commit(store, changes_of(hub))
    start = events.Recovered(0, DAY, (1,), 1, b"")
    assert takeover.read_takeover(engine, store.lease, start).start.attempts == [working]


def test_a_page_of_orders_does_not_part_a_refused_one_from_its_copy(store, engine, monkeypatch):
    monkeypatch.setattr(takeover, "ORDERS_PAGE", 1)
    hub = Hub()
    odd, _ = hub.send(order(cl_ord_id=LONG)), hub.send(order())
    commit(store, changes_of(hub))
    page = takeover.read_orders_after(engine, 1, DAY, 0)
    assert {(row[0], row[2]) for row in page} == {(odd.id, LONG), (odd.id, LONG[:200])}


def test_numbers_out_of_range_surrogates_and_refused_traffic_cost_no_batch(store, engine):
    sql(engine, REFUSE, trigger("messages", "NEW.peer = 'ME2'"))
    hub = Hub()
    attempt = hub.send(order())
    attempt.slices[0].cancels, attempt.slices[0].price = 2**40, Decimal("1e200000")
    changes = changes_of(hub)
    changes.alerts = [Alert(1, START_US, AlertKind.BREAK, "a\ud800", "b\x00", ())]
    traffic = [Traffic(peer, 0, b"in", peer.encode(), 1, 1) for peer in ("ME1", "ME2")]
    commit(store, changes, traffic=traffic)
    aside = dict(sql(engine, "SELECT table_name, raw FROM set_aside"))
    assert aside.keys() == {"slices", "messages"} and aside["messages"].endswith(b"\ninME2")
    assert sql(engine, "SELECT peer FROM messages") == [("ME1",)]
    assert sql(engine, "SELECT subject FROM alerts WHERE kind = 'break'") == [("a\\ud800",)]
    assert recall(engine, (1,), DAY, Wanted(ids={attempt.id}))[0] == [attempt]


def test_sequence_numbers_are_never_set_aside(store, engine):
    sql(engine, REFUSE, trigger("fix_sessions", "true"))
    hub = Hub()
    hub.send(order())
    with pytest.raises(Exception, match="not here"):
        commit(store, changes_of(hub), [SequenceNumbers("ME1", 0, 5, 9, 8)])
    store.close()
    assert sql(engine, "SELECT count(*) FROM orders") == [(0,)]


def test_a_database_that_refuses_alerts_too_is_not_told_in_a_loop(store, engine):
    sql(engine, REFUSE, trigger("alerts", "true"))
    commit(store, Effects(alerts=[Alert(1, START_US, AlertKind.BREAK, "lost?", "", ())]))
    ((raw,),) = sql(engine, "SELECT raw FROM set_aside")
    assert b"lost?" in raw


def test_a_hub_trades_on_and_takes_a_refused_order_only_once(start_hub, alpha):
    hub = start_hub(hub_config({"ALPHA": venue_settings(alpha.port)}))
    hub.wait_for_venues("ALPHA")
    hub.query(REFUSE)
    hub.query(trigger("orders", "NEW.cl_ord_id = 'ODD'"))
    hub.query(trigger("journal", "position('ODD'::bytea IN NEW.inputs) > 0"))
    with Engine(hub.fix_port) as me:
        first = me.final(me.order("ODD"))
        assert first[39] == me.final(me.order())[39] == "2"
        assert hub.query("SELECT 1 FROM alerts WHERE kind = 'unstorable_message'")
        assert "stepped down" not in hub.output
        hub.kill()
        me.wait_disconnected()
        hub.start()
        me.logon()
        me.order("ODD")
        assert first[37] in me.report("ODD", "8")[58]
        assert me.status("ODD")[14] == "100"
    assert len(alpha.slices) == 2


def test_refused_traffic_is_read_back_in_its_place_page_by_page(store, engine, monkeypatch):
    monkeypatch.setattr(duties, "RESEND_PAGE_ROWS", 2)
    sql(engine, REFUSE, trigger("messages", "NEW.last_out IN (2, 3, 5)"))
    for number in range(1, 6):
        traffic = [
            Traffic(peer, generation, b"\n\xffin", b"%s\n\xff%d" % (text, number), number, number)
            for peer, generation, text in (("ME2", 1, b"no"), ("ME1", 0, b"no"), ("ME1", 1, b""))
        ]
        numbers = [SequenceNumbers("ME1", 1, 1, number + 1, 2)]
        commit(store, Effects(), numbers, traffic, at_us=START_US + number)
    pages = [duties.read_sent(engine, 1, "ME1", 1, first, 9) for first in (1, 3, 5)]
    assert pages == [(b"\n\xff1\n\xff2", 2), (b"\n\xff3\n\xff4", 4), (b"\n\xff5", 9)]
    start = events.Recovered(0, DAY, (1,), 1, b"")
    unwritten = takeover.read_takeover(engine, store.lease, start).unwritten
    assert unwritten == {"ME1": b"\n\xff3\n\xff4\n\xff5"}


def test_a_missed_fill_whose_message_was_refused_is_resent(start_hub, alpha):
    hub = start_hub(hub_config({"ALPHA": venue_settings(alpha.port)}))
    hub.wait_for_venues("ALPHA")
    hub.query(REFUSE)
    hub.query(trigger("messages", "position('ODD'::bytea IN NEW.sent) > 0"))
    alpha.behaviour = silent
    with Engine(hub.fix_port) as me:
        me.report(me.order("ODD"))
        me.disconnect()
        fill(alpha, alpha.wait_for("D"))
        wait_until(lambda: hub.query("SELECT 1 FROM fills"))
        me.logon()
        assert me.final("ODD")[32] == "100"


def test_a_flood_of_refused_rows_takes_few_round_trips_and_costs_no_other(
    store, engine, monkeypatch
):
    check = "ALTER TABLE orders ADD CHECK (quantity <> 2)"
    sql(engine, REFUSE, trigger("orders", "NEW.quantity = 1"), check)
    hub = Hub()
    for number in range(600):
        hub.send(order(symbol="NOPE", quantity=number % 3 + 1, cl_ord_id=f"\xe9{number}"))
    commit(store, changes_of(hub), follow=False)
    trips, run = [], psycopg.Connection.execute
    with monkeypatch.context() as patch:
        patch.setattr(
            psycopg.Connection, "execute", lambda *a, **k: trips.append(a) or run(*a, **k)
        )
        catch_up(engine)
    assert len(trips) < 60
    assert sql(engine, "SELECT quantity, count(*) FROM orders GROUP BY 1") == [(3, 200)]
    causes = "SELECT cause = 'not here', count(*) FROM set_aside GROUP BY 1 ORDER BY 1"
    assert sql(engine, causes) == [(False, 200), (True, 200)]
    assert recall(engine, (1,), DAY, Wanted(ids=set(hub.attempts)))[0] == [*hub.attempts.values()]


def test_a_fault_of_the_database_among_refused_rows_sets_none_aside(store, engine):
    broken = """CREATE FUNCTION broken(numeric) RETURNS boolean LANGUAGE plpgsql AS
        $$ BEGIN IF $1 = 2 THEN PERFORM FROM missing; END IF; RETURN $1 = 1; END $$"""
    sql(engine, REFUSE, broken, trigger("orders", "broken(NEW.quantity)"))
    hub = Hub()
    for quantity in (1, 2):
        hub.send(order(quantity=quantity))
    with pytest.raises(Exception, match="missing"):
        commit(store, changes_of(hub))
    store.close()
    assert sql(engine, "SELECT count(*) FROM set_aside") == [(0,)]
