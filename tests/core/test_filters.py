import pytest

from sor_hub.model.orders import Service, Side
from tests.support.core_harness import Hub, cross, order

ONLY_B = {"mpids": {"B": "ONLY"}}


def refusal(hub, order):
    attempt = hub.send(order)
    assert hub.kinds(attempt) == ["nak"]
    assert not hub.slices
    return attempt.reports[0]


@pytest.mark.parametrize(
    ("venue", "asked", "reason"),
    [
        ({"enabled": False}, order(), "no_venue"),
        ({"qcc_only": True}, cross(), "no_venue"),
        ({}, order(business_unit="STRANGER"), "not_entitled"),
        ({}, order(give_up="STRANGER"), "not_entitled"),
        ({}, cross(seller="STRANGER"), "no_common_venue"),
        ({}, cross(business_unit="STRANGER"), "no_common_venue"),
        ({"odd_lots": False}, order(quantity=150), "odd_lot"),
        ({"price_decimals": 2}, order(price="10.251"), "price_decimals"),
        ({"min_size": 101}, order(), "size_limits"),
        ({"min_notional": "1025.01"}, order(), "size_limits"),
        ({"max_notional": "10"}, order(), "size_limits"),
        ({"max_size": 99}, cross(), "size_limits"),
        ({"max_size": 99}, order(all_or_none=True), "size_limits"),
        ({"max_size": 99, "odd_lots": False}, order(), "size_limits"),
        ({"exchange_code": "Q"}, order(), "not_on_nbbo"),
    ],
)
def test_the_filter_that_removes_the_only_venue_gives_the_reason(venue, asked, reason):
    assert refusal(Hub({"A": venue}), asked).reason == reason


@pytest.mark.parametrize(
    ("venue", "asked"),
    [
        ({"qcc_only": True}, cross(qcc=True)),
        ({}, cross(qcc=True)),
        ({"odd_lots": False}, order(quantity=200)),
        ({"price_decimals": 2}, order(price="10.2500")),
        ({"price_decimals": 0}, order(price="100")),
        ({"min_size": 100, "max_size": 100}, cross()),
        ({"min_notional": "1025", "max_notional": "1025"}, order(all_or_none=True)),
        ({"exchange_code": "Q"}, order(service=Service.PING)),
        ({"exchange_code": "Q"}, cross()),
    ],
)
def test_an_order_on_the_edge_of_a_filter_passes(venue, asked):
    assert Hub({"A": venue}).run(asked, fills_at="A") == ["A"]


def test_all_or_none_needs_a_venue_that_supports_it():
    hub = Hub({"A": {}})
    hub.connect("A", all_or_none=False)
    assert refusal(hub, order(all_or_none=True)).reason == "aon_unsupported"
    assert hub.run(order(), fills_at="A") == ["A"]


def test_a_venue_that_is_disconnected_or_closed_is_no_venue():
    hub = Hub()
    hub.disconnect("A")
    hub.command("venue", "B", "close")
    report = refusal(hub, order())
    assert (report.reason, report.text) == (
        "no_venue",
        "A: not connected; B: closed by an operator",
    )


def test_the_reason_is_the_last_filters_and_the_text_covers_every_venue():
    hub = Hub({"A": {"price_decimals": 1}, "B": {"odd_lots": False}, "C": {"enabled": False}})
    report = refusal(hub, order(quantity=150))
    assert report.reason == "price_decimals"
    assert report.text == "C: not enabled; B: takes no odd lots; A: takes 1 price decimals at most"


def test_a_cross_needs_a_venue_where_both_sides_have_an_mpid():
    hub = Hub(business_units={"BU1": {"mpids": {"A": "ONEA", "B": "ONEB"}}, "BU2": ONLY_B})
    assert hub.run(cross(), fills_at="B") == ["B"]
    assert (hub.slices[0].request.mpid, hub.slices[0].request.seller_mpid) == ("ONEB", "ONLY")


def test_a_give_up_trades_under_its_own_mpids():
    hub = Hub(give_ups={"GIVE": ONLY_B})
    assert hub.run(order(give_up="GIVE")) == ["B"]
    assert hub.slices[0].request.mpid == "ONLY"


def test_tier_overrides_follow_the_give_up_or_an_mpid_of_the_unit():
    everywhere = {"mpids": {"A": "GA", "B": "GB", "C": "GC"}}
    hub = Hub(
        {"A": {}, "B": {}, "C": {}},
        give_ups={"GIVE": everywhere},
        tier_overrides={"GIVE": {"leg_in": [["C"]]}, "BU2A": {"leg_in": [["B"]]}},
    )
    assert hub.run(order()) == ["A", "B", "C"]
    assert hub.run(order(business_unit="BU2")) == ["B"]
    assert hub.run(order(business_unit="BU2", give_up="GIVE")) == ["C"]
    assert hub.run(order(business_unit="BU2", service=Service.PING)) == ["A", "B", "C"]


def test_a_cross_takes_the_buyers_override_before_the_sellers():
    overrides = {"BU1A": {"cross": [["C"]]}, "BU2A": {"cross": [["B"]]}}
    hub = Hub({"A": {}, "B": {}, "C": {}}, tier_overrides=overrides)
    assert hub.run(cross()) == ["C"]
    hub.configure({"A": {}, "B": {}, "C": {}}, tier_overrides={"BU2A": overrides["BU2A"]})
    assert hub.run(cross()) == ["B"]


def test_a_named_venue_replaces_the_tiers_and_still_has_to_pass_the_filters():
    hub = Hub({"A": {}, "B": {"odd_lots": False}}, [["A"]])
    assert refusal(hub, cross(session="DESK", named_venue="B", quantity=5)).reason == "odd_lot"
    assert refusal(hub, cross(session="DESK", named_venue="NOWHERE")).reason == "no_venue"
    assert hub.run(cross(session="DESK", named_venue="B")) == ["B"]


def test_a_displayed_venue_needs_a_fresh_quote_at_the_nbbo_on_the_side_taken():
    hub = Hub({"A": {"exchange_code": "Q"}})
    hub.quote("Q", bid="10.20", ask="10.26")
    hub.quote("N", bid="10.19", ask="10.25")
    assert refusal(hub, order()).text == "A: quotes 10.26 and the NBBO is 10.25"
    assert hub.run(order(side=Side.SELL_SHORT), fills_at="A") == ["A"]
    hub.wait(2001)
    assert hub.send(order(side=Side.SELL)).reason == "not_on_nbbo"


def test_the_feeds_own_nbbo_outranks_the_best_of_the_books():
    hub = Hub({"A": {"exchange_code": "Q"}})
    hub.quote("Q", ask="10.25")
    hub.quote("NBBO", ask="10.24")
    assert refusal(hub, order()).reason == "not_on_nbbo"


def test_the_filters_run_again_before_each_slice():
    hub = Hub({"A": {}, "B": {}, "C": {"exchange_code": "Q"}, "D": {}})
    hub.quote("Q", ask="10.25")
    hub.send(order())
    hub.disconnect("B")
    hub.quote("N", ask="10.24")
    hub.reject(hub.slices[0])
    assert [each.venue for each in hub.slices] == ["A", "D"]


def test_an_attempt_records_who_was_removed_and_how_the_others_stood():
    hub = Hub({"A": {"odd_lots": False}, "B": {}, "C": {}})
    routing = hub.send(order(quantity=1)).routing
    assert routing.removed == (("A", "odd_lot", "takes no odd lots"),)
    assert (routing.standing, routing.cursor) == ((("B",), ("C",)), "B")
