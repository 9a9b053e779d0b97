"""One term of a hot instance: the real pipeline, driven as `runtime.committer` drives it."""

from collections import Counter
from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass
from datetime import date
from functools import partial

from sor_hub.core.effects import Effects
from sor_hub.lab.seeded.clock import MS, Action, Clock, Dice
from sor_hub.lab.seeded.database import Database, Statement
from sor_hub.lab.seeded.network import Line
from sor_hub.lab.seeded.scenario import Scenario
from sor_hub.learning.learner import Learner
from sor_hub.model import events
from sor_hub.model.events import Event
from sor_hub.model.outputs import Placement, UpstreamOutput, VenueOutput
from sor_hub.model.wire import VENUE_PEER
from sor_hub.pipeline.lanes import LookUp
from sor_hub.pipeline.pipeline import Pipeline
from sor_hub.pipeline.seen import Seen

LEASE_US = 3000 * MS
_ROUTINE_US = 200 * MS
_BEAT_US = 2 * MS
_SLOW_LOOK_UPS = 0.05
LONGEST_LOOK_UP_MS = 600

# The moments of a commit at which a fault can be made to strike.
BEFORE_COMMIT, AFTER_COMMIT, WHILE_SENDING = "before commit", "after commit", "while sending"


@dataclass
class Surroundings:
    """What outlasts a term."""

    clock: Clock
    dice: Dice
    scenario: Scenario
    database: Database
    lines: dict[str, Line]
    reached: Counter[str]
    day: date
    trading_hours: bool = True


class ExactSeen(Seen):
    """Like the real one it may say yes wrongly, but by the seed, and alike in every process."""

    def __init__(self, dice: Dice, false_positives: float) -> None:
        self._doubt = partial(dice.chance, false_positives)
        self._answers: dict[Hashable, bool] = {}

    def add(self, entry: Hashable) -> None:
        self._answers[entry] = True

    def __contains__(self, entry: Hashable) -> bool:
        if entry not in self._answers:
            self._answers[entry] = self._doubt()
        return self._answers[entry]


