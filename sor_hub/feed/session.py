"""One market data session, on the hub's own session layer with nothing stored."""

import asyncio
import time
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import structlog

from sor_hub.clock import now_us
from sor_hub.feed.listings import Listings
from sor_hub.feed.publisher import Publisher
from sor_hub.feed.states import read_status
from sor_hub.fix.codec import Fields, Tags, parse_timestamp, readable
from sor_hub.fix.options import FixOptions
from sor_hub.fix.session.actions import Mismatched
from sor_hub.fix.session.link import Link
from sor_hub.fix.session.machine import Machine
from sor_hub.fix.transport.initiator import Initiator
from sor_hub.model.config import Feed
from sor_hub.model.wire import SequenceNumbers
from sor_hub.quotes.books import COMPLAINT_INTERVAL_S
from sor_hub.venues.fix_setup import dialling, session_spec, tls_context

REQUESTS_PER_TICK = 100
GATHER_S = 0.005  # Changes that come this soon after the last batch leave together.
_REMEMBERED_REQUESTS = 10_000
_EARLIEST_US = 10**15  # The hub refuses a quote that is dated before this.

log = structlog.get_logger()


class Session:
    """It is its link's host and listener. A commit stores nothing, and is done at once."""

    caught_up, congested = True, False

    def __init__(self, name: str, settings: Feed, comp_id: str, publisher: Publisher) -> None:
        """Raises HubError if a secret or a certificate is missing."""
        self.name, self.settings, self.comp_id = name, settings, comp_id
        self.listings = Listings(settings, self._complain)
        self.why = "it has not logged on yet"
        self.dropped = 0
        self.confirmed_us = 0
        self.status_refusal = ""
        self._publisher = publisher
        options = FixOptions.model_validate(settings.options)
        spec = replace(session_spec(options, name, comp_id, 1), reset_on_logon=True)
        self.link = Link(Machine(spec, SequenceNumbers(name)), self, self)
        self._initiator = Initiator(
            self.link, dialling(options), tls_context(options), options.tls_server_name, self._note
        )
        self._loop = asyncio.get_running_loop()
        self._sent: dict[str, str] = {}  # The MDReqID of each recent request, by MsgSeqNum.
        self._latest: tuple[str, int] | None = None  # The SendingTime and arrival of new data.
        self._next_in = self._heard_us = self._probed_us = 0
        self._in_gap = self._flush_due = False
        self._flushed_s = self._quiet_until_s = 0.0

    def start(self) -> None:
        self._initiator.start()

    def stop(self) -> None:
        self._initiator.stop()
        self.link.logout("the feed is stopping")
        self._lose_all()
        self._flush()

    def tick(self, probe_after_us: int) -> None:
        link, at_us = self.link, now_us()
        link.tick()
        if link.outside_hours and link.connected:
            link.logout("it is outside its hours")
        if link.active and not link.behind_gap:
            for kind, body in islice(
                self.listings.requests(at_us), 0 if link.throttled else REQUESTS_PER_TICK
            ):
                number = link.send(kind, link.spec.routing + body)
                if kind == "V":
                    self._sent[str(number)] = body[4 : body.index("\x01")]
                if link.throttled:
                    break
            while len(self._sent) > _REMEMBERED_REQUESTS:
                del self._sent[next(iter(self._sent))]
            # A dead line is as silent as a quiet market, and heartbeats are too rare to tell which.
            if (
                not self._probed_us
                and at_us - self._heard_us > probe_after_us
                and self.confirmed_us
            ):
                self._probed_us = at_us
                link.send("1", f"{link.spec.routing}112={at_us}\x01")
        self.flush_soon()

    # The link's host

    def arrival_us(self) -> int:
        self._heard_us = now_us()
        return self._heard_us

    def wake(self) -> None:
        """The link calls this for each message, before it delivers that one."""
        link = self.link
        next_in, behind = link.next_in, link.behind_gap
        jumped = not 0 <= next_in - self._next_in <= 1  # As after a SequenceReset.
        if (behind or jumped) and not self._in_gap and link.active:
            log.warning("a gap in market data", feed=self.name, expected=self._next_in)
            self.listings.lose_all(disconnected=False)
        self._next_in, self._in_gap = next_in, behind
        self.flush_soon()

    async def read_sent(
        self, peer: str, generation: int, first: int, last: int
    ) -> tuple[bytes, int]:
        """Nothing is resent. A request that was lost is made again when no snapshot comes."""
        return b"", last

    # The link's listener

    def on_logon(self) -> None:
        log.info("logged on to market data", feed=self.name)
        self.why = self.status_refusal = ""
        self._next_in, self._probed_us = self.link.next_in, 0

    def on_logout(self, why: str) -> None:
        self._note(why)
        self._lose_all()

    def on_mismatch(self, found: Mismatched) -> None:
        """The connection is ending, and the next Logon resets the numbers."""

    def on_message(self, fields: Fields, tags: Tags, at_us: int) -> None:
        kind, link = tags["35"], self.link
        if kind in ("X", "W"):
            # What is resent, or comes out of turn, is older than the next snapshot will be.
            if link.active and not link.behind_gap and tags.get("43") != "Y":
                (self.listings.update if kind == "X" else self.listings.snapshot)(fields, tags)
                self._latest = tags.get("52", ""), at_us
        elif kind == "f":
            self._take_status(tags, at_us)
        elif kind == "Y":
            self.listings.refused(tags.get("262", ""), tags)
        elif kind in ("3", "j"):
            request_id = tags.get("379") or self._sent.get(tags.get("45", ""), "")
            if not self.listings.refused(request_id, tags):
                text = readable(tags.get("58", "")[:200]) or "no reason was given"
                self._complain(f"the source rejected a message: {text}")
                if tags.get("372") == "e":
                    self.status_refusal = f"a status request was rejected: {text}"

    def _take_status(self, tags: Tags, at_us: int) -> None:
        listing = self.listings.named(tags, tags.get("324", ""))
        if listing and self.settings.statuses != "ignore":
            said, fault = read_status(tags, self.settings)
            if fault:
                self._complain(f"{listing.symbol}: {fault}")
            self._publisher.states.hear(listing.symbol, said, at_us)
            self.flush_soon()

    # Publishing

    def flush_soon(self) -> None:
        if not self._flush_due:
            self._flush_due = True
            wait_s = self._flushed_s + GATHER_S - time.monotonic()
            self._loop.call_later(max(0, wait_s), self._flush)

    def _flush(self) -> None:
        self._flush_due, self._flushed_s = False, time.monotonic()
        self.link.seal()
        self.link.release()
        if self._latest:
            sending_time, self.confirmed_us = self._latest
            self._latest = None
            if self.settings.source_time:
                with suppress(ValueError):
                    sent_us = max(_EARLIEST_US, parse_timestamp(sending_time))
                    self.confirmed_us = min(self.confirmed_us, sent_us)
        elif 0 < self._probed_us < self._heard_us:
            self.confirmed_us = self._probed_us
        if self._probed_us < self._heard_us:
            self._probed_us = 0
        self._publisher.put(self.listings.take_news(), self)

    def _lose_all(self) -> None:
        self.listings.lose_all(disconnected=True)
        self._sent.clear()
        self.flush_soon()

    def _note(self, why: str) -> None:
        if why != self.why:
            log.warning("no market data", feed=self.name, cause=why)
        self.why = why

    def _complain(self, cause: str) -> None:
        self.dropped += 1
        if time.monotonic() >= self._quiet_until_s:
            self._quiet_until_s = time.monotonic() + COMPLAINT_INTERVAL_S
            log.warning("bad market data", feed=self.name, cause=cause, dropped=self.dropped)
