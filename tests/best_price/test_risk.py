"""Pre-trade limits and positions, under both policies."""

import pytest

from sor_hub.model.orders import Side
from tests.support.best_price import Market, refusal
from tests.support.core_harness import cross, order

VENUES = {"A": {}, "B": {}}


@pytest.fixture(params=["round_robin", "best_price"])
def limited(request):
    def make(venues=VENUES, unit="BU1", hub=None, **limits):
        settings = {"policy": request.param, "risk": {unit: limits} if limits else None}
        if hub is None:
            hub = Market(venues, **settings)
        else:
            hub.change(venues, **settings)
        for name in venues:
            hub.show(name, asks="10x9000", bids="9.9x9000")
        return hub

    return make


def trade(hub, quantity, side=Side.BUY):
    price = "10" if side is Side.BUY else "9.9"
    attempt = hub.send(order(quantity, price, side=side))
    return hub.fill(hub.slices[-1]) if attempt.slices else attempt.reason


def held(hub, unit="BU1"):
    positions = hub.core.state.positions
    return positions.net(unit, "ABC"), positions.traded.get(unit, 0)


@pytest.mark.parametrize(
    ("name", "limit", "fine", "over"),
    [
        ("max_order_size", 100, {}, {"quantity": 101}),
        ("max_order_notional", 1025, {}, {"price": "10.26"}),
        ("max_position", 100, {}, {"quantity": 101}),
        ("max_daily_notional", 1025, {}, {"quantity": 101}),
        ("max_price_deviation_pct", 10, {"price": "11"}, {"price": "11.01"}),
        ("max_price_deviation_pct", 10, {"price": "10"}, {"price": "8.9"}),
        ("restricted", ["XYZ"], {}, {"symbol": "XYZ"}),
    ],
)
def test_a_limit_is_inclusive_and_its_refusal_names_it(limited, name, limit, fine, over):
    assert limited(**{name: limit}).send(order(**fine)).slices
    for unit, broken in (("BU1", order(**over)), ("BU1", cross(**over)), ("BU2", cross(**over))):
        hub = limited(unit=unit, **{name: limit})
        attempt = hub.send(broken)
        assert (hub.kinds(attempt), attempt.reason, hub.slices) == (["nak"], "risk_limit", [])
        assert f"{unit}'s {name}" in refusal(attempt)[1]


def test_with_no_nbbo_a_price_is_not_checked(limited):
    hub = limited(max_price_deviation_pct=1)
    hub.wait(2001)
    assert hub.send(cross(price="99")).slices


def test_orders_a_second_counts_those_that_passed(limited):
    hub = limited(orders_per_second=2)
    assert [hub.send(cross(seller="BU1")).reason for _ in range(3)] == [None, None, "risk_limit"]
    hub.wait(999)
    assert "orders_per_second" in refusal(hub.send(order()))[1]
    hub.wait(1)
    assert hub.send(order()).slices


def test_live_and_unknown_slices_count_and_do_not_offset_each_other(limited):
    hub = limited(max_position=300)
    hub.send(order(200))
    buy = hub.slices[-1]
    hub.send(order(300, "9.9", side=Side.SELL))
    assert trade(hub, 101) == trade(hub, 1, Side.SELL) == "risk_limit"
    hub.wait(600)
    hub.restart()
    assert trade(hub, 101) == "risk_limit"
    hub.cancel(buy)
    trade(hub, 300)
    assert held(hub) == (300, 3000)


def test_a_fill_that_the_venue_has_spoken_of_counts_before_it_comes(limited):
    hub = limited(max_position=100)
    hub.send(order())
    hub.cancel(hub.slices[-1], cum=100)
    assert trade(hub, 1) == "risk_limit"


def test_a_fill_that_is_being_broken_makes_no_room_for_the_other_side(limited):
    hub = limited(max_position=100)
    trade(hub, 100)
    hub.send(order(100, "9.9", side=Side.SELL, all_or_none=True))
    exec_id = hub.fill(hub.slices[-1], 60, final=True)
    assert (held(hub)[0], trade(hub, 1)) == (40, "risk_limit")
    hub.bust(hub.slices[-1], exec_id)
    assert held(hub)[0] == 100


def test_each_slice_is_checked_again(limited):
    hub = limited({"A": {"max_size": 100}}, max_position=300)
    first = hub.send(order(300))
    early = hub.slices[-1]
    hub.send(cross(quantity=100))
    hub.fill(early)
    hub.fill(hub.slices[-1])
    assert (first.outcome, first.filled, len(first.slices)) == ("part_filled", 200, 2)


def test_a_limit_first_set_at_noon_starts_from_the_days_fills_and_live_slices(limited):
    hub = limited()
    trade(hub, 500)
    hub.send(order(200))
    limited(hub=hub, max_position=800)
    assert trade(hub, 101) == "risk_limit"
    trade(hub, 100)
    assert held(hub)[0] == 600


def test_an_order_that_reduces_a_position_passes_even_when_that_is_over_the_limit(limited):
    hub = limited()
    trade(hub, 500)
    limited(hub=hub, max_position=100)
    trade(hub, 200, Side.SELL)
    assert held(hub) == (300, 5000 + 1980)


def test_busts_and_corrections_move_the_position_once(limited):
    hub = limited()
    exec_id = trade(hub, 500)
    for _ in range(2):
        hub.correct(hub.slices[-1], exec_id, 400, "9.5")
        assert held(hub) == (400, 3800)
    for _ in range(2):
        hub.bust(hub.slices[-1], exec_id)
        assert held(hub) == (0, 0)


def test_a_cross_moves_both_sides_once_however_it_is_reported(limited):
    hub = limited()
    hub.send(cross(price="10"))
    hub.fill(hub.slices[-1])
    hub.fill(hub.slices[-1], sell_side=True)
    assert (held(hub), held(hub, "BU2")) == ((100, 1000), (-100, 1000))


def test_a_day_starts_flat_and_yesterdays_bust_leaves_it_alone(limited):
    hub = limited(max_position=500)
    exec_id, yesterday = trade(hub, 500), hub.slices[-1]
    hub.roll_day()
    trade(hub, 400)
    hub.bust(yesterday, exec_id)
    assert held(hub) == (400, 4000)
