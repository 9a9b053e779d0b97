"""The strict venues' lines, limits and command."""

import tomllib
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from sor_hub.cli import simulate
from sor_hub.lab.counterparties.console import READY
from sor_hub.lab.counterparties.processes import SOR_HUB, Child
from sor_hub.lab.counterparties.strict import venue as strict
from sor_hub.lab.counterparties.strict.exchanges import EXCHANGES
from sor_hub.lab.counterparties.strict.venue import StrictVenue
from tests.lab.counterparties.strict.client import (
    DAY,
    NOW,
    Client,
    every_venue,
    has,
    kinds,
    the_complaint,
)


@pytest.mark.parametrize(
    ("profile", "logon", "missed"),
    [
        ("nyse", {}, "02"),
        ("nyse", {95: 3, 96: "10T"}, "402"),
        ("nasdaq", {}, "02"),
        ("iex", {}, "A02"),
        ("memo", {}, "4A0F"),
        ("cboe", {}, "402"),
    ],
)
def test_what_happens_while_the_line_is_cut_is_replayed(loop, connect, profile, logon, missed):
    venue, client = connect(profile, logon)
    loop.call(venue.answer, "rest", "hold")
    client.ask("D", DAY)
    client.ask("D", {11: "A2"})
    client.ask("H")
    loop.call(venue.disconnect)
    loop.call(venue.release)
    assert client.dial()[35] == "A"
    again = client.ask("2", {7: 1, 16: 0})
    assert {each[35] for each in again} == {"4", "8"}
    assert all(each[43] == "Y" for each in again)
    assert kinds(each for each in again if each[35] == "8").removeprefix("A") == "0" + missed
    assert venue.live == ([] if "4" in missed else ["A1"])


@every_venue
def test_a_logon_at_the_backup_evicts_the_primary(loop, connect, profile):
    venue, first = connect(profile)
    second = Client(venue)
    first.ask("D")
    second.number = first.number
    assert second.dial() is None
    assert second.dial({34: 1}, venue.backup_port)[35] in "35"
    assert (venue.logged_on_at, len(venue.complaints)) == ("primary", 2)
    second.number = first.number
    logon = second.dial(port=venue.backup_port)
    logout = first.read()
    assert (logout[35], first.read(), venue.logged_on_at) == ("5", None, "backup")
    assert int(logon[34]) == int(logout[34]) + 1
    if profile == "nyse":  # its backup has not counted the TestRequest that followed the order
        assert has(second.read(), {35: "2", 7: "3", 16: "0"})
        second.send("4", {34: 3, 43: "Y", 123: "Y", 36: second.number + 2})
    loop.call(venue.stop_primary)
    assert second.ask("D", {11: "A2"})[-1][39] == "2"
    with pytest.raises(ConnectionRefusedError):
        first.dial()
    second.close()


@every_venue
def test_a_new_day_starts_at_one(loop, connect, profile):
    venue, client = connect(profile)
    client.ask("D")
    loop.call(venue.new_day)
    assert client.read()[35] == "5"
    client.number = 0
    assert has(client.dial(), {35: "A", 34: "1", 141: None})
    assert client.ask("D")[-1][39] == "2"
    assert venue.complaints == []


@pytest.mark.parametrize(
    ("profile", "until", "fills", "end"), [("nyse", "0", 0, "3"), ("iex", "2", 1, "5")]
)
def test_a_gap_and_a_number_that_is_too_low(connect, profile, until, fills, end):
    venue, client = connect(profile)
    client.send("D", {34: 3})
    assert has(client.read(), {35: "2", 7: "2", 16: until})
    client.send("4", {34: 2, 43: "Y", 122: NOW, 123: "Y", 36: 4})
    client.drain()
    assert len(venue.fills) == fills
    assert kinds(client.ask("0", {34: 2})) == end
    assert "below the 5 expected" in the_complaint(venue)


def test_a_resend_wider_than_the_limit_is_rejected(connect):
    venue, client = connect("nasdaq", max_resend=2)
    client.ask("D")
    assert kinds(client.ask("2", {7: 2, 16: 3})) == "02"
    assert [kinds(client.ask("2", {7: 1, 16: end})) for end in (3, 0)] == ["3", "3"]
    assert "a resend is of at most 2, not 3" in str(venue.complaints[0])


