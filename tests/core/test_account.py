"""A venue's reports are held against their slice and against each other."""

from decimal import Decimal
from itertools import permutations

import pytest

from sor_hub.model import events
from sor_hub.model.orders import Side
from sor_hub.model.venue_messages import BreakFill, Unreadable
from tests.support.core_harness import Hub, order
from tests.support.venue_talk import booked, tell

D = Decimal


def run(*texts, **terms):
    """One order, at a venue that says these things. A second venue stands by, and is silent."""
    hub = Hub(instruments={name: {} for name in ("ABC", "XYZ", "BRK.A", "BRK.B", "BRKB")})
    attempt = hub.send(order(**terms))
    tell(hub, *texts)
    hub.wait(2000)
    return hub, attempt


def routed(hub):
    return [each.request.quantity for each in hub.slices]


def terms_of(attempt):
    return [(fill.quantity, fill.price) for fill in attempt.fills if fill.state == "reported"]


@pytest.mark.parametrize(
    ("said", "terms"),
    [
        ("55=XYZ", {}),
        ("55=ABCD", {}),
        ("54=2", {}),
        ("54=1", {"side": Side.SELL_SHORT}),
        ("55=BRK|65=A", {"symbol": "BRK.B"}),
        ("55=BRK.A", {"symbol": "BRK.B"}),
        ("55=BRKB", {"symbol": "BRK.B"}),
    ],
)
@pytest.mark.parametrize("quantity", [40, 100])
def test_a_fill_of_something_else_is_stored_and_broken_and_not_routed_again(said, terms, quantity):
    hub, attempt = run(f"17=E1|32={quantity}|14={quantity}|{said}", f"150=4|14={quantity}", **terms)
    assert (booked(hub, attempt), routed(hub)) == (0, [100])
    assert [(fill.state, bool(fill.mismatch)) for fill in attempt.fills] == [("breaking", True)]
    assert len(hub.requests(BreakFill)) == len(hub.alerted("break")) == 1
    assert not hub.core.state.positions.held


@pytest.mark.parametrize(
    ("said", "terms"),
    [
        ("55=abc", {}),
        ("55=[N/A]|48=000000001", {}),
        ("54=2", {"side": Side.SELL_SHORT}),
        ("54=5", {"side": Side.SELL}),
        *((f"55={name}", {"symbol": "BRK.A"}) for name in ("BRK.A", "BRK A", "BRK/A", "BRKA")),
        ("55=BRK|65=B", {"symbol": "BRK.B"}),
        ("55=BRK", {"symbol": "BRK.B"}),
    ],
)
def test_another_spelling_or_another_kind_of_sale_is_no_contradiction(said, terms):
    hub, attempt = run(f"17=E1|32=100|14=100|39=2|{said}", **terms)
    assert (booked(hub, attempt), hub.alerts) == (100, [])


K1, K2, END = "17=K1|32=40|14=40", "17=K2|32=40|31=10.24|14=40", "150=4|14=40"


def test_a_fill_that_does_not_raise_the_total_is_doubted():
    hub, attempt = run(K1, K2, END)
    assert (booked(hub, attempt), routed(hub)) == (40, [100])
    assert [str(fill.state) for fill in attempt.fills] == ["reported", "doubted"]
    (alert,) = hub.alerted("contradiction")
    assert "K1: 40 at 10.25" in alert.body
    assert "K2: 40 at 10.24, doubted" in alert.body


@pytest.mark.parametrize("texts", list(permutations([K1, K2, END])))
def test_it_is_doubted_in_whatever_order_they_come(texts):
    hub, attempt = run(*texts)
    assert (booked(hub, attempt), len(hub.alerted("contradiction"))) == (40, 1)


def test_a_doubted_fill_counts_once_the_total_bears_it_out():
    hub, attempt = run(K1, K2, "150=4|14=80")
    assert (booked(hub, attempt), routed(hub)) == (80, [100])


@pytest.mark.parametrize("total", ["", "|14=0"])
def test_a_venue_that_gives_no_total_loses_no_fill(total):
    hub, attempt = run(*(f"17=E{n}|32=25{total}" for n in range(4)))
    assert (booked(hub, attempt), hub.alerts) == (100, [])


@pytest.mark.parametrize(
    "texts",
    list(permutations(["17=E1|32=40|14=40", "17=E2|32=40|14=80", "17=E3|32=20|14=100|39=2"])),
)
def test_fills_that_add_up_count_once_in_any_order_and_however_often_they_come(texts):
    hub, attempt = run(*texts, *texts)
    assert (booked(hub, attempt), routed(hub), hub.alerts) == (100, [100], [])


@pytest.mark.parametrize("second", ["32=60|14=100|39=2", "32=60|39=2"])
def test_two_fills_under_one_exec_id_both_count_if_they_add_up(second):
    hub, attempt = run("17=Z|32=40|14=40", f"17=Z|{second}")
    assert (booked(hub, attempt), len(hub.alerted("contradiction"))) == (100, 1)


