"""A pair, its database, its peers and its operators, and the faults that befall them."""

from collections import Counter
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from itertools import count
from typing import Any

from sor_hub.lab.seeded.checkers.audit import audit
from sor_hub.lab.seeded.checkers.deadlines import Deadlines
from sor_hub.lab.seeded.checkers.market import MarketRules
from sor_hub.lab.seeded.checkers.positions import check_limits
from sor_hub.lab.seeded.checkers.witness import Witness
from sor_hub.lab.seeded.clock import MS, Clock, Dice
from sor_hub.lab.seeded.conduct import Conduct
from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.engine import Engine
from sor_hub.lab.seeded.instance import LEASE_US, Instance, Surroundings
from sor_hub.lab.seeded.market import Market
from sor_hub.lab.seeded.network import Line
from sor_hub.lab.seeded.scenario import DROP_COPY, MEMBERS, SYMBOLS, VENUES, Scenario
from sor_hub.lab.seeded.true_book import Held, Lie
from sor_hub.lab.seeded.venue import Venue
from sor_hub.model.attempts import BreakState
from sor_hub.model.batch import Changes
from sor_hub.model.config import PolicyName
from sor_hub.model.events import MarketChanged
from sor_hub.model.market import MarketStatus
from sor_hub.model.operations import Command, CommandKind
from sor_hub.model.orders import Service

_FIRST_DAY = date(2027, 1, 14)
_SLOW_COMMIT_US = 120 * MS  # at most; the tables have it half way through


