"""Billing's columns for what a fill cost. Each side of a cross has its own."""

from collections.abc import Iterable
from decimal import Decimal

from control_panel.queries.reading import Record
from sor_hub.model.attempts import FillState
from sor_hub.model.numbers import EXACT, ZERO

BILLABLE = (FillState.REPORTED, FillState.STANDS)

_COSTS = (
    "liquidity", "fee_code", "fee", "billable_fee", "original_fee", "venue_cl_ord_id",
    "venue_order_id",
)  # fmt: skip
_SELLERS = tuple(f"seller_{name}" for name in _COSTS)
COST_COLUMNS = (*_COSTS, *_SELLERS)
_NOTHING = dict.fromkeys(COST_COLUMNS)


def cost_columns(fill: Record, of_cross: list[Record]) -> Record:
    """`of_cross` is every fill of its slice, in order, if that is a cross."""
    own, other = (_SELLERS, _COSTS) if fill["sell_side"] else (_COSTS, _SELLERS)
    columns = _NOTHING | dict(zip(own, _costs(fill), strict=True))
    if mirrors := _mirrors_of(fill, of_cross):
        columns |= zip(other, map(_together, zip(*map(_costs, mirrors), strict=True)), strict=True)
    return columns


def _costs(fill: Record) -> tuple[str | Decimal | None, ...]:
    fee, changes = fill["fee"], fill["revisions"]
    first = changes[0].get("old_fee") if changes else None
    return (
        fill["liquidity"],
        fill["fee_code"],
        fee,
        fee if fee is None or fill["state"] in BILLABLE else ZERO,
        None if first is None else Decimal(first),
        fill["venue_cl_ord_id"],
        fill["venue_order_id"] or None,
    )


def _together(values: Iterable[str | Decimal | None]) -> str | Decimal | None:
    """Fees are added up, and codes that differ are listed."""
    total = None
    texts: dict[str, None] = {}
    for value in values:
        if isinstance(value, Decimal):
            total = EXACT.add(total or ZERO, value)
        elif value:
            texts[value] = None
    return " ".join(texts) or total


def _mirrors_of(fill: Record, of_cross: list[Record]) -> list[Record]:
    """The other side's fills whose costs go in this fill's row.

    The venue may split the two sides differently. They are paired in order, and the last row takes
    any that are left over, so that each fee is billed once.
    """
    if not of_cross:
        return []
    rows = [each for each in of_cross if not each["mirror"]]
    # With nothing billable on this side, a fill of the other that stands has a row of its own.
    has_own_row = () if any(each["state"] in BILLABLE for each in rows) else (FillState.STANDS,)
    left_out = (FillState.DOUBTED, *has_own_row)
    mirrors = [each for each in of_cross if each["mirror"] and each["state"] not in left_out]
    counted = [each for each in rows if each["state"] != FillState.DOUBTED] or rows
    numbers = [each["fill"] for each in counted]
    if fill["fill"] not in numbers:
        return []
    place = numbers.index(fill["fill"])
    return mirrors[place : None if place == len(numbers) - 1 else place + 1]