def test_nyse_makes_what_exceeds_its_throttle_wait(connect):
    time = SimpleNamespace(s=0)
    venue, client = connect("nyse", clock=lambda: time.s)
    burst = [client.encode("0") for _ in range(498)]
    client.socket.sendall(b"".join([*burst, client.encode("1", {112: "x"}), client.encode("D")]))
    assert client.read()[112] == "x"
    assert "more than 500 messages in 0.1 s" in the_complaint(venue)
    assert venue.fills == []
    time.s = 0.1
    assert has(client.read(), {150: "0", 20005: "1"})


def test_cboe_rejects_an_order_over_its_rate_and_still_cancels(loop, connect):
    time = SimpleNamespace(s=0)
    throttle = EXCHANGES["cboe"].throttle._replace(messages=1)
    venue, client = connect("cboe", throttle=throttle, clock=lambda: time.s)
    client.ask("D", DAY | {9303: "P"})
    assert client.ask("D", {11: "A2"})[0][58].startswith("K: ")
    assert kinds(client.ask("F")) == "4"
    time.s = 1
    assert kinds(client.ask("D", {11: "A3"})) == "02"
    assert "order rate is exceeded" in the_complaint(venue)


@pytest.mark.parametrize("what", ["logon attempts", "session rejects"])
def test_nyse_locks_out_a_session_that_hammers_it(connect, what):
    time = SimpleNamespace(s=0)
    venue, client = connect("nyse", None, clock=lambda: time.s)
    if what == "logon attempts":
        assert [bool(client.dial({108: 0})) for _ in range(100)] == [True] * 99 + [False]
    else:
        client.dial()
        assert [kinds(client.ask("H")) for _ in range(100)] == ["3"] * 100
    assert f"locked for 60 s, after 100 {what}" in str(venue.complaints[-1])
    time.s = 59
    assert client.dial() is None
    time.s = 60
    assert client.dial()[35] == "A"


def test_the_newest_complaints_are_kept_and_none_shows_a_password(connect, monkeypatch):
    monkeypatch.setattr(strict, "KEPT_COMPLAINTS", 3)
    venue, client = connect("nyse", None)
    client.dial({554: "hidden" * 6, 34: 1})
    assert "hidden" not in the_complaint(venue)
    client.dial({34: 1})
    client.number = 1
    client.ask("\x1b")
    client.ask("3", {45: 2, 58: "odd"})
    client.socket.sendall(b"not FIX at all")
    assert client.read() is None
    assert list(map(str, venue.complaints)) == [
        "message of type ?: this venue takes no message of type ?",
        "Reject: the client rejected message 2: odd",
        "connection: the peer does not speak plain FIX",
    ]


def test_a_user_rehearses(tmp_path):
    with Child("venue", (*SOR_HUB, "simulate", "--strict", "cboe"), tmp_path / "log", {}) as child:
        child.wait_for(READY)
        printed = child.log.read_text()
        toml = printed[printed.index("[venues") : printed.index("To steer")]
        table = tomllib.loads(toml)["venues"]["CBOE"]
        venue = StrictVenue(table["profile"])
        client = Client(venue)
        client.dial(port=table["options"]["port"])
        client.ask("D", {21: 1})
        child.wait_for("complaint: order A1: tag 21 is not defined for this message")
        client.ask("D")
        child.tell("correct ten")
        child.wait_for("error: 'ten' is not a plain decimal number")
        child.tell("bust")
        assert client.read()[35] == "UCC"
        child.tell("status")
        child.wait_for("logged on at the primary port, live orders 0, fills 1, complaints 1")
        client.close()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--strict lse", "use nyse, nasdaq"),
        ("--strict iex --flow", "runs alone"),
        ("--config f --port 1", "go with --strict"),
    ],
)
def test_a_wrong_rehearsal_is_refused(arguments, words):
    assert words in str(CliRunner().invoke(simulate.app, arguments.split()).exception)
