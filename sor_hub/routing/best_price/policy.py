"""The best-price policy: decide, and decide again whenever a slice ends with quantity still open.

Quantity that no book shows waits for that next look. A look that follows a reject, a part fill or
a cancel is a reroute, and is rationed; one that follows only full fills is not.
"""

from collections import Counter
from decimal import Decimal

from sor_hub.model.attempts import Attempt, Routing, SliceState
from sor_hub.model.config import Instrument
from sor_hub.model.orders import Reason
from sor_hub.routing.best_price.costs import Formulas
from sor_hub.routing.best_price.decision import Decision, Knowledge, Remit, is_blind
from sor_hub.routing.filters import Candidate, Removal, Sieve, explain
from sor_hub.routing.policy import OUT_OF_BUDGET, Ending, Place, Plan, Step, Wait, fits_budget
from sor_hub.routing.rates import Rates

# The reasons for passing over a venue, from least to most informative. An order that gets no slice
# reports the last that applies.
_TELLING = (
    Reason.STALE_QUOTES,
    Reason.NOT_ON_NBBO,
    Reason.NO_VENUE,
    Reason.SIZE_LIMITS,
    Reason.RISK_LIMIT,
    Reason.TIMEOUT,
    Reason.OVERLOADED,
)


class BestPricePolicy:
    def __init__(self, known: Knowledge, reroutes: Rates) -> None:
        self.known = known
        self.reroutes = reroutes
        self._formulas: Formulas | None = None

    def plan(self, attempt: Attempt, instrument: Instrument, sieve: Sieve, now_us: int) -> Plan:
        order, config = attempt.order, sieve.config
        sifted = sieve.sift(order, instrument)
        if not sifted.kept:
            return Plan(Routing("best_price", (), sifted.removed), Ending(*explain(sifted.removed)))
        if self._formulas is None or self._formulas.settings is not config.best_price:
            self._formulas = Formulas(config.best_price)
        session = config.sessions.get(order.session)
        blind = is_blind(attempt, sifted.displayed)
        several = bool(session and session.multi_venue) and not (order.indivisible or blind)
        remit = Remit(attempt, instrument, sieve, self._formulas, several, blind)
        route = _Sweep(self, remit, sifted.kept)
        decision = route.decide(sifted.kept, order.quantity, 0, now_us)
        removed = (*sifted.removed, *_in_order(decision.removed))
        gone = {name for name, _, _ in removed}
        standing = tuple(sorted(sifted.kept.keys() - gone))
        routing = Routing("best_price", (standing,) if standing else (), removed)
        routing.costs, routing.several_venues = decision.costs() or None, several
        # An order that runs out of budget is acknowledged first, as it is with round robin.
        if route.decided or removed[-1][1] is Reason.TIMEOUT:
            return Plan(routing, route)
        return Plan(routing, Ending(*explain(removed)))


class _Sweep:
    """One order's way through the books."""

    def __init__(self, policy: BestPricePolicy, remit: Remit, kept: dict[str, Candidate]) -> None:
        self.decided: list[Place] = []
        self._policy = policy
        self._remit = remit
        self._kept = kept
        self._ended: set[int] = set()
        self._fruitless: Counter[str] = Counter()
        self._fell_short = False
        self._reroutes = 0
        self._pause_until_us = 0

    def decide(
        self, candidates: dict[str, Candidate], quantity: Decimal, live: int, now_us: int
    ) -> Decision:
        known, remit = self._policy.known, self._remit
        most = remit.formulas.settings.max_slices - live
        decision = Decision(known, remit, now_us)
        self.decided = decision.slices(candidates, quantity, most)
        if not (self.decided or live):  # a doubtful slice is better than none
            decision = Decision(known, remit, now_us, at_face_value=True)
            self.decided = decision.slices(candidates, quantity, most)
        return decision

    def next_step(self, open_quantity: Decimal, now_us: int) -> Step:
        if self.decided:
            return self.decided.pop(0)
        remit = self._remit
        news = self._count_ended(now_us)
        live = len(remit.attempt.slices) - len(self._ended)
        if live and not (news and remit.several_venues and not remit.attempt.order.low_urgency):
            return Wait()
        if self._fell_short and (refusal := self._no_reroute(now_us)):
            return refusal
        candidates = self._candidates()
        if now_us < self._pause_until_us and candidates:
            fits = (
                fits_budget(c, remit.attempt, self._pause_until_us) for c in candidates.values()
            )
            return Wait(self._pause_until_us) if any(fits) else OUT_OF_BUDGET
        decision = self.decide(candidates, open_quantity, live, now_us)
        if not self.decided:
            return Wait() if live else self._give_up(_in_order(decision.removed))
        if self._fell_short:
            self._fell_short = False
            self._reroutes += 1
            self._policy.reroutes.add(remit.attempt.order.session, now_us)
        return self.decided.pop(0)

    def traded(self) -> None:
        """Nothing carries over from one order to the next."""

    @property
    def _pinned(self) -> str | None:
        return None if self._remit.several_venues else self._remit.attempt.venue

    def _count_ended(self, now_us: int) -> bool:
        before = len(self._ended)
        for each in self._remit.attempt.slices:
            if each.state is SliceState.LIVE or each.number in self._ended:
                continue
            self._ended.add(each.number)
            self._fell_short = self._fell_short or each.state is not SliceState.FILLED
            if each.filled:
                continue
            if self._pinned is None or each.state is not SliceState.CANCELLED:
                self._fruitless[each.venue] += 1
            if self._pinned is not None:
                self._pause_until_us = now_us + self._kept[each.venue].venue.retry_pause_ms * 1000
        return len(self._ended) > before

    def _candidates(self) -> dict[str, Candidate]:
        """Apply again the filters whose result can have changed since the order began."""
        return {
            name: each
            for name, each in self._kept.items()
            if self._pinned in (None, name)
            and self._fruitless[name] < each.venue.max_retries
            and not self._remit.sieve.availability.unusable(name)
        }

    def _no_reroute(self, now_us: int) -> Ending | None:
        settings, session = self._remit.formulas.settings, self._remit.attempt.order.session
        if self._reroutes >= settings.max_reroutes:
            text = f"its reroutes are used up (max_reroutes is {settings.max_reroutes})"
            return Ending(Reason.VENUES_EXHAUSTED, f"{text}. {self._answers(())}")
        limit = settings.reroutes_per_second
        if self._policy.reroutes.count(session, now_us) >= limit:
            text = f"{session} is at its limit of {limit} reroutes a second"
            return Ending(Reason.OVERLOADED, f"{text}. {self._answers(())}")
        return None

    def _give_up(self, removed: tuple[Removal, ...]) -> Ending:
        reason = removed[-1][1] if removed else Reason.VENUES_EXHAUSTED
        if reason is Reason.TIMEOUT:
            return OUT_OF_BUDGET
        if reason is not Reason.OVERLOADED:
            reason = Reason.VENUES_EXHAUSTED
        return Ending(reason, f"no venue filled it. {self._answers(removed)}")

    def _answers(self, removed: tuple[Removal, ...]) -> str:
        said = {name: words for name, _, words in removed}
        for each in self._remit.attempt.slices:
            said[each.venue] = each.state.replace("_", " ") + (each.text and f" ({each.text})")
        return "; ".join(f"{name}: {words}" for name, words in said.items())


def _in_order(removed: list[Removal]) -> tuple[Removal, ...]:
    return tuple(sorted(removed, key=lambda each: _TELLING.index(each[1])))
