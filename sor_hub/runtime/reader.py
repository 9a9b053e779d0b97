"""Fetching what the pipeline waits for, on threads and connections that no commit uses."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import msgspec
import psycopg
import sqlalchemy
import structlog

from sor_hub.pipeline.lanes import LookUp
from sor_hub.pipeline.pipeline import Pipeline
from sor_hub.runtime.follower import Follower
from sor_hub.store import duties
from sor_hub.store.database import first_line
from sor_hub.store.recall import recall
from sor_hub.store.threads import patiently

_IDS_EVERY_S = 0.2
# These errors come from one bad name or stored row, so only that look-up fails. Any other error is
# the database's, and ends the term.
_HOPELESS = (psycopg.DataError, sqlalchemy.exc.DataError, msgspec.MsgspecError, ValueError)

log = structlog.get_logger()


class Reader:
    def __init__(
        self,
        engine: sqlalchemy.Engine,
        pipeline: Pipeline,
        follower: Follower,
        wake_committer: Callable[[], None],
        fail: Callable[[Exception], None],
    ) -> None:
        self._engine = engine
        self._pipeline = pipeline
        self._follower = follower
        self._wake_committer = wake_committer
        self._fail = fail
        self._wanted = asyncio.Event()
        self._out_of_ids = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()

    def wake(self) -> None:
        """Call it when events are waiting. All from one turn of the loop share a look-up."""
        self._wanted.set()
        if not self._pipeline.ids:
            self._out_of_ids.set()

    async def keep_looking_up(self) -> None:
        pipeline = self._pipeline
        try:
            while True:
                await self._wanted.wait()
                self._wanted.clear()
                for look_up in pipeline.look_ups():
                    task = asyncio.create_task(self._look_up(look_up))
                    self._tasks.add(task)
                    task.add_done_callback(self._tasks.discard)
                if pipeline.pressing or pipeline.awaits_commit:
                    self._wake_committer()
        finally:
            for task in self._tasks:
                task.cancel()

    async def keep_ids(self) -> None:
        while True:
            self._out_of_ids.clear()
            if len(self._pipeline.ids) < duties.ID_BLOCK // 2:
                self._pipeline.add_ids(await patiently(partial(duties.take_ids, self._engine)))
                self.wake()
            with suppress(TimeoutError):
                async with asyncio.timeout(_IDS_EVERY_S):
                    await self._out_of_ids.wait()

    async def _look_up(self, look_up: LookUp) -> None:
        pipeline = self._pipeline
        partitions = pipeline.core.state.partitions
        try:
            try:
                if look_up.needs_every_commit:
                    await self._follower.followed()
                query = partial(recall, self._engine, partitions, look_up.day, look_up.wanted)
                found = await patiently(query)
            except _HOPELESS as error:
                log.error("look-up failed", peer=look_up.source, cause=first_line(error))
                pipeline.give_up(look_up, first_line(error))
            else:
                pipeline.resume(look_up, *found)
        except Exception as error:
            self._fail(error)
        self.wake()
