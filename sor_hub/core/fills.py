"""A venue's fills, cancels and rejects, checked against the `Account` of their slice.

Every fill is stored. It is then held for a report, broken, or doubted. Reports may come twice and
in any order. When they do not add up, the order is routed no further and operations are told.
"""

from decimal import Decimal

from sor_hub.core.account import Account, names_seller, spoken_accounts
from sor_hub.core.breaks import CAUSES, Breaks
from sor_hub.core.describe import account_in_words, fill_in_words
from sor_hub.core.inference import Unclear, infer
from sor_hub.core.lifecycle import Lifecycle
from sor_hub.core.mismatch import mismatch
from sor_hub.core.quantities import committed, may_still_fill
from sor_hub.core.slices import Slices
from sor_hub.core.state import State
from sor_hub.model.attempts import (
    Attempt,
    BreakCause,
    Fill,
    FillState,
    Outcome,
    Slice,
    SliceState,
    Tally,
)
from sor_hub.model.numbers import ZERO, decimal_text
from sor_hub.model.operations import AlertKind
from sor_hub.model.orders import Reason, Side
from sor_hub.model.venue_messages import Accepted, Ended, Filled, PossibleFill, Rejected
from sor_hub.routing.policy import Ending

# After one side of a cross has ended with nothing, how long the other has to show that it filled.
OTHER_SIDE_WAIT_US = 20_000
_HIGHER_TOTAL = "The venue had ended the slice, and now gives a higher total for it"


