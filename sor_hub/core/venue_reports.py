"""The single entry for reports about a slice, whether from a plugin or from an operator."""

from decimal import Decimal

from sor_hub.core.account import Account, spoken_accounts
from sor_hub.core.allocations import Allocations
from sor_hub.core.fills import Fills
from sor_hub.core.follow_up import FollowUp
from sor_hub.core.positions import holdings
from sor_hub.core.quantities import unresolved
from sor_hub.core.revisions import Revisions
from sor_hub.core.slices import Slices
from sor_hub.core.state import State
from sor_hub.model.attempts import Attempt, Slice, SliceState
from sor_hub.model.events import VenueReported
from sor_hub.model.ids import slice_id, split_id
from sor_hub.model.operations import AlertKind, Command
from sor_hub.model.venue_messages import (
    Accepted,
    AllocationAnswered,
    Busted,
    Corrected,
    Ended,
    Filled,
    NotFound,
    PossibleFill,
    Rejected,
    SliceReport,
    Unreadable,
    ends_slice,
)


class VenueReports:
    def __init__(
        self,
        state: State,
        slices: Slices,
        fills: Fills,
        revisions: Revisions,
        follow_up: FollowUp,
        allocations: Allocations,
    ) -> None:
        self._state = state
        self._slices = slices
        self._fills = fills
        self._revisions = revisions
        self._follow_up = follow_up
        self._allocations = allocations

    def find_slice(self, name: str) -> tuple[Attempt, Slice] | None:
        attempt_id, number = split_id(name, "S") or (0, 0)
        attempt = self._state.ledger.get(attempt_id)
        if attempt is None or not 0 < number <= len(attempt.slices):
            return None
        return attempt, attempt.slices[number - 1]

    def take(self, event: VenueReported) -> None:
        venue, report = event.venue, event.report
        if isinstance(report, AllocationAnswered):
            if not self._allocations.answered(venue, report):
                self._unmatched(venue, report, "no allocation has that AllocID")
            return
        found = self.find_slice(report.slice_id)
        if isinstance(report, Unreadable):
            attempt = None
            if found and found[1].venue == venue:
                attempt, found[1].unread = found[0], True
                self._state.effects.store_slice(found[1])
            self._fills.unreadable(venue, report.problem, report.raw, attempt)
        elif isinstance(report, NotFound):
            if found and found[1].venue == venue and self._ends_by_not_being_found(*found):
                self._apply(*found, Ended(report.slice_id, text=report.text))
        elif found is None:
            self._unmatched(venue, report, "no slice has that ClOrdID")
        elif found[1].venue != venue:
            self._unmatched(venue, report, f"that slice went to {found[1].venue}")
        elif isinstance(report, Accepted):
            found[1].order_id = found[1].order_id or report.order_id
            if report.cum_quantity and report.cum_quantity > found[1].filled:
                self._apply(*found, report)
        else:
            self._apply(*found, report)

    def _ends_by_not_being_found(self, attempt: Attempt, sent: Slice) -> bool:
        """At a venue with no status query, a cancel request is the only way to ask.

        Its answer comes after every earlier report of the session, so no fill is still on its way.
        That does not hold of an earlier day's slice, whose session may have been reset.
        """
        is_todays = attempt.day == self._state.day
        can_ask = self._state.venue(sent.venue).status_query
        return sent.state is SliceState.UNKNOWN and is_todays and not can_ask

    def settle(self, attempt: Attempt, sent: Slice, command: Command) -> None:
        """End a slice on an operator's word, with a fill for what the venue never reported."""
        before = holdings(attempt)
        if command.quantity and command.price:
            for account in spoken_accounts(attempt, sent) or [Account(attempt, sent, False)]:
                self._enter_fill(attempt, account, command.quantity, command.price, command.id)
        for account in spoken_accounts(attempt, sent) or [Account(attempt, sent, False)]:
            account.note(account.net, account.tally.filled, ended=True)
        sent.promised, sent.unread = min(sent.promised, sent.filled), False
        sent.text = f"settled by {command.author}: {command.reason}"
        self._slices.end(attempt, sent, by_venue=False)
        self._follow_up.review(attempt, sent, more_may_come=False)
        self._state.positions.move(attempt, before, self._state.effects)
        self._slices.changed(attempt, sent)

    def _enter_fill(
        self, attempt: Attempt, account: Account, quantity: Decimal, price: Decimal, number: int
    ) -> None:
        sent, tally = account.sent, account.tally
        if tally.filled >= sent.quantity:
            return  # The venue did report this side of the cross in full.
        # Lower the total to what has been counted, so that the new fill raises it and counts.
        account.note(account.net, tally.filled, tally.ended)
        name, total = slice_id(attempt.id, sent.number), account.net + quantity
        fill = Filled(
            name, f"settled-{number}", quantity, price, "", total, sell_side=account.sell_side
        )
        self._fills.filled(attempt, sent, fill, inferred=True)

    def _apply(
        self,
        attempt: Attempt,
        sent: Slice,
        report: SliceReport,
    ) -> None:
        before, was_awaited = holdings(attempt), unresolved(sent)
        match report:
            case Accepted():
                self._fills.stated(attempt, sent, report)
            case Filled():
                self._fills.filled(attempt, sent, report)
            case PossibleFill():
                self._fills.possibly_filled(attempt, sent, report)
            case Ended() | Rejected():
                self._fills.ended(attempt, sent, report)
            case Busted() | Corrected():
                if not self._revisions.take(attempt, sent, report):
                    self._unmatched(
                        sent.venue, report, "the fill that it names has not come", attempt
                    )
        if sent.early_revisions:
            self._revisions.retry_early(attempt, sent)
        # Even after a slice has ended, several late fills may come in a row.
        is_last = was_awaited or ends_slice(report) or sent.filled >= sent.quantity
        self._follow_up.review(attempt, sent, more_may_come=unresolved(sent) or not is_last)
        self._state.positions.move(attempt, before, self._state.effects)
        self._slices.changed(attempt, sent)

    def _unmatched(
        self, venue: str, report: object, why: str, attempt: Attempt | None = None
    ) -> None:
        self._state.alert(
            AlertKind.UNMATCHED_REPORT,
            f"{venue} sent a report that matches nothing",
            f"The hub could not place this report: {why}. It is stored with the session's "
            f"messages. If it is a fill, settle it with the venue.\n\n{report!r}",
            venue=venue,
            attempt=attempt,
        )