def test_two_like_fills_under_one_exec_id_are_told_apart_by_the_total():
    first, second = "17=Z|32=50|14=50", "17=Z|32=50|14=100|39=2"
    hub, attempt = run(first, second, first, second)
    assert (booked(hub, attempt), len(attempt.fills)) == (100, 2)


@pytest.mark.parametrize("side", [Side.BUY, Side.SELL])
@pytest.mark.parametrize("fill", ["32=40|14=40", "17=E1|32=40|14=40", "32=40|34=7"])
def test_a_fill_that_is_sent_again_after_a_restart_counts_once(side, fill):
    hub = Hub(venues={"A": {}})
    attempt = hub.send(order(side=side))
    tell(hub, fill)
    hub.wait(2000)
    hub.restart()
    tell(hub, f"{fill}|97=Y|34=9")
    hub.wait(2000)
    assert booked(hub, attempt) == 40


@pytest.mark.parametrize(
    ("texts", "held"),
    [
        (["17=E1|32=40|14=40", "150=4|14=20"], 40),
        (["17=E1|32=40|14=40", "150=8|39=8"], 40),
        (["150=4|14=140"], 0),
    ],
)
def test_an_end_that_disagrees_with_the_fills_stops_the_order(texts, held):
    hub, attempt = run(*texts)
    assert (booked(hub, attempt), routed(hub)) == (held, [100])
    assert [alert.attempt_id for alert in hub.alerted("contradiction")] == [attempt.id]


PART = "17=E1|39=1|32=40|14=40|6=10.25"
CANCELLED = "17=E2|150=4|39=4|32=40|14=40"


def test_last_quantity_and_price_are_worked_out_from_the_totals():
    second = "17=E2|150=F|39=2|14=100|6=10.244"
    for texts in ((PART, second), (PART, PART, second, second)):
        assert terms_of(run(*texts)[1]) == [(40, D("10.25")), (60, D("10.24"))]


def test_they_are_worked_out_after_a_restart_too():
    hub = Hub(venues={"A": {}})
    attempt = hub.send(order())
    tell(hub, PART)
    hub.wait(2000)
    hub.restart()
    tell(hub, "17=E2|150=F|39=2|14=100|6=10.244")
    assert booked(hub, attempt) == 100


def test_a_rounded_average_does_not_make_a_price_worse_than_the_limit():
    _, attempt = run("17=E1|32=10|31=10.24|14=10", "17=E2|32=20|31=|14=30|6=10.2467")
    assert terms_of(attempt)[1] == (20, D("10.25"))


def test_a_quantity_is_worked_out_rightly_when_a_later_fill_came_first():
    hub, attempt = run("17=E2|32=10|14=50", "17=E1|150=F|31=10.25|14=40")
    assert booked(hub, attempt) == 50


def test_nothing_is_worked_out_after_a_bust():
    hub, attempt = run(PART, "17=B|150=H|19=E1", "17=E2|150=F|39=2|14=100|31=10.25")
    assert (booked(hub, attempt), len(hub.alerted("unreadable_report"))) == (0, 1)


@pytest.mark.parametrize(
    "unclear", ["39=1|32=40|31=", "39=1|32=lots", "150=4|39=4|32=40", "39=4|32=40|31=-1"]
)
@pytest.mark.parametrize("end", ["150=4|39=4", "150=C|39=C", "150=8|39=8", "150=I|39=4"])
def test_after_an_unclear_fill_only_a_total_ends_the_slice(unclear, end):
    hub, _ = run(f"17=E1|{unclear}", f"17=E2|{end}")
    assert (routed(hub), bool(hub.alerted("unreadable_report"))) == ([100], True)
    hub, attempt = run(f"17=E1|{unclear}", f"17=E2|{end}|14=40")
    assert (attempt.slices[0].promised, 100 in routed(hub)[1:]) == (40, False)


@pytest.mark.parametrize("end", ["150=4", "150=8", "17=F|32=1|151=0"])
def test_so_it_is_after_a_fill_that_a_plugin_has_made_badly(end):
    hub = Hub()
    hub.send(order())
    unfit = Unreadable("", "its price is a float", hub.slices[0].request.slice_id)
    hub.handle(events.VenueReported, "A", unfit)
    tell(hub, end)
    hub.wait(2000)
    assert routed(hub) == [100]


@pytest.mark.parametrize("texts", [[CANCELLED], [PART, CANCELLED], [CANCELLED, PART]])
def test_a_fill_on_a_cancel_counts_once_whether_or_not_it_is_an_echo(texts):
    hub, attempt = run(*texts)
    assert (booked(hub, attempt), routed(hub)) == (40, [100, 60])
    assert not hub.alerted("contradiction")


def test_a_bust_finds_a_fill_that_followed_its_own_echo():
    hub, attempt = run(CANCELLED, PART, "17=E3|150=H|19=E1")
    assert booked(hub, attempt) == 0


def test_the_cancelled_quantity_in_last_qty_is_no_fill():
    hub, attempt = run("17=E2|150=4|39=4|32=100|14=0")
    assert (attempt.fills, routed(hub)) == ([], [100, 100])
