"""FIX 4.4's session rules, as an engine sees them at a real hub."""

import pytest

from tests.support.fix_peer import Engine, parties, utc

AGAIN = {43: "Y", 122: "20010101-00:00:00"}


def resent(engine):
    engine.ping()
    return [message for message in engine.received if message.get(43) == "Y"]


def test_a_gap_is_asked_for_once_and_orders_keep_their_order(trader):
    with trader.lock:
        trader.prepare("D", trader.order_fields("lost"))
        later = [trader.order(), trader.order()]
    trader.final(later[1])
    assert [(m[7], m[16]) for m in trader.find("2")] == [("2", "0")]
    assert [m[11] for m in trader.find("8", {150: 0})] == ["lost", *later]


def test_a_logon_that_is_too_high_is_accepted_and_the_gap_asked_for(trader):
    trader.logout()
    order_id = trader.order()
    trader.logon()
    assert trader.final(order_id)[150] == "F"


def test_a_logon_that_is_too_low_is_told_the_number(trader):
    trader.logout()
    trader.next_out = 1
    assert trader.try_logon() is None
    assert trader.received[-1][58] == "MsgSeqNum too low, expecting 3 but received 1"


def test_a_number_too_low_ends_the_session_and_the_order_is_not_taken(trader):
    order_id = trader.order(header={34: 1})
    assert "too low, expecting 2" in trader.wait_for("5")[58]
    trader.wait_disconnected()
    trader.logon()
    assert trader.status(order_id)[103] == "5"


def test_a_flagged_duplicate_is_passed_over(trader):
    order_id = trader.order()
    trader.final(order_id)
    trader.order(order_id, header={34: 2, **AGAIN})
    trader.ping()
    assert [report[150] for report in trader.reports(order_id)] == ["0", "F"]


def test_poss_dup_needs_orig_sending_time(trader):
    trader.order(header={43: "Y"})
    reject = trader.wait_for("3")
    assert (reject[45], reject[371], reject[373]) == ("2", "122", "1")
    trader.ping()
    assert not trader.find("2")


@pytest.mark.parametrize(
    ("header", "tag", "reason"),
    [
        ({49: "OTHER"}, "49", "9"),
        ({56: "OTHER"}, "56", "9"),
        ({52: "20010101-00:00:00"}, "52", "10"),
        ({52: "29990101-00:00:00"}, "52", "10"),
        ({43: "Y", 122: "29990101-00:00:00"}, "122", "10"),
    ],
)
def test_a_wrong_comp_id_or_time_gets_a_reject_and_a_logout(trader, header, tag, reason):
    order_id = trader.order(header=header)
    trader.wait_disconnected()
    reject, logout = trader.received[-2:]
    assert (reject.type, reject[371], reject[373], logout.type) == ("3", tag, reason, "5")
    trader.logon()
    assert trader.status(order_id)[103] == "5"


@pytest.mark.parametrize(
    ("header", "text"), [({8: "FIX.4.2"}, "BeginString"), ({34: None}, "MsgSeqNum")]
)
def test_a_wrong_version_or_no_number_gets_a_logout(trader, header, text):
    trader.send("0", header=header)
    assert text in trader.wait_for("5")[58]
    trader.wait_disconnected()


def refit(message):
    return message[:-7] + b"10=%03d\x01" % (sum(message[:-7]) % 256)


@pytest.mark.parametrize(
    "garble",
    [
        lambda message: message.replace(b"ABC", b"ABD"),
        lambda message: refit(message.replace(b"55=ABC", b"55=ABCDE")),
        lambda message: refit(message.replace(b"55=ABC", b"55=A")),
        lambda message: refit(message.replace(b"35=D\x0149=E", b"49=D\x0135=E")),
        lambda message: message[:40],
        lambda message: b"\x00\xff noise",
    ],
    ids=["checksum", "too long", "too short", "order", "cut off", "noise"],
)
def test_a_garbled_message_is_passed_over_and_then_asked_for(trader, garble):
    with trader.lock:
        trader.send_raw(garble(trader.prepare("D", trader.order_fields("garbled"))))
        trader.order()
    assert trader.final("garbled")[55] == "ABC"
    assert trader.find("2")
    assert not trader.find("3")


