"""What must be true once everything has settled."""

from collections import Counter, defaultdict
from decimal import Decimal

from sor_hub.lab.seeded.checkers.books import check_books
from sor_hub.lab.seeded.checkers.journal import check_replay
from sor_hub.lab.seeded.checkers.positions import check_positions
from sor_hub.lab.seeded.checkers.witness import SentSlice, Witness, slice_place
from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.true_book import Held
from sor_hub.lab.seeded.violation import Violation
from sor_hub.model import events
from sor_hub.model.attempts import Attempt
from sor_hub.model.outputs import AllocationResult, CancelRejected, Reported


def audit(witness: Witness, database: Database, held: list[Held]) -> None:
    _check_orders(witness, database)
    _check_cancels(witness, database)
    _check_allocations(witness, database)
    if database.commands:
        raise Violation("settles", f"commands {list(database.commands)} were never carried out")
    at_venues = defaultdict(list)
    for each in held:
        at_venues[slice_place(each.order.slice_id)[0]].append(each)
    for attempt in database.attempts.values():
        _check_settled(attempt, witness)
        _check_violations(attempt, witness.slices[attempt.id])
        if not any(each.lies for each in at_venues[attempt.id]):
            _check_late_fills(attempt)
    check_books(witness, database, at_venues)
    _check_breaks(witness, database, at_venues)
    check_positions(database)
    check_replay(database)


def _check_orders(witness: Witness, database: Database) -> None:
    """A flagged copy is no new order. An unflagged one is, unless a resend has flagged it."""
    least: Counter[tuple[str, str]] = Counter()
    most: Counter[tuple[str, str]] = Counter()
    for event in witness.said_by_peers:
        if isinstance(event, events.OrderReceived):
            name = (event.order.session, event.order.reference)
            first = name not in most
            most[name] += first or not event.repeat
            least[name] += first or not (event.repeat or id(event) in witness.sent_again)
    stored = defaultdict(list)
    for attempt in database.attempts.values():
        stored[attempt.order.session, attempt.order.reference].append(attempt)
        kinds = [report.kind for report in witness.reports[attempt.id]]
        if kinds in ([], ["ack"]):
            raise Violation("one answer", f"attempt {attempt.id} got no final report")
    for name in most:
        days = [each.day for each in stored[name] if each.reason != "duplicate_order"]
        if len(stored[name]) < least[name]:
            raise Violation("one answer", f"order {name} was not answered each time")
        if len(stored[name]) > most[name] or len(set(days)) != len(days):
            raise Violation("once", f"order {name} became {[each.id for each in stored[name]]}")


def _check_cancels(witness: Witness, database: Database) -> None:
    """A cancel is answered by a reject or by the final report, which may be recovery's."""
    answered = set()
    for output in witness.received_upstream:
        if isinstance(output, CancelRejected):
            answered.add((output.session, output.cl_ord_id))
        elif isinstance(output, Reported):
            answered.add((output.session, output.report.cancel_id or ""))
    orders = (database.attempts[key].order for key in database.interrupted)
    interrupted = {(order.session, order.reference) for order in orders}
    for event in witness.said_by_peers:
        if isinstance(event, events.CancelRequested):
            forgotten = (event.session, event.cl_ord_id) not in answered
            if forgotten and (event.session, event.orig_cl_ord_id) not in interrupted:
                raise Violation("settles", f"cancel {event.cl_ord_id} was never answered")


def _check_allocations(witness: Witness, database: Database) -> None:
    results = defaultdict(list)
    for output in witness.received_upstream:
        if isinstance(output, AllocationResult):
            results[output.session, output.alloc_id].append(output.state.value)
    for event in witness.said_by_peers:
        if not isinstance(event, events.AllocationRequested):
            continue
        if not results[event.session, event.alloc_id]:
            raise Violation("settles", f"allocation {event.alloc_id} was never answered")
    taken: set[tuple[str, str]] = set()
    for each in database.allocations.values():
        name = (each.session, each.alloc_id)
        if name in taken:
            raise Violation("once", f"allocation {name} was taken, and then dealt with again")
        if each.state != "refused":
            taken.add(name)
            if results[name][-1] != each.state:
                raise Violation("settles", f"{name} is {each.state}, and was told {results[name]}")


