"""What the strict venues refuse and how they answer, over real sockets."""

from decimal import Decimal

import pytest

from sor_hub.model.errors import HubError
from tests.lab.counterparties.strict.client import DAY, NOW, every_venue, has, kinds, the_complaint


@pytest.mark.parametrize(
    ("profile", "changes", "answer", "words"),
    [
        ("nyse", {554: None}, "5", "tag 554 is required"),
        ("nyse", {554: "wrong"}, "5", "the password is wrong"),
        ("nyse", {553: "OTHER"}, "5", "tag 553 must be the SenderCompID"),
        ("nyse", {141: "Y"}, "5", "tag 141 must be N"),
        ("nyse", {108: 61}, "5", "from 1 to 60"),
        ("nyse", {108: 0}, "5", "from 1 to 60"),
        ("nyse", {96: "10T"}, "5", "95, 96 must come together"),
        ("nyse", {95: 3, 96: "100"}, "5", "such as 10T"),
        ("nyse", {789: 1}, "5", "tag 789 is not defined"),
        ("nyse", {8: "FIX.4.4"}, None, "tag 8 must be FIX.4.2"),
        ("nasdaq", {49: "SOR"}, "5", "four to six"),
        ("nasdaq", {56: "NSDQ"}, None, "tag 56 must be INET"),
        ("iex", {141: "Y"}, "5", "tag 141 must be N"),
        ("iex", {35: "0"}, None, "must be a Logon"),
        ("iex", {34: "x"}, "5", "tag 34 must be a whole number"),
        ("memo", {8: "FIX.4.4"}, None, "tag 8 must be FIXT.1.1"),
        ("memo", {1137: 7}, "5", "tag 1137 must be 9"),
        ("memo", {1408: None}, None, "tag 1408 is required"),
        ("memo", {141: "Y"}, "5", "tag 141 must be N"),
        ("memo", {108: 91}, "5", "from 0 to 90"),
        ("memo", {50: "DESK"}, "5", "tag 50 is not defined"),
        ("cboe", {50: None}, "5", "tag 50 is required"),
        ("cboe", {57: None}, "5", "tag 57 is required"),
    ],
)
def test_a_bad_logon_is_refused(connect, profile, changes, answer, words):
    venue, client = connect(profile, None, password="secret")
    assert (client.dial(changes) or {}).get(35) == answer
    assert client.read() is None
    assert words in the_complaint(venue)
    assert venue.logged_on_at is None


@pytest.mark.parametrize(
    ("profile", "wanted"),
    [
        ("nyse", {49: "XNYS", 789: "2", 96: "00T", 553: "FIRM01", 554: None, 1409: "0"}),
        ("memo", {8: "FIXT.1.1", 1137: "9", 1408: "1.13"}),
        ("cboe", {50: "TEST", 57: "DESK"}),
    ],
)
def test_the_logon_is_answered_in_the_venues_form(connect, profile, wanted):
    assert has(connect(profile, None)[1].dial(), wanted)


def session_reject(tag, reason):
    return {35: "3", 371: str(tag), 373: reason and str(reason)}


