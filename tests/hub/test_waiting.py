"""What waits for a look-up, and what does not, on the pipeline with a fake clock."""

from copy import deepcopy
from datetime import timedelta
from decimal import Decimal

import pytest

from sor_hub.lab.seeded.database import Database, Statement
from sor_hub.model import events
from sor_hub.model.operations import AlertKind
from sor_hub.model.orders import Reason, Side
from sor_hub.model.outputs import OrderStatus, Placement, Reported, UnknownOrder
from sor_hub.model.venue_messages import Busted, Ended, Filled
from sor_hub.pipeline.pipeline import MAX_LOOK_UPS, Limits, Pipeline
from sor_hub.pipeline.replay import replay_rows
from sor_hub.pipeline.seen import Seen
from tests.support.core_harness import DAY, SEED, START_US, configuration, order


class Rig:
    """Commits at once. A look-up reads the tables when it begins, and ends at `answer`."""

    def __init__(self, **limits):
        budget = {"budget_ms": {"single": 1500}}
        config = configuration({"A": {"timeout_ms": 5000}}, sessions={"ME1": budget, "ME2": budget})
        self.now_us, self.database = START_US, Database(config)
        self.upstream, self.slices, self.look_ups = [], [], []
        self.tables_follow = True
        start = events.Recovered(START_US, DAY, (1,), 1, SEED)
        self.database.take_over(start)
        self.pipeline = Pipeline(
            start, lambda _: config, lambda _: {}, Seen(4096), lambda: Seen(4096), Limits(**limits)
        )
        self.pipeline.add_ids(range(1000, 2000))
        self.submit(events.VenueUp, "A")

    def submit(self, kind, *fields, **named):
        self.pipeline.submit(kind(self.now_us, *fields, **named))
        self.commit()

    def commit(self):
        batch, effects = self.pipeline.seal()
        self.database.commit(1, Statement.of(batch, {}, []))
        self.pipeline.note_committed()
        self.pipeline.note_followed(self.tables_follow)
        self.upstream += effects.upstream
        placed = [each for each in effects.to_venues if isinstance(each, Placement)]
        self.slices += placed
        for each in self.pipeline.look_ups():
            self.look_ups.append((each, *deepcopy(self.database.recall(each.day, each.wanted))))
        if placed:
            self.submit(events.SlicesSent, [(each.attempt_id, each.number) for each in placed])

    def answer(self, index=0):
        self.pipeline.resume(*self.look_ups.pop(index))
        self.commit()

    def settle(self):
        while self.look_ups:
            self.answer()
        assert not self.pipeline.waiting

    def tick(self, ms=1):
        self.now_us += ms * 1000
        if self.pipeline.expiry_us and self.pipeline.expiry_us <= self.now_us:
            self.pipeline.expire(self.now_us)
        self.submit(events.Tick)

    def order(self, name, repeat=False, **terms):
        self.submit(events.OrderReceived, order(cl_ord_id=name, **terms), self.now_us, repeat)

    def status(self, name, session="ME1"):
        self.submit(events.StatusRequested, session, name, "ABC", Side.BUY)

    def report(self, placed, kind, *fields):
        self.submit(events.VenueReported, "A", kind(placed.request.slice_id, *fields))

    def trade(self, name, exec_id="E", **terms):
        self.order(name, **terms)
        self.report(self.slices[-1], Filled, exec_id, Decimal(100), Decimal("10.25"))

    def sent(self, kind):
        return [each for each in self.upstream if isinstance(each, kind)]

    def reports(self, name):
        return [each.report for each in self.sent(Reported) if each.order.cl_ord_id == name]

    def kinds(self, name):
        return [str(each.kind) for each in self.reports(name)]

    def set_aside(self):
        return [a for a in self.database.alerts if a.kind is AlertKind.UNSTORABLE_MESSAGE]

    def replays(self):
        return replay_rows(self.database.journal, self.database.configs.get).difference is None


