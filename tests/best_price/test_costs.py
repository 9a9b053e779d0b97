"""The formulas, and what each term does to a decision."""

import pytest

from sor_hub.model import events
from sor_hub.model.config import BestPrice
from sor_hub.model.measures import Estimate
from sor_hub.model.orders import Service, Side
from sor_hub.routing.best_price import estimates
from sor_hub.routing.best_price.costs import Formulas
from tests.support.best_price import Market, refusal, sent
from tests.support.core_harness import cross, order

FORMULAS = Formulas(BestPrice())


def test_a_higher_price_with_a_lower_fee_wins():
    hub = Market({"A": {"taker_fee_bps": 5}, "B": {"taker_fee_bps": 2}})
    hub.asks(A="43500x100", B="43502x100")
    attempt = hub.send(order(price="43510"))
    costs = {venue: terms["cost"] for venue, terms in attempt.routing.costs.items()}
    assert costs == {"A": "43521.75", "B": "43510.7004"}
    assert sent(attempt) == ["B 100@43502"]


@pytest.mark.parametrize(
    ("rtt_us", "rate"), [(120, 0.976), (350, 0.932), (820, 0.849), (9000, 0.5)]
)
def test_quiet_fill_rates(rtt_us, rate):
    assert round(FORMULAS.fill_rate(rtt_us, 0, 0), 3) == rate


def test_volatility_and_imbalance_raise_the_penalty_and_lower_the_fill_rate():
    assert FORMULAS.penalty(120, 0, 0) == pytest.approx(1.2e-5)
    assert FORMULAS.penalty(120, 1, 1) == pytest.approx(7.5 * 1.2e-5)
    assert FORMULAS.fill_rate(0, 1, 1) == pytest.approx(0.9 * 0.92)


def test_a_seller_gets_the_price_less_the_fees():
    hub = Market({"A": {"taker_fee_bps": 10, "taker_fee_per_share": "0.003"}, "B": {}})
    hub.show("A", bids="10.01x100")
    hub.show("B", bids="10x100")
    attempt = hub.send(order(side=Side.SELL_SHORT, price="9"))
    assert attempt.routing.costs["A"]["cost"] == "9.99699"
    assert sent(attempt) == ["B 100@10"]


def test_a_rebate_lowers_the_cost_and_a_tie_goes_by_name():
    hub = Market({"C": {"taker_fee_per_share": "-0.002"}, "B": {}, "A": {}})
    hub.asks(B="10x100", A="10x100", C="10.001x100")
    assert sent(hub.send(order(quantity=200))) == ["C 100@10.001", "A 100@10"]


def test_imbalance_against_the_order_is_derived_from_the_top_three_levels():
    hub = Market(min_fill_rate="0.5")
    hub.show("A", asks="10x1000", bids="9x1000 8x1000 7x1000 6x9000")
    assert sent(hub.send(order(quantity=2001))) == ["A 960@10"]  # (3000 - 1000) / 4000 of 8%
    assert sent(hub.send(order(quantity=2000, side=Side.SELL, price="9"))) == ["A 1000@9"]


def test_the_measured_round_trip_enters_the_cost():
    hub = Market()
    hub.asks(A="10x100", B="10.001x100")
    hub.send(order(quantity=200))
    hub.wait(1)
    hub.fill(hub.at("B"))
    hub.wait(4)
    hub.fill(hub.at("A"))
    attempt = hub.send(order())
    assert attempt.routing.costs["A"]["latency_bps"] == "5"
    assert sent(attempt) == ["B 100@10.001"]


@pytest.mark.parametrize(
    ("weight", "key", "total", "term", "bps"),
    [
        (
            "fill_probability_weight_bps",
            estimates.fill_key("A", "ABC", True, "0/0"),
            0,
            "miss",
            "9",
        ),
        ("toxicity_weight", estimates.toxicity_key("A"), 200, "toxicity", "20"),
        ("reject_weight_bps", estimates.reject_key("A"), 45, "reject", "4.5"),
    ],
)
def test_a_learned_term_counts_by_its_weight(weight, key, total, term, bps):
    for value, winner in ((0, "A"), (10, "B")):
        hub = Market(**{weight: value})
        hub.handle(events.Learned, [Estimate(1, key, total, 90, hub.now_us)])
        hub.asks(A="10x100", B="10x100")
        attempt = hub.send(order())
        assert attempt.slices[0].venue == winner
    assert attempt.routing.costs["A"][f"{term}_bps"] == bps


def test_a_slice_lowers_the_fill_probability_until_it_is_answered():
    hub = Market(fill_probability_weight_bps=10)
    hub.asks(A="10x900", B="10x900")
    assert [hub.send(order()).slices[0].venue for _ in range(2)] == ["A", "B"]
    hub.fill(hub.at("A"))
    assert hub.send(order()).slices[0].costing["fill_probability"] == "1.000"


def test_a_cross_and_a_dark_ping_go_by_fees_and_need_no_book():
    dark = {"exchange_code": None}
    hub = Market({"A": {"taker_fee_bps": 2, **dark}, "B": {"taker_fee_bps": 1, **dark}})
    assert sent(hub.send(cross())) == sent(hub.send(order(service=Service.PING))) == ["B 100@10.25"]
    assert refusal(hub.send(order()))[0] == "stale_quotes"