@pytest.mark.parametrize(
    ("profile", "kind", "changes", "wanted"),
    [
        ("nyse", "D", {21: 1}, session_reject(21, 2) | {789: "3"}),
        ("nyse", "D", {115: None}, session_reject(115, 1)),
        ("nyse", "D", {528: None}, session_reject(528, 1)),
        ("nyse", "D", {336: None}, session_reject(386, 15)),
        ("nyse", "D", {55: ["ABC", "ABC"]}, session_reject(55, 13)),
        ("nyse", "D", {116: "X"}, session_reject(116, 14)),
        ("nyse", "D", {60: NOW + "456"}, session_reject(60, 6)),
        ("nyse", "D", {57: "PROD"}, session_reject(57, 5)),
        ("nyse", "D", {56: "ARCX"}, session_reject(56, 9)),
        ("nyse", "D", {11: "A" * 21}, {150: "8"}),
        ("nyse", "D", {11: "A@1"}, {150: "8"}),
        ("nyse", "D", {55: "ABC.A"}, {150: "8"}),
        ("nyse", "D", {65: "pA"}, {150: "8"}),
        ("nyse", "D", {59: 4}, {150: "8"}),
        ("nyse", "D", {54: 5}, {150: "8"}),
        ("nyse", "D", {54: 8}, {150: "8"}),
        ("nyse", "D", {38: 5_000_001}, {150: "8"}),
        ("nyse", "F", {38: 300}, session_reject(38, 2)),
        ("nyse", "F", {11: "C" * 21}, {35: "9"}),
        ("nyse", "0", {52: NOW[:-4]}, session_reject(52, 6)),
        ("nyse", "4", {36: 9}, session_reject(123, 1)),
        ("nasdaq", "D", {21: None}, session_reject(21, 1)),
        ("nasdaq", "D", {21: 2}, {150: "8"}),
        ("nasdaq", "D", {11: "A" * 65}, {150: "8"}),
        ("nasdaq", "D", {55: "ABC PRA"}, {150: "8", 58: "S"}),
        ("nasdaq", "D", {54: 5, 114: "Y"}, {150: "8", 58: "Y"}),
        ("nasdaq", "D", {59: 4}, {150: "8"}),
        ("nasdaq", "D", {43: "Y"}, session_reject(122, 1)),
        ("nasdaq", "F", {38: None}, session_reject(38, 1)),
        ("iex", "D", {18: None}, session_reject(18, 1)),
        ("iex", "D", {18: 6}, {150: "8", 103: "0"}),
        ("iex", "D", {18: "f", 59: 0}, {150: "8"}),
        ("iex", "D", {18: "u", 59: 4}, {150: "8"}),
        ("iex", "D", {44: "10.255"}, {150: "8"}),
        ("iex", "D", {38: "1.5"}, {150: "8"}),
        ("iex", "D", {65: "A"}, {150: "8", 103: "1"}),
        ("iex", "D", {5700: "ABCD"}, session_reject(5700, 2)),
        ("iex", "F", {38: None}, session_reject(38, 1)),
        ("memo", "D", {21: 1}, session_reject(21, None)),
        ("memo", "D", {1: "ACCOUNT"}, session_reject(1, None)),
        ("memo", "D", {11: "A" * 17}, {150: "8", 103: "104"}),
        ("memo", "D", {528: None}, {150: "8", 103: "113"}),
        ("memo", "D", {54: 6}, {150: "8", 103: "101"}),
        ("memo", "D", {44: None}, {150: "8", 103: "116"}),
        ("memo", "D", {38: 1_000_000, 44: 31}, {150: "8", 103: "108"}),
        ("memo", "D", {453: 1, 448: "ABCD", 447: "D", 452: 1}, {150: "8"}),
        ("memo", "F", {38: 300}, session_reject(38, None)),
        ("memo", "A", {}, session_reject(35, None)),
        ("cboe", "D", {21: 1}, session_reject(21, 2)),
        ("cboe", "D", {47: None}, session_reject(47, 1)),
        ("cboe", "D", {54: 5, 114: "N", 5700: "lender"}, {150: "8"}),
        ("nasdaq", "D", {47: "G"}, {150: "8"}),
        ("nasdaq", "D", {54: 5, 114: "N", 21002: "lender"}, {150: "8"}),
        ("cboe", "D", {11: "A 1"}, {150: "8"}),
        ("cboe", "D", {54: 5, 114: "Y"}, {150: "8"}),
        ("cboe", "D", {38: 1_000_000}, {150: "8"}),
        ("cboe", "0", {57: None}, session_reject(57, 1)),
    ],
)
def test_a_bad_message_is_rejected_and_the_session_goes_on(connect, profile, kind, changes, wanted):
    venue, client = connect(profile)
    (answer,) = client.ask(kind, changes)
    assert has(answer, wanted), answer
    assert client.ask("D", {11: "GOOD"})[-1][39] == "2"
    assert (len(venue.complaints), len(venue.fills)) == (1, 1)


@every_venue
def test_no_venue_takes_a_query_a_break_an_allocation_or_a_cross(connect, profile):
    venue, client = connect(profile)
    for kind in "HQJs":
        (answer,) = client.ask(kind, {11: "A1"})
        assert has(answer, {35: "3", 372: kind})
    assert str(venue.complaints[0]) == "status query A1: this venue takes no message of type H"
    assert [each["35"] for each in venue.received if each["35"] != "1"] == list("AHQJs")


def test_nasdaq_ignores_what_it_does_not_define_and_hangs_up_on_a_long_text(connect):
    venue, client = connect("nasdaq", {141: "Y"})
    assert kinds(client.ask("D", {528: "?"})) == "02"
    assert venue.complaints == []
    assert client.ask("D", {11: "A2", 65: "PRA"})[-1][55] == "ABC"
    assert "tag 65 is ignored" in the_complaint(venue)
    assert client.ask("D", {11: "A3", 58: "x" * 129}) == []
    client.number = 0
    assert "below the" in client.dial({141: "Y"})[58]


@pytest.mark.parametrize(
    ("profile", "symbol", "story", "marks"),
    [
        ("nyse", {65: "PRA"}, "014", {9730: "R", 128: "ABCD", 20: "0", 6: None}),
        ("nasdaq", {55: "ABC-A"}, "014", {9882: "R", 6: "10.25"}),
        ("iex", {55: "ABC-A"}, "A014", {851: "2", 9730: "TL", 9882: None}),
        ("memo", {65: "PRA"}, "A0FC", {851: "2", 20: None, 448: "FIRM"}),
        ("cboe", {65: "PRA"}, "014", {9730: "R", 9882: "N", 9621: "0.45"}),
    ],
)
def test_a_short_sale_part_fills_and_the_rest_ends(loop, connect, profile, symbol, story, marks):
    venue, client = connect(profile)
    loop.call(venue.answer, "part", "reject", "fill")
    *_, fill, end = answers = client.ask("D", {54: 5, 114: "N"} | symbol)
    assert kinds(answers) == story
    assert has(fill, {32: "150", 31: "10.25", 151: "150", 39: "1"} | marks | symbol), fill
    assert has(end, {151: "0", 14: "150", 11: "A1"})
    assert answers[0][17] != answers[1][17] == answers[0][17].upper()
    assert [client.ask("D", {11: name})[-1][39] for name in "BCD"] == ["8", "2", "2"]
    assert venue.complaints == []


