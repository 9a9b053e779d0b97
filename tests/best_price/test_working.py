"""Rerouting, resting orders and venue health."""

import pytest

from sor_hub.model import events
from sor_hub.model.orders import Side
from sor_hub.model.venue_messages import CancelSlice
from tests.support.best_price import Market, refusal, sent
from tests.support.core_harness import order


@pytest.fixture
def hub():
    hub = Market()
    hub.asks(A="10x100", B="10.01x100", C="10.02x900")
    return hub


def test_a_reject_is_rerouted_at_once_beside_the_slices_still_live(hub):
    attempt = hub.send(order(200))
    hub.reject(hub.at("A"))
    assert sent(attempt) == ["A 100@10", "B 100@10.01", "C 100@10.02"]


def test_a_part_fill_is_rerouted_past_the_level_that_it_emptied(hub):
    attempt = hub.send(order())
    hub.fill(hub.at("A"), 40, final=True)
    assert sent(attempt) == ["A 100@10", "B 60@10.01"]


def test_a_reroute_reads_the_newest_books(hub):
    attempt = hub.send(order())
    hub.wait(1)
    hub.asks(C="9.9x900")
    hub.cancel(hub.at("A"))
    assert sent(attempt)[1] == "C 100@9.9"


def test_quantity_that_no_book_showed_is_sent_when_one_does(hub):
    attempt = hub.send(order(300, "10"))
    hub.wait(1)
    hub.asks(B="10x900")
    hub.fill(hub.at("A"))
    assert sent(attempt) == ["A 100@10", "B 200@10"]


def test_unknown_quantity_is_never_rerouted(hub):
    attempt = hub.send(order(200))
    hub.fill(hub.at("B"))
    hub.wait(500)
    assert [each.state for each in attempt.slices] == ["unknown", "filled"]
    assert attempt.filled == 100


def test_reroutes_are_bounded_per_attempt(hub):
    hub.change(max_reroutes=1)
    attempt = hub.send(order())
    hub.reject(hub.at("A"))
    hub.cancel(hub.at("B"))
    assert refusal(attempt) == (
        "venues_exhausted",
        "its reroutes are used up (max_reroutes is 1). A: rejected (no thanks); B: cancelled",
    )


def test_reroutes_are_bounded_per_session_and_second(hub):
    hub.change(reroutes_per_second=2)

    def rerouted(session):
        attempt = hub.send(order(session=session))
        hub.reject(hub.at("A"))
        if attempt.reason is None:
            hub.fill(hub.at("B"))
        return attempt.reason

    assert [rerouted(each) for each in ("ME1", "ME1", "ME1", "ME2")] == [
        None,
        None,
        "overloaded",
        None,
    ]
    hub.wait(1000)
    assert rerouted("ME1") is None


def test_without_multi_venue_the_first_fill_pins_the_attempt(hub):
    hub.change(multi=False)
    attempt = hub.send(order())
    hub.fill(hub.at("A"), 40, final=True)
    hub.cancel(hub.at("A"))
    assert sent(attempt) == ["A 100@10", "A 60@10"]
    hub.wait(10)
    hub.fill(hub.at("A"))
    assert ({each.venue for each in attempt.slices}, attempt.outcome) == ({"A"}, "filled")


def resting(policy="best_price"):
    """A buy of 100 rests at B, at 9.99."""
    hub = Market({"A": {}, "B": {"maker_fee_bps": -2, "taker_fee_bps": -1}})
    hub.show("A", asks="10.01x500", bids="9.99x500")
    hub.show("B", asks="10.01x500", bids="9.98x500")
    attempt = hub.send(order(low_urgency=True))
    hub.show("B", asks="10.01x500", bids="9.99x600 9.98x500")
    hub.change({"A": {}, "B": {"maker_fee_bps": -2, "taker_fee_bps": -1}}, policy=policy)
    return hub, attempt


def test_low_urgency_posts_at_the_near_touch_where_the_maker_cost_is_best():
    hub, attempt = resting()
    assert sent(attempt) == ["B 100@9.99"]
    assert hub.at("B").request.post_only
    assert sent(hub.send(order(price="9.5", low_urgency=True))) == ["B 100@9.5"]


def test_a_resting_slice_is_cancelled_at_the_end_of_the_budget_and_not_before():
    hub, attempt = resting()
    hub.fill(hub.at("B"), 30)
    hub.wait(499)
    assert not hub.requests(CancelSlice) and hub.status("B").timeouts == 0
    hub.wait(1)
    assert len(hub.requests(CancelSlice)) == 1
    hub.cancel(hub.at("B"), 30)
    hub.wait(6000)
    assert (attempt.filled, attempt.follow_up, hub.status("B").timeouts) == (30, False, 0)


def test_its_venues_timeout_runs_from_when_the_cancel_left():
    hub, attempt = resting()
    hub.wait(900)  # the commit that holds the cancel is slow
    hub.handle(events.CancelsSent, [(attempt.id, 1)])
    hub.wait(249)
    assert hub.status("B").timeouts == 0
    hub.wait(1)
    assert (hub.status("B").timeouts, attempt.slices[0].state) == (1, "unknown")


