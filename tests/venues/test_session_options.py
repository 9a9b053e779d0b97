"""The options that every FIX plugin has, as the venue sees them."""

import re
import time

import pytest
from msgspec.structs import replace

from sor_hub.fix.transport.dialling import STEADY_S, Dialling
from sor_hub.model.events import VenueDown, VenueReported, VenueUp
from sor_hub.plugin import CancelSlice, NotFound, Rejected, short_id
from sor_hub.venues.loader import option_faults
from tests.support.fix_peer import Venue, silent
from tests.support.venues import CANCEL, ID, SLICE
from tests.support.waiting import free_port, wait_until

DAILY = {"opens": "00:00", "closes": "00:00", "reset": "daily", "reset_flag": True}


def stored(rig):
    rig.venue.ping()
    wait_until(lambda: any(b"35=A" in row.received for row in rig.host.traffic))
    return b"".join(row.sent + row.received for row in rig.host.traffic)


def test_sub_ids_and_the_precision_are_on_every_message_resent_ones_too(rig):
    ids = {"sender_sub_id": "DESK", "target_sub_id": "PROD"}
    venue = rig.start(**ids, sender_location_id="NY", target_location_id="NJ", timestamp_digits=6)
    order = rig.send(SLICE)
    rig.send(CANCEL)
    venue.send("2", {7: 1, 16: 0})
    venue.send("1")  # It has no TestReqID, and so gets a Reject.
    venue.ping()
    rig.host.call(rig.running.stop)
    venue.wait_for("5")
    assert {message.type for message in venue.received} == set("ADF4305")
    for message in venue.received:
        assert [message.all(tag) for tag in (50, 57, 142, 143)] == [
            ["DESK"],
            ["PROD"],
            ["NY"],
            ["NJ"],
        ]
        assert re.fullmatch(r"[-0-9:]{17}\.\d{6}", message[52])
        assert len(message.get(122, message[52])) == len(order[60]) == 24


def test_logon_tags_get_their_lengths_and_a_secret_is_never_stored(rig, monkeypatch):
    monkeypatch.setenv("ALPHA_KEY", "clé secrète")
    venue = rig.start(logon_tags={"96": "100", "1408": "1.13", "9001": "$ALPHA_KEY"})
    logon = venue.wait_for("A")
    assert (logon[95], logon[96], logon[1408]) == ("3", "100", "1.13")
    assert "secr" in logon[9001]
    assert b"9001=***" in stored(rig)
    assert b"secr" not in stored(rig)
    assert b"1408=1.13" in stored(rig)


def test_an_encrypted_password_is_a_data_field_too(rig, monkeypatch):
    monkeypatch.setenv("ALPHA_KEY", "c2VjcmV0")
    logon = rig.start(logon_tags={"1402": "$ALPHA_KEY"}).wait_for("A")
    assert (logon.get(1401), logon[1402]) == ("8", "c2VjcmV0")
    assert b"1401=3\x011402=***" in stored(rig)


def test_a_secret_that_is_not_set_takes_the_venue_out_by_name(rig):
    rig.start(logon_tags={"96": "${ALPHA_NONE}"})
    assert "the variable ALPHA_NONE (logon_tags) is not set" in rig.host.wait_for(VenueDown).why


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"host": "a,b"}, "backups"),
        ({"host": "a b"}, "backups"),
        ({"backups": ["host2"]}, "host2:9901"),
        ({"backups": ["a:1,b:2"]}, "one host"),
        ({"backups": ["a:70000"]}, "its port"),
        ({"logon_tags": {"95": "3"}}, "tag 96, as its length"),
        ({"logon_tags": {"141": "Y"}}, "reset_on_logon"),
        ({"logon_tags": {"553": "a"}, "username": "b"}, "belongs to username"),
        ({"logon_tags": {"96": "$not a name"}}, "must name a variable"),
        ({"sender_sub_id": "A", "extra_tags": {"50": "B"}}, "belongs to sender_sub_id"),
        ({"add_tags": {"D": ["386=1", "386=2"]}}, "tag 386 twice"),
        ({"add_tags": {"D": ["38=1"]}}, "belongs to the slice itself"),
        ({"add_tags": {"F": ["34=1"]}}, "belongs to the session"),
        ({"add_tags": {"D": ["386"]}}, "a tag and its value"),
        ({"omit_tags": {"D": [44]}}, "another order without tag 44"),
        ({"post_only_tags": {"59": "0"}}, "belongs to the slice itself"),
    ],
)
def test_a_bad_option_is_refused_with_its_cure(options, words):
    ((_, fault),) = option_faults("generic_fix", {"host": "h", "port": 1} | options, None)
    assert words in fault


