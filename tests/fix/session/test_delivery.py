"""Upstream messages across stalls, disconnects, resets and takeovers."""

import socket

import pytest

from sor_hub.fix.framing import Framer
from sor_hub.fix.session import context, gaps, link, wire
from sor_hub.fix.transport import paced
from sor_hub.model.config import Hub, Session
from sor_hub.model.events import OrderReceived, SessionDown, SessionUp
from sor_hub.model.outputs import CancelRejected
from tests.support.fix_peer import Engine
from tests.support.waiting import wait_until


def tell(host, name, text="too late"):
    host.send(CancelRejected("ME1", name, "O1", text))


def told(engine):
    engine.ping()
    return [(message[11], message.get(97)) for message in engine.find("9")]


def leave(host, engine):
    downs = len(host.found(SessionDown))
    engine.ping()  # so that its TCP has acknowledged all that came before
    engine.disconnect()
    host.wait_for(SessionDown, downs + 1)


def take_over(hosts, host, engine):
    successor = hosts(host)
    engine.wait_disconnected()
    successor.upstream()
    successor.open_acceptor()
    successor.on_event = successor.acknowledge
    return successor


def test_nothing_is_written_before_its_commit(hosts, host, me):
    host.stalled = True
    me.order()
    me.send("1", {112: "T"})
    host.wait_for(OrderReceived)
    take_over(hosts, host, me)
    assert [message.type for message in me.received] == ["A"]


def test_an_order_that_was_not_committed_is_asked_for_by_the_successor(hosts, host, me):
    host.stalled = True
    order_id = me.order()
    host.wait_for(OrderReceived)
    successor = take_over(hosts, host, me)
    me.logon()
    assert me.report(order_id)[150] == "0"
    assert successor.wait_for(OrderReceived).repeat


def test_the_inbound_mark_waits_for_the_core(host, me):
    me.ping()
    mark = host.numbers["ME1"].next_in
    host.caught_up = False
    me.report(me.order())
    assert host.numbers["ME1"].next_in == mark
    host.caught_up = True
    me.ping()
    assert host.numbers["ME1"].next_in == me.next_out


def test_a_heartbeat_alone_prompts_a_commit(host, me):
    me.send("0")
    wait_until(lambda: host.numbers["ME1"].next_in == me.next_out)
    assert b"\x0135=0\x01" in host.traffic[-1].received


def test_a_successor_resends_what_the_engine_missed(hosts, host, me):
    leave(host, me)
    for number in range(10):  # several pages
        tell(host, f"C{number}")
    take_over(hosts, host, me)
    me.logon()
    assert me.wait_for("9", count=10)[43] == "Y"
    assert told(me) == [(f"C{number}", None) for number in range(10)]


@pytest.mark.parametrize("takeover", [False, True])
def test_what_an_engine_missed_follows_its_reset_flagged(hosts, host, me, takeover):
    tell(host, "seen")
    leave(host, me)
    tell(host, "missed")
    if takeover:
        host = take_over(hosts, host, me)
    assert me.logon(reset=True)[34] == "1"
    assert told(me) == [("seen", None), ("missed", "Y")]
    leave(host, me)
    me.logon(reset=True)
    assert len(told(me)) == 2


def test_what_was_resent_does_not_come_again_after_a_reset(host, me):
    leave(host, me)
    tell(host, "missed")
    me.logon()
    me.wait_for("9")
    leave(host, me)
    me.logon(reset=True)
    assert told(me) == [("missed", None)]


def test_a_report_written_to_a_dead_connection_follows_a_reset(host, me):
    me.ping()
    host.call(host.links[0].transport.pause_reading)
    me.disconnect()
    tell(host, "missed")
    wait_until(lambda: b"missed" in host.traffic[-1].sent)
    host.call(host.links[0].detach, "noticed at last")
    me.logon(reset=True)
    assert told(me) == [("missed", "Y")]


def test_an_operators_reset_keeps_what_was_missed(host, me):
    leave(host, me)
    tell(host, "missed")
    host.call(host.links[0].set_sequence, 1, 1)
    me.reset_numbers()
    me.logon()
    me.wait_for("9")
    assert told(me) == [("missed", "Y")]
    assert host.numbers["ME1"].generation == 1


def test_an_operator_can_move_both_numbers_on(host, me):
    leave(host, me)
    host.call(host.links[0].set_sequence, 70, 90)
    me.next_out, me.next_in = 70, 90
    assert me.logon()[34] == "90"
    me.ping()
    assert not me.find("2")


def test_reset_on_logon_takes_effect_with_no_disconnect(host, me):
    host.sessions["ME1"].configure(Hub(comp_id="SOR"), Session(reset_on_logon=True))
    leave(host, me)
    me.reset_numbers()
    assert me.logon()[34] == "1"