class Fills:
    def __init__(self, state: State, breaks: Breaks, lifecycle: Lifecycle, slices: Slices) -> None:
        self._state = state
        self._breaks = breaks
        self._lifecycle = lifecycle
        self._slices = slices

    def filled(
        self, attempt: Attempt, sent: Slice, report: Filled, *, inferred: bool = False
    ) -> None:
        account = _account_for(attempt, sent, report)
        if account.fills and account.is_repeat(report):
            total = sent.quantity if report.complete else report.cum_quantity
            self._hear_total(attempt, account, total)
            same = [fill for fill in account.fills if fill.exec_id == report.exec_id]
            if len(same) == 1:
                self._learn_costs(same[0], report)
            return
        doubt, stated = account.doubt(report), report.cum_quantity or ZERO
        fill = self._store(attempt, account, report, inferred)
        if doubt and report.final and not stated and account.net + fill.quantity == sent.quantity:
            # A final fill that completes the slice implies that the total is the whole slice.
            stated = sent.quantity
        tally = account.tally
        has_total = report.complete or report.cum_quantity is not None
        ends = report.final and (has_total or not sent.unread)
        total = max(tally.total, stated, sent.quantity if report.complete else ZERO)
        account.note(total, tally.filled, tally.ended or ends)
        if doubt is None:
            self._count(attempt, account, fill)
        else:
            self._end_if_done(attempt, account)
            if twin := account.twin_of(fill):
                self._learn_costs(twin, report)
        if len(account.fills) > 1 or doubt or stated < fill.quantity:
            self._look_again(attempt, account, fill, doubt)
        if doubt is None and _is_beyond_end(account, stated, tally.total):
            self.contradiction(attempt, account, _HIGHER_TOTAL, fill)
        elif doubt is None and (what := _excess(account, fill, tally)):
            self.contradiction(attempt, account, what, fill)

    def possibly_filled(self, attempt: Attempt, sent: Slice, report: PossibleFill) -> None:
        account = _account_for(attempt, sent, report)
        try:
            fill = infer(account, report)
        except Unclear as unclear:
            sent.unread, tally = True, account.tally
            account.note(max(tally.total, report.cum_quantity or ZERO), tally.filled, tally.ended)
            self.unreadable(sent.venue, str(unclear), report.raw, attempt)
            return
        if fill is not None:
            self.filled(attempt, sent, fill, inferred=not (report.is_trade and report.quantity))

    def stated(self, attempt: Attempt, sent: Slice, report: Accepted) -> None:
        self._hear_total(attempt, _account_for(attempt, sent, report), report.cum_quantity)

    def ended(self, attempt: Attempt, sent: Slice, report: Ended | Rejected) -> None:
        rejected, total = True, None
        if isinstance(report, Ended):
            rejected, total = False, sent.quantity if report.complete else report.cum_quantity
            sent.order_id = sent.order_id or report.order_id
        if sent.unread and not total and (total is None or may_still_fill(sent)):
            # Keep the slice open. Ending it now would route again the shares of the fill that could
            # not be read.
            if may_still_fill(sent):
                problem = "it gives no total, and a fill before it could not be read"
                self.unreadable(sent.venue, problem, repr(report), attempt)
            return
        if may_still_fill(sent) or (rejected and not sent.text):
            sent.text = report.text
        side = names_seller(attempt, report.slice_id, report.side)
        accounts = spoken_accounts(attempt, sent) if side is None else []
        for account in accounts or [Account(attempt, sent, bool(side))]:
            self._end_side(attempt, account, total, rejected)
        one_side = side is not None and len(spoken_accounts(attempt, sent)) == 1
        if one_side and not (sent.filled or sent.promised):
            self._lifecycle.hold(attempt, self._state.now_us + OTHER_SIDE_WAIT_US)

    def confirm(self, attempt: Attempt, account: Account) -> list[Fill]:
        """Count the doubted fills that the venue's total has come to bear out."""
        confirmed = account.confirmed(attempt.order.indivisible)
        for fill in confirmed:
            fill.late = attempt.outcome is not Outcome.WORKING
            self._count(attempt, account, fill)
            what = "The venue's total bears out this fill, which was in doubt, so it counts"
            self.contradiction(attempt, account, what, fill)
        return confirmed

    def break_if_unreportable(self, attempt: Attempt, account: Account, fill: Fill) -> bool:
        cause = self._objection(attempt, account, fill)
        if cause is None:
            return False
        self._breaks.break_fills(attempt, [fill], cause)
        text = f"a fill at {fill.venue} is being broken: {CAUSES[cause]}"
        self._lifecycle.stop(attempt, Ending(Reason.PARTIAL_BROKEN, text))
        return True

    def unreadable(self, venue: str, problem: str, raw: str, attempt: Attempt | None) -> None:
        self._state.alert(
            AlertKind.UNREADABLE_REPORT,
            f"{venue} sent a report that could not be understood",
            f"{problem}\nIf it is a fill, settle it with the venue.\n\n" + raw.replace("\x01", "|"),
            venue=venue,
            attempt=attempt,
        )

    def _hear_total(self, attempt: Attempt, account: Account, total: Decimal | None) -> None:
        """Take the total of a report that has no new fill, and does not end the slice."""
        sent, before = account.sent, account.tally
        if not total or total <= max(before.total, account.net) or account.is_revised:
            return
        account.note(total, before.filled, before.ended)
        # A live slice needs no alert here, since its timeout will report the missing fill.
        if sent.state is not SliceState.LIVE:
            self.contradiction(attempt, account, "The venue's total is more than its fills")
        self._end_if_done(attempt, account)
        self.confirm(attempt, account)

    def _store(self, attempt: Attempt, account: Account, report: Filled, inferred: bool) -> Fill:
        sent, order = account.sent, attempt.order
        sent.order_id = sent.order_id or report.order_id
        first = None
        if order.seller is not None:
            first = next((f for f in attempt.fills if f.slice_number == sent.number), None)
        fill = Fill(
            attempt.day,
            attempt.id,
            len(attempt.fills) + 1,
            sent.number,
            sent.venue,
            report.exec_id,
            report.order_id or sent.order_id,
            report.quantity,
            report.price,
            self._state.now_us,
            FillState.DOUBTED,  # until it is counted
            report.market,
            account.sell_side,
            mirror=first is not None and first.sell_side != account.sell_side,
            late=attempt.outcome is not Outcome.WORKING,
            cum_quantity=report.cum_quantity or None,
            inferred=inferred,
            mismatch=mismatch(self._state.config, order, sent, report),
            liquidity=report.liquidity or None,
            fee_code=report.fee_code or None,
            fee=report.fee,
            cl_ord_id=report.cl_ord_id or None,
        )
        attempt.fills.append(fill)
        account.fills.append(fill)
        self._state.effects.store_fill(fill)
        return fill

    def _learn_costs(self, fill: Fill, report: Filled) -> None:
        """Take what a stored fill lacks from a later report of just the same trade."""
        if fill.revisions or (fill.quantity, fill.price) != (report.quantity, report.price):
            return
        known = (fill.liquidity, fill.fee_code, fill.fee)
        fill.liquidity = fill.liquidity or report.liquidity or None
        fill.fee_code = fill.fee_code or report.fee_code or None
        fill.fee = report.fee if fill.fee is None else fill.fee
        if known != (fill.liquidity, fill.fee_code, fill.fee):
            self._state.effects.store_fill(fill)

    def _count(self, attempt: Attempt, account: Account, fill: Fill) -> None:
        sent, tally = account.sent, account.tally
        fill.state = FillState.HELD
        self._state.effects.store_fill(fill)
        account.note(tally.total, tally.filled + fill.quantity, tally.ended)
        if not may_still_fill(sent) and sent.filled >= sent.quantity:
            sent.state = SliceState.FILLED
        self._end_if_done(attempt, account)
        if not self.break_if_unreportable(attempt, account, fill):
            attempt.venue = attempt.venue or fill.venue

    def _look_again(
        self, attempt: Attempt, account: Account, fill: Fill, doubt: str | None
    ) -> None:
        """After a new fill: see whether the account adds up, and say so if it does not."""
        confirmed = self.confirm(attempt, account)
        if doubt is None:
            if fill.cum_quantity and account.net > account.tally.total and not account.is_revised:
                what = "This fill counts, and raises the venue's total by less than its quantity"
                self.contradiction(attempt, account, what, fill)
        elif fill not in confirmed:
            twin = account.twin_of(fill)
            if twin is None or twin.price != fill.price or fill.mismatch:
                self.contradiction(attempt, account, f"This fill {doubt}: it is not counted", fill)
            elif twin.quantity != fill.quantity:
                what = (
                    f"This fill is counted as part of {twin.exec_id}, and stands or falls with it"
                )
                self.contradiction(attempt, account, what, fill)

    def _end_side(
        self, attempt: Attempt, account: Account, total: Decimal | None, rejected: bool
    ) -> None:
        before, sent = account.tally, account.sent
        account.note(max(before.total, total or ZERO), before.filled, ended=True)
        self._end_if_done(attempt, account, rejected=rejected)
        if not (account.fills or total):
            return
        self.confirm(attempt, account)
        what = None
        if rejected:
            what = "The venue has rejected a slice that it had filled" if account.net else None
        elif total is None:
            pass
        elif account.is_revised:
            if _belies_revisions(account, total, before):
                what = f"The venue has ended it with a total of {decimal_text(total)}"
        elif total > sent.quantity and total > before.total:
            what = "The venue's total is more than the slice was for"
        elif _is_beyond_end(account, total, before.total):
            what = _HIGHER_TOTAL
        elif total < max(account.net, before.total) and (total or before.total):
            # A venue that always gives a total of 0 is saying nothing.
            is_news = not before.ended or bool(total) or account.states_totals
            what = f"The venue has ended it with a total of {decimal_text(total)}" * is_news
        if what:
            self.contradiction(attempt, account, what)

    def _end_if_done(self, attempt: Attempt, account: Account, *, rejected: bool = False) -> None:
        """End the slice once every side that the venue has reported on has ended."""
        sent, tally = account.sent, account.tally
        if not tally.ended and max(tally.filled, tally.total) >= sent.quantity:
            account.note(tally.total, tally.filled, ended=True)
        other = sent.tally if account.sell_side else sent.seller_tally
        if account.tally.ended and (other is None or other.ended):
            if other is not None and attempt.slices[-1] is sent and sent.short_us is None:
                self._lifecycle.hold(attempt, 0)
            self._slices.end(attempt, sent, rejected=rejected)

    def _objection(self, attempt: Attempt, account: Account, fill: Fill) -> BreakCause | None:
        order = attempt.order
        if fill.mismatch:
            return BreakCause.MISMATCH
        if attempt.reason is Reason.RECOVERY and self._state.config.hub.recovery == "break":
            return BreakCause.RECOVERY
        if fill.price != order.price and (
            order.seller is not None or (fill.price > order.price) == (order.side is Side.BUY)
        ):
            return BreakCause.WORSE_THAN_LIMIT
        if len(attempt.slices) > 1 and not self._state.takes_several_venues(attempt):
            pinned_elsewhere = attempt.venue not in (None, fill.venue)
            if pinned_elsewhere or any(
                each.venue != fill.venue and may_still_fill(each) for each in attempt.slices
            ):
                return BreakCause.SECOND_VENUE
        booked = account.standing if fill.mirror else committed(attempt)
        return BreakCause.OVERFILL if booked > order.quantity else None

    def contradiction(
        self, attempt: Attempt, account: Account, what: str, fill: Fill | None = None
    ) -> None:
        venue = account.sent.venue
        self._lifecycle.stop(attempt, Ending(Reason.TIMEOUT, f"{venue}'s reports do not add up"))
        self._state.alert(
            AlertKind.CONTRADICTION,
            f"{venue}'s reports of a slice do not add up",
            f"{what}. The hub routes no more of {attempt.order.reference}. Check with the venue "
            f"what traded.\n\n{account_in_words(account)}"
            + (f"\n\n{fill_in_words(attempt, fill)}" if fill else ""),
            venue=venue,
            attempt=attempt,
        )