def test_the_hub_moves_on_from_an_address_that_is_shut_or_rejects_its_logon(rig):
    with Venue("ALPHA", behaviour=silent) as refusing, Venue("ALPHA", behaviour=silent) as last:
        refusing._on_logon = lambda message: refusing.disconnect()
        backups = [f"127.0.0.1:{each.port}" for each in (refusing, last)]
        rig.start(port=free_port(), backups=backups)
        rig.host.wait_for(VenueUp)
        last.disconnect()
        rig.host.wait_for(VenueUp, 2)
        assert (len(refusing.find("A")), len(last.find("A"))) == (1, 2)


def test_the_wait_doubles_with_each_round_and_starts_again_after_a_steady_session():
    dialling = Dialling([("a", 1), ("b", 2)], 1, 5)
    tries = [(dialling.address[0], dialling.wait_after(False, 0)) for _ in range(9)]
    assert tries == list(zip("ababababa", (1, 1, 2, 2, 4, 4, 5, 5, 5), strict=True))
    assert (dialling.wait_after(True, 1), dialling.address[0]) == (5, "b")
    assert (dialling.wait_after(True, STEADY_S), dialling.address[0]) == (1, "b")


def test_a_venue_that_is_told_the_next_number_is_not_asked_for_its_gap(rig):
    venue = rig.start(next_expected=True)
    rig.host.wait_for(VenueUp)
    answer = venue._on_logon

    def log_on_and_resend(message):
        venue.prepare("8", {11: ID, 150: 8, 39: 8})
        answer(message)
        venue._resend(int(message[789]), venue.next_out - 1)

    venue._on_logon = log_on_and_resend
    venue.disconnect()
    rig.host.wait_for(VenueUp, 2)
    assert rig.reports() == [Rejected(ID)]
    assert ([message[789] for message in venue.find("A")], venue.find("2")) == (["1", "2"], [])


def test_only_the_logons_up_to_the_first_accepted_one_have_the_reset_flag(rig):
    venue = rig.start(port=(port := free_port()), settings={"hours": DAILY})
    venue.close()
    answer, venue.port = venue._on_logon, port

    def reject_once(message):
        venue._on_logon = answer
        venue.send("5", {58: "not yet"})

    venue._on_logon = reject_once
    venue.listen()
    rig.host.wait_for(VenueUp)
    venue.disconnect()
    rig.host.wait_for(VenueUp, 2)
    assert [(m[34], m.get(141)) for m in venue.find("A")][:2] == [("1", "Y"), ("1", "Y")]
    assert venue.find("A")[2].get(141) is None


def test_a_full_window_turns_slices_away_and_delays_other_messages_in_order(rig):
    venue = rig.start(max_messages=4, window_ms=300)
    rig.host.wait_for(VenueUp)

    def burst():
        began_s = time.monotonic()
        taken = [rig.running.send(replace(SLICE, slice_id=f"1S{n}")) for n in range(1, 7)]
        why = rig.running.why_not_taken
        cancels = [rig.running.send(replace(CANCEL, request_id=f"C{n}")) for n in range(8)]
        return began_s, sum(taken), why, all(cancels)

    began_s, taken, why, cancels_taken = rig.host.call(burst)
    assert taken in (3, 4)  # The Logon may have left the window.
    assert (why, cancels_taken) == ("its limit on messages has been reached", True)
    venue.wait_for("F", count=8)
    assert time.monotonic() - began_s >= 0.6
    assert [message[11] for message in venue.find("F")] == [f"C{n}" for n in range(8)]


