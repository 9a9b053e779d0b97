"""How an order is split over books."""

from decimal import Decimal
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sor_hub.model.orders import Side
from sor_hub.routing.best_price.allocation import MODES
from sor_hub.routing.slicing import fits_whole
from tests.support.best_price import Market, refusal, sent
from tests.support.core_harness import order

QUICK = settings(max_examples=150, derandomize=True, deadline=None, database=None)
sides = st.sampled_from([Side.BUY, Side.SELL])


def books(most_size, unit):
    level = st.tuples(st.integers(995, 1005), st.integers(1, most_size))
    one = st.lists(level, max_size=3, unique_by=lambda each: each[0])
    scaled = one.map(lambda book: [(Decimal(p) / 100, size * unit) for p, size in sorted(book)])
    return st.fixed_dictionaries(dict.fromkeys("ABC", scaled))


def show(hub, shown, side):
    for name, book in shown.items():
        best_first = book if side is Side.BUY else book[::-1]
        text = " ".join(f"{price}x{size}" for price, size in best_first)
        hub.show(name, **{"asks" if side is Side.BUY else "bids": text})


@QUICK
@given(books(3, 1), st.tuples(*[st.integers(-3, 30)] * 3), sides, st.integers(1, 12))
def test_greedy_costs_what_the_best_of_all_splits_costs(shown, fees, side, quantity):
    fee_bps, sign = dict(zip("ABC", fees, strict=True)), 1 if side is Side.BUY else -1
    hub = Market({name: {"taker_fee_bps": fee} for name, fee in fee_bps.items()})
    show(hub, shown, side)
    limit = Decimal("10") + sign * Decimal("0.03")
    shares = {  # what each share that is within the limit costs, in its book's order
        name: [
            sign * price + price * fee_bps[name] / 10_000
            for price, size in book[::sign]
            for _ in range(size)
            if sign * price <= sign * limit
        ]
        for name, book in shown.items()
    }
    most = min(quantity, sum(map(len, shares.values())))
    optimum = min(
        sum(sum(costs[:count]) for costs, count in zip(shares.values(), split, strict=True))
        for split in product(*(range(len(costs) + 1) for costs in shares.values()))
        if sum(split) == most
    )
    slices = hub.send(order(quantity, limit, side=side)).slices
    assert sum(each.quantity for each in slices) == most
    assert sum(sum(shares[each.venue][: int(each.quantity)]) for each in slices) == optimum
    assert sum(sign * Decimal(each.costing["all_in"]) for each in slices) == optimum


venue_limits = st.fixed_dictionaries(
    {},
    optional={
        "min_size": st.sampled_from(["0.01", "0.05"]),
        "max_size": st.sampled_from(["0.0555", "0.2"]),
        "min_notional": st.sampled_from(["0.2", "0.5"]),
        "max_notional": st.sampled_from(["0.999", "2.5"]),
        "odd_lots": st.booleans(),
        "price_decimals": st.sampled_from([1, 2]),
        "impact_bps": st.sampled_from([0, 1, 50]),
    },
)


@settings(QUICK, max_examples=300)
@given(
    books(2000, Decimal("0.0001")),
    st.fixed_dictionaries(dict.fromkeys("ABC", venue_limits)),
    st.sampled_from(list(MODES)),
    sides,
    st.integers(1, 60).map(lambda tens: tens * 10) | st.integers(1, 600),
    st.integers(1, 3),
    st.sampled_from([True, True, False]),
)
def test_no_mode_passes_the_limit_the_quantity_a_step_or_a_venues_limits(
    shown, venues, mode, side, steps, max_slices, multi
):
    step, lot, limit = Decimal("0.001"), Decimal("0.01"), Decimal(10)
    more = {"instruments": {"ABC": {"quantity_step": step, "round_lot": lot}}}
    hub = Market(
        venues, allocation=mode, max_slices=max_slices, multi=multi, min_fill_rate="0.5", more=more
    )
    show(hub, shown, side)
    slices = hub.send(order(steps * step, limit, side=side)).slices
    assert len({each.venue for each in slices}) == len(slices) <= (max_slices if multi else 1)
    assert sum(each.quantity for each in slices) <= steps * step
    sign = 1 if side is Side.BUY else -1
    for each in slices:
        venue = hub.configs[1].venues[each.venue]
        reached = [size for price, size in shown[each.venue] if sign * price <= sign * each.price]
        assert 0 < each.quantity <= sum(reached)
        assert sign * each.price <= sign * limit
        assert each.quantity % (step if venue.odd_lots else lot) == 0
        assert fits_whole(venue, each.quantity, each.price)
        assert each.price == round(each.price, venue.price_decimals)


@QUICK
@given(books(500, 1), st.sampled_from(list(MODES)), st.integers(1, 3000), st.sampled_from([0, 7]))
def test_every_mode_places_all_that_the_books_show(shown, mode, quantity, impact):
    hub = Market({name: {"impact_bps": impact} for name in "ABC"}, allocation=mode)
    show(hub, shown, Side.BUY)
    there = sum(size for book in shown.values() for _, size in book)
    assert sum(each.quantity for each in hub.send(order(quantity)).slices) == min(quantity, there)