@pytest.mark.parametrize("policy", ["best_price", "round_robin"])
def test_no_policy_trades_with_the_hubs_own_resting_slice(policy):
    hub, _ = resting(policy)
    own = hub.at("B")
    attempt = hub.send(order(900, "9.98", side=Side.SELL))
    hub.reject(hub.at("A"))
    assert {each.venue for each in attempt.slices} == {"A"}
    hub.disconnect("A")
    assert refusal(hub.send(order(price="9.98", side=Side.SELL)))[0] == "risk_limit"
    hub.cancel(own)
    assert hub.send(order(price="9.98", side=Side.SELL)).slices[0].venue == "B"


def test_a_slice_whose_fate_is_unknown_may_still_rest_after_a_failover():
    hub, _ = resting()
    hub.restart()
    assert sent(hub.send(order(900, "9.98", side=Side.SELL))) == ["A 500@9.99"]
    assert sent(hub.send(order(price="9.99", side=Side.SELL, low_urgency=True))) == ["B 100@10.01"]


def test_the_hubs_own_order_does_not_make_the_near_touch():
    hub, _ = resting()
    hub.show("A", asks="10.01x500", bids="9.97x500")
    hub.show("B", asks="10.01x500", bids="9.99x100 9.98x500")
    assert sent(hub.send(order(low_urgency=True))) == ["B 100@9.98"]


def test_a_stale_book_is_passed_over_and_with_none_fresh_the_order_is_refused(hub):
    hub.wait(1500)
    hub.asks(C="10.02x900")
    hub.wait(501)
    assert sent(hub.send(order())) == ["C 100@10.02"]
    hub.wait(1500)
    attempt = hub.send(order())
    assert (hub.kinds(attempt), attempt.reason) == (["nak"], "stale_quotes")


def answered_in(hub, **ms):
    hub.asks(A="10x900", B="10.2x900")
    venue = hub.send(order()).slices[0].venue
    hub.wait(ms[venue])
    hub.fill(hub.at(venue))
    return venue


def test_a_slow_venue_is_passed_over_and_has_a_way_back():
    hub = Market()
    assert {answered_in(hub, A=ms) for ms in [*[2] * 10, 200, 2, 2, 2]} == {"A"}  # one stall
    venues = [answered_in(hub, A=30, B=2) for _ in range(8)]
    assert venues[:2] == ["A", "A"] and venues[4:] == ["B"] * 4
    hub.wait(1000)
    assert [answered_in(hub, A=30, B=2) for _ in range(2)] == ["A", "B"]  # still slow
    hub.wait(1000)
    assert [answered_in(hub, A=2) for _ in range(3)] == ["A"] * 3


def test_answers_that_seem_to_take_no_time_do_not_hold_the_round_trip_down():
    hub = Market({"A": {}})
    for _ in range(10):
        answered_in(hub, A=0)
    trips = hub.core.state.own_flow.round_trips
    assert not trips.by_venue
    for took_us in [1] * 10 + [900] * 60:
        trips.answered("A", took_us, hub.now_us)
    assert trips.by_venue["A"].average_us == 900


def test_a_slow_venue_is_used_when_there_is_no_other():
    hub = Market({"A": {}})
    assert {answered_in(hub, A=ms) for ms in [2] * 10 + [30] * 8} == {"A"}


def test_a_venue_is_passed_over_from_15_percent_of_headroom_until_30():
    hub = Market({"A": {"orders_per_second": 20}, "B": {}})
    assert [answered_in(hub, A=10, B=10) for _ in range(19)] == ["A"] * 18 + ["B"]
    hub.wait(850)  # four slices have aged out: 30% is not over 30%
    assert [answered_in(hub, A=10, B=10) for _ in range(2)] == ["B", "A"]


def test_slices_in_flight_count_against_the_headroom():
    hub = Market({"A": {"orders_per_second": 2, "timeout_ms": 5000}})
    hub.holding = True
    hub.asks(A="10x900")
    assert [hub.send(order()).reason for _ in range(3)] == [None, None, "overloaded"]


@pytest.mark.parametrize("policy", ["best_price", "round_robin"])
def test_when_one_venue_of_three_goes_the_others_keep_to_their_limits(policy):
    hub = Market({name: {"orders_per_second": 48} for name in "ABC"}, policy=policy)
    attempts = []
    for number in range(400):  # 100 a second
        if number == 150:
            hub.disconnect("B")
        hub.asks(A="10x900", B="10x900", C="10x900")
        attempts.append(hub.send(order()))
        if attempts[-1].slices:
            hub.fill(hub.slices[-1])
        hub.wait(10)
    assert {each.reason for each in attempts[:150]} == {None}
    assert {each.reason for each in attempts[150:]} == {None, "overloaded"}
    for venue in "AC":
        times = [s.sent_us for each in attempts for s in each.slices if s.venue == venue]
        assert len(times) > 100
        assert all(late - early >= 1e6 for early, late in zip(times, times[48:], strict=False))
