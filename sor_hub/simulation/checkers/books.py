"""Every share that a venue filled is stored, and is either in the engine's book or undone."""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

from sor_hub.model import events
from sor_hub.model.attempts import Attempt, Report
from sor_hub.model.outputs import Reported
from sor_hub.model.venue_messages import Busted, Corrected, Filled
from sor_hub.simulation.checkers.violation import Violation
from sor_hub.simulation.checkers.witness import Witness, slice_place
from sor_hub.simulation.database import Database

Terms = tuple[Decimal, Decimal]  # quantity and price
_RULE = "every share"


def check_books(witness: Witness, database: Database) -> None:
    at_venues = _venues_books(witness)
    refused = {
        event.exec_id
        for event in witness.said_by_peers
        if isinstance(event, events.TradeAnswered) and not event.booked
    }
    copies = defaultdict(list)
    for output in witness.received_upstream:
        if isinstance(output, Reported) and output.copy:
            copies[output.attempt_id].append(output.report)
    sessions = database.configs[1].sessions
    copied = any(each.role == "drop_copy" for each in sessions.values())
    for key, attempt in database.attempts.items():
        session = sessions[attempt.order.session]
        _check_fills(attempt, at_venues[key])
        booked = _book(witness.reports[key])
        if session.role == "engine":
            booked = {n: terms for n, terms in booked.items() if f"{key}R{n}" not in refused}
        _check_reported(attempt, booked, attempt.order.session)
        if copied:
            _check_reported(attempt, _book(copies[key]), "the drop copy")
        _check_bookable(attempt, witness.reports[key], session.multi_venue)


def _venues_books(witness: Witness) -> dict[int, dict[str, Terms | None]]:
    """By attempt and ExecID, as the venues have reported. None is a fill that was busted."""
    books: dict[int, dict[str, Terms | None]] = defaultdict(dict)
    reports = [e.report for e in witness.said_by_peers if isinstance(e, events.VenueReported)]
    for each in reports:
        if isinstance(each, Filled):
            books[slice_place(each.slice_id)[0]][each.exec_id] = (each.quantity, each.price)
    for each in reports:
        if isinstance(each, Corrected):
            books[slice_place(each.slice_id)[0]][each.ref_exec_id] = (each.quantity, each.price)
    for each in reports:
        if isinstance(each, Busted):
            books[slice_place(each.slice_id)[0]][each.ref_exec_id] = None
    return books


def _check_fills(attempt: Attempt, at_venue: dict[str, Terms | None]) -> None:
    if {fill.exec_id for fill in attempt.fills} != at_venue.keys():
        raise Violation(_RULE, f"attempt {attempt.id} has not stored just {sorted(at_venue)}")
    by_hand = {each.fill_number for each in attempt.breaks if each.closed_by}
    for fill in attempt.fills:
        terms = None if fill.number in by_hand else at_venue[fill.exec_id]
        stored = (fill.quantity, fill.price) if fill.state == "reported" else None
        if fill.state not in ("reported", "busted") or stored != terms:
            detail = f"fill {fill.exec_id} of {attempt.id} is {fill.state}; its venue has {terms}"
            raise Violation(_RULE, detail)


def _book(reports: Iterable[Report]) -> dict[int, Terms]:
    """What a reader of these reports holds, by the number of the trade report."""
    book = {}
    for report in reports:
        if report.kind in ("trade", "late_fill"):
            book[report.number] = (report.quantity, report.price)
        elif report.refers_to is not None:
            if book.pop(report.refers_to, None) is None:
                raise Violation(_RULE, f"{report} revises a trade that does not stand")
            if report.kind == "correction":
                book[report.refers_to] = (report.quantity, report.price)
    return book


def _check_reported(attempt: Attempt, booked: dict[int, Terms], reader: str) -> None:
    behind = defaultdict(list)
    for fill in attempt.fills:
        if fill.state == "reported" and not fill.mirror:
            behind[fill.report_number].append(fill)
    standing = {}
    for number, fills in behind.items():
        quantity = sum(fill.quantity for fill in fills)
        value = sum(Fraction(fill.quantity * fill.price) for fill in fills)
        standing[number] = (quantity, Decimal(round(value / Fraction(quantity) * 10**8)).scaleb(-8))
    if standing != booked or attempt.filled != sum(quantity for quantity, _ in booked.values()):
        raise Violation(_RULE, f"attempt {attempt.id}: {reader} holds {booked}, not {standing}")


def _check_bookable(attempt: Attempt, reports: list[Report], multi_venue: bool) -> None:
    order = attempt.order
    fills = [fill for fill in attempt.fills if fill.state == "reported"]
    trades = [each for each in reports if each.kind in ("trade", "late_fill")]
    worse = 1 if order.side == "buy" else -1
    sides: dict[bool, Decimal] = defaultdict(Decimal)
    for fill in fills:
        sides[fill.sell_side] += fill.quantity
    faults = {
        "more than its quantity": any(total > order.quantity for total in sides.values()),
        "a price worse than its limit": any((f.price - order.price) * worse > 0 for f in fills),
        "two venues": not multi_venue and len({fill.venue for fill in fills}) > 1,
        "part of an order that must trade whole": (order.all_or_none or order.seller is not None)
        and any(each.quantity != order.quantity for each in trades),
    }
    for fault, found in faults.items():
        if found:
            raise Violation(_RULE, f"attempt {attempt.id} has reported {fault}")
