"""Halts, bands, short-sale restrictions and market orders."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from sor_hub.model import events
from sor_hub.model.market import MarketStatus
from sor_hub.model.operations import CommandKind
from sor_hub.model.orders import Side
from sor_hub.model.venue_messages import CancelSlice
from tests.support.core_harness import Hub, cross, order

BANDS = {"limit_down": Decimal("9.505"), "limit_up": Decimal("11.005")}
RESTRICTED = {"short_sale_restricted": True}


def tell(hub, symbol="ABC", age_us=0, **state):
    hub.handle(events.MarketChanged, [MarketStatus(symbol, hub.now_us - age_us, **state)])


def outcome(hub, wanted):
    """The price of the order's first slice, or why it had none."""
    before, attempt = len(hub.slices), hub.send(wanted)
    if len(hub.slices) > before:
        return str(hub.slices[-1].request.price)
    return str(hub.reports(attempt)[-1].reason)


def short_cross(price, side=Side.SELL_SHORT):
    wanted = cross(price=price)
    return replace(wanted, seller=replace(wanted.seller, side=side))


@pytest.mark.parametrize(
    ("state", "wanted", "expected"),
    [
        ({"halted": True}, order(), "halted"),
        ({"halted": True}, cross(qcc=True), "halted"),
        ({"halted": True}, order(symbol="XYZ"), "10.25"),
        (BANDS, order(price="12"), "11"),
        (BANDS, order(price="9"), "9"),
        (BANDS, order(price="9", side=Side.SELL), "9.51"),
        (BANDS, order(price="10.255", side=Side.SELL), "10.255"),
        (BANDS, cross(price="11.01"), "price_band"),
        (BANDS, cross(price="9.5"), "price_band"),
        (BANDS, cross(price="11.005"), "11.005"),
        (BANDS, cross(price="12", qcc=True), "12"),
        (RESTRICTED, order(price="9", side=Side.SELL_SHORT), "10.01"),
        (RESTRICTED, order(price="10.5", side=Side.SELL_SHORT), "10.5"),
        (RESTRICTED, order(price="9", side=Side.SELL_SHORT_EXEMPT), "9"),
        (RESTRICTED, order(price="9", side=Side.SELL), "9"),
        (RESTRICTED, short_cross("10"), "short_sale_restricted"),
        (RESTRICTED, short_cross("10.001"), "10.001"),
        (RESTRICTED, short_cross("10", Side.SELL_SHORT_EXEMPT), "10"),
    ],
)
def test_each_state_does_what_the_table_says(state, wanted, expected):
    hub = Hub()
    hub.quote("NBBO", "10", "10.02")
    tell(hub, **state)
    assert outcome(hub, wanted) == expected
    tell(hub)
    assert outcome(
        hub, replace(wanted, cl_ord_id="AGAIN", cross_id=wanted.cross_id and "X")
    ) == str(wanted.price)


@pytest.mark.parametrize(
    ("bid", "instrument", "price"),
    [
        ("0.5", {}, "0.5001"),
        ("0.9999", {}, "1"),
        ("10.005", {}, "10.02"),
        ("10", {"price_increment": "0.005"}, "10.005"),
    ],
)
def test_a_restricted_short_sale_is_a_whole_increment_above_the_bid(bid, instrument, price):
    hub = Hub(instruments={"ABC": instrument})
    hub.quote("NBBO", bid, "20")
    tell(hub, **RESTRICTED)
    assert outcome(hub, order(price="0.1", side=Side.SELL_SHORT)) == price


def test_a_restricted_short_sale_needs_a_fresh_bid_for_each_slice():
    hub = Hub()
    tell(hub, **RESTRICTED)
    for wanted in (order(side=Side.SELL_SHORT), short_cross("10")):
        assert hub.kinds(hub.send(wanted)) == ["nak"]
    hub.quote("NBBO", "10.3", "10.4")
    attempt = hub.send(order(side=Side.SELL_SHORT))
    hub.books.clear()
    hub.cancel(hub.slices[0])
    assert (len(hub.slices), hub.reports(attempt)[-1].reason) == (1, "short_sale_restricted")


def test_a_slice_that_a_band_takes_past_the_venues_limit_is_not_sent():
    hub = Hub({"A": {"max_notional": 900}})
    tell(hub, **BANDS)
    assert outcome(hub, order(price="9", side=Side.SELL)) == "size_limits"


@pytest.mark.parametrize("by_operator", [False, True])
def test_a_halt_stops_the_orders_at_work_and_a_fill_that_beats_it_stands(by_operator):
    hub = Hub()
    stopped, filled, other = (hub.send(order(symbol=each)) for each in ("ABC", "ABC", "XYZ"))
    hub.command(CommandKind.SYMBOL, "ABC", "halt") if by_operator else tell(hub, halted=True)
    assert len(hub.requests(CancelSlice)) == 2
    hub.cancel(hub.slices[0])
    hub.fill(hub.slices[1])
    assert (len(hub.slices), hub.reports(stopped)[-1].reason) == (3, "halted")
    assert (hub.kinds(filled), hub.kinds(other)) == (["ack", "trade"], ["ack"])


def test_only_an_operator_lifts_an_operators_halt_and_it_outlasts_a_restart():
    hub = Hub()
    hub.command(CommandKind.SYMBOL, "ABC", "halt")
    tell(hub)
    hub.roll_day()
    hub.restart()
    assert outcome(hub, order()) == "halted"
    hub.command(CommandKind.SYMBOL, "ABC", "lift")
    assert outcome(hub, order()) == "10.25"
    hub.command(CommandKind.SYMBOL, "ABCD", "halt")
    assert (hub.results[-1].applied, hub.results[-1].text) == (
        False,
        "there is no instrument called ABCD",
    )


def test_an_older_status_neither_lifts_a_halt_nor_undoes_its_lifting():
    hub = Hub()
    tell(hub, halted=True)
    hub.restart()
    tell(hub, age_us=1_000_000)
    assert outcome(hub, order()) == "halted"
    hub.command(CommandKind.SYMBOL, "ABC", "lift")
    tell(hub, age_us=1, halted=True)
    assert outcome(hub, order()) == "10.25"
    tell(hub, halted=True)
    assert outcome(hub, order()) == "halted"


@pytest.mark.parametrize(
    ("side", "quote", "expected"),
    [
        (Side.BUY, ("10.01", "10.03"), "10.28"),
        (Side.SELL, ("10.01", "10.03"), "9.76"),
        (Side.BUY, ("0.5", "0.5003"), "0.5128"),
        (Side.BUY, ("10.01", None), "stale_quotes"),
    ],
)
def test_a_market_order_is_worked_at_its_collar_rounded_inwards(side, quote, expected):
    hub = Hub(
        sessions={"ME1": {"market_collar_pct": "2.5"}, "ME2": {}}, risk={"price_increments": True}
    )
    hub.quote("NBBO", *quote)
    assert outcome(hub, order(price="0", market=True, side=side)) == expected
    assert outcome(hub, order(price="0", market=True, session="ME2")) == "invalid_order"


def test_an_engine_names_a_crosss_venue_only_where_it_may():
    hub = Hub(sessions={"ME1": {"may_name_venue": True}, "ME2": {}})
    hub.send(cross(named_venue="B"))
    assert [each.venue for each in hub.slices] == ["B"]
    assert outcome(hub, cross(named_venue="B", session="ME2")) == "invalid_order"
