"""A venue's busts and corrections. They may come in any order, and may name each other."""

from decimal import Decimal

from sor_hub.core.account import Account, is_busted, names_seller
from sor_hub.core.allocations import Allocations
from sor_hub.core.breaks import Breaks
from sor_hub.core.describe import fill_in_words
from sor_hub.core.fills import Fills
from sor_hub.core.lifecycle import TAKEN_BACK, Lifecycle
from sor_hub.core.quantities import STANDING
from sor_hub.core.state import State
from sor_hub.model.attempts import Attempt, Fill, FillState, Revision, Slice
from sor_hub.model.numbers import EXACT, ZERO, average_price, decimal_text, notional
from sor_hub.model.operations import AlertKind
from sor_hub.model.venue_messages import Busted, Corrected

MAX_EARLY_REVISIONS = 100  # for one slice

Terms = tuple[Decimal, Decimal]
"""A fill's quantity and price. A bust leaves a quantity of zero."""


class Revisions:
    def __init__(
        self,
        state: State,
        breaks: Breaks,
        lifecycle: Lifecycle,
        fills: Fills,
        allocations: Allocations,
    ) -> None:
        self._state = state
        self._breaks = breaks
        self._lifecycle = lifecycle
        self._fills = fills
        self._allocations = allocations

    def take(self, attempt: Attempt, sent: Slice, report: Busted | Corrected) -> bool:
        """Apply a revision, or keep it for later.

        Returns False if it is new and its fill has not come.
        """
        named = _named(attempt, sent, report)
        self._apply(attempt, sent, report, named)
        early = sent.early_revisions or ()
        if _is_placed(attempt, report, named) or report in early:
            return True
        if len(early) < MAX_EARLY_REVISIONS:
            sent.early_revisions = (*early, report)
        return bool(named)

    def retry_early(self, attempt: Attempt, sent: Slice) -> None:
        """Apply the revisions that came early.

        One may name another, so repeat until none applies.
        """
        progress = True
        while progress and sent.early_revisions:
            progress, left = False, []
            for report in sent.early_revisions:
                named = _named(attempt, sent, report)
                if self._apply(attempt, sent, report, named):
                    progress = True
                    self._own_up(attempt, sent, report)
                if not _is_placed(attempt, report, named):
                    left.append(report)
            sent.early_revisions = tuple(left) or None

    def _own_up(self, attempt: Attempt, sent: Slice, report: Busted | Corrected) -> None:
        """Alert if the revision was applied to the other side before its own side was reported."""
        side = names_seller(attempt, report.slice_id, report.side)
        if side is None or not Account(attempt, sent, side).fills:
            return
        other = Account(attempt, sent, not side)
        for fill in other.fills:
            if _has_had(fill, report):
                what = (
                    f"Revision {report.exec_id} may be for one side, and has changed this one too"
                )
                self._fills.contradiction(attempt, other, what, fill)

    def _apply(
        self, attempt: Attempt, sent: Slice, report: Busted | Corrected, named: list[Fill]
    ) -> bool:
        """Revise one fill on each side that the report names. Returns whether any changed."""
        changed = False
        for side in dict.fromkeys(fill.sell_side for fill in named):
            if fill := _target([each for each in named if each.sell_side == side], report):
                self._revise(attempt, Account(attempt, sent, side), fill, report)
                changed = True
        return changed

    def _revise(
        self, attempt: Attempt, account: Account, fill: Fill, report: Busted | Corrected
    ) -> None:
        before, terms = account.net, _terms(report)
        twin = account.twin_of(fill) if fill.state is FillState.DOUBTED else None
        if twin is not None and not is_busted(twin):
            self._change(attempt, account, twin, report.exec_id, _passed_on(twin, fill, terms))
        self._change(attempt, account, fill, report.exec_id, terms)
        if isinstance(report, Corrected) and _is_for_side_of(attempt, account.sent, fill, report):
            _restate_costs(fill, report)
            if twin is not None and not is_busted(twin) and (twin.quantity, twin.price) == terms:
                _restate_costs(twin, report)
        tally, total = account.tally, report.cum_quantity
        if total is None:
            total = max(ZERO, tally.total + account.net - before)
        # A revision's total does not mean that a fill is still to come, so `promised` is put back.
        promised = account.sent.promised
        account.note(total, tally.filled, tally.ended)
        account.sent.promised = promised
        self._fills.confirm(attempt, account)

    def _change(
        self, attempt: Attempt, account: Account, fill: Fill, exec_id: str, terms: Terms
    ) -> None:
        state, was, before, bust = (
            self._state,
            fill.state,
            fill_in_words(attempt, fill),
            not terms[0],
        )
        old = (fill.quantity, fill.price)
        fill.revisions += (Revision(exec_id, state.now_us, *old, bust, fill.fee),)
        state.effects.store_fill(fill)
        if was is FillState.BUSTED and bust:
            return  # an operator has closed its break already
        if was is FillState.BREAKING and bust:
            self._breaks.busted(attempt, fill)
            return
        if was is FillState.REPORTED:
            self._allocations.outdate(attempt, fill)
        if bust:
            fill.state = FillState.BUSTED
        else:
            fill.quantity, fill.price = terms
            if terms != old:
                fill.fee = None  # It was for the old terms, and only the venue knows the new one.
            if was in STANDING:
                self._fills.break_if_unreportable(attempt, account, fill)
        self._lifecycle.stop(attempt, TAKEN_BACK)
        now = f"{decimal_text(fill.quantity)} at {decimal_text(fill.price)}"
        state.alert(
            AlertKind.VENUE_REVISION,
            f"{fill.venue} has {'busted' if bust else 'corrected'} a fill",
            f"{'It is gone' if bust else f'It is now {now}'}. It was:\n\n{before}",
            venue=fill.venue,
            attempt=attempt,
        )