@pytest.mark.parametrize("look_up_ms", [3, 10_000])
def test_a_status_request_every_millisecond_delays_no_deadline(look_up_ms):
    rig = Rig()
    rig.status("before")
    rig.order("D")
    for ms in range(1, 1501):
        assert rig.kinds("D") == ["ack"]
        rig.status(f"unknown {ms}")
        if ms % look_up_ms == 0:
            rig.answer()
        rig.tick()
    assert rig.kinds("D") == ["ack", "no_trade"]
    rig.settle()
    asked = ["before", *(f"unknown {ms}" for ms in range(1, 1501))]
    assert [each.cl_ord_id for each in rig.sent(UnknownOrder)] == asked
    assert rig.replays()


def test_a_report_about_an_old_order_holds_up_only_that_orders():
    rig = Rig(settled=0)
    rig.trade("old")
    rig.report(rig.slices[0], Busted, "B", "E")
    rig.trade("live", "F")
    assert (rig.kinds("old"), rig.kinds("live")) == (["ack", "trade"], ["ack", "trade"])
    assert set(rig.pipeline.lanes) == {"venue:A"}
    rig.settle()
    assert rig.kinds("old")[-1] == "bust" and rig.replays()


def test_messages_about_one_order_keep_their_order_and_it_is_taken_once():
    rig = Rig(settled=0)
    rig.order("X", repeat=True)
    rig.order("X", repeat=True)
    rig.submit(events.CancelRequested, "ME1", "C", "X")
    rig.status("X")
    rig.status("Y")
    rig.order("Y")
    assert not rig.slices
    rig.settle()
    assert len(rig.database.attempts) == 2
    assert [each.cl_ord_id for each in rig.sent(UnknownOrder)] == ["Y"]
    assert len(rig.sent(OrderStatus)) == 1
    assert rig.pipeline.core.lifecycle.wants_cancelled(1000) and rig.replays()


@pytest.mark.parametrize("evicted", [100, 0], ids=["is told of it", "is made again"])
def test_a_look_up_that_misses_a_change_to_an_evicted_order(evicted):
    rig = Rig(settled=0, evicted=evicted)
    rig.trade("X")
    rig.status("X")
    rig.report(rig.slices[0], Busted, "B", "E")
    rig.answer(1)
    assert rig.pipeline.core.state.ledger.get(1000) is None
    rig.answer()
    assert len(rig.look_ups) == (not evicted)
    rig.settle()
    assert [each.report.total for each in rig.sent(OrderStatus)] == [0] and rig.replays()


def test_a_duplicate_that_came_before_the_day_rolled_is_still_one():
    rig = Rig(settled=0)
    rig.trade("X")
    rig.order("X")
    rig.submit(events.DayRolled, DAY + timedelta(days=1))
    rig.trade("other", "F", session="ME2")
    rig.settle()
    assert rig.reports("X")[-1].reason is Reason.DUPLICATE_ORDER
    assert rig.kinds("other") == ["ack", "trade"] and rig.pipeline.core.state.day > DAY
    rig.order("X")
    assert rig.kinds("X")[-1] == "ack" and rig.replays()


def test_an_order_whose_cursor_never_comes_is_answered_at_its_deadline():
    rig = Rig(cursors=0)
    rig.trade("first", key="K")
    rig.order("second", key="K")
    rig.order("first", repeat=True, key="K", session="ME2")
    rig.tick(1499)
    assert not rig.reports("second")
    rig.tick()
    assert [each.reason for each in rig.reports("second")] == [Reason.OVERLOADED]
    assert set(rig.pipeline.lanes) == {"ME2"}  # it may be a repeat
    rig.settle()
    assert rig.replays()


