"""Simulated venues, over real sockets."""

import socket
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import pytest
import simplefix

from sor_hub.lab.counterparties.books import BoundedList, VenueBook
from sor_hub.lab.counterparties.matching import Answer, Behaviour, Remainder, VenueOrder
from sor_hub.lab.counterparties.venue import Venue
from sor_hub.model.errors import HubError
from tests.support.background_loop import BackgroundLoop
from tests.support.stock_quickfix import stock_dictionaries, validated

DICTIONARIES = Path(__file__).resolve().parents[4] / "shared" / "fix"
TERMS = [(55, "ABC"), (54, 1)]
ORDER = [(11, "S1"), *TERMS, (38, 300), (40, 2), (44, "10.25"), (59, 3)]
CANCEL = [(41, "S1"), (11, "S1C1"), *TERMS]
SIDES = [(54, 2), (11, "S1X"), (38, 300), (54, 1), (11, "S1B"), (38, 300)]
CROSS = [(548, "S1"), (552, 2), *SIDES, (55, "ABC"), (40, 2), (44, "10.25"), (59, 3)]


class Line:
    """The hub's end of a line to a venue."""

    def __init__(self, venue):
        self.venue, self.number, self.heard = venue, 0, []
        self.parser = simplefix.FixParser()
        self.socket = socket.create_connection(("127.0.0.1", venue.port), timeout=30)
        self.send("A", [(98, 0), (108, 600)])

    def send(self, kind, fields):
        self.number += 1
        message = simplefix.FixMessage()
        header = [(8, self.venue.version), (35, kind), (49, "SOR"), (56, "V"), (34, self.number)]
        for tag, value in header + fields:
            message.append_pair(tag, value)
        self.socket.sendall(message.encode())

    def read(self, *tags):
        while (message := self.parser.get_message()) is None:
            if not (data := self.socket.recv(65536)):
                return None
            self.parser.append_buffer(data)
        self.heard.append(message.encode(raw=True).decode())
        return tuple((message.get(tag) or b"").decode() for tag in tags)

    def ask(self, kind, fields, *tags):
        """Every answer that comes at once: a TestRequest marks their end."""
        self.send(kind, fields)
        self.send("1", [(112, "end")])
        answers = []
        while (answer := self.read(112, *tags))[0] != "end":
            answers.append(answer[1:])
        return answers


@pytest.fixture(scope="module")
def loop():
    with BackgroundLoop() as loop:
        yield loop


@pytest.fixture(params=["FIX.4.2", "FIX.4.4", "FIXT.1.1"])
def line(loop, request):
    venue = Venue("V", request.param, book=VenueBook())
    loop.run(venue.start())
    line = Line(venue)
    assert line.read(35) == ("A",)
    yield line
    line.socket.close()
    loop.call(venue.stop)


only_44 = pytest.mark.parametrize("line", ["FIX.4.4"], indirect=True)


def by_version(line, old, new):
    return old if line.venue.version == "FIX.4.2" else new


def test_a_fill_is_reported_in_the_words_of_its_version(line):
    kind = by_version(line, ("2", "0"), ("F", ""))
    answers = line.ask("D", ORDER, 150, 20, 39, 32, 31, 14, 151, 6)
    assert answers == [(*kind, "2", "300", "10.25", "300", "0", "10.25")]
    assert [fill.quantity for fill in line.venue.book.standing()] == [300]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("part_fill", [("1", "100", "200"), ("4", "100", "0")]),
        ("reject", [("8", "0", "0")]),
        ("cancel", [("4", "0", "0")]),
        ("fill ack", [("0", "0", "300"), ("2", "300", "0")]),
        ("silent", []),
    ],
)
def test_a_venue_does_as_it_is_told(line, words, expected):
    line.venue.matcher = Behaviour.parse(words)
    assert line.ask("D", ORDER, 39, 14, 151) == expected


def test_a_silent_order_ignores_its_cancel_and_answers_a_query(line):
    line.venue.matcher = Behaviour.parse("silent")
    line.send("D", ORDER)
    assert line.ask("F", CANCEL, 35) == []
    kind = by_version(line, ("4", "3"), ("I", ""))
    assert line.ask("H", [(11, "S1"), *TERMS], 150, 20, 39, 14) == [(*kind, "4", "0")]


def test_a_delayed_fill_beats_the_cancel_behind_it(line):
    line.venue.matcher = Behaviour.parse("delay delay_ms=50")
    line.send("D", ORDER)
    line.send("F", CANCEL)
    assert [line.read(35, 39, 102), line.read(35, 39, 102)] == [("8", "2", ""), ("9", "2", "0")]


def test_a_matcher_may_rest_an_order_that_later_fills_and_is_cancelled(line, loop):
    class Rests:
        def decide(self, order):
            return Answer(remainder=Remainder.REST)

    line.venue.matcher = Rests()
    assert line.ask("D", ORDER, 39) == [("0",)]
    assert loop.call(line.venue.fill, "S1", Decimal(100), Decimal("10.2"))
    assert line.ask("F", CANCEL, 39, 14, 6, 41) == [
        ("1", "100", "10.2", ""),
        ("4", "100", "10.2", "S1"),
    ]
    assert not loop.call(line.venue.fill, "S1", Decimal(100), Decimal("10.2"))


