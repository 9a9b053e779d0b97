"""The one account of what a venue has said of a slice. Each side of a cross has its own.

A venue reports what has traded twice: fill by fill, and as a running total. The account checks them
against each other, by these rules:

- A report with a known ExecID and the same terms is a repeat.
- A fill counts if it raises the total, if the total has room for it, or if it states no total.
- Any other fill is doubted, as is one that reuses an ExecID. A doubted fill counts only once it
  makes the fills add up to the venue's total exactly.

An account is a view of records that are stored, so it says the same after a restart.
"""

from decimal import Decimal

from sor_hub.core.quantities import STANDING, may_still_fill, quantity_of
from sor_hub.model.attempts import Attempt, Fill, FillState, Slice, Tally
from sor_hub.model.numbers import ZERO
from sor_hub.model.orders import Side
from sor_hub.model.venue_messages import Filled

_SILENT = Tally()


class Account:
    __slots__ = ("fills", "sell_side", "sent", "tally")

    def __init__(self, attempt: Attempt, sent: Slice, sell_side: bool) -> None:
        self.sent = sent
        self.sell_side = sell_side
        self.fills = [
            fill
            for fill in attempt.fills
            if fill.slice_number == sent.number and fill.sell_side == sell_side
        ]
        self.tally = (sent.seller_tally if sell_side else sent.tally) or self._unstored_tally()

    def _unstored_tally(self) -> Tally:
        """Build a tally for a slice that release 0.1.0 stored, which has fills but no tally."""
        if not self.fills:
            return _SILENT
        filled = sum((_first_terms(fill)[0] for fill in self.fills), ZERO)
        return Tally(self.net, filled, not may_still_fill(self.sent))

    @property
    def has_spoken(self) -> bool:
        return self.tally is not _SILENT

    @property
    def counted(self) -> list[Fill]:
        """The fills that count, and that the venue has not busted."""
        return [f for f in self.fills if f.state is not FillState.DOUBTED and not is_busted(f)]

    @property
    def net(self) -> Decimal:
        """The quantity that its fills add up to, for comparison with the venue's own total."""
        return quantity_of(self.counted) if self.fills else ZERO

    @property
    def standing(self) -> Decimal:
        """What the engine has booked of it, or will be asked to."""
        return quantity_of(fill for fill in self.fills if fill.state in STANDING)

    @property
    def is_revised(self) -> bool:
        """Whether a fill has been busted or corrected.

        Venues then differ on what their total means.
        """
        return any(fill.revisions for fill in self.fills)

    @property
    def states_totals(self) -> bool:
        """Whether the venue's fills carry totals.

        If they do not, a total of 0 means "not given".
        """
        return any(fill.cum_quantity for fill in self.fills)

    def note(self, total: Decimal, filled: Decimal, ended: bool) -> None:
        sent = self.sent
        self.tally = Tally(total, filled, ended)
        if self.sell_side:
            sent.seller_tally = self.tally
        else:
            sent.tally = self.tally
        if filled > sent.filled:
            sent.filled = filled
        if total > sent.promised and may_still_fill(sent):
            # Corrections may have raised the total. Those shares have arrived already, so they are
            # not a fill that is still to come.
            added = max(ZERO, self.net - filled) if self.fills and self.is_revised else ZERO
            sent.promised = max(sent.promised, min(total - added, sent.quantity))

    def is_repeat(self, report: Filled) -> bool:
        terms, total = (report.quantity, report.price), report.cum_quantity
        same = [
            fill
            for fill in self.fills
            if fill.exec_id == report.exec_id
            and terms in (_first_terms(fill), (fill.quantity, fill.price))
        ]
        if not same or report.resent or not total:
            return bool(same)
        # Some venues give every fill the same ExecID. Then only the total tells a new fill from a
        # repeat.
        if any(fill.cum_quantity in (None, total) for fill in same):
            return True
        if self.is_revised:
            is_next = self.tally.total < total == self.net + report.quantity
            return not (is_next or self._fits_as_first_told(report.quantity, total))
        return any(_overlaps(fill, report.quantity, total) for fill in self.counted)

    def doubt(self, report: Filled) -> str | None:
        """Why a fill that is not a repeat is in doubt, or None if it counts at once."""
        if not self.fills and not self.tally.total:
            return None
        total, counted = report.cum_quantity, self.counted
        if any(fill.exec_id == report.exec_id for fill in self.fills):
            return "has the ExecID of another fill"
        has_room = self.net + report.quantity <= max(self.tally.total, total or ZERO)
        if not has_room and any(fill.inferred for fill in counted):
            return "may hold shares that the hub has already worked out from a total"
        if not total:
            alike = any((f.quantity, f.price) == (report.quantity, report.price) for f in counted)
            is_copy = report.resent and alike
            return "is flagged as sent before, and has another fill's terms" if is_copy else None
        if total > self.tally.total:
            # After a revision has lowered the total, a copy of an earlier fill seems to raise it.
            said = (total, report.quantity, report.price)
            is_copy = not has_room and any(
                (fill.cum_quantity, *_first_terms(fill)) == said for fill in counted
            )
            return "has the terms and the total of another fill" if is_copy else None
        overlaps = any(_overlaps(fill, report.quantity, total) for fill in counted)
        if has_room and (self.is_revised or not overlaps):
            return None
        if self.is_revised and self._fits_as_first_told(report.quantity, total):
            return None
        return "does not raise the venue's total"

    def _fits_as_first_told(self, quantity: Decimal, total: Decimal) -> bool:
        """Whether the fill fits a gap in the running total as it stood before any revision."""
        fills = [fill for fill in self.fills if fill.state is not FillState.DOUBTED]
        highest = max([self.tally.total, *(fill.cum_quantity or ZERO for fill in fills)])
        return self.tally.filled + quantity <= highest and not any(
            _overlaps(fill, quantity, total) for fill in fills
        )

    def confirmed(self, must_trade_whole: bool) -> list[Fill]:
        """The doubted fills that would make the account add up: one alone, or all together."""
        doubted = [f for f in self.fills if f.state is FillState.DOUBTED and not self.twin_of(f)]
        if not doubted:
            return doubted
        total, net = self.tally.total, self.net
        if must_trade_whole and net and self.is_revised and any(map(self._may_replace, doubted)):
            # A part of this order cannot stand alone, so the doubted fill is taken to replace the
            # busted one.
            total = self.sent.quantity
        for some in (*([fill] for fill in doubted), doubted):
            if net + quantity_of(some) == total:
                return some
        return []

    def _may_replace(self, doubted: Fill) -> bool:
        """Whether a doubted fill may replace a busted one, and is not a copy of one that counts."""
        total = doubted.cum_quantity or self.sent.quantity
        return total >= self.sent.quantity or not any(
            _overlaps(fill, doubted.quantity, total) for fill in self.counted
        )

    def twin_of(self, doubted: Fill) -> Fill | None:
        """The inferred fill that already holds the shares of this doubted one, if there is one."""
        quantity, total = _first_terms(doubted)[0], doubted.cum_quantity
        # A fill with no total is matched by its quantity alone. Each earlier doubted fill of that
        # quantity has claimed one inferred fill already, so skip that many.
        taken = sum(
            not (each.inferred or each.cum_quantity) and _first_terms(each)[0] == quantity
            for each in self.fills
            if each.number < doubted.number and each.state is FillState.DOUBTED
        )
        for fill in self.fills:
            if not fill.inferred or fill.state is FillState.DOUBTED:
                continue
            held, end = _first_terms(fill)[0], fill.cum_quantity or ZERO
            if end - held <= total - quantity and total <= end if total else quantity == held:
                if total or not taken:
                    return fill
                taken -= 1
        return None