def test_a_day_order_is_taken_only_if_the_window_has_room_for_its_cancel(rig):
    venue = rig.start(max_messages=8, window_ms=60_000)  # The Logon takes one place.
    rig.host.wait_for(VenueUp)
    orders = [replace(SLICE, slice_id=f"1S{n}", day_order=True) for n in range(1, 8)]

    def offer(some):
        return [rig.running.send(each) for each in some], rig.running.why_not_taken

    full = "its limit on messages has been reached"
    assert rig.host.call(offer, orders[:4]) == ([True, True, True, False], full)
    venue.wait_for("D", count=3)
    venue.send("8", {11: "1S1", 150: 8, 39: 8})  # This one will need no cancel.
    rig.host.wait_for(VenueReported)
    assert rig.host.call(offer, orders[4:6]) == ([True, False], full)
    live = [orders[1], orders[2], orders[4]]
    rig.host.call(offer, [CancelSlice(each, f"{each.slice_id}C1", "") for each in live])
    venue.wait_for("F", count=3)


def test_what_waits_for_the_window_is_not_sent_under_its_old_number_after_a_reset(rig):
    venue = rig.start(max_messages=3, window_ms=600)
    rig.host.wait_for(VenueUp)
    rig.host.call(lambda: [rig.running.send(replace(CANCEL, request_id=f"C{n}")) for n in range(6)])
    venue.wait_for("F", count=2)
    venue._on_logon = lambda message: None
    venue.reset_numbers()
    venue.send("A", {98: 0, 108: 30, 141: "Y"})
    assert venue.wait_for("A", count=2)[34] == "1"
    assert [message.type for message in venue.received].count("F") <= 3


def test_a_reject_finds_its_slice_by_a_short_id(rig):
    venue = rig.start(short_ids=True)
    assert rig.send(SLICE)[11] == short_id(ID)
    venue.send("j", {372: "D", 379: short_id(ID), 380: 0, 58: "no"})
    assert rig.reports() == [Rejected(ID, "no")]


@pytest.mark.parametrize(("resets", "expected"), [(False, [NotFound(ID)]), (True, [])])
def test_an_unknown_order_proves_nothing_where_a_logon_resets_the_numbers(rig, resets, expected):
    venue = rig.start(reset_on_logon=resets)
    rig.host.wait_for(VenueUp)
    venue.send("9", {11: f"{ID}C1", 41: ID, 39: 8, 102: 1})
    assert rig.reports() == expected


UNKNOWN_ORDER = {11: f"{ID}C1", 41: ID, 39: 8, 102: 1}


def test_after_a_reset_an_unknown_order_is_believed_only_of_a_slice_sent_since(rig):
    venue = rig.start()
    rig.send(SLICE)
    venue.reset_numbers()
    rig.host.call(rig.running.link.set_sequence, 1, 1)
    rig.host.wait_for(VenueUp, 2)
    rig.send(replace(SLICE, slice_id="1S1"))
    venue.send("9", UNKNOWN_ORDER)
    venue.send("9", UNKNOWN_ORDER | {11: "1S1C1", 41: "1S1"})
    assert rig.reports() == [NotFound("1S1")]


def test_an_unknown_order_is_not_believed_ahead_of_a_gap_that_may_hold_the_fill(rig):
    venue = rig.start(reconnect_s=60)
    rig.send(SLICE)
    venue._resend = lambda first, last: None
    venue.prepare("8", {11: ID, 17: "E1", 150: "F", 39: 2, 32: 100, 31: 10})
    venue.send("9", UNKNOWN_ORDER)
    venue.wait_for("2")
    venue.disconnect()
    rig.host.wait_for(VenueDown)
    assert rig.host.found(VenueReported) == []


def test_asking_for_a_venues_messages_from_1_is_no_reset(rig):
    venue = rig.start(settings={"hours": DAILY})
    rig.send(SLICE)
    rig.host.call(rig.running.link.set_sequence, 1, None)
    logon = venue.wait_for("A", count=2)
    assert (logon[34], logon.get(141)) == ("3", None)