def test_levels_at_one_venue_become_one_slice_at_the_worst_price():
    hub = Market()
    hub.asks(A="10.20x100 10.22x100 10.24x100", B="10.21x100 10.26x900")
    assert sent(hub.send(order(1000))) == ["A 300@10.24", "B 100@10.21"]


def test_proportional_splits_the_best_venues_by_size():
    hub = Market(allocation="proportional", max_slices=2)
    hub.asks(A="10.2x300", B="10.21x600 10.22x300", C="10.23x5000")
    assert sent(hub.send(order(401))) == ["A 100@10.2", "B 301@10.21"]


def test_water_filling_gives_less_to_the_venue_with_more_impact():
    hub = Market({"A": {"impact_bps": 3}, "B": {"impact_bps": 1}}, allocation="water_filling")
    hub.asks(A="10x1000", B="10x1000")
    assert sent(hub.send(order(400))) == ["A 100@10", "B 300@10"]
    hub.asks(A="10x1000", B="10.001x1000")  # a basis point dearer: A fills a third first
    assert sent(hub.send(order(300))) == ["A 300@10"]


def test_what_a_venue_cannot_take_goes_to_the_next():
    hub = Market({"A": {"odd_lots": False}, "B": {"min_size": 100}, "C": {}})
    hub.asks(A="10x250", B="10.01x60", C="10.02x900")
    assert sent(hub.send(order(400))) == ["A 200@10", "C 200@10.02"]


def test_without_multi_venue_the_one_best_for_the_whole_quantity_gets_it():
    hub = Market(multi=False)
    hub.asks(A="10x100 10.2x900", B="10.05x900", C="9x200")
    assert sent(hub.send(order(500))) == ["B 500@10.05"]
    assert sent(hub.send(order(100))) == ["C 100@9"]


def test_all_or_none_is_never_split():
    hub = Market()
    hub.asks(A="10x100", B="10.01x200 10.02x100")
    assert sent(hub.send(order(300, all_or_none=True))) == ["B 300@10.02"]
    assert refusal(hub.send(order(400, all_or_none=True)))[0] == "size_limits"


def test_a_discounted_book_is_taken_whole_once_its_venue_has_filled():
    hub = Market(min_fill_rate="0.5", fill_imbalance="0.2")
    hub.show("A", asks="10x100", bids="9x300")
    attempt = hub.send(order(150))
    hub.fill(hub.slices[-1])
    hub.fill(hub.slices[-1])
    assert sent(attempt) == ["A 90@10", "A 10@10"]
    assert (attempt.outcome, attempt.filled) == ("part_filled", 100)


def discounting(rate_off="0.04", **settings):
    """With bids that so outweigh the offers that a buyer's sizes lose about `rate_off`."""
    hub = Market(min_fill_rate="0.1", fill_imbalance=rate_off, **settings)
    hub.show("C", bids="9x100000000")
    return hub


@pytest.mark.parametrize("mode", MODES)
def test_one_round_lot_stays_one_slice(mode):
    hub = discounting(allocation=mode)
    hub.asks(A="10x100", B="10x100")
    assert sent(hub.send(order(100))) == ["A 100@10"]


@pytest.mark.parametrize(
    ("quantity", "shown", "slices"),
    [
        (1000, "10x1000", ["A 900@10", "B 100@10.01"]),  # 930 is nearest to 9 lots
        (1001, "10x1000", ["A 930@10", "B 71@10.01"]),
        (300, "10x290", ["A 200@10", "B 100@10.01"]),
        (100, "10x60", ["A 60@10", "B 40@10.01"]),  # the book's own odd lot, at the better price
    ],
)
def test_the_discount_leaves_whole_lots_of_an_order_in_round_lots(quantity, shown, slices):
    hub = discounting("0.07")
    hub.asks(A=shown, B="10.01x5000")
    assert sent(hub.send(order(quantity))) == slices


@QUICK
@given(
    books(12, 100),
    st.sampled_from(list(MODES)),
    st.integers(1, 30),
    st.sampled_from(["0.04", "0.3", "0.8"]),
    st.booleans(),
)
def test_no_discount_makes_an_odd_lot_in_any_mode(shown, mode, lots, rate_off, multi):
    hub = discounting(rate_off, allocation=mode, multi=multi)
    show(hub, {name: shown[name] for name in "AB"}, Side.BUY)
    slices = hub.send(order(lots * 100)).slices
    assert bool(slices) == bool(shown["A"] or shown["B"])
    assert sum(each.quantity for each in slices) <= lots * 100
    for each in slices:
        assert each.quantity % 100 == 0
        assert each.quantity <= sum(size for _, size in shown[each.venue])


def test_empty_and_one_sided_books_are_passed_over():
    hub = Market()
    hub.show("A")
    hub.show("B", bids="10x100")
    assert refusal(hub.send(order())) == (
        "not_on_nbbo",
        "C: has no fresh book; A: shows no offer; B: shows no offer",
    )
    hub.asks(C="10.25x100")
    assert sent(hub.send(order())) == ["C 100@10.25"]