class Instance:
    def __init__(self, around: Surroundings) -> None:
        self._around = around
        self._clock, self._dice, self._database = around.clock, around.dice, around.database
        database, scenario = around.database, around.scenario
        self._version, self._day = max(database.configs), around.day
        self._trading_hours = around.trading_hours
        start = events.Recovered(
            self._clock.now_us, around.day, (1,), self._version, b"seed", around.trading_hours
        )
        around.reached["takeover between the two writes"] += bool(database.log)
        self._epoch = database.take_over(start)
        new_seen = partial(ExactSeen, around.dice, scenario.false_positives)
        seen = new_seen()
        for stored in database.tables.attempts.values():
            if stored.day == around.day:
                seen.add((stored.order.session, stored.order.reference))
                seen.add(stored.order.key)
        self._pipeline = Pipeline(
            start, database.configs.__getitem__, scenario.books, seen, new_seen, scenario.limits
        )
        quote_age_ms = database.configs[self._version].hub.max_quote_age_ms
        self._learner = Learner(1, start.estimates, scenario.books, quote_age_ms)
        self.next_in = dict(database.numbers)
        self.released = {name: list(sent) for name, sent in database.sent.items()}
        self.alive = True
        self.trap: tuple[str, Action] | None = None
        self._numbers = dict(database.numbers)
        self._commands_taken = self._unfollowed = 0
        self._frozen_us: int | None = None
        self._stalled: list[Action] = []
        self._busy = self._routine_due = self._taking_ids = False
        self._tick_us: int | None = None
        self._on_drained: Callable[[], None] | None = None
        self._attend()
        self.poll()

    @property
    def running(self) -> bool:
        return self.alive and self._frozen_us is None and self._on_drained is None

    def freeze(self) -> None:
        self._frozen_us = self._clock.now_us

    def thaw(self) -> None:
        """What has waited is done in the order in which it came, with nothing else between."""
        stalled, self._stalled, frozen_us = self._stalled, [], self._frozen_us or 0
        self._frozen_us = None
        for action in stalled:
            self._do(action)
        self._clock.note("hub", f"thawed after {(self._clock.now_us - frozen_us) / MS} ms")

    def drain(self, on_drained: Callable[[], None]) -> None:
        self._on_drained = on_drained
        self._submit(events.Draining(self._clock.now_us))

    def arrive(self, event: Event, peer: str | None = None, again: bool = False) -> None:
        event = copy(event)
        # What is read after a pause is dated from its start, as `LoopDelay.arrival_us` does.
        latest_us = self._clock.now_us if self._frozen_us is None else self._frozen_us + 8 * MS
        event.at_us = min(self._clock.now_us, latest_us)
        if again and isinstance(event, events.OrderReceived | events.CancelRequested):
            event.repeat = True
        self._do(partial(self._read, event, peer))

    def poll(self) -> None:
        """Look for a new configuration, commands, day and hours."""
        self._later(self._dice.delay_us(0, 20), self._poll)

    def _poll(self) -> None:
        around, at_us = self._around, self._clock.now_us
        if self._version != max(self._database.configs):
            self._version = max(self._database.configs)
            self._submit(events.ConfigChanged(at_us, self._version))
        for number, command in list(self._database.commands.items()):
            if number > self._commands_taken:
                self._commands_taken = number
                self._submit(events.CommandReceived(at_us, command))
        if self._trading_hours != around.trading_hours:
            self._trading_hours = around.trading_hours
            self._submit(events.HoursChanged(at_us, around.trading_hours))
        if self._day < around.day:
            self._day = around.day
            self._submit(events.DayRolled(at_us, around.day))

    def _read(self, event: Event, peer: str | None) -> None:
        if peer is not None:
            self.next_in[peer] = self.next_in.get(peer, 0) + 1
        self._submit(event)

    def _submit(self, event: Event) -> None:
        self._clock.note(">hub", event)
        self._pipeline.submit(event)
        self._attend()

    def _do(self, action: Action) -> None:
        if self._frozen_us is not None:
            self._stalled.append(action)
        elif self.alive:
            action()

    def _later(self, delay_us: int, action: Action) -> None:
        self._clock.after(delay_us, partial(self._do, action))

    def _attend(self) -> None:
        """Make sure of the next commit, the next tick, and the look-ups that can begin."""
        pipeline, now_us = self._pipeline, self._clock.now_us
        if not self._taking_ids and len(pipeline.ids) <= self._around.scenario.id_block // 2:
            self._taking_ids = True
            self._later(self._dice.delay_us(0.1, 2), self._take_ids)
        for look_up in pipeline.look_ups():
            self._begin(look_up)
        if not self._busy and (pipeline.awaits_commit or pipeline.pressing):
            self._busy = True
            self._later(self._dice.delay_us(0, 0.2), self._commit)
        elif pipeline.backlog and not (self._busy or self._routine_due):
            self._routine_due = True
            self._later(_BEAT_US if self._on_drained else _ROUTINE_US, self._routine)
        dues = (pipeline.core.state.timers.next_due_us, pipeline.expiry_us)
        due_us = min(filter(None, dues), default=None)
        if due_us is not None and (self._tick_us is None or due_us < self._tick_us):
            self._tick_us = read_until_us = max(due_us, now_us)
            lag_us = self._dice.delay_us(0.1, 4)
            self._later(read_until_us - now_us + lag_us, partial(self._tick, read_until_us))

    def _tick(self, read_until_us: int) -> None:
        if read_until_us != self._tick_us:
            return
        self._tick_us = None
        if (expiry_us := self._pipeline.expiry_us) is not None and expiry_us <= read_until_us:
            self._pipeline.expire(read_until_us)
        self._submit(events.Tick(read_until_us))

    def _take_ids(self) -> None:
        self._taking_ids = False
        self._pipeline.add_ids(self._database.take_ids(self._around.scenario.id_block))
        self._attend()

    def _begin(self, look_up: LookUp) -> None:
        """The tables are read at some moment of the look-up, and commits go on around it."""
        slow = self._dice.chance(_SLOW_LOOK_UPS)
        self._around.reached["slow look-up"] += slow
        took_us = self._dice.delay_us(0.1, LONGEST_LOOK_UP_MS if slow else 2)
        read_us = self._dice.choice((0, self._dice.randrange(took_us)))
        self._clock.note("database", f"takes {took_us / MS} ms to look up for {look_up.source}")
        self._later(read_us, partial(self._look_up, look_up, took_us - read_us))

    def _look_up(self, look_up: LookUp, left_us: int) -> None:
        if look_up.needs_every_commit:
            self._database.catch_up()
        attempts, cursors = self._database.tables.recall(look_up.day, look_up.wanted)
        self._around.reached["attempt recalled"] += len(attempts)
        self._around.reached["cursor recalled"] += len(cursors)

        def resume() -> None:
            self._pipeline.resume(look_up, attempts, cursors)
            self._attend()

        self._later(left_us, resume)

    def _routine(self) -> None:
        self._routine_due = False
        if not self._busy:
            self._busy = True
            if learned := self._learner.beat(self._clock.now_us):
                self._pipeline.submit(learned)
            self._pipeline.core.monitor.store_counts()
            self._commit()

    def _commit(self) -> None:
        batch, effects = self._pipeline.seal()
        if self._around.scenario.policy == "best_price":
            self._learner.observe(effects, self._clock.now_us)
        behind = {source.removeprefix(VENUE_PEER) for source in self._pipeline.lanes}
        self._numbers |= {peer: mark for peer, mark in self.next_in.items() if peer not in behind}
        statement = Statement.of(batch, self._numbers, effects.upstream)
        slow = self._dice.chance(0.02)
        half_us = self._dice.delay_us(0.05, 60 if slow else self._around.scenario.commit_ms / 2)
        self._around.reached["slow commit"] += slow
        self._spring(BEFORE_COMMIT, effects)
        began_us = self._clock.now_us
        self._later(half_us, partial(self._store, statement, effects, began_us, half_us))

    def _store(self, statement: Statement, effects: Effects, began_us: int, half_us: int) -> None:
        if not self._database.commit(self._epoch, statement):
            self._step_down()
            return
        self._clock.note("database", f"has batch {len(self._database.journal)}")
        self._spring(AFTER_COMMIT, effects)
        self._later(half_us, partial(self._committed, effects, began_us))

    def _committed(self, effects: Effects, began_us: int) -> None:
        if self._clock.now_us - began_us > LEASE_US and self._database.epoch != self._epoch:
            self._step_down()
            return
        self._pipeline.note_committed()
        self._unfollowed += 1
        if self._unfollowed == 1:
            self._later(self._dice.delay_us(1, self._dice.choice((10, 100, 800))), self._follow)
        self._release(effects)
        if self.alive:
            self._between_commits()

    def _follow(self) -> None:
        self._database.catch_up()
        self._pipeline.note_followed(self._unfollowed)
        self._unfollowed = 0

    def _between_commits(self) -> None:
        pipeline = self._pipeline
        core = pipeline.core
        pipeline.checkpoint_if_due(self._clock.now_us)
        self._around.reached["checkpoint"] += pipeline.core is not core
        idle = not (pipeline.backlog or pipeline.lanes or pipeline.pressing)
        if self._on_drained and core.quiet and idle:
            self.alive, self._database.released = False, self._database.epoch == self._epoch
            self._on_drained()
            return
        self._busy = False
        self._attend()

    def _release(self, effects: Effects) -> None:
        outputs: list[UpstreamOutput | VenueOutput] = [*effects.upstream, *effects.to_venues]
        cut = self._dice.randrange(len(outputs)) if self.trap and outputs else None
        lines, at_us = self._around.lines, self._clock.now_us
        sent, kept = [], []
        for index, output in enumerate(outputs):
            if index == cut:
                self._spring(WHILE_SENDING, effects)
            if not self.alive:
                return
            if isinstance(output, Placement):
                why = self._pipeline.withheld(output, at_us)
                if why is None and lines[output.venue].send_to_venue(self, output.request):
                    sent.append((output.attempt_id, output.number))
                else:
                    why = why or "not connected"
                    kept.append(events.SliceNotSent(at_us, output.attempt_id, output.number, why))
            elif isinstance(output, VenueOutput):
                lines[output.venue].send_to_venue(self, output.request)
            else:
                released = self.released.setdefault(output.session, [])
                released.append(output)
                lines[output.session].send_upstream(self, len(released) - 1, output)
        if sent:
            self._submit(events.SlicesSent(at_us, sent))
        for event in kept:
            self._submit(event)
        self._pipeline.note_cancels(effects.to_venues, at_us)
        self._pipeline.note_sent(effects, at_us)

    def _spring(self, moment: str, effects: Effects) -> None:
        if self.trap and self.trap[0] == moment and (effects.upstream or effects.to_venues):
            (_, strike), self.trap = self.trap, None
            strike()

    def _step_down(self) -> None:
        self.alive = False
        self._around.reached["fenced"] += 1
        self._clock.note("hub", f"of epoch {self._epoch} has lost its lease")
