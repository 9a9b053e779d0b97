"""No message keeps its own session, or any other, from going on."""

import pytest

from sor_hub.fix.upstream.reading import READERS
from sor_hub.model.events import AlertRaised, AllocationRequested, DealItemReceived, OrderReceived
from tests.support.fix_peer import Engine
from tests.support.fix_peer.peer import utc


def burst(engine, count):
    cancels = [engine.prepare("J", {70: f"A{n}", 71: 2, 72: "OLD"}) for n in range(count)]
    return b"".join(cancels) + engine.prepare("P", {70: "A0", 793: "DEAL"})


def taken(host):
    return [each.alloc_id for each in host.found(AllocationRequested | DealItemReceived)]


def test_a_cross_with_no_sides_is_rejected_and_the_session_goes_on(me):
    terms = {55: "ABC", 60: utc(), 40: 2, 44: 10}
    number = me.send("s", {548: "X", 549: 1, 550: 0, 552: 0, **terms})
    assert me.wait_for("3").matches("3", {45: number, 371: 552, 373: 5})
    assert me.report(me.order())[150] == "0"


def test_a_fault_in_a_reader_gets_a_reject_and_an_alert_and_is_counted(host, me, monkeypatch):
    monkeypatch.setitem(READERS, "g", lambda *_: 1 / 0)
    number = me.send("g", {335: "R"})
    assert me.wait_for("3").matches("3", {45: number, 372: "g", 373: 99})
    assert "ZeroDivisionError" in host.wait_for(AlertRaised).body
    assert me.report(me.order())[150] == "0"
    assert not me.find("2")


@pytest.mark.parametrize("behind_a_gap", [False, True])
def test_a_session_has_one_allocation_waiting_at_most(host, me, behind_a_gap):
    host.upstream("ME2")
    with Engine(host.port, "ME2") as other:
        host.caught_up = False
        if behind_a_gap:
            me.prepare("D", me.order_fields())
        me.send_raw(burst(me, 5))
        last = me.order()
        host.wait_for(AllocationRequested)
        assert other.report(other.order())[150] == "0"
        assert taken(host) == ["A0"]
    host.caught_up = True
    assert me.report(last)[150] == "0"
    assert taken(host) == ["A0", "A1", "A2", "A3", "A4", "A0"]
    assert host.found(OrderReceived)[-1].order.cl_ord_id == last


def test_allocations_left_unread_are_asked_for_at_the_next_logon(host, me):
    host.caught_up = False
    me.send_raw(burst(me, 3))
    host.wait_for(AllocationRequested)
    host.call(host.sessions["ME1"].link.detach, "a test")
    me.wait_disconnected()
    host.caught_up = True
    me.logon()
    host.wait_for(DealItemReceived)
    assert taken(host) == ["A0", "A1", "A2", "A0"]


def test_a_real_hub_answers_every_allocation_of_a_burst_in_order(trader):
    trader.send_raw(burst(trader, 20))
    trader.wait_for("j")
    assert [answer[70] for answer in trader.find("P")] == [f"A{n}" for n in range(20)]
