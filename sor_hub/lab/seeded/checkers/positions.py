"""No run takes a position past its limit, and the stored positions are those of the fills.

A venue can push a position past any limit by itself: by filling more than it was asked for, or by
busting a fill that offset it. Only what the hub chose is held against the hub.
"""

from collections import defaultdict
from decimal import Decimal

from sor_hub.lab.seeded.checkers.witness import Witness
from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.violation import Violation
from sor_hub.model.attempts import Attempt, Fill, Slice
from sor_hub.model.batch import Changes


def check_limits(witness: Witness, database: Database, changes: Changes) -> None:
    """Whenever a batch holds a live slice: even if all that is live fills, the limit holds."""
    units = database.configs[1].business_units
    for key in {each.attempt_id for each in changes.slices.values() if each.state == "live"}:
        attempt = database.attempts[key]
        for unit, sign in _signs(attempt).items():
            risk = units[unit].risk
            if not (sign and risk and risk.max_position and attempt.day == database.day):
                continue
            worst = _worst_case(witness, database, unit, attempt.order.symbol, sign)
            if worst > risk.max_position:
                detail = f"{unit} may reach {worst}, past {risk.max_position}, with attempt {key}"
                raise Violation("position", detail)


def check_positions(database: Database) -> None:
    net: dict[tuple[str, str], Decimal] = defaultdict(Decimal)
    for attempt in database.attempts.values():
        for unit, sign in _signs(attempt).items() if attempt.day == database.day else ():
            net[unit, attempt.order.symbol] += sign * attempt.filled
    stored = {key: each.net for key, each in database.positions.items() if each.day == database.day}
    for key in sorted(net.keys() | stored.keys()):
        if net[key] != stored.get(key, 0):
            raise Violation("position", f"{key} is stored as {stored.get(key)}, not {net[key]}")


def _signs(attempt: Attempt) -> dict[str, int]:
    """By member: 1 if it buys, -1 if it sells, and 0 if it crosses with itself."""
    order = attempt.order
    signs = {order.business_unit: 1 if order.side == "buy" else -1}
    if order.seller is not None:
        signs[order.seller.business_unit] = signs.get(order.seller.business_unit, 0) - 1
    return signs


def _worst_case(witness: Witness, database: Database, unit: str, symbol: str, sign: int) -> Decimal:
    worst = Decimal(0)
    for attempt in database.attempts.values():
        if (attempt.day, attempt.order.symbol) != (database.day, symbol):
            continue
        way = _signs(attempt).get(unit, 0) * sign
        if way > 0:
            worst += sum(_chosen(witness, attempt, each, sign < 0) for each in attempt.slices)
        elif way < 0:
            worst -= sum(max(_quantities(fill)) for fill in attempt.fills if not fill.mirror)
    return worst


def _chosen(witness: Witness, attempt: Attempt, stored: Slice, sells: bool) -> Decimal:
    """What the slice has added to the position or may add, within what the hub had to expect."""
    is_open = stored.state in ("live", "unknown")
    quantity = stored.quantity if is_open else max(stored.filled, stored.promised)
    if sent := witness.slices[attempt.id].get(stored.number):
        quantity = min(quantity, sent.at_stake)
    foreign = {each.fill_number for each in attempt.breaks if each.cause == "mismatch"}
    fills = [fill for fill in attempt.fills if fill.slice_number == stored.number]
    for fill in [each for each in fills if each.sell_side == sells] or fills:
        history = _quantities(fill)
        is_gone = fill.state == "busted" or fill.number in foreign
        quantity -= history[0] if is_gone else history[0] - min(history)
    return max(quantity, Decimal(0))


def _quantities(fill: Fill) -> list[Decimal]:
    """From the first that the venue gave to the latest."""
    return [*(each.old_quantity for each in fill.revisions), fill.quantity]