def test_peers_take_turns_at_the_look_ups():
    rig = Rig()
    for number in [*range(MAX_LOOK_UPS + 1), 0]:
        rig.status(f"unknown {len(rig.database.journal)} {rig.pipeline.waiting}", f"S{number}")
    assert len(rig.look_ups) == MAX_LOOK_UPS
    rig.answer()
    assert rig.look_ups[-1][0].source == f"S{MAX_LOOK_UPS}"


@pytest.mark.parametrize("settled", [0, 10])
def test_a_status_request_may_name_the_cancel_that_the_final_report_named(settled):
    rig = Rig(settled=settled)
    rig.order("X")
    rig.submit(events.CancelRequested, "ME1", "C", "X")
    rig.report(rig.slices[0], Ended)
    rig.status("C")
    rig.status("C", "ME2")
    assert len(rig.sent(OrderStatus)) == bool(settled)
    rig.settle()
    assert [(each.session, each.attempt_id) for each in rig.sent(OrderStatus)] == [("ME1", 1000)]


def test_what_is_past_the_limit_is_set_aside():
    rig = Rig(settled=0, waiting=2)
    rig.trade("X")
    for number in range(3):
        rig.report(rig.slices[0], Busted, f"bust {number}", "E")
    (alert,) = rig.set_aside()
    assert rig.pipeline.waiting == 2 and "bust 2" in alert.body


def test_a_look_up_that_cannot_succeed_costs_only_the_message_at_fault():
    rig = Rig()
    for name in ("a", "b", "poison", "c"):
        rig.status(name)
    while rig.look_ups:
        if ("ME1", "poison") in rig.look_ups[0][0].wanted.references:
            rig.pipeline.give_up(rig.look_ups.pop(0)[0], "it is unreadable")
            rig.commit()
        else:
            rig.answer()
    (alert,) = rig.set_aside()
    assert "poison" in alert.body and "it is unreadable" in alert.body
    assert [each.cl_ord_id for each in rig.sent(UnknownOrder)] == ["a", "b", "c"]


def test_what_the_journal_cannot_hold_is_escaped_or_set_aside():
    rig = Rig(settled=0)
    rig.trade("X\ud800", "E\udc80")
    rig.order("X\ud800", repeat=True)
    rig.submit(events.OrderReceived, order(cl_ord_id="huge"), 2**70)
    rig.settle()
    assert rig.kinds("X\\ud800") == ["ack", "trade", "trade"] and len(rig.slices) == 1
    assert ["no effect" in each.body for each in rig.set_aside()] == [False, False, False, True]
    assert rig.replays()


def test_a_resend_of_an_order_left_open_overnight_is_known_though_the_tables_lack_it():
    rig = Rig()
    rig.tables_follow = False
    rig.trade("KEPT")
    rig.submit(events.TradeAnswered, "ME1", "1000", "1000R1", False)  # Its break stays open.
    rig.submit(events.DayRolled, DAY.replace(day=DAY.day + 1))
    old = rig.pipeline.core
    rig.pipeline.checkpoint_if_due(rig.now_us)
    assert rig.pipeline.core is not old and 1000 in rig.pipeline.core.state.ledger.open
    rig.pipeline.submit(events.OrderReceived(rig.now_us, order(cl_ord_id="KEPT"), START_US, True))
    (look_up,) = rig.pipeline.look_ups()
    rig.pipeline.resume(look_up, [], {})
    assert rig.pipeline.core.state.ledger.find("ME1", "KEPT").id == 1000
    assert rig.pipeline.core.state.ledger.get(1001) is None


def test_an_old_open_order_of_the_same_name_does_not_stand_in_for_yesterdays():
    rig = Rig()
    rig.trade("AGAIN")
    rig.submit(events.TradeAnswered, "ME1", "1000", "1000R1", False)  # Its break stays open.
    rig.submit(events.DayRolled, DAY.replace(day=DAY.day + 2))
    rig.order("AGAIN", repeat=True)
    assert [each.wanted.references for each, *_ in rig.look_ups] == [{("ME1", "AGAIN")}]
    rig.settle()
