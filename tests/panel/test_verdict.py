"""A verdict says each thing once."""

import pytest

from control_panel.verdict import verdict


def story(reason, cause, *closed):
    breaks = [
        {"venue": "A", "cause": cause, "state": "busted", "closed_at": at, "fill_number": number}
        for number, at in enumerate(closed)
    ]
    lists = {"fills": [], "slices": [], "breaks": breaks}
    return {"outcome": "no_trade", "filled": 0, "reason": reason} | lists


@pytest.mark.parametrize(
    ("told", "expected"),
    [
        (
            story("partial_broken", "partial", 1, None),
            "A fill at A is being broken: only part of an order that must trade whole was filled.",
        ),
        (
            story("recovery", "recovery", 1),
            "A fill at A was broken: a restart, failover or fault interrupted the order.",
        ),
        (story("recovery", None), "A restart or a failover interrupted it."),
    ],
)
def test_a_break_that_gives_the_reason_stands_alone(told, expected):
    assert verdict(told) == expected
