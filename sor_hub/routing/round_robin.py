"""Tiered round robin.

Each key has its own list: the tiers in order, each shuffled. An order walks the lowest tier that
the filters left, starting at the key's cursor. It then walks each higher tier from its start, and
begins again while any venue has tries left. Its first fill pins it to that venue.
"""

from collections import OrderedDict
from decimal import Decimal
from hashlib import blake2b
from itertools import chain

from sor_hub.model.attempts import Attempt, Routing, Slice, SliceState
from sor_hub.model.config import Instrument
from sor_hub.model.orders import Reason, RouteKey, Service
from sor_hub.model.quotes import Books, BookSource, fresh_books
from sor_hub.routing.filters import Candidate, Sieve, Sifted, TierList, explain, off_nbbo, sendable
from sor_hub.routing.own_flow import OwnFlow
from sor_hub.routing.policy import OUT_OF_BUDGET, Ending, Place, Plan, Step, Wait, fits_budget

MAX_CURSORS = 20_000  # older ones are recalled from the database
START = ""
_ENOUGH_FOR_A_DRAW = 1 << 64  # so that no venue is favoured by a measurable amount


def shuffled(seed: bytes, key: RouteKey, tiers: TierList) -> list[list[str]]:
    """The key's list. It depends on nothing else, so every process makes the same one."""
    source = seed + "\x01".join(key).encode()
    lists = []
    for tier in tiers:
        venues = list(tier)
        draws = 0
        for place in range(len(venues) - 1, 0, -1):  # Fisher-Yates
            if draws < _ENOUGH_FOR_A_DRAW:
                source = blake2b(source).digest()
                draws = int.from_bytes(source) | 1 << 512
            draws, pick = divmod(draws, place + 1)
            venues[place], venues[pick] = venues[pick], venues[place]
        lists.append(venues)
    return lists


class RoundRobin:
    def __init__(self, seed: bytes, books: BookSource, own_flow: OwnFlow) -> None:
        self.own_flow = own_flow
        self.seed = seed
        self.books = books
        self.cursors: OrderedDict[RouteKey, str] = OrderedDict()

    def set_cursor(self, key: RouteKey, venue: str) -> None:
        self.cursors[key] = venue
        self.cursors.move_to_end(key)

    def trim(self, most: int = MAX_CURSORS) -> None:
        while len(self.cursors) > most:
            self.cursors.popitem(last=False)

    def plan(self, attempt: Attempt, instrument: Instrument, sieve: Sieve, now_us: int) -> Plan:
        order = attempt.order
        sifted = sieve.sift(order, instrument)
        at_nbbo: set[str] = set()
        if sifted.displayed and order.service is not Service.CROSS:
            sifted, at_nbbo = self._sift_by_nbbo(attempt, sifted, sieve, now_us)
        if self.own_flow.resting or self.own_flow.limits:
            bars = {
                name: self.own_flow.bar(name, order, order.price, now_us) for name in sifted.kept
            }
            sifted = sifted.without([(name, *bar) for name, bar in bars.items() if bar])
        kept = sifted.kept
        if not kept:
            return Plan(
                Routing("round_robin", (), sifted.removed), Ending(*explain(sifted.removed))
            )

        key = order.key
        lowest: list[str] = []
        standing = []
        for tier in shuffled(self.seed, key, sifted.tiers):
            walk = tier
            if not lowest:
                cursor = self.cursors.get(key, START)
                start = tier.index(cursor) if cursor in tier else 0
                walk = tier[start:] + tier[:start]
            left = [name for name in walk if name in kept] if sifted.removed else walk
            if left:
                lowest = lowest or walk
                if at_nbbo:
                    left = sorted(left, key=lambda name: name not in at_nbbo)
                standing.append(tuple(left))
        routing = Routing("round_robin", tuple(standing), sifted.removed, lowest[0])
        names = list(chain.from_iterable(standing))
        return Plan(routing, _Walk(self, attempt, instrument, sieve, kept, names, lowest))

    def fresh(self, attempt: Attempt, sieve: Sieve, now_us: int) -> Books:
        max_age_ms = sieve.config.hub.max_quote_age_ms
        return fresh_books(self.books(attempt.order.symbol), now_us, max_age_ms)

    def _sift_by_nbbo(
        self, attempt: Attempt, sifted: Sifted, sieve: Sieve, now_us: int
    ) -> tuple[Sifted, set[str]]:
        fresh = self.fresh(attempt, sieve, now_us)
        off = {each.name: off_nbbo(each.venue, attempt.order, fresh) for each in sifted.displayed}
        if attempt.order.service is Service.LEG_IN:
            sifted = sifted.without(
                [(name, Reason.NOT_ON_NBBO, words) for name, words in off.items() if words]
            )
        return sifted, {name for name, words in off.items() if not words}


