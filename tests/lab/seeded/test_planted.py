"""Each checker is shown to work by a bug that it has to catch."""

from decimal import Decimal
from functools import partial
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from sor_hub.core import fills, quantities, reporting
from sor_hub.core.account import Account
from sor_hub.core.breaks import Breaks
from sor_hub.core.exposure import Exposures
from sor_hub.core.fills import Fills
from sor_hub.core.follow_up import FollowUp
from sor_hub.core.kill_switch import KillSwitches
from sor_hub.core.ledger import Ledger
from sor_hub.core.lifecycle import Lifecycle
from sor_hub.core.market import Market
from sor_hub.core.reporting import Reporter
from sor_hub.core.slices import Slices
from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.instance import Instance
from sor_hub.lab.seeded.seeds import run_seed
from sor_hub.model.attempts import SliceState
from sor_hub.model.events import Tick
from sor_hub.model.venue_messages import Ended
from sor_hub.pipeline.pipeline import Pipeline
from sor_hub.routing import round_robin

BUGS = []


def caught_by(rule):
    return lambda plant: BUGS.append(pytest.param(plant, rule, id=plant.__name__))


def wrap(patch, owner, name, wrapper):
    real = getattr(owner, name)
    patch.setattr(owner, name, lambda *args, **named: wrapper(real, *args, **named))


@caught_by("stored")
def send_before_commit(patch):
    def store(real, hub, statement, effects, *rest):
        hub._release(effects)
        real(hub, statement, type(effects)(), *rest)

    wrap(patch, Instance, "_store", store)


@caught_by("stored")
def slices_left_out_of_the_batch(patch):
    def seal(real, pipeline):
        batch, effects = real(pipeline)
        effects.slices = {}
        return batch, effects

    wrap(patch, Pipeline, "seal", seal)


@caught_by("once")
def no_fill_deduplication(patch):
    patch.setattr(Account, "is_repeat", lambda *_: False)


@caught_by("quantity")
def reroute_on_timeout(patch):
    def give_up(slices, attempt, late, why):
        late.state = SliceState.CANCELLED
        slices.changed(attempt, late)

    patch.setattr(Slices, "_give_up", give_up)


@caught_by("quantity")
def reroute_what_a_cancel_says_has_traded(patch):
    def ended(real, fills, attempt, sent, report):
        silent = replace(report, cum_quantity=None) if isinstance(report, Ended) else report
        real(fills, attempt, sent, silent)

    wrap(patch, Fills, "ended", ended)


@caught_by("once")
def repeated_orders_not_recognised(patch):
    patch.setattr(Ledger, "find", lambda *_: None)


@caught_by("one answer")
def working_attempts_not_found_at_takeover(patch):
    def seal(real, pipeline):
        batch, effects = real(pipeline)
        batch.working = (0, 0)
        return batch, effects

    wrap(patch, Pipeline, "seal", seal)


@caught_by("one answer")
def no_acknowledgement(patch):
    def send(real, reporter, attempt, report):
        if report.kind == "ack":
            attempt.reports.append(report)
        else:
            real(reporter, attempt, report)

    wrap(patch, Reporter, "_send", send)


@caught_by("one answer")
def an_old_instance_is_not_fenced(patch):
    wrap(patch, Database, "commit", lambda real, db, _, statement: real(db, db.epoch, statement))


@caught_by("true book")
def late_fills_never_reported(patch):
    patch.setattr(FollowUp, "_report_late_fills", lambda *_: None)


@caught_by("true book")
def fills_for_forgotten_attempts_not_looked_up(patch):
    patch.setattr("sor_hub.pipeline.needs._attempt_named", lambda _: None)


@caught_by("true book")
def average_price_rounded_to_cents(patch):
    wrap(patch, quantities, "average_price", lambda real, *a: real(*a).quantize(Decimal("0.01")))


@caught_by("settles")
def breaks_forgotten_at_takeover(patch):
    patch.setattr(Breaks, "resume", lambda *_: None)


@caught_by("breaks")
def good_fills_broken(patch):
    patch.setattr(Fills, "_objection", lambda *_: "overfill")


