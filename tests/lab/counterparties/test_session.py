"""The simulator's session layer, under a fake clock, against messages that simplefix makes."""

import pytest
import simplefix
from hypothesis import given
from hypothesis import strategies as st

from sor_hub.lab.counterparties.connection import Garbled, read_messages
from sor_hub.lab.counterparties.session import Session


def encoded(kind, number, fields=None):
    message = simplefix.FixMessage()
    header = {8: "FIX.4.4", 35: kind, 49: "HUB", 56: "SIM", 34: number}
    for tag, value in (header | (fields or {})).items():
        message.append_pair(tag, value)
    return message.encode()


class End:
    """A session, with the wire and the clock that it sees."""

    def __init__(self, sender="SIM", target="HUB", keep=100):
        self.now, self.taken, self.written, self.closed = 0.0, [], b"", False
        self.session = Session(
            "FIX.4.4", sender, target, lambda _, m: self.taken.append(m["11"]),
            keep=keep, clock=lambda: self.now,
        )  # fmt: skip

    def write(self, data):
        self.written += data

    def close(self):
        self.closed = True

    def connect(self):
        self.session.detach()
        self.written, self.closed = b"", False
        self.session.attach(self)

    def accept(self, number, fields=None):
        self.connect()
        self.hear("A", number, {98: 0, 108: 10} | (fields or {}))

    def hear(self, kind, number, fields=None):
        self.session.receive(read_messages(encoded(kind, number, fields))[0])

    def said(self, *tags):
        parser = simplefix.FixParser()
        parser.append_buffer(self.written)
        self.written = b""
        messages = []
        while (message := parser.get_message()) is not None:
            messages.append(tuple((message.get(tag) or b"").decode() for tag in tags))
        return messages

    def wait(self, seconds):
        self.now += seconds
        self.session.tick()


@pytest.fixture
def end():
    end = End(keep=5)
    end.accept(1)
    assert end.said(35, 34, 108) == [("A", "1", "10")]
    return end


def test_messages_made_while_away_are_numbered_and_resent_on_request(end):
    end.session.detach()
    end.session.send("8", "11=one\x01")
    end.session.send("8", "11=two\x01")
    end.accept(2)
    assert end.said(35, 34) == [("A", "4")]
    end.hear("2", 3, {7: 1, 16: 0})
    assert end.said(35, 34, 43, 11, 36) == [
        ("4", "1", "Y", "", "2"),
        ("8", "2", "Y", "one", ""),
        ("8", "3", "Y", "two", ""),
        ("4", "4", "Y", "", "5"),
    ]
    assert end.session.resets == 0


def test_messages_beyond_the_limit_are_gap_filled_and_counted(end):
    for number in range(2, 9):
        end.session.send("8", f"11={number}\x01")
    end.said()
    end.hear("2", 2, {7: 2, 16: 4})
    assert end.said(35, 34, 36) == [("4", "2", "4"), ("8", "4", "")]
    assert end.session.forgotten == 2


def test_a_gap_is_asked_for_once_and_messages_are_taken_in_order(end):
    end.hear("D", 4, {11: "c"})
    end.hear("D", 5, {11: "d"})
    assert end.said(35, 7, 16) == [("2", "2", "3")]
    end.hear("D", 2, {43: "Y", 11: "a"})
    end.hear("D", 3, {43: "Y", 11: "b"})
    end.hear("D", 4, {43: "Y", 11: "c"})
    assert (end.taken, end.said(35)) == (["a", "b", "c", "d"], [])


def test_a_gap_fill_that_reaches_past_a_held_message_does_not_lose_it(end):
    end.hear("D", 4, {11: "held"})
    end.hear("4", 2, {43: "Y", 123: "Y", 36: 9})
    end.hear("D", 9, {11: "next"})
    assert end.taken == ["held", "next"]


def test_a_resend_request_is_answered_even_across_a_gap(end):
    end.hear("2", 7, {7: 1, 16: 0})
    assert end.said(35, 7, 16) == [("4", "", ""), ("2", "2", "6")]


@pytest.mark.parametrize("speak", [lambda e: e.hear("D", 1, {11: "x"}), lambda e: e.accept(1)])
def test_a_number_that_is_too_low_ends_the_connection(end, speak):
    speak(end)
    assert end.said(35, 58) == [("5", "MsgSeqNum too low, expecting 2 but received 1")]
    assert (end.closed, end.taken, end.session.too_low) == (True, [], 1)


def test_a_reset_logon_starts_both_numbers_again_and_is_counted(end):
    end.hear("D", 2, {11: "a"})
    end.accept(1, {141: "Y"})
    assert end.said(35, 34, 141) == [("A", "1", "Y")]
    assert (end.session.next_in, end.session.resets) == (2, 1)


def test_a_new_session_asks_a_peer_with_a_past_to_reset():
    end = End()
    end.accept(500)
    assert end.said(35, 34, 141) == [("A", "1", "Y")]
    end.hear("A", 1, {108: 10, 141: "Y"})
    end.hear("D", 2, {11: "a"})
    assert (end.said(35), end.taken, end.session.resets) == ([], ["a"], 1)


def test_test_requests_and_logouts_are_answered(end):
    end.hear("1", 2, {112: "ping"})
    end.hear("5", 3, {58: "bye"})
    assert end.said(35, 112) == [("0", "ping"), ("5", "")]
    assert (end.closed, end.session.ending, end.session.next_in) == (True, "bye", 4)


def test_a_silent_peer_is_tested_and_then_dropped(end):
    end.wait(10)
    end.wait(3)
    assert (end.said(35), end.closed) == ([("0",), ("1",)], False)
    end.wait(13)
    assert (end.closed, end.session.logged_on) == (True, False)


def test_a_pause_of_its_own_does_not_drop_a_peer_that_answers(end):
    end.wait(1000)
    end.hear("0", 2)
    end.wait(5)
    assert end.session.logged_on


@given(st.lists(st.sampled_from(["left", "right", "carry", "half", "cut"]), max_size=40))
def test_whatever_the_cuts_each_message_arrives_once_and_in_order(steps):
    left, right = End("A", "B"), End("B", "A")
    sent = {left: [], right: []}

    def carry(source, target):
        data, source.written = source.written, b""
        if data:
            target.session.receive(read_messages(data)[0])

    def settle():
        while left.written or right.written:
            carry(left, right)
            carry(right, left)

    def reconnect():
        left.connect()
        right.connect()
        left.session.log_on(10)

    reconnect()
    settle()
    for number, step in enumerate(steps):
        if end := {"left": left, "right": right}.get(step):
            sent[end].append(str(number))
            end.session.send("D", f"11={number}\x01")
        else:
            {"carry": settle, "half": lambda: carry(left, right), "cut": reconnect}[step]()
    settle()
    assert (right.taken, left.taken) == (sent[left], sent[right])
    assert left.session.resets == right.session.resets == 0


def test_a_stream_may_be_cut_at_any_byte():
    stream = encoded("D", 1, {58: "a=b"}) + encoded("D", 2, {58: "plain"})
    for cut in range(len(stream)):
        first, rest = read_messages(stream[:cut])
        second, rest = read_messages(rest + stream[cut:])
        assert ([m["58"] for m in first + second], rest) == (["a=b", "plain"], b"")


@pytest.mark.parametrize(
    "data",
    [b"HTTP/1.1 400", encoded("D", 1).replace(b"HUB", b"HUC"), b"8=FIX.4.4\x019=" + b"9" * 40],
)
def test_a_stream_that_is_not_fix_is_refused(data):
    with pytest.raises(Garbled):
        read_messages(data)
