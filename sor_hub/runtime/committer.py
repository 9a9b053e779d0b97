"""Commit, then send.

One commit is under way at a time. Meanwhile the loop reads its sockets and runs the core, so a
single order commits at once, and a busy hub commits more at a time.
"""

import asyncio
import time
from collections.abc import Callable

from sor_hub.clock import now_us
from sor_hub.core.effects import Effects
from sor_hub.model.events import SliceNotSent, SlicesSent
from sor_hub.model.outputs import Placement, VenueOutput
from sor_hub.model.wire import Traffic
from sor_hub.monitoring.batch_log import BatchLog
from sor_hub.monitoring.metrics import Metrics
from sor_hub.pipeline.pipeline import Pipeline
from sor_hub.runtime.contained import contained
from sor_hub.runtime.follower import Follower
from sor_hub.runtime.peers.peers import Peers
from sor_hub.store.lease import LEFT_AFTER_COMMIT_S
from sor_hub.store.log.entry import Entry
from sor_hub.store.log.writer import Writer

# Slices are written in groups, so that a venue can start on some while the rest are encoded.
_SLICES_PER_WRITE = 20


class Committer:
    def __init__(
        self,
        writer: Writer,
        follower: Follower,
        pipeline: Pipeline,
        peers: Peers,
        batch_log: BatchLog,
        metrics: Metrics,
        between_commits: Callable[[], None],
        on_seal: Callable[[Effects, int], None],
    ) -> None:
        self.commits = 0
        self.took_us = 0  # How long the last commit took.
        self.began_us = 0  # When the commit under way began, or 0 if there is none.
        self.unstored: list[Traffic] = []  # The FIX traffic in the commit that is under way.
        self._writer = writer
        self._follower = follower
        self._pipeline = pipeline
        self._peers = peers
        self._batch_log = batch_log
        self._metrics = metrics
        self._between_commits = between_commits
        self._on_seal = on_seal
        self._wanted = True
        self._finishing = False
        self._sleeper: asyncio.Future[None] | None = None
        self._watchers: list[asyncio.Future[None]] = []

    def wake(self) -> None:
        self._wanted = True
        if self._sleeper is not None and not self._sleeper.done():
            self._sleeper.set_result(None)

    async def stored(self) -> None:
        """Wait until all that the core has done so far is committed."""
        watcher = asyncio.get_running_loop().create_future()
        self._watchers.append(watcher)
        self.wake()
        await watcher

    async def finish(self) -> None:
        """Commit once more, and leave the connection idle."""
        self._finishing = True
        await self.stored()

    async def run(self) -> None:
        pipeline = self._pipeline
        while True:
            if not self._wanted:
                self._sleeper = asyncio.get_running_loop().create_future()
                await self._sleeper
            if self._follower.is_full:
                await self._follower.followed()
            last = self._finishing
            await self._commit()
            if last:
                # Wait here until the task is cancelled.
                await asyncio.get_running_loop().create_future()
            self._between_commits()
            if pipeline.pressing or pipeline.awaits_commit:
                self._wanted = True

    async def _commit(self) -> None:
        watchers, self._watchers = self._watchers, []
        events = self._pipeline.backlog
        batch, effects = self._pipeline.seal()
        self._peers.number(effects.upstream)
        numbers, self.unstored = self._peers.seal(effects.to_venues)
        self._wanted, sealed_us = False, now_us()
        with contained("learning from a batch"):
            self._on_seal(effects, sealed_us)
        began_s = renewed_s = time.monotonic()
        self.began_us = sealed_us
        histories = self._peers.histories.seal(sealed_us)
        entry = Entry(batch, numbers, self.unstored, sealed_us, histories)
        await self._writer.commit(entry)
        while time.monotonic() - renewed_s > LEFT_AFTER_COMMIT_S:
            # The lease may have run out during the commit, and the other instance may have taken
            # over. An empty commit proves that the lease is still held before anything is sent.
            renewed_s = time.monotonic()
            batch.changes, batch.inputs = Effects(), b""
            await self._writer.commit(Entry(batch, [], [], now_us()))
        self._pipeline.note_committed()
        traffic, self.unstored = self.unstored, []
        # An operator is waiting for a command's result.
        self._follower.committed(
            self._writer.batch, len(entry.data), traffic, hurry=bool(effects.command_results)
        )
        took_s = time.monotonic() - began_s
        self.commits += 1
        self.took_us, self.began_us = int(took_s * 1e6), 0
        # Slices are sent first, because the engine is waiting for the fill, not for the
        # acknowledgement.
        self._peers.release(venues=True)
        if effects.to_venues:
            self._send(effects.to_venues)
        self._peers.release(venues=False)
        self._pipeline.note_sent(effects, now_us())
        with contained("logging and counting a batch"):
            self._batch_log.add(effects.attempts.values(), traffic)
            self._metrics.observe_batch(effects.finished, effects.answer_times_us, took_s, events)
        for watcher in watchers:
            if not watcher.done():
                watcher.set_result(None)

    def _send(self, outputs: list[VenueOutput]) -> None:
        pipeline, venues, at_us = self._pipeline, self._peers.venues, now_us()
        sent, kept, used = [], [], set()
        for output in outputs:
            venue = venues.get(output.venue)
            used.add(venue)
            if not isinstance(output, Placement):
                if venue is not None:
                    # A request that cannot be sent now is made again at the venue's next logon.
                    venue.send(output.request)
                continue
            why = pipeline.withheld(output, at_us)
            if why is None and venue is not None and venue.send(output.request):
                sent.append((output.attempt_id, output.number))
                if len(sent) % _SLICES_PER_WRITE == 0 and venue.link is not None:
                    venue.link.flush()
            else:
                why = why or (venue.why_not_taken if venue else "not connected")
                kept.append(SliceNotSent(at_us, output.attempt_id, output.number, why))
        for venue in used:
            if venue is not None and venue.link is not None:
                venue.link.flush()
        if sent:
            pipeline.submit(SlicesSent(now_us(), sent))
        if len(sent) < len(outputs):
            pipeline.note_cancels(outputs, now_us())
        for event in kept:
            pipeline.submit(event)
