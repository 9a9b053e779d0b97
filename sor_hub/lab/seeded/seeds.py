"""One seed, from its first order to the audit."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sor_hub.lab.seeded.checkers.paths import paths_reached
from sor_hub.lab.seeded.clock import MS, START_US, Action
from sor_hub.lab.seeded.instance import AFTER_COMMIT, BEFORE_COMMIT, WHILE_SENDING
from sor_hub.lab.seeded.scenario import APPLICATION, ENGINES
from sor_hub.lab.seeded.violation import Violation
from sor_hub.lab.seeded.world import World
from sor_hub.model.config import PolicyName

BURSTS = 3
ORDERS_PER_BURST = 5
_SENDERS = (*ENGINES, *ENGINES, APPLICATION)


class Result(NamedTuple):
    seed: int
    reached: Counter[str]
    rule: str | None = None  # the one that was broken
    failure: str | None = None


def run_seed(
    seed: int, policy: PolicyName | None = None, trace: Callable[[str], None] | None = None
) -> Result:
    try:
        world = World(seed, policy, trace)
        play(world)
    except Violation as violation:
        return Result(seed, Counter(), violation.rule, str(violation))
    except Exception as error:
        if trace is not None:
            raise
        return Result(seed, Counter(), "runs", f"runs: {error!r}")
    return Result(seed, world.reached + paths_reached(world.witness, world.database))


def play(world: World) -> None:
    """Bursts of orders, with faults in the thick of each."""
    clock, dice = world.clock, world.dice
    start_us = START_US + 20 * MS
    for _ in range(BURSTS):
        length_ms = dice.choice((5, 40, 150))
        for _ in range(4):
            clock.at(start_us - MS, lambda: world.scenario.quote(clock.now_us))
        actions: list[Action] = [lambda: world.scenario.quote(clock.now_us)]
        actions += [
            world.engines[dice.choice(_SENDERS)].order_and_fuss for _ in range(ORDERS_PER_BURST)
        ]
        actions += [_fault(world) for _ in range(dice.randrange(4))]
        actions += [world.market.change] * dice.choice((0, 0, 1, 3))
        for action in actions:
            clock.at(start_us + dice.delay_us(0, length_ms), action)
        start_us += dice.delay_us(50, dice.choice((300, 1000, 4000)))
    clock.run()
    world.settle()


def _fault(world: World) -> Action:
    dice = world.dice
    moment = dice.choice((None, BEFORE_COMMIT, AFTER_COMMIT))
    faults: dict[Action, float] = {
        partial(world.strike, moment, world.crash): 3,
        partial(world.strike, WHILE_SENDING, world.crash): 1.5,
        partial(world.strike, moment, world.freeze): 1,
        partial(world.strike, moment, world.pause): 1.5,
        partial(world.strike, None, world.hand_over): 1,
        partial(world.disconnect, dice.choice(list(world.lines))): 4,
        world.engines[dice.choice(ENGINES)].ask_about_unknown_orders: 1,
        world.meddle: 2,
        world.reconfigure: 1.5,
        world.roll_day: 1.5,
        world.close_for_a_moment: 0.3,
    }
    return dice.weighted(faults)