def _check_settled(attempt: Attempt, witness: Witness) -> None:
    sent = witness.slices[attempt.id]
    left_open = {
        "a live slice": any(each.state == "live" for each in attempt.slices),
        "an unknown slice that its venue has ended": any(
            each.state == "unknown" and each.number in sent and sent[each.number].answered_us
            for each in attempt.slices
        ),
        "a slice marked not sent that was sent": any(
            each.state == "not_sent" and each.number in sent for each in attempt.slices
        ),
        "an open break": any(each.closed_us is None for each in attempt.breaks),
        "a trade awaiting confirmation": any(each.booking == "awaited" for each in attempt.reports),
        "a pending allocation": any(each.state == "pending" for each in attempt.allocations),
    }
    for what, found in left_open.items():
        if found:
            raise Violation("settles", f"attempt {attempt.id} is left with {what}")


def _check_violations(attempt: Attempt, sent: dict[int, SentSlice]) -> None:
    for stored in attempt.slices:
        each = sent.get(stored.number)
        if not stored.violation or (each and (each.cut_off or each.answered_us is None)):
            continue
        if each is None or (each.answered_us or 0) - each.sent_us < stored.timeout_ms * 1000:
            detail = f"{stored.venue} was blamed for slice {attempt.id}S{stored.number}"
            raise Violation("fair to venues", detail)


def _check_late_fills(attempt: Attempt) -> None:
    """One that leaves its slice open waits for the next, so that they cannot be refused apart."""
    if attempt.order.all_or_none or attempt.order.seller is not None:
        return
    for fill in attempt.fills:
        report = attempt.reports[fill.report_number or 0]
        answers = (each.answered_us for each in attempt.slices)
        ended_us = attempt.slices[fill.slice_number - 1].answered_us or 0
        at_once = fill.at_us == report.at_us < ended_us and report.at_us not in answers
        if report.kind == "late_fill" and at_once and len(attempt.slices) == 1:
            raise Violation("late fills", f"attempt {attempt.id} did not wait for its slice's end")


def _check_breaks(witness: Witness, database: Database, held: dict[int, list[Held]]) -> None:
    """The hub breaks no trade without cause, and none without telling operations."""
    refused = {
        int(event.order_id)
        for event in witness.said_by_peers
        if isinstance(event, events.TradeAnswered) and not event.booked
    }
    alerts = Counter(each.attempt_id for each in database.alerts if each.kind == "break")
    for attempt in database.attempts.values():
        order, sent = attempt.order, witness.slices[attempt.id]
        revised = any(each.revised for each in held[attempt.id])
        surprised = revised or any(
            each.traded > sent[slice_place(each.order.slice_id)[1]].at_stake
            for each in held[attempt.id]
        )
        worse = Decimal(1 if order.side == "buy" else -1)
        prices = [leg.price for each in held[attempt.id] for leg in each.legs]
        has_cause = {
            "refused": attempt.id in refused,
            "partial": order.all_or_none or order.seller is not None,
            "second_venue": surprised,
            "overfill": surprised,
            "worse_than_limit": revised or any((p - order.price) * worse > 0 for p in prices),
            "mismatch": any(leg.foreign for each in held[attempt.id] for leg in each.legs),
            "recovery": attempt.id in database.interrupted,
        }
        for each in attempt.breaks:
            if not has_cause[each.cause]:
                raise Violation("breaks", f"attempt {attempt.id} had no cause for {each.cause}")
        if alerts[attempt.id] != len(attempt.breaks):
            raise Violation("breaks", f"attempt {attempt.id} has not one alert for each break")
