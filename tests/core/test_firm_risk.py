"""The firm's own controls, in `[risk]`."""

import pytest

from sor_hub.model.orders import Side
from tests.support.core_harness import Hub, cross, order

MPIDS = {"mpids": {"A": "M", "B": "M"}}


def rejection(hub, wanted):
    report = hub.reports(hub.send(wanted))[-1]
    return report.reason and f"{report.reason}: {report.text}"


def test_the_firms_notional_counts_all_members_both_sides_and_what_is_in_flight():
    hub = Hub(risk={"max_daily_notional": 4000})
    hub.send(cross(price="10"))
    hub.fill(hub.slices[0])
    hub.send(order(price="10", business_unit="BU2", side=Side.SELL))
    assert rejection(hub, order(price="10.01")) == (
        "risk_limit: the firm's max_daily_notional is 4000, and this would make 4001"
    )
    hub.restart()
    assert "would make 4001" in rejection(hub, order(price="10.01"))
    assert rejection(hub, order(price="10")) is None
    hub.roll_day()
    assert rejection(hub, order(price="40")) is None


def test_default_limits_bind_members_with_none_and_an_instruments_replace_a_members():
    own = {
        "max_order_size": 300,
        "max_position": 1000,
        "instruments": {"XYZ": {"max_position": 150}},
    }
    hub = Hub(
        risk={"default_limits": {"max_order_size": 100}},
        business_units={"BU1": MPIDS | {"risk": own}, "BU2": MPIDS},
        give_ups={"G": MPIDS},
    )
    assert rejection(hub, order(200)) is None
    for member in ({"business_unit": "BU2"}, {"business_unit": "NEW", "give_up": "G"}):
        assert "max_order_size is 100" in rejection(hub, order(200, **member))
    assert "max_order_size is 300" in rejection(hub, order(400, symbol="XYZ"))
    assert rejection(hub, order(100, symbol="XYZ")) is None
    assert "max_position is 150" in rejection(hub, order(100, symbol="XYZ"))


@pytest.mark.parametrize(
    ("key", "wanted", "words"),
    [
        (
            {"unlisted_units": "refuse"},
            order(business_unit="NEW", give_up="G"),
            "not_entitled: NEW",
        ),
        ({"unlisted_units": "refuse"}, cross("NEW", "G"), "not_entitled: NEW"),
        ({"require_quote": True}, order(), "ABC has no fresh quote"),
        ({"price_increments": True}, order(price="1.005"), "price_increment: Price (44) must"),
        ({"price_increments": True}, order(price="10.02", symbol="XYZ"), "a multiple of 0.05"),
    ],
)
def test_each_control_is_off_until_it_is_set(key, wanted, words):
    sections = {
        "business_units": {"BU1": MPIDS | {"risk": {"max_price_deviation_pct": 5}}, "BU2": MPIDS},
        "give_ups": {"G": MPIDS},
        "instruments": {"ABC": {}, "XYZ": {"price_increment": "0.05"}},
    }
    assert rejection(Hub(**sections), wanted) is None
    assert words in rejection(Hub(risk=key, **sections), wanted)


@pytest.mark.parametrize("price", ["0.9999", "1", "1.01", "10.250"])
def test_a_price_on_its_increment_passes(price):
    assert rejection(Hub(risk={"price_increments": True}), order(price=price)) is None


def test_a_loop_of_like_orders_is_rejected_for_as_long_as_it_lasts():
    hub = Hub(risk={"max_like_orders": 2, "like_orders_ms": 100})

    def passes(after_ms, **terms):
        hub.wait(after_ms)
        return rejection(hub, order(**terms)) is None

    assert [passes(30) for _ in range(8)] == [True, True] + [False] * 6
    assert [passes(0, quantity=200), passes(0, session="ME2"), passes(100)] == [True] * 3
