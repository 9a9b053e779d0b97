"""The engine's book is held against what the venues really traded, whatever they have reported.

An order whose venues told the truth is booked exactly, and raises no `contradiction`. So is one
whose lies leave the truth plain, though it may raise one. Only the rest may be booked wrongly, and
then an alert that casts doubt on the count must name the order.
"""

from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

from sor_hub.lab.seeded.true_book import Held, Lie
from sor_hub.lab.seeded.violation import Violation
from sor_hub.model.attempts import Attempt
from sor_hub.model.numbers import ZERO

Terms = tuple[Decimal, Decimal]  # quantity and price

# The alert for a late fill, a revision or a break says that it has been dealt with.
_CASTS_DOUBT = {"contradiction", "missing_fill", "unreadable_report"}
_HIDE_THE_TRUTH = {
    Lie.UNSENT_FILL,
    Lie.MISSING_TERMS,
    Lie.NAMELESS_REPEAT,
    Lie.REPLACED_OUT_OF_TURN,
    Lie.SIDE_OUT_OF_TURN,
}
# A revision names its fill by ExecID, so after one of these it is not plain which fill is meant.
_MISNAME = {Lie.NEW_EXEC_ID, Lie.REUSED_EXEC_ID}
_ROUNDING = Decimal("1e-8")  # of an average price


def check_truth(attempt: Attempt, held: list[Held], booked: list[Terms], alerts: set[str]) -> None:
    lies = {lie for each in held for lie in each.lies}
    told = f"attempt {attempt.id} ({', '.join(sorted(lies)) or 'told no lie'})"
    # A total for one side of a cross, after the other's reject has ended it, deserves its alert.
    is_one_sided = any(each.traded and each.rejected for each in held)
    if "contradiction" in alerts and not (lies or is_one_sided):
        raise Violation("no false alarm", f"{told} raised a contradiction")
    in_doubt = bool(alerts & _CASTS_DOUBT)
    if _traded_twice(attempt, held) and not (in_doubt or "break" in alerts):
        raise Violation("quantity", f"{told} traded some shares twice, with no alert")
    difference = _difference(attempt, held, booked)
    if difference is None:
        if not lies:
            _check_stored(attempt, held)
    elif not in_doubt:
        raise Violation("true book", f"{told}: {difference}, with no alert")
    elif not any(map(_hides_the_truth, held)):
        raise Violation("every share", f"{told}: {difference}")


def _hides_the_truth(held: Held) -> bool:
    return bool(held.lies & _HIDE_THE_TRUTH) or (held.revised and bool(held.lies & _MISNAME))


def _traded_twice(attempt: Attempt, held: list[Held]) -> bool:
    traded = sum(each.traded for each in held if not each.revised)
    return traded > attempt.order.quantity


def _difference(attempt: Attempt, held: list[Held], booked: list[Terms]) -> str | None:
    quantity, value = _sums(booked)
    for sell_side in (False, True) if attempt.order.seller else (False,):
        legs = [leg for each in held for leg in each.standing(sell_side)]
        if any(leg.foreign for leg in legs):
            return "a trade in another instrument or on the other side still stands"
        true_quantity, true_value = _sums((leg.quantity, leg.price) for leg in legs)
        if quantity != true_quantity or abs(value - true_value) > quantity * _ROUNDING:
            return (
                f"the engine holds {quantity} worth {value}, "
                f"and the venues {true_quantity} worth {true_value}"
            )
    return None


def _check_stored(attempt: Attempt, held: list[Held]) -> None:
    """The tables have each of an honest venue's trades once, as it stands or as busted."""
    stored = Counter(
        (fill.sell_side, (fill.quantity, fill.price) if fill.state == "reported" else fill.state)
        for fill in attempt.fills
    )
    true = Counter(
        (leg.sell_side, "busted" if leg.busted else (leg.quantity, leg.price))
        for each in held
        for leg in each.legs
    )
    if stored != true:
        raise Violation("every share", f"attempt {attempt.id} has stored {stored}, not {true}")


def _sums(trades: Iterable[Terms]) -> tuple[Decimal, Decimal]:
    quantity = value = ZERO
    for shares, price in trades:
        quantity, value = quantity + shares, value + shares * price
    return quantity, value