def _terms(report: Busted | Corrected) -> Terms:
    return (report.quantity, report.price) if isinstance(report, Corrected) else (ZERO, ZERO)


def _is_for_side_of(attempt: Attempt, sent: Slice, fill: Fill, report: Corrected) -> bool:
    """Whether the report's costs are this fill's, and cannot be those of a cross's other side."""
    side = names_seller(attempt, report.slice_id, report.side)
    if side is not None:
        return side == fill.sell_side
    return all(each.sell_side == fill.sell_side for each in _named(attempt, sent, report))


def _restate_costs(fill: Fill, report: Corrected) -> None:
    fill.liquidity = report.liquidity or fill.liquidity
    fill.fee_code = report.fee_code or fill.fee_code
    fill.fee = fill.fee if report.fee is None else report.fee


def _named(attempt: Attempt, sent: Slice, report: Busted | Corrected) -> list[Fill]:
    """The fills with the ExecID that it names, as their own or as an earlier correction's.

    The sides of a cross may share an ExecID. A report that names a side is for that side's alone,
    unless the venue has said nothing else of that side: it may report a cross only once.
    """
    name = report.ref_exec_id
    named = [
        fill
        for fill in attempt.fills
        if fill.slice_number == sent.number
        and (fill.exec_id == name or any(each.exec_id == name for each in fill.revisions))
    ]
    side = names_seller(attempt, report.slice_id, report.side)
    if side is None or not Account(attempt, sent, side).has_spoken:
        return named
    return [fill for fill in named if fill.sell_side == side]


def _is_placed(attempt: Attempt, report: Busted | Corrected, named: list[Fill]) -> bool:
    """Whether no fill that is still to come can be one that the report names."""
    if attempt.order.seller is None:
        return bool(named)
    side, sides = names_seller(attempt, report.slice_id, report.side), {f.sell_side for f in named}
    return len(sides) == 2 or side in sides


def _target(named: list[Fill], report: Busted | Corrected) -> Fill | None:
    """Which of one side's fills to revise. None if the report is a repeat, or all are busted."""
    quantity = report.quantity if isinstance(report, Busted) else None
    alike = [fill for fill in named if fill.quantity == quantity] or named
    if any(_has_had(fill, report) for fill in alike):
        return None
    left = [fill for fill in alike if not is_busted(fill)]
    return next((f for f in left if f.state is not FillState.DOUBTED), next(iter(left), None))


def _has_had(fill: Fill, report: Busted | Corrected) -> bool:
    # Each revision holds the terms that it replaced, so those that it set are in the next.
    later = [(each.old_quantity, each.old_price) for each in fill.revisions[1:]]
    results = (*later, (fill.quantity, fill.price))
    return any(
        each.exec_id == report.exec_id and ((ZERO, ZERO) if each.bust else result) == _terms(report)
        for each, result in zip(fill.revisions, results, strict=False)
    )


def _passed_on(twin: Fill, fill: Fill, terms: Terms) -> Terms:
    """The new terms of an inferred fill, after a fill that it includes has been revised."""
    if twin.quantity <= fill.quantity:
        return terms
    quantity = twin.quantity - fill.quantity + terms[0]
    rest = EXACT.subtract(notional(twin.quantity, twin.price), notional(fill.quantity, fill.price))
    price = average_price(EXACT.add(rest, notional(*terms)), quantity)
    return quantity, price if price > 0 else twin.price
