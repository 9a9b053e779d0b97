"""Orders as engines write them, well or badly, at a real hub."""

import pytest

from tests.support.fix_peer import changed, parties, utc


def outcome(trader, alpha, order_id):
    """What the engine and the venue each saw, without ids and times."""
    report = trader.final(order_id)
    order = alpha.wait_for("D", {11: f"{report[37]}S1"})
    return (
        [report.get(tag) for tag in (150, 39, 55, 54, 38, 14, 6, 32, 31, 30)],
        [order.get(tag) for tag in (55, 65, 54, 38, 44, 59, 109)],
    )


CLEAN = (
    ["F", "2", "ABC", "1", "100", "100", "10.25", "100", "10.25", "ALPHA"],
    ["ABC", None, "1", "100", "10.25", "3", "BU1A"],
)
EXTRA_PARTIES = [
    *[(453, 3), (448, "DESK"), (447, "C"), (452, 11), (802, 2), (523, "a"), (803, 1)],
    *[(523, "b"), (803, 2), (448, "BU1"), (452, 1), (9001, "mine"), (447, "D")],
    *[(448, "DEUTDEFF"), (447, "B"), (452, 1), (9001, "mine")],
]
VARIANTS = {
    "clean": lambda fields: fields,
    "any order": lambda fields: [*fields[:4:-1], *fields[1:5], fields[0]],
    "38=100.0": lambda fields: changed(fields, {38: "100.0"}),
    "44=10.2500": lambda fields: changed(fields, {44: "10.2500"}),
    "44=010.25": lambda fields: changed(fields, {44: "010.25"}),
    "extra parties": lambda fields: [fields[0], *EXTRA_PARTIES, *fields[5:]],
    "unused tags": lambda fields: [*fields, (21, 1), (5001, "a"), (386, 1), (336, "X")],
    "latin-1": lambda fields: [*fields, (58, "café".encode("latin-1"))],
    "utf-8": lambda fields: [*fields, (58, "café €".encode())],
    "data with SOH": lambda fields: [*fields, (354, 14), (355, b"a\x0138=5\x0110=000\x01")],
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_an_order_reads_like_the_clean_one(trader, alpha, variant):
    trader.send("D", VARIANTS[variant](trader.order_fields("O1")))
    assert outcome(trader, alpha, "O1") == CLEAN


@pytest.mark.parametrize("fraction", ["", ".123", ".123456", ".123456789"])
def test_timestamps_may_have_any_precision(trader, alpha, fraction):
    time = utc()[:17] + fraction
    assert outcome(trader, alpha, trader.order(tags={60: time}, header={52: time})) == CLEAN


def test_packets_may_be_cut_anywhere(trader, alpha):
    with trader.lock:
        for byte in trader.prepare("D", trader.order_fields("O0")):
            trader.send_raw(bytes([byte]))
        orders = [trader.prepare("D", trader.order_fields(f"O{n}")) for n in range(1, 200)]
    trader.sock.sendall(b"".join(orders))
    assert outcome(trader, alpha, "O199") == outcome(trader, alpha, "O0") == CLEAN
    assert trader.wait_for("8", {150: "F"}, count=200)


@pytest.mark.parametrize("price", ["0.00000019", "123456789.12345678"])
def test_prices_come_out_exact(trader, alpha, price):
    report, order = outcome(trader, alpha, trader.order(price=price))
    assert (report[6], report[8], order[4]) == (price, price, price)


@pytest.mark.parametrize("name", ["café".encode(), "café".encode("latin-1"), b"a=b; DROP --'"])
def test_an_identifier_comes_back_byte_for_byte(trader, name):
    trader.order(name)
    assert trader.final(name.decode("latin-1"))[150] == "F"


def test_a_cross_may_list_either_side_first(trader):
    for seller_first in (False, True):
        cross_id = trader.cross(seller="BU2", seller_first=seller_first)
        report = trader.final(cross_id)
        assert (report[150], report[54], report[11]) == ("F", "8", f"{cross_id}B")


def without_parties(fields):
    return [fields[0], *fields[5:]]


BREAKING_FIX = [
    *[({tag: None}, tag, 1) for tag in (11, 55, 54, 38, 40, 44, 60)],
    *[({44: price}, 44, 6) for price in ("NaN", "1e9", "ten", "1,5", "+1", " 1", "1.2.3", "-")],
    ({38: "1e2"}, 38, 6),
    ({60: "20260230-00:00:00"}, 60, 6),
    ({452: "one"}, 452, 6),
    ({453: "one"}, 453, 6),
    *[({tag: "?"}, tag, 5) for tag in (54, 40, 59, 20001, 20002, 20003)],
    *[({tag: ""}, tag, 4) for tag in (11, 448, 58)],
    ({453: 2}, 453, 16),
    ({453: None}, 453, 1),
    (lambda fields: [*fields, (38, 200)], 38, 13),
    (lambda fields: [*fields[:5], (452, 14), *fields[5:]], 452, 13),
    (lambda fields: [*fields[:5], (802, 2), (523, "a"), *fields[5:]], 802, 16),
    (lambda fields: [*without_parties(fields), (453, 1), (452, 1), (448, "BU1")], 452, 15),
]


def test_what_breaks_fix_gets_a_reject_that_names_the_tag(trader):
    for change, tag, reason in BREAKING_FIX:
        fields = trader.order_fields()
        number = trader.send("D", change(fields) if callable(change) else changed(fields, change))
        reject = trader.wait_for("3", {45: number})
        assert (reject[371], reject[372], reject[373]) == (str(tag), "D", str(reason)), change
        assert f"({tag})" in reject[58]
    assert not trader.find("8")
    assert trader.final(trader.order())[150] == "F"


NOT_TAKEN = [
    ("order", {"quantity": 0}, 38),
    ("order", {"quantity": "1" + "0" * 20}, 38),
    ("order", {"price": "-1"}, 44),
    ("order", {"price": "0." + "1" * 13}, 44),
    ("order", {"tags": {40: 1, 44: None}}, 40),
    ("order", {"side": 7}, 54),
    ("order", {"tags": {59: 0}}, 59),
    ("order", {"tags": {110: 100}}, 110),
    ("order", {"tags": {18: "1 6"}}, 18),
    ("order", {"business_unit": None}, 453),
    ("order", {"business_unit": None, "give_up": "G"}, 453),
    ("order", {"business_unit": None, "tags": {453: 0}}, 453),
    ("order", {"cl_ord_id": "x" * 129}, 11),
    *[("order", {"tags": {tag: "é" * 9000}}, tag) for tag in (526, 1, 48, 55, 448)],
    ("cross", {"seller_quantity": 200}, 38),
    ("cross", {"seller_side": 1}, 54),
    ("cross", {"seller_side": 7}, 54),
    ("cross", {"tags": {549: 2}}, 549),
    ("cross", {"tags": {550: 1}}, 550),
    ("cross", {"tags": {452: 3}}, 453),
]


def test_an_order_that_the_hub_will_not_take_gets_a_nak_that_names_the_tag(trader):
    for kind, terms, tag in NOT_TAKEN:
        report = trader.report(getattr(trader, kind)(**terms))
        assert (report[150], report[103], report[20010]) == ("8", "11", "invalid_order"), terms
        assert f"({tag})" in report[58]
    assert trader.final(trader.order(tags={110: "0.0", 18: "1"}))[150] == "F"


def test_a_one_sided_cross_gets_a_nak(trader):
    side = [(552, 1), (54, 1), (11, "B"), *parties("BU1"), (38, 100)]
    terms = [(55, "ABC"), (60, utc()), (40, 2), (44, 1)]
    trader.send("s", [(548, "X1"), (549, 1), (550, 0), *side, *terms])
    assert "(552)" in trader.final("X1")[58]


def test_an_unsupported_type_gets_a_business_reject(trader):
    number = trader.send("G", {11: "O2", 41: "O1"})
    reject = trader.wait_for("j")
    assert (reject[45], reject[372], reject[380]) == (str(number), "G", "3")


def test_an_engines_reject_is_not_answered_and_raises_an_alert(hub, trader):
    trader.send("3", {45: 2, 58: "no\r\nBcc: x"})
    trader.send("j", {58: ""})
    trader.ping()
    assert [message.type for message in trader.received[4:]] == ["0"]
    alerts = hub.query("SELECT body FROM alerts WHERE kind = 'refused_message'")
    assert any("Text (58): no  Bcc: x" in alert.body for alert in alerts)