def _is_beyond_end(account: Account, total: Decimal, before: Decimal) -> bool:
    """Whether a new total includes shares that the hub may already have routed again.

    That can happen only after the slice has ended. While it is open, a higher total is recorded as
    `promised`, which keeps those shares from being routed.
    """
    sent = account.sent
    is_news = total > before and min(total, sent.quantity) > max(sent.filled, sent.promised)
    return is_news and not account.is_revised


def _excess(account: Account, fill: Fill, before: Tally) -> str | None:
    """The contradiction, if this fill takes the slice past its quantity or its final total."""
    if len(account.fills) == 1 and not before.ended and fill.quantity <= account.sent.quantity:
        return None
    if fill.state is not FillState.HELD or account.is_revised:
        return None
    if account.net > account.sent.quantity:
        return "This fill counts, and takes the fills past what the slice was for"
    if before.ended and not fill.cum_quantity and 0 < account.tally.total < account.net:
        return "This fill counts, and takes the fills past the venue's final total"
    return None


def _belies_revisions(account: Account, total: Decimal, before: Tally) -> bool:
    """Whether a revised slice's final total shows a lost report that no other check will catch.

    It need not equal the revised fills: some venues leave their total as the fills first made it,
    and a final report may be sent again.
    """
    if total == account.net or not (total or account.states_totals):
        return False
    if total > account.net and account.sent.promised > account.sent.filled:
        return False
    return total != account.tally.filled or (total > before.total and not before.ended)


def _account_for(
    attempt: Attempt, sent: Slice, report: Accepted | Filled | PossibleFill
) -> Account:
    if attempt.order.seller is None:
        return Account(attempt, sent, False)
    sell_side = isinstance(report, Filled) and report.sell_side
    return Account(
        attempt, sent, sell_side or bool(names_seller(attempt, report.slice_id, report.side))
    )