@pytest.mark.parametrize("fields", [{123: "Y"}, {123: "N"}, {}])
def test_a_sequence_reset_moves_the_number_on(trader, fields):
    trader.send("4", {**fields, 36: 50})
    trader.next_out = 50
    trader.ping()
    assert not trader.find("2")


def test_a_reset_ignores_its_own_number(trader):
    trader.send("4", {36: 50}, {34: 1})
    trader.next_out = 50
    trader.ping()
    assert not trader.find("2")


@pytest.mark.parametrize(
    ("fields", "header"),
    [({36: 1}, {34: 2}), ({123: "Y", 36: 2}, {}), ({123: "Y", 36: "x"}, {}), ({123: "Y"}, {})],
)
def test_a_sequence_reset_cannot_go_back(trader, fields, header):
    trader.send("4", fields, header)
    assert trader.wait_for("3")[371] == "36"
    trader.ping()
    assert not trader.find("2")


def test_a_flagged_gap_fill_that_is_too_low_is_passed_over(trader):
    trader.send("4", {123: "Y", 36: 50}, {34: 1, **AGAIN})
    trader.ping()


def test_a_resend_repeats_reports_and_rejects_and_fills_the_rest(trader):
    trader.ping()
    trader.final(trader.order())
    trader.order(price="NaN")
    trader.ping()
    first = list(trader.received)
    trader.send("2", {7: 1, 16: 0})
    again = resent(trader)
    assert [message.type for message in again] == list("4hhh48834")
    assert [message[36] for message in again if message.type == "4"] == ["2", "6", "10"]
    for message in again[5:8]:
        original = first[int(message[34]) - 1]
        assert message[122] == original[52]
        assert message.pairs[9:-1] == original.pairs[7:-1]


def test_a_resend_keeps_to_its_range(trader):
    trader.send("2", {7: 2, 16: 3})
    assert [message[34] for message in resent(trader)] == ["2", "3"]


@pytest.mark.parametrize(("first", "last", "tag"), [(99, 0, "7"), (3, 2, "16"), ("x", 0, "7")])
def test_a_resend_request_for_nothing_is_rejected(trader, first, last, tag):
    trader.send("2", {7: first, 16: last})
    assert trader.wait_for("3")[371] == tag


def test_a_resent_message_keeps_its_groups_in_order(hub, trader):
    with Engine(hub.fix_port, "COPY") as copy:
        cross_id = trader.cross(seller="BU2")
        original = copy.final(cross_id)
        copy.send("2", {7: original[34], 16: original[34]})
        again = resent(copy)[-1]
    assert again[34] == original[34]
    assert again.all(448) == ["BU1", "BU2", trader.sender]
    assert again.pairs[9:-1] == original.pairs[7:-1]


def test_gaps_on_both_sides_are_both_filled(trader):
    trader.logout()
    order_id = trader.order()
    trader.next_in = 3
    trader.logon()
    assert trader.final(order_id)[150] == "F"
    assert [message[34] for message in resent(trader)][:2] == ["3", "4"]


def test_next_expected_number_in_a_logon_stands_for_a_resend_request(trader):
    trader.logout()
    trader.logon(tags={789: 4})
    assert [(m.type, m[34]) for m in resent(trader)] == [("h", "4"), ("4", "5")]


def test_a_logon_with_the_reset_flag_restarts_a_live_session(trader):
    trader.ping()
    with trader.lock:
        trader.reset_numbers()
        trader.send("A", {98: 0, 108: 30, 141: "Y"})
    assert trader.wait_for("A", {141: "Y"})[34] == "1"
    assert trader.final(trader.order())[150] == "F"