def test_a_break_request_is_answered_by_one_bust_however_often_it_comes(line):
    [(order_id, exec_id)] = line.ask("D", ORDER, 37, 17)
    request = [(37, order_id), (17, exec_id), (127, "Z"), *TERMS]
    [bust] = line.ask("Q", request, 150, 20, 19, 14, 17)
    assert bust[:4] == (*by_version(line, ("4", "1"), ("H", "")), exec_id, "0")
    assert line.ask("Q", request, 150, 20, 19, 14, 17) == [bust]
    assert (len(line.venue.book.busted.entries), line.venue.book.standing()) == (1, [])


@only_44
@pytest.mark.parametrize(
    ("per_side", "expected"), [(False, [("S1B", "8")]), (True, [("S1B", "1"), ("S1X", "2")])]
)
def test_a_cross_is_reported_once_or_per_side_and_booked_once(line, per_side, expected):
    line.venue.crosses_per_side = per_side
    assert line.ask("s", CROSS, 548, 32, 11, 54) == [("S1", "300", *party) for party in expected]
    assert sum(fill.quantity for fill in line.venue.book.standing()) == 300


def test_an_order_sent_twice_is_booked_twice_and_filled_once(line):
    line.ask("D", ORDER)
    assert line.ask("D", ORDER, 39, 103) == [("8", "6")]
    book = line.venue.book
    assert (len(book.received.entries), len(book.filled.entries)) == (2, 1)


@pytest.mark.parametrize(("second", "status"), [(200, "0"), (100, "1")])
def test_an_allocation_is_accepted_if_its_accounts_add_up(line, second, status):
    accounts = [(78, 2), (79, "A"), (80, 100), (79, "B"), (80, second)]
    fields = [(70, "A1"), (71, 0), (53, 300), (75, "20260105"), *accounts]
    assert line.ask("J", fields, 35, 70, 87) == [("P", "A1", status)]


@only_44
def test_a_bad_message_is_refused_and_the_session_carries_on(line):
    no_price = [field for field in ORDER if field[0] != 44]
    assert line.ask("D", no_price, 35, 379, 58) == [("j", "S1", "tag 44 is missing")]
    assert line.ask("D", [*no_price, (44, "NaN")], 35) == [("j",)]
    assert line.ask("G", ORDER, 35, 380) == [("j", "3")]
    assert line.ask("D", ORDER, 39) == [("2",)]


@only_44
def test_a_second_logon_is_turned_away_while_the_first_lasts(line):
    second = Line(line.venue)
    with second.socket, suppress(ConnectionResetError):
        assert second.read(35) is None
    assert line.ask("D", ORDER, 39) == [("2",)]


@pytest.mark.skipif(not DICTIONARIES.exists(), reason="the standard dictionaries are not here")
def test_all_that_a_venue_says_is_valid_against_the_standard_dictionary(line):
    [(order_id, exec_id)] = line.ask("D", [*ORDER, (65, "WI")], 37, 17)
    line.send("Q", [(37, order_id), (17, exec_id)])
    line.send("Q", [(37, order_id), (17, "other")])
    for name in ("S1", "unknown"):
        line.send("H", [(11, name), *TERMS])
        line.send("F", [(41, name), (11, "C")])
    line.send("J", [(70, "A1"), (71, 0), (53, 300), (75, "20260105"), (80, 1)])
    for words in ("part_fill ack", "reject"):
        line.venue.matcher = Behaviour.parse(words)
        line.ask("D", [(11, words), *ORDER[1:]])
    line.ask("2", [(7, 1), (16, 0)])
    assert len(line.heard) > 20
    for text in line.heard:
        validated(text, stock_dictionaries(line.venue.version))


@only_44
def test_a_port_in_use_is_named(line, loop):
    with pytest.raises(HubError, match=f"cannot listen on 127.0.0.1:{line.venue.port}: address"):
        loop.run(Venue("W").start(port=line.venue.port))


def test_a_mix_follows_its_seed_and_its_weights():
    order = VenueOrder("S", "ABC", "", "1", Decimal(100), Decimal(1), False, True)

    def filled(seed):
        behaviour = Behaviour.parse("fill=3 reject=1", seed)
        return [bool(behaviour.decide(order).fills) for _ in range(1000)]

    assert filled(1) == filled(1) != filled(2)
    assert 700 < sum(filled(1)) < 800


@pytest.mark.parametrize("words", ["", "fil", "fill=-1", "fill=nan", "fill=0", "delay_ms=soon"])
def test_a_behaviour_that_makes_no_sense_is_refused(words):
    with pytest.raises(HubError):
        Behaviour.parse(words)


def test_a_book_that_overflowed_refuses_to_be_read():
    fills = BoundedList(limit=1)
    fills.add("kept")
    fills.add("lost")
    with pytest.raises(HubError, match="at most 1 entries"):
        _ = fills.entries