class World:
    def __init__(
        self,
        seed: int,
        policy: PolicyName | None = None,
        trace: Callable[[str], None] | None = None,
    ) -> None:
        self.clock = clock = Clock(trace)
        self.dice = dice = Dice(seed)
        self.scenario = scenario = Scenario(dice, policy)
        self.database = database = Database(scenario.configuration())
        self.witness = Witness(database, lambda: clock.now_us)
        self._deadlines = Deadlines(database, lambda: clock.now_us)
        self._slow_commits = 0
        self._market_rules = MarketRules(database, scenario.lowest_bid)
        self.market = Market(clock, dice, self._tell_market)
        self.reached: Counter[str] = Counter([f"policy: {scenario.policy}"])
        self.lines = {
            name: Line(name, clock, dice, self.witness, venue=name in VENUES)
            for name in (*VENUES, *scenario.sessions)
        }
        self.venues = {name: Venue(self.lines[name], clock, dice, scenario) for name in VENUES}
        for venue in self.venues.values():
            venue.on_slice = partial(self._answer, venue)
            self.reached.update(f"habit: {habit}" for habit in venue.dialect.habits)
        self.reached["honest venues"] += scenario.honest
        self.engines = {
            name: Engine(self.lines[name], clock, dice, scenario)
            for name in scenario.sessions
            if name != DROP_COPY
        }
        self._around = Surroundings(
            clock, dice, scenario, database, self.lines, self.reached, _FIRST_DAY
        )
        self._command_ids = count(1)
        database.watchers += [partial(check_limits, self.witness, database), self._see_to_breaks]
        database.watchers.append(self._excuse_slow_commit)
        self._take_over()

    def settle(self) -> None:
        """Let everything that is under way end, and check the books."""
        self.hub.trap = None
        self.clock.run()
        if self.dice.chance(0.5):
            self._settle_slices()
            self.clock.run()
        self._deadlines.check()
        held = [each for venue in self.venues.values() for each in venue.held.values()]
        self.reached.update(f"lie: {lie}" for each in held for lie in each.lies)
        audit(self.witness, self.database, held)

    def _answer(self, venue: Venue, held: Held) -> None:
        Conduct(venue, self.clock, self.dice, held).answer(self.scenario, self.reached)

    def _excuse_slow_commit(self, _: Changes) -> None:
        if self._slow_commits < self.reached["slow commit"]:
            self._slow_commits = self.reached["slow commit"]
            self._deadlines.excuse(self.clock.now_us - _SLOW_COMMIT_US // 2, _SLOW_COMMIT_US)

    # Faults

    def strike(self, moment: str | None, fault: Callable[[str], None]) -> None:
        """Now, or at that moment of the next commit that has something to send."""
        hub = self.hub

        def strike_if_running() -> None:
            if hub.running:
                fault(moment or "at any moment")

        if moment is None:
            strike_if_running()
        else:
            hub.trap = (moment, strike_if_running)

    def crash(self, when: str) -> None:
        self._note(f"crash {when}")
        self.hub.alive = False
        self._replace_hub()

    def freeze(self, when: str) -> None:
        """For long enough that the other instance takes over."""
        self._note(f"freeze {when}")
        self.hub.freeze()
        self.clock.after(LEASE_US + MS, self._replace_hub)
        self.clock.after(LEASE_US + self.dice.delay_us(125, 400), self.hub.thaw)

    def pause(self, _: str) -> None:
        self._note("pause")
        self.hub.freeze()
        for_us = self.dice.delay_us(10, 500)
        self._deadlines.excuse(self.clock.now_us, for_us)
        self.clock.after(for_us, self.hub.thaw)

    def hand_over(self, _: str) -> None:
        self._note("planned stop")
        self.hub.drain(self._replace_hub)

    def disconnect(self, name: str) -> None:
        self._note("disconnect")
        self.lines[name].drop()
        self._connect(self.lines[name], self.dice.delay_us(5, self.dice.choice((20, 400))))

    # Operators and the calendar

    def command(self, kind: CommandKind, target: str, action: str, **terms: Any) -> None:
        number = next(self._command_ids)
        self.database.commands[number] = Command(
            number, kind, target, action, "", "operator", **terms
        )
        self.hub.poll()

    def meddle(self) -> None:
        """An operator's command, and a little later the one that undoes it."""
        dice = self.dice
        kind, target, action, undo = dice.choice(
            (
                (CommandKind.VENUE, dice.choice(VENUES), "close", "reopen"),
                (CommandKind.VENUE, dice.choice(VENUES), "reopen", "force_open"),
                (CommandKind.SERVICE, dice.choice(list(Service)), "close", "auto"),
                (CommandKind.KILL_SWITCH, dice.choice(("", *MEMBERS)), "engage", "lift"),
                (CommandKind.SYMBOL, dice.choice(SYMBOLS), "halt", "lift"),
            )
        )
        self.command(kind, str(target), action)
        self.clock.after(dice.delay_us(5, 200), partial(self.command, kind, str(target), undo))

    def reconfigure(self) -> None:
        self._note("new configuration")
        self.database.configs[len(self.database.configs) + 1] = self.scenario.configuration()
        self.hub.poll()

    def roll_day(self) -> None:
        """Once at most, since a run lasts seconds."""
        if self._around.day == _FIRST_DAY:
            self._note("day roll")
            self._around.day += timedelta(days=1)
            self.hub.poll()

    def close_for_a_moment(self) -> None:
        self._set_hours(False)
        self.clock.after(self.dice.delay_us(5, 60), partial(self._set_hours, True))

    def _set_hours(self, is_open: bool) -> None:
        self._around.trading_hours = is_open
        self.hub.poll()

    def _tell_market(self, statuses: list[MarketStatus]) -> None:
        if statuses:
            self.hub.arrive(MarketChanged(self.clock.now_us, statuses))

    def _see_to_breaks(self, changes: Changes) -> None:
        for each in changes.breaks.values():
            if each.state is BreakState.MANUAL:
                close = partial(self._close_break, each.attempt_id, each.fill_number)
                self.clock.after(self.dice.delay_us(1, 800), close)

    def _settle_slices(self) -> None:
        """An operator asks each venue about the slices that it has left open, and enters that."""
        for attempt in self.database.attempts.values():
            for each in attempt.slices:
                name = f"{attempt.id}S{each.number}"
                held = self.venues[each.venue].held.get(name)
                if held is None or each.unread:
                    continue
                if unsent := [leg for leg in held.legs if not leg.sent]:
                    held.told_lies ^= {Lie.UNSENT_FILL, Lie.SETTLED_FILL}
                    terms = {"quantity": unsent[0].quantity, "price": unsent[0].price}
                    self.command(CommandKind.SLICE, name, "settle", **terms)
                elif each.state == "unknown":
                    self.command(CommandKind.SLICE, name, "settle")

    def _close_break(self, attempt_id: int, number: int) -> None:
        fill = self.database.attempts[attempt_id].fills[number - 1]
        name, terms = f"{attempt_id}S{fill.slice_number}", (fill.quantity, fill.price)
        if fill.state == "breaking":
            self.venues[fill.venue].bust_by_phone(name, fill.exec_id, fill.sell_side, terms)
        self.command(CommandKind.BREAK, f"{attempt_id}/{number}", "close")

    def _replace_hub(self) -> None:
        for line in self.lines.values():
            line.drop()
        self.clock.after(self.dice.delay_us(5, 120), self._take_over)

    def _take_over(self) -> None:
        self.hub = Instance(self._around)
        self.clock.note("hub", f"of epoch {self.database.epoch} is hot")
        self._tell_market(self.market.stored())
        for line in self.lines.values():
            self._connect(line, self.dice.delay_us(1, 8) + (0 if line.venue else 5 * MS))

    def _connect(self, line: Line, after_us: int) -> None:
        hub = self.hub

        def connect() -> None:
            if hub is not self.hub or not hub.alive:
                return  # the next instance connects when it takes over
            if hub.running:
                line.connect(hub)
            else:
                self.clock.after(100 * MS, connect)

        self.clock.after(after_us, connect)

    def _note(self, what: str) -> None:
        self.reached[what] += 1
        self.clock.note("fault", what)
