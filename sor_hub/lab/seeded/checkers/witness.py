"""Notes all that crosses the wires, and checks what must be true at every moment."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal

from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.violation import Violation
from sor_hub.model import events
from sor_hub.model.attempts import Attempt, Report
from sor_hub.model.batch import Changes
from sor_hub.model.outputs import AllocationResult, Reported, UpstreamOutput
from sor_hub.model.venue_messages import (
    Allocate,
    BreakFill,
    CancelSlice,
    Ended,
    Filled,
    PossibleFill,
    Rejected,
    SliceOrder,
    VenueReport,
    VenueRequest,
    ends_slice,
)

_MAY_FOLLOW = {
    None: ("ack", "nak"),
    "ack": ("trade", "no_trade", "nak"),
}
_AFTER_THE_END = ("late_fill", "bust", "correction")


@dataclass
class SentSlice:
    """A slice that left the hub, and what has come back."""

    venue: str
    order: SliceOrder
    sent_us: int
    at_stake: Decimal  # all of it until the venue has ended it; then what had traded
    ended_us: int | None = None
    cut_off: bool = False
    answered_us: int | None = None  # when it ended, unless the hub could not know that it had
    unclear: bool = False  # a fill has come without its terms
    sides: dict[bool, "_Side"] = field(default_factory=dict)


@dataclass
class _Side:
    """What has been said of a slice, or of one side of a cross."""

    stated: Decimal = Decimal(0)
    ended: bool = False
    fills: dict[str, Decimal] = field(default_factory=dict)


def slice_place(name: str) -> tuple[int, int]:
    attempt_id, _, number = name.rstrip("BX").partition("S")
    return int(attempt_id), int(number)


class Witness:
    def __init__(self, database: Database, now_us: Callable[[], int]) -> None:
        self.said_by_peers: list[events.Event] = []
        self.sent_again: set[int] = set()  # the identities of the messages that came flagged
        self.received_upstream: list[UpstreamOutput] = []
        self.reports: dict[int, list[Report]] = defaultdict(list)  # as their senders got them
        self.slices: dict[int, dict[int, SentSlice]] = defaultdict(dict)
        self._allocations: Counter[str] = Counter()
        self._database = database
        self._now_us = now_us
        database.watchers.append(self._committed)

    # Towards the hub

    def said(self, event: events.Event) -> None:
        self.said_by_peers.append(event)

    def arrived(self, event: events.Event, again: bool) -> None:
        if again:
            self.sent_again.add(id(event))
        if isinstance(event, events.VenueReported):
            self._venue_reported(event.report)

    def dropped(self, peer: str) -> None:
        for slices in self.slices.values():
            for each in slices.values():
                each.cut_off = each.cut_off or (each.venue == peer and each.ended_us is None)

    def _venue_reported(self, report: VenueReport) -> None:
        if not isinstance(report, Filled | PossibleFill | Ended | Rejected):
            return
        attempt_id, number = slice_place(report.slice_id)
        sent = self.slices.get(attempt_id, {}).get(number)
        if sent is None:
            return
        sells = sent.order.seller_side is not None and getattr(report, "side", None) == "sell"
        sent.unclear = sent.unclear or isinstance(report, PossibleFill)
        side = sent.sides.setdefault(sells, _Side())
        if isinstance(report, Filled):
            side.fills[report.exec_id] = report.quantity
        total = None if isinstance(report, Rejected) else report.cum_quantity
        if getattr(report, "complete", False):
            total = sent.order.quantity
        side.stated = max(side.stated, total or Decimal(0), sum(side.fills.values(), Decimal(0)))
        side.ended = side.ended or ends_slice(report) or side.stated >= sent.order.quantity
        if sent.ended_us is None and all(each.ended for each in sent.sides.values()):
            stated = max(each.stated for each in sent.sides.values())
            sent.ended_us, sent.at_stake = self._now_us(), min(stated, sent.order.quantity)
            sent.answered_us = None if sent.unclear else sent.ended_us

    # From the hub

    def sent_upstream(self, output: UpstreamOutput) -> None:
        if isinstance(output, Reported):
            stored, report = self._database.attempts.get(output.attempt_id), output.report
            held = [(r.number, r.kind, r.quantity) for r in stored.reports] if stored else []
            _stored((report.number, report.kind, report.quantity) in held, output)
        elif isinstance(output, AllocationResult):
            known = ((a.session, a.alloc_id) for a in self._database.allocations.values())
            _stored((output.session, output.alloc_id) in known, output)

    def received(self, output: UpstreamOutput) -> None:
        self.received_upstream.append(output)
        if not isinstance(output, Reported) or output.copy or output.repeat:
            return
        report, earlier = output.report, self.reports[output.attempt_id]
        last = earlier[-1].kind.value if earlier else None
        if report.kind not in _MAY_FOLLOW.get(last, _AFTER_THE_END) or (
            earlier and (earlier[0].kind == "nak" or report.number <= earlier[-1].number)
        ):
            detail = f"attempt {output.attempt_id} got {report.kind} after {last}"
            raise Violation("one answer", detail)
        earlier.append(report)

    def sent_to_venue(self, venue: str, request: VenueRequest) -> None:
        attempts = self._database.attempts
        if isinstance(request, Allocate):
            parts = (p for each in self._database.allocations.values() for p in each.parts)
            _stored(any(part.venue_alloc_id == request.alloc_id for part in parts), request)
            self._allocations[request.alloc_id] += 1
            if self._allocations[request.alloc_id] > 1:
                raise Violation("once", f"allocation {request.alloc_id} was sent twice")
            return
        order = request if isinstance(request, SliceOrder) else request.slice
        attempt_id, number = slice_place(order.slice_id)
        _stored(attempt_id in attempts and len(attempts[attempt_id].slices) >= number, request)
        attempt = attempts[attempt_id]
        stored = attempt.slices[number - 1]
        _stored((stored.venue, stored.quantity) == (venue, order.quantity), request)
        if isinstance(request, CancelSlice):
            _stored(stored.cancels >= int(request.request_id[-1]), request)
        elif isinstance(request, BreakFill):
            broken = {attempt.fills[each.fill_number - 1].exec_id for each in attempt.breaks}
            _stored(request.execution.exec_id in broken, request)
        elif isinstance(request, SliceOrder):
            self._check_quantity(attempt, number, request)
            self._check_terms(attempt, venue, request)
            sent = SentSlice(venue, request, self._now_us(), request.quantity)
            self.slices[attempt_id][number] = sent

    def _check_quantity(self, attempt: Attempt, number: int, new: SliceOrder) -> None:
        earlier = self.slices[attempt.id]
        if number in earlier:
            raise Violation("once", f"slice {new.slice_id} was sent twice")
        at_stake = new.quantity + sum(each.at_stake for each in earlier.values())
        if at_stake > attempt.order.quantity:
            detail = f"slice {new.slice_id} puts {at_stake} at stake, of {attempt.order.quantity}"
            raise Violation("quantity", detail)

    def _check_terms(self, attempt: Attempt, name: str, new: SliceOrder) -> None:
        order, config = attempt.order, self._database.configs[attempt.config_version]
        venue, earlier = config.venues[name], self.slices[attempt.id].values()
        one_venue = not config.sessions[order.session].multi_venue
        members = ("", order.business_unit, order.seller.business_unit if order.seller else "")
        switches = self._database.kill_switches.values()
        known = self._database.restrictions.get(order.symbol)
        past_limit = new.price > order.price if order.side == "buy" else new.price < order.price
        faults = {
            "after the final report": attempt.outcome != "working",
            "past the limit price": past_limit,
            "for part of an order that must trade whole": new.quantity != order.quantity
            and (order.all_or_none or order.seller is not None),
            "outside the venue's limits": new.quantity > (venue.max_size or new.quantity)
            or new.quantity < (venue.min_size or 0)
            or new.quantity * new.price > (venue.max_notional or new.quantity * new.price),
            "as an odd lot": not venue.odd_lots and new.quantity % 100 != 0,
            "with no entitlement": config.business_units[order.business_unit].mpids.get(name)
            != new.mpid,
            "while another was live": one_venue and any(e.ended_us is None for e in earlier),
            "away from the pinned venue": one_venue
            and any(each.at_stake and each.venue != name for each in earlier),
            "in a halt": known is not None and bool(known.halted or known.halted_by),
            "under the kill switch": any(
                s.engaged and s.business_unit in members for s in switches
            ),
        }
        for fault, found in faults.items():
            if found:
                raise Violation("slices", f"slice {new.slice_id} went to {name} {fault}")

    # The tables

    def _committed(self, changes: Changes) -> None:
        for alert in changes.alerts:
            if alert.kind in ("invariant", "hub_fault"):
                raise Violation("no halt", alert.body.splitlines()[0])
        for key in {key for key, _ in (*changes.slices, *changes.fills)}:
            attempt = self._database.attempts[key]
            counted = [
                fill.quantity
                for fill in attempt.fills
                if fill.state in ("held", "reported") and not fill.mirror
            ]
            counted += [
                max(each.quantity - each.filled, Decimal(0))
                for each in attempt.slices
                if each.state in ("live", "unknown")
            ]
            if sum(counted) > attempt.order.quantity:
                detail = f"attempt {key} has {sum(counted)} filled, live or unknown"
                raise Violation("quantity", f"{detail}, of {attempt.order.quantity}")
            names = {
                (f.slice_number, f.sell_side, f.exec_id, f.quantity, f.price, f.cum_quantity)
                for f in attempt.fills
            }
            if len(names) < len(attempt.fills):
                raise Violation("once", f"attempt {key} has the same fill stored twice")


def _stored(is_stored: bool, message: object) -> None:
    if not is_stored:
        raise Violation("stored", f"the database does not hold {message}")
