"""A fill keeps what the venue says that it cost, and never a fee that is for other terms."""

from decimal import Decimal

import pytest

from sor_hub.model import venue_messages as said
from sor_hub.model.orders import Side
from tests.support.core_harness import Hub, cross, order

FEE, PRICE = Decimal("-0.2"), Decimal("10.25")
COSTS = {"liquidity": "A", "fee_code": "B", "fee": FEE}


def costs(fill):
    return fill.liquidity, fill.fee_code, fill.fee


def placed(what=order):
    hub = Hub()
    attempt = hub.send(what())
    return hub, attempt, hub.slices[-1]


def test_what_is_not_given_is_none_and_a_fee_of_zero_is_kept():
    hub, attempt, live = placed()
    hub.fill(live, 40)
    hub.fill(live, 60, fee=Decimal(0), cl_ord_id="THEIRS")
    assert [(*costs(fill), fill.cl_ord_id) for fill in attempt.fills] == [
        (None, None, None, None),
        (None, None, 0, "THEIRS"),
    ]


def test_a_fill_that_is_worked_out_keeps_its_costs():
    hub, attempt, live = placed()
    hub.report(live, said.PossibleFill, "E", None, PRICE, Decimal(40), cl_ord_id="THEIRS", **COSTS)
    (fill,) = attempt.fills
    assert (fill.quantity, *costs(fill), fill.cl_ord_id) == (40, "A", "B", FEE, "THEIRS")


@pytest.mark.parametrize(
    ("exec_id", "quantity", "fee"), [("E", 40, FEE), ("OTHER", 40, FEE), ("OTHER", 10, None)]
)
def test_a_later_report_gives_its_fee_only_to_just_the_same_trade(exec_id, quantity, fee):
    hub, attempt, live = placed()
    hub.report(live, said.PossibleFill, "E", None, PRICE, Decimal(40))
    hub.fill(live, quantity, exec_id=exec_id, cum_quantity=Decimal(40), **COSTS)
    assert [fill.fee for fill in attempt.fills if fill.state != "doubted"] == [fee]


def test_a_repeat_does_not_undo_a_correction():
    hub, attempt, live = placed()
    hub.fill(live, exec_id="E", **COSTS)
    hub.correct(live, "E", 90, PRICE)
    hub.fill(live, exec_id="E", **COSTS)
    assert [fill.fee for fill in attempt.fills] == [None]


@pytest.mark.parametrize(
    ("quantity", "given", "expected"),
    [
        (90, {}, ("A", "B", None)),
        (100, {}, ("A", "B", FEE)),
        (90, {"fee": Decimal("-0.18")}, ("A", "B", Decimal("-0.18"))),
        (100, {"liquidity": "R", "fee_code": "N", "fee": Decimal(0)}, ("R", "N", 0)),
    ],
)
def test_a_correction_restates_the_fee_or_leaves_it_unknown(quantity, given, expected):
    hub, attempt, live = placed()
    hub.fill(live, exec_id="E", **COSTS)
    hub.report(live, said.Corrected, "C", "E", Decimal(quantity), PRICE, **given)
    (fill,) = attempt.fills
    assert (costs(fill), fill.revisions[0].old_fee) == (expected, FEE)


@pytest.mark.parametrize(("side", "fees"), [(Side.SELL, [1, 5]), (None, [1, 2])])
def test_one_sides_corrected_fee_is_not_given_to_the_other(side, fees):
    hub, attempt, live = placed(cross)
    hub.fill(live, exec_id="E", side=Side.BUY, fee=Decimal(1))
    hub.fill(live, exec_id="E", side=Side.SELL, fee=Decimal(2))
    hub.report(live, said.Corrected, "C", "E", Decimal(100), PRICE, side, fee=Decimal(5))
    assert [fill.fee for fill in attempt.fills] == fees
