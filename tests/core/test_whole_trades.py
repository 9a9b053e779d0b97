"""Crosses, AON and FOK: they stand whole or not at all, whatever order their reports come in."""

from itertools import permutations

import pytest

from sor_hub.model.venue_messages import BreakFill
from tests.support.core_harness import Hub, cross, order
from tests.support.venue_talk import booked, tell

BUYER, SELLER = "11=IDB|548=ID|54=1", "11=IDX|548=ID|54=2"
WHOLE = "32=100|14=100|39=2"
REJECTED = "150=8|39=8|14=0"


def run(sent, *texts):
    hub = Hub()
    attempt = hub.send(sent)
    tell(hub, *texts)
    hub.wait(1000)
    return hub, attempt


def broken(hub):
    return sorted((each.execution.exec_id, each.sell_side) for each in hub.requests(BreakFill))


def positions(hub):
    return [hub.core.state.positions.net(unit, "ABC") for unit in ("BU1", "BU2")]


@pytest.mark.parametrize(("fills", "fails"), [(BUYER, SELLER), (SELLER, BUYER)])
@pytest.mark.parametrize("end", [REJECTED, "150=4|39=4|14=0"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_cross_that_fills_on_one_side_alone_is_broken(fills, fails, end, step):
    hub, attempt = run(cross(), *[f"{fills}|17=E1|{WHOLE}", f"{fails}|{end}"][::step])
    assert hub.kinds(attempt) in (["ack", "no_trade"], ["ack", "trade", "bust"])
    assert (broken(hub), len(hub.slices)) == ([("E1", fills == SELLER)], 1)
    assert len(hub.alerted("break")) == 1


@pytest.mark.parametrize("names", [BUYER, SELLER, "54=8", "548=ID|11=THEIRS"])
def test_a_cross_that_is_reported_only_once_stands(names):
    hub, attempt = run(cross(), f"{names}|17=E1|{WHOLE}")
    assert (booked(hub, attempt), positions(hub), hub.alerts) == (100, [100, -100], [])


def test_a_cross_that_is_rejected_on_one_side_or_both_goes_to_the_next_venue():
    for sides in ([BUYER], [BUYER, SELLER]):
        hub, _ = run(cross(), *(f"{side}|{REJECTED}" for side in sides))
        assert [each.venue for each in hub.slices] == ["A", "B"]


PARTS = [
    f"{side}|17={part}"
    for side in (BUYER, SELLER)
    for part in ("E1|32=40|14=40", "E2|32=60|14=100|39=2")
]


@pytest.mark.parametrize("texts", list(permutations(PARTS)))
def test_the_sides_may_share_exec_ids_and_come_in_any_order(texts):
    hub, attempt = run(cross(), *texts, *texts)
    assert (hub.kinds(attempt), attempt.filled) == (["ack", "trade"], 100)
    assert (positions(hub), hub.alerts) == ([100, -100], [])


def test_the_sides_may_be_cut_into_different_parts():
    hub, attempt = run(cross(), PARTS[0], f"{SELLER}|17=S|{WHOLE}", PARTS[1])
    assert (booked(hub, attempt), positions(hub), hub.alerts) == (100, [100, -100], [])


F1, F2 = "17=F1|32=100|14=100", "17=F2|32=100|14=200|39=2"
BUST, F3 = "17=B|150=H|19=F2|14=100", "17=F3|32=100|14=200|39=2"
KINDS = [
    lambda: order(200, all_or_none=True),
    lambda: cross(quantity=200),
]


@pytest.mark.parametrize("make", KINDS)
@pytest.mark.parametrize("texts", list(permutations([F1, F2, BUST, F3])))
def test_a_busted_part_that_is_replaced_leaves_the_whole_trade(make, texts):
    hub, attempt = run(make(), *texts)
    assert (booked(hub, attempt), broken(hub), positions(hub)[0]) == (200, [], 200)
    assert all(report.total in (0, 200) for report in hub.reports(attempt))


@pytest.mark.parametrize("make", KINDS)
@pytest.mark.parametrize("texts", list(permutations([F1, F2, BUST])))
def test_a_busted_part_that_is_not_replaced_leaves_nothing(make, texts):
    hub, attempt = run(make(), *texts)
    assert (booked(hub, attempt), broken(hub), len(hub.slices)) == (0, [("F1", False)], 1)
    assert all(report.total in (0, 200) for report in hub.reports(attempt))


def test_the_wait_for_a_replacement_lasts_over_a_restart():
    hub, attempt = run(KINDS[0](), F1, F2)
    tell(hub, BUST)
    hub.restart()
    assert booked(hub, attempt) == 200
    hub.wait(1000)
    assert (booked(hub, attempt), broken(hub)) == (0, [("F1", False)])