@caught_by("fair to venues")
def a_venues_clock_starts_when_the_slice_is_decided(patch):
    def start_clock(slices, left, *_):
        due_us = left.decided_us + left.timeout_ms * 1000
        slices._state.timers.set(due_us, slices._timeout, left.attempt_id, left.number)

    patch.setattr(Slices, "_start_clock", start_clock)


@caught_by("replays")
def routing_depends_on_something_not_journalled(patch):
    salts = iter(range(10**9))
    wrap(patch, round_robin, "shuffled", lambda real, _, *rest: real(b"%d" % next(salts), *rest))


@caught_by("slices")
def kill_switch_ignored(patch):
    patch.setattr(KillSwitches, "ending_for", lambda *_: None)


@caught_by("position")
def live_slices_not_counted_in_a_position(patch):
    patch.setattr(Exposures, "count", lambda *_: None)


@caught_by("no halt")
def an_exception_in_the_core(patch):
    patch.setattr(Breaks, "close", lambda *_: 1 / 0)


@caught_by("no halt")
def a_fault_in_routing_a_fraction_of_a_share(patch):
    def next_step(real, route, left, now_us):
        return real(route, left, now_us) if left % 1 == 0 else 1 / 0

    def begin(real, lifecycle, attempt, route):
        step = partial(next_step, type(route).next_step, route)
        real(lifecycle, attempt, SimpleNamespace(next_step=step, traded=route.traded))

    wrap(patch, Lifecycle, "begin", begin)


@caught_by("true book")
def every_fill_believed(patch):
    patch.setattr(Account, "doubt", lambda *_: None)
    patch.setattr(Fills, "contradiction", lambda *_: None)


@caught_by("every share")
def a_doubted_fill_never_counted(patch):
    patch.setattr(Account, "confirmed", lambda *_: [])


@caught_by("true book")
def the_instrument_and_side_not_checked(patch):
    patch.setattr(fills, "mismatch", lambda *_: "")


@caught_by("no false alarm")
def an_alert_for_every_fill(patch):
    def count(real, self, attempt, account, fill):
        real(self, attempt, account, fill)
        self.contradiction(attempt, account, "It may be wrong")

    wrap(patch, Fills, "_count", count)


@caught_by("adds up")
def a_drop_copy_given_the_engines_totals(patch):
    patch.setattr(reporting, "_with_copys_totals", lambda _, report: report)


@caught_by("late fills")
def late_fills_reported_one_by_one(patch):
    wrap(patch, FollowUp, "review", lambda real, *args, **_: real(*args, more_may_come=False))


@caught_by("deadlines")
def deadlines_wait_for_look_ups(patch):
    def submit(real, pipeline, event):
        if not (pipeline.lanes and isinstance(event, Tick)):
            real(pipeline, event)

    wrap(patch, Pipeline, "submit", submit)


@caught_by("market")
def slices_priced_past_the_bands(patch):
    def priced(real, market, order, place, on_arrival):
        return (
            place
            if order.side == "buy" and not market.refusal(order)
            else real(market, order, place, on_arrival)
        )

    wrap(patch, Market, "priced", priced)


@caught_by("market")
def short_sales_that_ignore_the_restriction(patch):
    patch.setattr(Market, "_is_restricted", lambda *_: False)


@caught_by("market")
def halts_forgotten_at_a_takeover(patch):
    def take_over(real, database, start):
        epoch = real(database, start)
        start.restrictions = []
        return epoch

    wrap(patch, Database, "take_over", take_over)


@caught_by("one answer")
def a_takeover_that_reads_the_tables_as_they_are(patch):
    def take_over(real, database, start):
        log, database.log = database.log, []
        epoch = real(database, start)
        database.log = log
        return epoch

    wrap(patch, Database, "take_over", take_over)


@caught_by("replays")
def look_ups_that_take_the_log_for_the_tables(patch):
    def committed(real, pipeline):
        real(pipeline)
        pipeline._followed = pipeline._committed
        pipeline._prune()

    wrap(patch, Pipeline, "note_committed", committed)
    patch.setattr(Pipeline, "note_followed", lambda *_: None)


@pytest.mark.parametrize(("plant", "rule"), BUGS)
@pytest.mark.patches_compiled
def test_a_planted_bug_is_caught(monkeypatch, plant, rule):
    plant(monkeypatch)
    assert any(run_seed(seed).rule == rule for seed in range(1, 301))
