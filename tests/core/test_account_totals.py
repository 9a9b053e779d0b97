"""Fills that do not add up to their venue's total raise an alert for the order."""

from itertools import permutations

import pytest

from sor_hub.model import events
from sor_hub.model.operations import Command, CommandKind
from sor_hub.venues.reports import checked
from tests.support.core_harness import Hub, order
from tests.support.venue_talk import booked, tell
from tests.support.venues import generic, message

FIRST = "17=E1|32=40|14=40|39=1"


def run(*texts, quantity=100):
    """The first slice is for 100. Any other stays unanswered."""
    hub = Hub(venues={"A": {"max_size": 100}})
    attempt = hub.send(order(quantity))
    tell(hub, *texts)
    hub.wait(2000)
    return hub, attempt


def doubts(hub, attempt):
    kinds = ("contradiction", "missing_fill", "unreadable_report")
    return [a.kind for a in hub.alerts if a.kind in kinds and a.attempt_id == attempt.id]


@pytest.mark.parametrize("end", [[], ["150=4"]])
@pytest.mark.parametrize(
    "says_more",
    [
        "17=E3|32=10|14=90|39=1",
        "17=E1|32=40|14=80|39=1|97=Y",
        "17=E1|32=40|14=100|39=2|38=100|97=Y",
        "17=E1|32=40|39=2",
        "150=I|39=1|14=80",
        "20=3|150=1|39=1|14=80",
        "11=IDC1|41=ID|150=6|39=6|14=80",
        "11=IDC1|41=ID|150=8|39=1|14=80",
        "150=D|39=1|32=40|14=90",
    ],
)
def test_shares_that_only_a_total_tells_of_are_missed_and_not_routed_again(says_more, end):
    hub, attempt = run(FIRST, says_more, *end)
    assert (doubts(hub, attempt), len(hub.slices)) == (["missing_fill"], 1)


@pytest.mark.parametrize("end", [[], ["150=4|14=40"]])
@pytest.mark.parametrize("says_more", ["17=E1|32=40|14=80|39=1|97=Y", "17=E1|32=40|39=2"])
def test_so_they_are_once_the_hub_has_stopped_waiting(says_more, end):
    hub, attempt = run(FIRST, *end)
    tell(hub, says_more, says_more)
    assert (booked(hub, attempt), doubts(hub, attempt)) == (40, ["contradiction"])


@pytest.mark.parametrize("answer", ["35=8|11=ID|150=I|39=1", "35=9|11=IDC1|41=ID|102=0|39=1"])
def test_an_answer_after_a_disconnect_tells_of_the_fill_that_was_lost_in_it(answer):
    hub = Hub()
    attempt = hub.send(order())
    hub.disconnect("A")
    hub.connect("A")
    text = f"{answer}|14=40".replace("=ID", f"={hub.slices[0].request.slice_id}")
    for report in generic().decode(message(text)):
        hub.handle(events.VenueReported, "A", checked(report))
    assert (booked(hub, attempt), doubts(hub, attempt)) == (0, ["contradiction"])
    tell(hub, FIRST)
    hub.wait(200)
    assert (booked(hub, attempt), len(hub.slices)) == (40, 1)


def test_a_total_ahead_of_its_fill_raises_no_alert():
    hub, attempt = run("150=6|39=6|14=40", FIRST, FIRST, "150=I|39=1|14=40", "150=4|14=40")
    assert (booked(hub, attempt), doubts(hub, attempt)) == (40, [])


@pytest.mark.parametrize("texts", list(permutations(["17=K1|32=20", "17=K2|32=20", "150=4|14=20"])))
def test_fills_with_no_total_are_held_against_the_one_that_ends_the_slice(texts):
    hub = Hub(venues={"A": {"max_size": 100}})
    attempt = hub.send(order(1000))
    tell(hub, *texts)
    assert doubts(hub, attempt) == ["contradiction"]


