"""Each session's own reports add up, and agree with the tables and with the venues' true books."""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from itertools import combinations

from sor_hub.lab.seeded.checkers.truth import Terms, check_truth
from sor_hub.lab.seeded.checkers.witness import Witness
from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.true_book import Held
from sor_hub.lab.seeded.violation import Violation
from sor_hub.model import events
from sor_hub.model.attempts import Attempt, Report
from sor_hub.model.outputs import Reported

_RULE = "every share"


def check_books(witness: Witness, database: Database, held: dict[int, list[Held]]) -> None:
    alerts = defaultdict(set)
    for alert in database.alerts:
        alerts[alert.attempt_id].add(alert.kind.value)
    refused = {
        event.exec_id
        for event in witness.said_by_peers
        if isinstance(event, events.TradeAnswered) and not event.booked
    }
    copies = defaultdict(list)
    for output in witness.received_upstream:
        if isinstance(output, Reported) and output.copy:
            copies[output.attempt_id].append(output.report)
        elif isinstance(output, Reported) and output.repeat:
            _check_repeat(output, witness.reports[output.attempt_id])
    sessions = database.configs[1].sessions
    copied = any(each.role == "drop_copy" for each in sessions.values())
    for key, attempt in database.attempts.items():
        session = sessions[attempt.order.session]
        reports = witness.reports[key]
        dropped = {r.number for r in reports if f"{key}R{r.number}" in refused}
        dropped = dropped if session.role == "engine" else set()
        booked = _book(key, reports, dropped)
        check_truth(attempt, held[key], list(booked.values()), alerts[key])
        if any(fill.state in ("held", "breaking") for fill in attempt.fills):
            raise Violation(_RULE, f"attempt {key} has a fill that is neither booked nor undone")
        _check_reported(attempt, booked, attempt.order.session)
        if copied:
            _check_reported(attempt, _book(key, copies[key], set()), "the drop copy")
        _check_bookable(attempt, witness.reports[key], session.multi_venue)


def _check_repeat(repeat: Reported, own: list[Report]) -> None:
    if repeat.report.number not in (each.number for each in own):
        raise Violation("adds up", f"{repeat.session} got a repeat of another's report: {repeat}")


def _book(key: int, reports: Iterable[Report], refused: set[int]) -> dict[int, Terms]:
    """What a reader of these reports holds, by the number of the trade report."""
    book = {}
    for report in reports:
        if report.kind in ("trade", "late_fill"):
            book[report.number] = (report.quantity, report.price)
        elif report.refers_to is not None:
            if book.pop(report.refers_to, None) is None:
                raise Violation("adds up", f"{report} revises a trade that does not stand")
            if report.kind == "correction":
                book[report.refers_to] = (report.quantity, report.price)
        if report.venues and sum(quantity for _, quantity in report.venues) != report.quantity:
            raise Violation("adds up", f"attempt {key}: the venues do not add up in {report}")
        if report.total not in _totals(book, refused):
            raise Violation("adds up", f"attempt {key}: its reader holds {book} after {report}")
    return {number: terms for number, terms in book.items() if number not in refused}


def _totals(book: dict[int, Terms], refused: set[int]) -> set[Decimal]:
    """A refusal may cross with a report, so a running total may or may not allow for it."""
    gone = [book[number][0] for number in refused if number in book]
    whole = sum((quantity for quantity, _ in book.values()), Decimal(0))
    return {whole - sum(some) for n in range(len(gone) + 1) for some in combinations(gone, n)}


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
    trades = [each for each in reports if each.kind in ("trade", "late_fill", "correction")]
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
