"""Reports that only add up once all have come, in whatever order that is."""

from itertools import permutations

import pytest

from tests.support.core_harness import Hub, cross, order
from tests.support.venue_talk import booked, tell


def run(*texts, sent=None):
    hub = Hub(venues={"A": {}})
    attempt = hub.send(sent or order())
    tell(hub, *texts)
    hub.wait(2000)
    return hub, attempt


@pytest.mark.parametrize(
    "texts", list(permutations(["17=Z|32=30|14=30", "17=Z|32=30|14=60", "150=4|14=60"]))
)
def test_two_like_fills_under_one_exec_id_both_count(texts):
    hub, attempt = run(*texts, *texts)
    assert (booked(hub, attempt), len(attempt.fills)) == (60, 2)


@pytest.mark.parametrize(
    "texts",
    list(permutations(["17=E1|32=30|14=30", "17=E2|32=40|14=70", "150=G|17=C|19=E1|32=50|14=70"])),
)
def test_a_correction_that_leaves_the_total_alone_crowds_out_no_fill(texts):
    hub, attempt = run()  # it times out, so that nothing more is routed
    tell(hub, "150=4|14=70", *texts)
    hub.wait(2000)
    assert booked(hub, attempt) == 90


def test_the_second_side_of_a_cross_may_end_ahead_of_its_first_fill():
    buyer = ("11=IDB|17=B1|32=30|39=1", "11=IDB|17=B2|32=70|38=100|39=2")
    seller = ("11=IDX|17=X2|32=70|38=100|39=2", "11=IDX|17=X1|32=30|39=1")
    hub, attempt = run(*buyer, *seller, sent=cross(quantity=100))
    assert (booked(hub, attempt), hub.alerts) == (100, [])


def test_operations_hear_of_a_fill_that_was_counted_as_part_of_another():
    """A break or bust of the second would take the first off the books, and not off the venue's."""
    hub, attempt = run("150=F|17=E2|31=10.25|14=100|39=2", "17=E1|32=30|14=30")
    (alert,) = hub.alerted("contradiction")
    assert booked(hub, attempt) == 100
    assert "counted as part of E2" in alert.body


BOUGHT, SOLD = (f"11=ID{side}|17=E1|32=100|14=100|39=2" for side in "BX")
SALE_BUSTED = "11=IDX|150=H|17=H1|19=E1|14=0"


def test_a_bust_ahead_of_its_fill_leaves_the_other_side_that_shares_its_exec_id():
    hub, attempt = run("11=IDX|150=I|39=2|14=100", BOUGHT, SALE_BUSTED, SOLD, sent=cross())
    assert [(fill.sell_side, bool(fill.revisions)) for fill in attempt.fills] == [
        (False, False),
        (True, True),
    ]
    assert (booked(hub, attempt), [each.fill_number for each in attempt.breaks]) == (0, [1])


@pytest.mark.parametrize("texts", list(permutations([BOUGHT, SALE_BUSTED])))
def test_operations_hear_of_a_bust_that_was_taken_for_the_other_sides(texts):
    hub, attempt = run(*texts, SOLD, sent=cross())
    assert (booked(hub, attempt), len(hub.alerted("contradiction"))) == (0, 1)


def test_a_flagged_copy_with_no_name_does_not_pass_in_silence_for_a_fill_that_is_still_to_come():
    hub, _ = run("32=50|34=7|39=2", "32=50|34=8|39=2|97=Y")
    assert len(hub.alerted("contradiction")) == 1


def test_a_side_that_is_still_owed_fills_follows_the_other_in_positions():
    hub = Hub(venues={"A": {}})
    attempt = hub.send(cross())
    tell(hub, BOUGHT, "11=IDX|17=E3|32=20|14=100|39=2")
    seller = attempt.order.seller.business_unit
    assert hub.core.state.positions.net(seller, attempt.order.symbol) == -100


@pytest.mark.parametrize("end", ["150=4|14=0", "150=4"])
def test_a_fill_after_the_end_whose_total_tells_of_others_stops_the_order(end):
    hub = Hub(venues={"A": {"max_size": 100}})
    hub.send(order(300))
    hub.fill(hub.slices[0])
    tell(hub, end, placed=hub.slices[1])
    tell(hub, "17=E2|32=10|14=50", placed=hub.slices[1])
    hub.wait(20)
    assert (len(hub.slices), len(hub.alerted("contradiction"))) == (2, 1)


def test_a_correction_that_raises_the_total_promises_no_further_fill():
    hub = Hub(venues={"A": {"max_size": 100}})
    attempt = hub.send(order(200))
    tell(hub, "17=E1|32=40|14=40", "150=G|17=C|19=E1|32=60|14=60", "150=4|14=60")
    hub.wait(2000)
    assert (booked(hub, attempt), attempt.follow_up) == (60, False)
    assert not hub.alerted("missing_fill")


def test_a_copy_of_an_early_part_does_not_pass_for_the_replacement_of_a_busted_one():
    fills = ("17=F1|32=100|14=100", "17=K1|32=100|14=100", "17=F2|32=100|14=200|39=2")
    hub, attempt = run(*fills, "17=B|150=H|19=F2|14=100", sent=order(200, all_or_none=True))
    assert (booked(hub, attempt), [each.fill_number for each in attempt.breaks]) == (0, [1])