def test_a_resend_that_cannot_be_read_is_not_gap_filled(host, me):
    async def unreadable(*arguments):
        raise OSError("the database is away")

    host.read_sent = unreadable
    me.report(me.order())
    me.send("2", {7: 1, 16: 0})
    me.wait_disconnected()
    assert not me.find("4")


def test_secrets_are_masked_in_traffic_that_still_parses(host):
    host.upstream()
    host.open_acceptor()
    with Engine(host.port) as engine:
        engine.send("BE", [(554, "hunter2"), (925, "hunter3"), (95, 9), (96, b"a\x01hunter4")])
        engine.ping()
    stored = b"".join(row.received for row in host.traffic)
    assert b"hunter" not in stored
    assert b"".join(Framer().feed(stored)) == stored


def test_a_replaced_session_works_after_the_old_one_is_closed(host, me):
    old = host.sessions["ME1"].link
    leave(host, me)
    wait_until(lambda: not host.numbers["ME1"].logged_on)
    host.upstream()
    host.call(old.close)
    host.call(host.links.remove, old)
    me.logon()
    assert me.report(me.order())[150] == "0"


def test_a_congested_hub_reads_nothing_until_it_recovers(host, me, monkeypatch):
    monkeypatch.setattr(paced, "MAX_UNREAD_BYTES", 100)
    host.congested = True
    order_id = me.order()
    wait_until(lambda: not host.call(host.links[0].transport.is_reading))
    assert not host.found(OrderReceived)
    host.congested = False
    assert me.report(order_id)[150] == "0"


def test_orders_that_wait_their_turn_are_taken_though_the_peer_has_stopped_sending(host, me):
    host.congested = True
    me.order()
    me.sock.shutdown(socket.SHUT_WR)
    wait_until(lambda: host.call(lambda: host.links[0].transport.get_protocol()._at_end))
    host.congested = False
    wait_until(lambda: host.found(SessionDown))
    assert len(host.found(OrderReceived)) == 1


def test_a_flood_is_not_read_far_ahead_of_the_database(host, me, monkeypatch):
    monkeypatch.setattr(link, "MAX_UNSTORED_BYTES", 10_000)
    monkeypatch.setattr(paced, "MAX_UNREAD_BYTES", 10_000)
    host.stalled = True
    me.send_raw(b"".join(me.prepare("0", {112: "x" * 900}) for _ in range(60)))
    wait_until(lambda: not host.call(host.links[0].transport.is_reading))
    assert host.links[0].next_in < 30
    host.resume()
    me.ping()


def test_a_peer_that_does_not_read_is_dropped_and_loses_nothing(host, monkeypatch):
    monkeypatch.setattr(wire, "MAX_WAITING_BYTES", 100_000)
    host.upstream()
    host.open_acceptor()
    engine, count = Engine(host.port), 0
    with socket.socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
        sock.connect(("127.0.0.1", host.port))
        sock.sendall(engine.prepare("A", {98: 0, 108: 30}))
        host.wait_for(SessionUp)
        kernel = host.links[0].transport.get_extra_info("socket")
        kernel.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        while not host.found(SessionDown):
            count += 1
            tell(host, f"C{count}", "x" * 2000)
            assert count < 1000
    engine.logon()
    assert engine.wait_for("9", count=count)[11] == f"C{count}"
    engine.close()


def test_a_gap_that_is_never_filled_is_asked_for_again_and_then_ends(me, monkeypatch):
    monkeypatch.setattr(gaps, "ASK_AGAIN_US", 10_000)
    me.answers_resend_requests = False
    me.prepare("0")
    me.send("0")
    assert "never sent" in me.wait_for("5")[58]
    assert len(me.find("2")) == gaps.MAX_ASKS


def test_orders_beyond_the_early_queue_arrive_once_and_in_order(host, me, monkeypatch):
    monkeypatch.setattr(gaps, "MAX_EARLY_MESSAGES", 2)
    with me.lock:
        me.prepare("0")
        sent = [me.order() for _ in range(6)]
    me.report(sent[-1])
    me.ping()
    assert [event.order.cl_ord_id for event in host.found(OrderReceived)] == sent


def test_with_no_heartbeats_an_unanswered_logout_still_ends(host, monkeypatch):
    monkeypatch.setattr(context, "LOGOUT_WAIT_US", 100_000)
    session = host.upstream()
    host.open_acceptor()
    engine = Engine(host.port, heartbeat_s=0)
    engine.answers_logout = False
    assert engine.logon()[108] == "0"
    host.call(session.link.logout, "closing")
    engine.wait_disconnected()
    host.wait_for(SessionDown)