def test_another_logon_on_a_live_session_is_rejected(trader):
    trader.send("A", {98: 0, 108: 30})
    assert trader.wait_for("3")[372] == "A"
    trader.ping()


def test_a_test_request_is_echoed_byte_for_byte(trader):
    trader.send("1", {112: b"caf\xe9=1"})
    assert trader.wait_for("0")[112] == "café=1"
    trader.send("1")
    assert trader.wait_for("3")[371] == "112"


def test_silence_gets_a_test_request_and_then_a_disconnect(trader):
    trader.logout()
    trader.heartbeat_s, trader.answers_test_requests = 1, False
    trader.logon()
    trader.wait_disconnected()
    assert trader.find("0")
    assert trader.find("1")


def test_a_logout_behind_a_gap_waits_for_it(trader):
    trader.prepare("D", [*parties("BU1"), (11, "lost"), (60, utc())])
    trader.logout()
    assert [message.type for message in trader.received[-3:]] == ["2", "3", "5"]


def test_a_message_over_the_limit_drops_the_connection(trader):
    assert trader.final(trader.order(tags={58: "x" * 60_000}))[150] == "F"
    trader.send_raw(b"8=FIX.4.4\x019=70000\x01")
    trader.wait_disconnected()


@pytest.mark.parametrize("number", [0, 1, 99, 2**40, "x", None])
def test_a_reset_that_is_no_gap_fill_is_obeyed_whatever_its_number(trader, number):
    trader.send("4", {36: 1}, {34: number})
    assert trader.wait_for("3")[371] == "36"
    trader.send("4", {36: 25}, {34: number})
    trader.next_out = 25
    assert trader.final(trader.order())[150] == "F"
    assert not trader.find("2")


def test_a_type_that_fix_lacks_is_told_from_one_that_the_hub_lacks(trader):
    for msg_type in ("*", "ZZ", "I", "D ", "AE", "U7", "z"):
        trader.send(msg_type)
    trader.ping()
    assert [(m[372], m[373]) for m in trader.find("3")] == [
        (msg_type, "11") for msg_type in ("*", "ZZ", "I", "D ")
    ]
    assert [m[372] for m in trader.find("j")] == ["AE", "U7", "z"]


@pytest.mark.parametrize("reset", [None, "Y"])
def test_a_logon_that_expects_too_much_is_told_so_and_resets_nothing(trader, reset):
    trader.logout()
    expected = 2 if reset else trader.next_in
    assert trader.try_logon(tags={789: 500, 141: reset}, header=reset and {34: 1}) is None
    assert trader.received[-1][58].endswith(f"too high, expecting {expected} but received 500")
    assert trader.logon()[34] == "7"


def test_the_hubs_logon_has_the_next_expected_number_when_the_peers_has(trader):
    assert 789 not in trader.wait_for("A")
    trader.logout()
    assert trader.logon(tags={789: trader.next_in})[789] == "4"
    trader.logout()
    lost = trader.send("0")
    assert trader.logon(tags={789: trader.next_in})[789] == str(lost)
    trader.ping()
    trader.logout()
    assert trader.logon(reset=True, tags={789: 1})[789] == "2"


def test_a_reset_on_a_live_session_keeps_the_heartbeat_that_it_answers(trader):
    trader.ping()
    trader.answers_test_requests, trader.timeout_s = False, 15
    with trader.lock:
        trader.reset_numbers()
        trader.send("A", {98: 0, 108: 1, 141: "Y", 789: 1}, {50: "DESK"})
    answer = trader.wait_for("A", {141: "Y"})
    assert (answer[108], answer[789], answer[57]) == ("1", "2", "DESK")
    trader.wait_for("1")
    trader.wait_disconnected()


def test_a_long_gap_is_asked_for_in_pieces(trader):
    trader.next_out += 4500
    assert trader.final(trader.order())[150] == "F"
    asked = [(m[7], m[16]) for m in trader.find("2")]
    assert asked == [("2", "2001"), ("2002", "4001"), ("4002", "0")]