@pytest.mark.parametrize(
    ("profile", "flag", "added", "story", "late"),
    [
        ("nyse", {9416: "A"}, {9730: "A"}, "64", {39: "8", 102: None}),
        ("nasdaq", {9140: "P"}, {9882: "A"}, "64", {39: "4", 102: "0"}),
        ("iex", {}, {851: "1"}, "64", {39: "4", 102: "0"}),
        ("memo", {18: 6}, {851: "1"}, "64", {39: "4", 102: "1"}),
        ("cboe", {9303: "P"}, {9621: "-0.2"}, "4", {39: "4", 102: "0"}),
    ],
)
def test_an_order_rests_fills_and_is_cancelled(loop, connect, profile, flag, added, story, late):
    venue, client = connect(profile)
    loop.call(venue.answer, "fill" if flag else "rest")
    assert client.ask("D", DAY | flag)[-1][150] == "0"
    loop.call(venue.fill, "A1", 100)
    assert has(client.drain()[0], added | {151: "200"})
    answers = client.ask("F")
    assert kinds(answers) == story
    assert has(answers[-1], {11: "C1", 41: "A1", 14: "100", 151: "0"})
    assert has(client.ask("F", {11: "C2"})[0], {35: "9", 11: "C2"} | late)
    assert has(client.ask("F", {11: "C3", 41: "NONE"})[0], {35: "9", 39: "8"})
    assert venue.complaints == venue.live == []


def test_a_cancel_must_match_its_order_and_fill_or_kill_is_whole(loop, connect):
    venue, client = connect("iex", symbology="cms_spaced")
    loop.call(venue.answer, "part")
    assert kinds(client.ask("D", {11: "A0", 59: 4, 55: "ABC PRA"})) == "A04"
    client.ask("D", DAY)
    assert kinds(client.ask("F", {38: 150})) == "9"
    assert "tag 38 must be as on the order" in the_complaint(venue)
    assert venue.live == ["A1"]


@pytest.mark.parametrize(
    ("profile", "while_live", "once_done"),
    [
        ("nyse", "8", "0"),
        ("nasdaq", "", ""),
        ("iex", "8", "8"),
        ("memo", "8", "8"),
        ("cboe", "8", "0"),
    ],
)
def test_a_repeated_id(loop, connect, profile, while_live, once_done):
    venue, client = connect(profile)
    loop.call(venue.answer, "rest")
    client.ask("D", DAY)
    assert kinds(client.ask("D", DAY)) == while_live
    client.ask("F")
    assert kinds(client.ask("D", DAY)) == once_done
    assert len(venue.complaints) == 2


@pytest.mark.parametrize(
    ("profile", "changes", "bust", "correction"),
    [
        ("nyse", {}, {35: "8", 20: "1", 32: "300", 14: "0", 151: "0"}, None),
        ("nyse", {"comp_id": "XCHI"}, {20: "1", 31: "10.2"}, {20: "2", 31: "10.2"}),
        ("nasdaq", {}, {35: "8", 20: "1"}, None),
        ("iex", {}, {35: "UCC", 20: "1", 32: "300", 150: None, 9730: "TL"}, None),
        ("memo", {}, {150: "H", 32: None, 14: "0"}, {150: "G", 31: "10.2", 32: "300"}),
        ("cboe", {}, {35: "UCC", 20: "1"}, {35: "UCC", 20: "2", 31: "10.25", 9620: "10.2"}),
    ],
)
def test_busts_and_corrections(loop, connect, profile, changes, bust, correction):
    venue, client = connect(profile, **changes)
    about = {11: "A1", 19: client.ask("D", {54: 8} if changes else {})[-1][17]}
    if correction:
        loop.call(venue.correct, Decimal("10.2"))
        assert has(client.drain()[0], about | correction)
    else:
        with pytest.raises(HubError, match="corrects no fill"):
            loop.call(venue.correct, Decimal("10.2"))
    loop.call(venue.bust)
    assert has(client.drain()[0], about | bust)
    with pytest.raises(HubError, match="no fill stands"):
        loop.call(venue.bust)


def test_a_held_order_and_its_cancel_are_answered_on_release(loop, connect):
    venue, client = connect("nasdaq")
    loop.call(venue.answer, "hold")
    assert client.ask("D") == client.ask("F") == []
    loop.call(venue.release, "fill")
    assert kinds(client.drain()) == "029"