def is_busted(fill: Fill) -> bool:
    """Whether the venue has reported a bust. An operator who closes a break adds no revision."""
    return bool(fill.revisions) and fill.revisions[-1].bust


def names_seller(attempt: Attempt, slice_id: str, side: Side | None) -> bool | None:
    """Whether a report is about a cross's sell side. None for a single or a cross as a whole."""
    if attempt.order.seller is None:
        return None
    if slice_id[-1] in "BX":
        return slice_id[-1] == "X"
    return None if side is None else side is not Side.BUY


def spoken_accounts(attempt: Attempt, sent: Slice) -> list[Account]:
    """The accounts of the sides that the venue has reported on, which may be one side of two."""
    sides = (False, True) if attempt.order.seller else (False,)
    return [account for side in sides if (account := Account(attempt, sent, side)).has_spoken]


def is_short(attempt: Attempt, sent: Slice) -> bool:
    """Whether only part stands of a slice that must trade whole. Each side must be whole."""
    accounts = spoken_accounts(attempt, sent)
    return any(each.standing for each in accounts) and any(map(_falls_short, accounts))


def has_ended_short(attempt: Attempt, sent: Slice) -> bool:
    """Whether a side is short and its venue has nothing more to say that could make it whole."""
    accounts = spoken_accounts(attempt, sent)
    return not any(each.is_revised for each in accounts) and any(
        _falls_short(each) and each.tally.ended and each.tally.total <= each.tally.filled
        for each in accounts
    )


def _falls_short(account: Account) -> bool:
    # Some venues report the fills of one side only, so a side with no fills is judged by its total.
    return (account.standing if account.fills else account.tally.total) != account.sent.quantity


def _first_terms(fill: Fill) -> tuple[Decimal, Decimal]:
    if not fill.revisions:
        return fill.quantity, fill.price
    return fill.revisions[0].old_quantity, fill.revisions[0].old_price


def _overlaps(fill: Fill, quantity: Decimal, total: Decimal) -> bool:
    """Whether two fills claim some of the same stretch of the running total."""
    end = fill.cum_quantity
    return end is not None and total - quantity < end and end - _first_terms(fill)[0] < total