class _Walk:
    """One order's place in its key's list. One slice is live at a time."""

    def __init__(
        self,
        policy: RoundRobin,
        attempt: Attempt,
        instrument: Instrument,
        sieve: Sieve,
        kept: dict[str, Candidate],
        names: list[str],
        lowest: list[str],
    ) -> None:
        self._policy = policy
        self._attempt = attempt
        self._instrument = instrument
        self._sieve = sieve
        self._kept = kept
        self._names = names
        self._lowest = lowest
        self._position = 0
        self._counted = 0
        self._fruitless: dict[str, int] = {}
        self._pause_until_us = 0

    def next_step(self, open_quantity: Decimal, now_us: int) -> Step:
        slices = self._attempt.slices
        if slices and slices[-1].state is SliceState.LIVE:
            return Wait()
        if len(slices) > self._counted:
            self._counted = len(slices)
            self._count(slices[-1], now_us)
        if self._attempt.venue is not None:
            return self._stay(self._attempt.venue, open_quantity, now_us)
        return self._move_on(open_quantity, now_us)

    def traded(self) -> None:
        attempt, tier = self._attempt, self._lowest
        cursor = START
        if attempt.venue in tier:
            cursor = tier[(tier.index(attempt.venue) + 1) % len(tier)]
        if attempt.order.named_venue is None:
            attempt.cursor_after = cursor
            self._policy.set_cursor(attempt.order.key, cursor)

    def _count(self, ended: Slice, now_us: int) -> None:
        if ended.filled:
            return
        pinned = self._attempt.venue is not None
        if not pinned or ended.state is not SliceState.CANCELLED:
            self._fruitless[ended.venue] = self._fruitless.get(ended.venue, 0) + 1
        if pinned:
            self._pause_until_us = now_us + self._kept[ended.venue].venue.retry_pause_ms * 1000

    def _stay(self, name: str, open_quantity: Decimal, now_us: int) -> Step:
        candidate = self._kept[name]
        quantity = self._sendable(candidate, open_quantity, now_us)
        if quantity is None:
            return Ending(Reason.VENUES_EXHAUSTED, f"{name} can take no more of it")
        if not fits_budget(candidate, self._attempt, max(now_us, self._pause_until_us)):
            return OUT_OF_BUDGET
        if now_us < self._pause_until_us:
            return Wait(self._pause_until_us)
        return Place(candidate, quantity, self._attempt.order.price)

    def _move_on(self, open_quantity: Decimal, now_us: int) -> Step:
        too_slow = False
        for _ in self._names:
            candidate = self._kept[self._names[self._position % len(self._names)]]
            self._position += 1
            quantity = self._sendable(candidate, open_quantity, now_us)
            if quantity is None:
                continue
            if fits_budget(candidate, self._attempt, now_us):
                return Place(candidate, quantity, self._attempt.order.price)
            too_slow = True
        last = {each.venue: each for each in self._attempt.slices}
        # If the hub kept a slice back for lack of time, the reason is the budget and not the
        # venues.
        unsent = [name for name in last if last[name].state is SliceState.NOT_SENT]
        kept = self._kept
        if too_slow or not all(fits_budget(kept[name], self._attempt, now_us) for name in unsent):
            return OUT_OF_BUDGET
        answers = (
            f"{name}: {each.state.replace('_', ' ')}" + (f" ({each.text})" if each.text else "")
            for name, each in last.items()
        )
        return Ending(Reason.VENUES_EXHAUSTED, f"no venue filled it. {'; '.join(answers)}")

    def _sendable(self, candidate: Candidate, wanted: Decimal, now_us: int) -> Decimal | None:
        """How much the venue can be sent now, by the filters whose result can have changed."""
        name, venue = candidate.name, candidate.venue
        order = self._attempt.order
        if self._fruitless.get(name, 0) >= venue.max_retries:
            return None
        if self._sieve.availability.unusable(name):
            return None
        own_flow = self._policy.own_flow
        if (own_flow.resting or own_flow.limits) and own_flow.bar(name, order, order.price, now_us):
            return None
        if venue.exchange_code and order.service is Service.LEG_IN:
            fresh = self._policy.fresh(self._attempt, self._sieve, now_us)
            if off_nbbo(venue, order, fresh):
                return None
        return sendable(venue, self._instrument, order, wanted)
