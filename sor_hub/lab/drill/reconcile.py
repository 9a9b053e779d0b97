"""Checking the engine's book, the venues' books and the tables against each other."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

from sor_hub.lab.counterparties.books import EngineBook, VenueBook
from sor_hub.lab.counterparties.session import Message, Session
from sor_hub.lab.drill.stored import Tables
from sor_hub.model.ids import report_id
from sor_hub.model.numbers import ZERO

# By ExecType, with L for a late fill: a reject alone, or an acknowledgement, one final report and
# what may follow.
_STORY = re.compile(r"8|0[F48][LHG]*")
_TERMS = ("37", "150", "39", "14", "6", "32", "31")
_HALF_LAST_PLACE = Decimal("0.5e-8")  # of a reported average price


@dataclass
class Books:
    engine: EngineBook
    venues: dict[str, VenueBook]
    sessions: list[Session]
    tables: Tables


def reconcile(books: Books) -> list[str]:
    """Every fault, in words."""
    checks = (_one_outcome, _repeats_flagged, _slices_once, _fills_stored, _shares, _sessions, _hub)
    return [fault for check in checks for fault in check(books)]


def _one_outcome(books: Books) -> Iterator[str]:
    attempts = defaultdict(list)
    for attempt in books.tables.attempts:
        attempts[attempt.reference].append(attempt)
    sent = {each.request.reference for each in books.engine.sent.entries}
    told = books.engine.reports()
    for reference in sorted((told.keys() | attempts.keys()) - sent):
        yield f"order {reference} was never sent, yet the hub has it"
    for reference, reports in told.items():
        story = "".join("L" if each.get("20011") == "Y" else each["150"] for each in reports)
        if not _STORY.fullmatch(story):
            yield f"order {reference} has not one outcome: its ExecTypes are {story or 'none'}"
        if len(attempts[reference]) != 1:
            yield f"order {reference} is stored {len(attempts[reference])} times"
            continue
        (attempt,) = attempts[reference]
        stored = {report_id(attempt.id, number) for number in range(attempt.reports)}
        if stored != {report["17"] for report in reports}:
            yield f"order {reference}: the engine's reports are not the stored ones"
        if attempt.open:
            yield f"order {reference} still has a slice or a break open"


def _repeats_flagged(books: Books) -> Iterator[str]:
    first: dict[str, Message] = {}
    for _, report, _ in books.engine.told.entries:
        original = first.setdefault(report["17"], report)
        if original is not report and "Y" not in (report.get("43"), report.get("97")):
            yield f"report {report['17']} came again with no flag"
        if any(report.get(tag) != original.get(tag) for tag in _TERMS):
            yield f"report {report['17']} came again with other terms"


def _slices_once(books: Books) -> Iterator[str]:
    stored = {each.id: (each.venue, each.quantity) for each in books.tables.slices}
    times: Counter[str] = Counter()
    for venue, book in books.venues.items():
        for each in book.received.entries:
            times[each.slice_id] += 1
            if stored.get(each.slice_id) != (venue, each.quantity):
                yield f"slice {each.slice_id} reached {venue}, and is not stored so"
    yield from (
        f"slice {name} was sent {count} times" for name, count in times.items() if count > 1
    )


def _fills_stored(books: Books) -> Iterator[str]:
    made: Counter[tuple[object, ...]] = Counter()
    for venue, book in books.venues.items():
        busted = set(book.busted.entries)
        for fill in book.filled.entries:
            state = "busted" if fill in busted else "reported"
            made[venue, fill.exec_id, fill.slice_id, fill.quantity, fill.price, state] += 1
    stored: Counter[tuple[object, ...]] = Counter(map(tuple, books.tables.fills))
    words = "fill {1} at {0}, of slice {2} ({3} at {4}, {5})"
    yield from (f"{words.format(*fill)} is not stored so" for fill in made - stored)
    yield from (f"{words.format(*fill)} is not in the venue's book" for fill in stored - made)


def _shares(books: Books) -> Iterator[str]:
    """What stands at the venues is what the engine has booked, and no more than it asked for."""
    attempts = {each.id: each for each in books.tables.attempts}
    owners = {each.id: attempts[each.attempt_id].reference for each in books.tables.slices}
    filled = {each.reference: each.filled for each in attempts.values()}
    standing = defaultdict(list)
    for book in books.venues.values():
        for fill in book.standing():
            standing[owners.get(fill.slice_id)].append(fill)
    told = books.engine.reports()
    for request, _ in books.engine.sent.entries:
        name = request.reference
        traded = sum(fill.quantity for fill in standing[name])
        cost = sum((fill.quantity * fill.price for fill in standing[name]), ZERO)
        trades = _booked(told[name])
        booked, paid = sum(size for size, _ in trades), sum(size * price for size, price in trades)
        if not traded == booked == filled.get(name, 0):
            yield (
                f"order {name}: {traded} shares stand at the venues, the engine has {booked}, "
                f"and the tables {filled.get(name, 0)}"
            )
        elif abs(cost - paid) > traded * _HALF_LAST_PLACE:
            yield f"order {name} cost {cost} at the venues, and {paid} in the engine's book"
        if traded > Decimal(request.quantity):
            yield f"order {name} traded {traded} of {request.quantity} shares"


def _booked(reports: list[Message]) -> list[tuple[Decimal, Decimal]]:
    trades = {}
    for report in reports:
        if report["150"] in ("F", "G"):
            trades[report.get("19", report["17"])] = Decimal(report["32"]), Decimal(report["31"])
        elif report["150"] == "H":
            trades.pop(report["19"], None)
    return list(trades.values())


def _sessions(books: Books) -> Iterator[str]:
    for session in books.sessions:
        if session.resets:
            yield f"{session.sender}'s sequence numbers were reset"
        if session.too_low:
            yield f"{session.sender} was sent a sequence number that had been used"


def _hub(books: Books) -> Iterator[str]:
    yield from (f"the hub raised an alert: {subject}" for subject in books.tables.alarms)
    for batch in books.tables.stale_batches:
        yield f"batch {batch} was committed by an instance that had lost the lease"
