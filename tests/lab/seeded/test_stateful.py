"""Hypothesis plays the engines, the venues and the clock.

The checkers watch every message and commit, so "Always true" is checked within each step, and the
books are audited when the run has settled.
"""

import sys
from decimal import Decimal

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from sor_hub.lab.seeded.clock import MS
from sor_hub.lab.seeded.scenario import APPLICATION, CENT, ENGINES, SYMBOLS, VENUES
from sor_hub.lab.seeded.world import World

picks = st.integers(0, 20)


def pick(items, index):
    """Counted from the newest, so that a failure shrinks towards what has just happened."""
    return items[-1 - index % len(items)]


class Trading(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.world = None
        self.orders = []
        self.delayed = []  # reports that a venue has made and not yet sent
        self.said = []

    @initialize(seed=st.integers(0, 10_000))
    def start(self, seed):
        self.world = World(seed)
        for venue in self.world.venues.values():
            venue.on_slice = lambda held: None  # silent, until a rule answers for it
        self.wait(20)
        for sender in ENGINES:
            self.order(sender)

    def slices(self):
        venues = self.world.venues.values()
        held = [(venue, each) for venue in venues for each in venue.held.values()]
        return sorted(held, key=lambda pair: (not pair[1].done, pair[1].order.slice_id))

    def answer(self, venue, reports, delayed):
        for report in reports:
            (self.delayed if delayed else self.said).append((venue, report))
            if not delayed:
                venue.say(report)
        self.wait(3)

    @rule(ms=st.sampled_from([1, 10, 35, 100, 500]))
    def wait(self, ms):
        self.world.clock.run(ms * MS)

    @rule(sender=st.sampled_from([*ENGINES, APPLICATION]))
    def order(self, sender):
        for _ in SYMBOLS:
            self.world.scenario.quote(self.world.clock.now_us)
        self.orders.append(self.world.engines[sender].order())
        self.wait(5)

    @rule(index=picks)
    def cancel_order(self, index):
        order = pick(self.orders, index)
        self.world.engines[order.session].cancel(order)

    @rule(index=picks, flagged=st.booleans())
    def repeat_order(self, index, flagged):
        order = pick(self.orders, index)
        self.world.engines[order.session].send(order, flagged=flagged)

    @precondition(lambda self: self.slices())
    @rule(
        index=picks,
        quantity=st.sampled_from([None, 50, 100]),
        better=st.sampled_from([0, 1, -1]),
        delayed=st.booleans(),
    )
    def fill(self, index, quantity, better, delayed):
        venue, held = pick(self.slices(), index)
        better = min(better, 0) if held.order.seller_side else better
        reports = venue.trade(held, Decimal(quantity or held.left or 1), better * CENT)
        self.answer(venue, reports, delayed)

    @precondition(lambda self: self.slices())
    @rule(index=picks, reject=st.booleans(), delayed=st.booleans())
    def end_slice(self, index, reject, delayed):
        venue, held = pick(self.slices(), index)
        self.answer(venue, venue.reject(held) if reject else venue.end(held), delayed)

    @precondition(lambda self: any(held.trades for _, held in self.slices()))
    @rule(index=picks, more=st.sampled_from([None, -20, 20]), delayed=st.booleans())
    def bust_or_correct(self, index, more, delayed):
        trades = [(venue, held, trade) for venue, held in self.slices() for trade in held.trades]
        venue, held, trade = pick(trades, index)
        reports = venue.correct(held, trade, Decimal(more), 0) if more else venue.bust(held, trade)
        self.answer(venue, reports, delayed)

    @precondition(lambda self: self.delayed)
    @rule(index=picks)
    def send_out_of_order(self, index):
        venue, report = self.delayed.pop(index % len(self.delayed))
        self.answer(venue, [report], False)

    @precondition(lambda self: self.said)
    @rule(index=picks)
    def repeat_report(self, index):
        venue, report = pick(self.said, index)
        venue.say_again(report)
        self.wait(3)

    @rule(peer=st.sampled_from([*VENUES, *ENGINES, "the hub"]))
    def disconnect(self, peer):
        if peer == "the hub":
            self.world.strike(None, self.world.crash)
        else:
            self.world.disconnect(peer)

    def teardown(self):
        if self.world is not None and sys.exception() is None:
            for venue, report in self.delayed:
                venue.say(report)
            self.world.settle()


test_always_true_holds_after_every_step = Trading.TestCase
Trading.TestCase.settings = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    stateful_step_count=40,
    suppress_health_check=list(HealthCheck),
)