@pytest.mark.parametrize(
    "texts", [["17=K1|32=40", "17=K2|32=40", "17=E2|32=60|39=2"], ["17=E1|32=140|14=140|39=2"]]
)
def test_fills_for_more_than_a_slice_stop_an_order_that_has_room_for_them(texts):
    hub, attempt = run(*texts, quantity=300)
    assert (doubts(hub, attempt), len(hub.slices)) == (["contradiction"], 1)


@pytest.mark.parametrize(
    ("texts", "alerts"),
    [
        (["150=4|14=30"], ["contradiction"]),
        (["150=4|14=40"], ["contradiction"]),
        (["17=E3|32=10|14=40", "150=4|14=40"], ["contradiction"]),
        (["17=E3|32=10|14=10", "150=4|14=10"], []),
    ],
)
def test_a_bust_hides_no_fill_that_was_never_sent(texts, alerts):
    hub, attempt = run(FIRST, "17=B|150=H|19=E1|14=0", *texts)
    assert doubts(hub, attempt) == alerts


def test_an_end_that_is_sent_again_after_a_bust_tells_of_no_other_fill():
    hub, attempt = run(FIRST, "150=4|14=40", "17=B|150=H|19=E1|14=0", "150=4|14=40|97=Y")
    assert doubts(hub, attempt) == []


def test_a_total_of_nothing_does_not_explain_a_fill_that_could_not_be_read():
    hub, _ = run("17=E1|32=40|31=|14=0|39=1", "150=4|14=0")
    assert len(hub.slices) == 1


@pytest.mark.parametrize("revision", ["17=B|150=H", "17=C|150=G|19=E1|31=10.2"])
def test_the_alert_for_a_revision_that_cannot_be_read_names_its_order(revision):
    hub, attempt = run("17=E1|32=100|14=100|39=2", revision)
    assert doubts(hub, attempt) == ["unreadable_report"]


def test_shares_that_an_operator_entered_stand_for_one_of_two_like_fills():
    hub, attempt = run()
    terms = {"quantity": order(40).quantity, "price": attempt.order.price}
    name = hub.slices[0].request.slice_id
    hub.handle(
        events.CommandReceived, Command(1, CommandKind.SLICE, name, "settle", "", "op", **terms)
    )
    tell(hub, "17=E1|32=40")
    assert doubts(hub, attempt) == []
    tell(hub, "17=E2|32=40")
    assert doubts(hub, attempt) == ["contradiction"]
    tell(hub, "150=4|14=80")
    hub.wait(2000)
    assert booked(hub, attempt) == 80


@pytest.mark.parametrize(
    "texts",
    [
        ["17=E1|32=100|14=100|39=2", "150=4|14=0"],
        [FIRST, "17=C|150=G|19=E1|32=10|14=10", "150=4|14=0"],
        [FIRST, "17=E2|32=20|14=60", "17=B|150=H|19=E2|14=40", "150=4|14=10"],
        ["17=E1|32=50", "17=B|150=H|19=E1", "17=E2|32=20", "17=K2|32=20", "150=4|14=20"],
    ],
)
def test_a_final_total_below_the_fills_tells_of_a_copy_or_a_revision_that_never_came(texts):
    hub, attempt = run(*texts)
    assert doubts(hub, attempt) == ["contradiction"]


def test_a_venue_whose_total_is_always_0_raises_no_alert_by_it():
    hub, attempt = run("17=E1|32=40|14=0", "17=C|150=G|19=E1|32=10|14=0", "150=4|14=0")
    assert (booked(hub, attempt), doubts(hub, attempt)) == (10, [])


@pytest.mark.parametrize("end", [[], ["150=4|14=10"]])
def test_a_copy_of_a_fill_that_has_been_corrected_down_is_doubted(end):
    hub, attempt = run(FIRST, "17=C|150=G|19=E1|32=10|14=10", *end, "17=K1|32=40|14=40|39=1")
    assert (booked(hub, attempt), doubts(hub, attempt)[0]) == (10, "contradiction")
