"""Running the learner beside a hot core, and storing the mark-outs that it has taken."""

import asyncio
from collections.abc import Callable
from itertools import count

import structlog
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from sor_hub.clock import now_us
from sor_hub.learning.learner import Learner
from sor_hub.model.events import Event
from sor_hub.store import measures
from sor_hub.store.database import first_line
from sor_hub.store.threads import in_thread

BEAT_S = 0.01
STORE_S = 0.5
STORES_PER_PRUNING = 1200

log = structlog.get_logger()


async def keep_learning(learner: Learner, submit: Callable[[Event], None]) -> None:
    while True:
        await asyncio.sleep(BEAT_S)
        if event := learner.beat(now_us()):
            submit(event)


async def keep_mark_outs(learner: Learner, engine: Engine, pair: int) -> None:
    """Mark-outs decide nothing, so those that cannot be stored are dropped."""
    for turn in count(1):
        await asyncio.sleep(STORE_S)
        rows = [
            (each.fill.attempt_id, each.fill.number, each.fill.day, each.arrival, *each.later)
            for each in learner.marked
        ]
        learner.marked.clear()
        try:
            if rows:
                await in_thread(measures.store_mark_outs, engine, rows)
            if turn % STORES_PER_PRUNING == 0:
                await in_thread(measures.forget_old_estimates, engine, pair)
        except SQLAlchemyError as error:
            log.warning("mark-outs were not stored", mark_outs=len(rows), cause=first_line(error))
