"""The learner, fed by a core on a fake clock."""

from decimal import Decimal

import pytest

from sor_hub.learning import mark_outs
from sor_hub.learning.learner import Learner
from sor_hub.model.measures import MAX_ESTIMATES, Estimate
from sor_hub.routing.best_price.estimates import Estimates
from tests.support.best_price import Market
from tests.support.core_harness import order


class Learning(Market):
    def _start(self, start):
        self.learner = Learner(1, start.estimates, lambda name: self.books.get(name, {}), 2000)
        super()._start(start)

    def _collect(self):
        self.learner.observe(self.core.state.effects, self.now_us)
        super()._collect()

    def pass_time(self, ms, mid="10"):
        for _ in range(ms // 50):
            self.now_us += 50_000
            self.around(mid)
            if event := self.learner.beat(self.now_us):
                self.core.handle(event)

    def around(self, mid):
        half = Decimal("0.01")
        for name in "AB":
            self.show(name, f"{Decimal(mid) + half}x900", f"{Decimal(mid) - half}x900")

    @property
    def known(self):
        return self.core.best_price.known.estimates


@pytest.mark.parametrize("weight", ["reject_weight_bps", "fill_probability_weight_bps"])
def test_a_venue_that_rejects_loses_its_flow_also_after_a_failover_and_is_tried_again(weight):
    hub = Learning({"A": {}, "B": {"taker_fee_bps": 1}}, **{weight: 10})
    hub.around("10")
    assert [hub.run(order(), fills_at="B") for _ in range(5)] == [["A", "B"]] * 5
    hub.pass_time(300)
    hub.restart()
    assert hub.run(order(), fills_at="B") == ["B"]
    hub.now_us += 3600 * 10**6
    hub.around("10")
    assert hub.run(order(), fills_at="A") == ["A"]


def test_fill_probability_is_a_posterior_for_each_size():
    hub = Learning({"A": {}}, max_reroutes=0)
    hub.around("10")
    for _ in range(10):
        hub.send(order())
        hub.fill(hub.slices[-1], 50, final=True)
    hub.pass_time(50)
    assert hub.send(order()).slices[0].costing["fill_probability"] == "0.750"  # (10 + 5) / 20
    hub.fill(hub.slices[-1])
    assert hub.send(order(800)).slices[0].costing["fill_probability"] == "1.000"


def test_marks_are_the_midpoints_at_arrival_and_after_and_teach_toxicity():
    hub = Learning()
    hub.around("10")
    hub.run(order(), fills_at="A")
    for ms, mid in ((50, "9.99"), (450, "9.98"), (4500, "9.97")):
        hub.pass_time(ms, mid)
    (marked,) = hub.learner.marked
    assert (marked.arrival, marked.later) == (10, [Decimal(p) for p in ("9.99", "9.98", "9.97")])
    paid_over_bps = (10.01 / 9.98 - 1) * 1e4
    assert hub.known.toxicity_bps("A", hub.now_us) == pytest.approx(paid_over_bps / 11)
    assert hub.known.toxicity_bps("B", hub.now_us) == 0


def test_a_mark_that_is_read_too_late_is_left_empty_and_a_burst_is_sampled():
    hub = Learning(policy="round_robin")
    hub.around("10")
    for _ in range(30):
        hub.run(order(), fills_at="A")
    hub.now_us += 200_000
    hub.pass_time(5000)
    assert [each.later for each in hub.learner.marked] == [[None, 10, 10]] * (
        mark_outs.ORDERS_A_SECOND // 10
    )


def test_volatility_is_zero_when_usual_and_about_one_at_twice_that():
    hub = Learning()
    hub.around("10")
    hub.run(order(), fills_at="A")

    def swing(turns, high):
        for _ in range(turns):
            hub.pass_time(250, high)
            hub.pass_time(250, "10")
        return hub.known.volatility("ABC")

    assert swing(600, "10.01") == 0
    hub.restart()  # the usual level is carried over
    assert 0.75 <= swing(30, "10.02") <= 1
    assert hub.send(order()).slices[0].costing["volatility"] != "0.00"
    hub.fill(hub.slices[-1])
    assert swing(60, "10.01") == 0


def test_the_estimate_longest_without_news_is_the_one_forgotten():
    known = Estimates(Estimate(1, str(number), 0, 1, 0) for number in range(MAX_ESTIMATES))
    known.learn([Estimate(1, "0", 0, 2, 1), Estimate(1, "new", 0, 1, 1)])
    assert len(known.by_key) == MAX_ESTIMATES
    assert "0" in known.by_key and "1" not in known.by_key
