"""The hot instance's counterparties: upstream sessions and venues, kept in step with the
configuration. One that is removed or changed finishes its business first, and then logs out."""

import asyncio
import time
from collections.abc import Callable, Iterator
from datetime import date
from functools import partial

import structlog
from msgspec.structs import replace

from sor_hub.clock import now_us
from sor_hub.core.hub import Core
from sor_hub.core.open_business import may_fill_for
from sor_hub.core.state import served_sessions
from sor_hub.fix.session.link import Link
from sor_hub.fix.upstream.session import UpstreamSession
from sor_hub.model.carrying import tags_to_carry
from sor_hub.model.config import Config, Session, Venue
from sor_hub.model.events import Event
from sor_hub.model.ids import report_id
from sor_hub.model.naming import refused_when_plain
from sor_hub.model.outputs import Reported, UpstreamOutput, VenueOutput
from sor_hub.model.quotes import BookSource
from sor_hub.model.session_events import Happening, SessionEvent
from sor_hub.model.wire import VENUE_PEER, SequenceNumbers, Traffic
from sor_hub.runtime.peers.histories import Histories
from sor_hub.runtime.peers.link_hosts import PeerHost, SharedHost
from sor_hub.runtime.peers.logouts import Logouts
from sor_hub.runtime.peers.timetable import Timetable
from sor_hub.runtime.peers.undelivered import (
    moves_shares,
    split_missed,
    undelivered_alert,
    unwritable_alert,
)
from sor_hub.settings import Settings
from sor_hub.store.takeover import Takeover
from sor_hub.venues.running import RunningVenue, VenueContext

# Numbers that a venue's session may use ahead of the next commit, for heartbeats and the like.
SPARE_NUMBERS = 8
LINGER_S = 30  # how long a session that is leaving waits for late fills
# A venue is left unread while this many of its reports wait for a database look-up.
MAX_VENUE_WAITING = 20_000

log = structlog.get_logger()


class Peers:
    def __init__(
        self,
        settings: Settings,
        takeover: Takeover,
        host: SharedHost,
        submit: Callable[[Event], None],
        books: BookSource,
    ) -> None:
        self.sessions: dict[str, UpstreamSession] = {}
        self.venues: dict[str, RunningVenue] = {}
        self.numbers = dict(takeover.numbers)
        self.logouts = Logouts(submit)
        self._timetable = Timetable(self.logouts, takeover.start.day)
        self._settings = settings
        self._unwritten = dict(takeover.unwritten)
        self._earlier = {name for each in takeover.earlier.values() for name in each.venues}
        self._host = host
        self._hosts: dict[str, PeerHost] = {}  # by peer
        # The sockets of the venues that are being left unread.
        self._unread: set[asyncio.Transport] = set()
        self._submit = submit
        self._books = books
        self._carried_tags: frozenset[str] = frozenset()
        # When each peer that is being removed or changed began to leave.
        self._leaving: dict[str, float] = {}
        # For each leaving session, the ids of the reports that an alert has named already.
        self._alerted: dict[str, set[str]] = {}
        # For each venue's peer, the hub's CompID at the time when the venue was started.
        self._comp_ids: dict[str, str] = {}
        self._sealed: list[Link] = []
        self._idle: list[Link] = []
        # Nobody is logged on to an instance that has just taken over.
        self._loose = [
            replace(numbers, logged_on=False, address="")
            for numbers in self.numbers.values()
            if numbers.logged_on
        ]
        self.histories = Histories(settings.pair, takeover.histories)
        for numbers in self._loose:
            lost = SessionEvent(now_us(), Happening.LOGGED_OUT, "the hub's instance was lost")
            self.histories.note(numbers.peer, lost)

    def find_session(self, name: str) -> UpstreamSession | None:
        return None if name in self._leaving else self.sessions.get(name)

    def links(self) -> Iterator[Link]:
        for venue in self.venues.values():
            if venue.link is not None:
                yield venue.link
        for session in self.sessions.values():
            yield session.link

    def pace_venues(self, *, any_waiting: bool) -> None:
        """Leave a venue unread for as long as too many of its reports wait for the database."""
        if not (any_waiting or self._unread):
            return
        full = {
            link.transport
            for venue in self.venues.values()
            if (link := venue.link) and link.transport
            if self._host.waiting_from(link.peer) >= MAX_VENUE_WAITING
        }
        for transport in full ^ self._unread:
            if not transport.is_closing():
                (transport.pause_reading if transport in full else transport.resume_reading)()
        self._unread = full

    def advance_logouts(self, core: Core) -> None:
        """Advance the logouts, but reset no link while a message with its old numbers waits."""
        under_way = self.logouts.under_way
        behind = [
            link for link in under_way if not (link.connected or self._hosts[link.peer].caught_up)
        ]
        later = {link: under_way.pop(link) for link in behind}
        self.logouts.advance(core)
        under_way.update(later)

    # Following the configuration

    def follow(self, config: Config, core: Core) -> bool:
        """Take the next step towards `config`, between commits. Returns whether it is reached."""
        self._carried_tags = tags_to_carry(config)
        sessions = served_sessions(config, self._settings.partitions)
        venues = {name: venue for name, venue in config.venues.items() if venue.enabled}
        for name in list(self.sessions):
            self._follow_session(name, sessions.get(name), config, core)
        for name in list(self.venues):
            self._follow_venue(name, venues.get(name), config, core)
        for name, session in sessions.items():
            if name not in self.sessions:
                self._start_session(name, session, config)
        for name, venue in config.venues.items():
            if name not in self.venues and (venue.enabled or core.has_business_with(name)):
                self._start_venue(name, venue, config)
        for name in sorted(self._earlier - config.venues.keys()):
            if core.has_business_with(name):
                self._start_venue(name, core.state.venue(name), config)
        self._earlier.clear()
        self._timetable.zone = config.hub.timezone
        self.keep_time()
        return not self._leaving and self.venues.keys() == venues.keys()

    def _follow_session(
        self, name: str, wanted: Session | None, config: Config, core: Core
    ) -> None:
        session = self.sessions[name]
        if wanted is not None and session.can_follow(config.hub, wanted):
            session.configure(config.hub, wanted, self._carried_tags)
            self._leaving.pop(name, None)
            self._alerted.pop(name, None)
            return
        waited_s = time.monotonic() - self._leaving.setdefault(name, time.monotonic())
        patient = waited_s < LINGER_S
        if _is_owed_reports(name, core, patient=patient):
            return
        if patient and self._host.waiting_from(name):
            return
        if session.link.connected:
            session.link.logout("the session has been removed or changed")
        elif self._is_stored(session.link):
            self.sessions.pop(name).link.close()
            del self._leaving[name]
            if session.settings.role != "drop_copy" or wanted is not None:
                missed = session.link.session.undelivered.missed
                self._unwritten[name] = b"".join(message for _, message in missed)
            if wanted is None:
                self._take_missed(name, None)

    def _take_missed(self, name: str, version: str | None) -> bytes:
        """Take the messages that the session missed. Alert on trades that cannot be sent."""
        stored, told = self._unwritten.pop(name, b""), self._alerted.pop(name, ())
        kept, alerts = split_missed(name, stored, self._numbers_of(name).written, version, told)
        for alert in alerts:
            self._submit(alert)
        return kept

    def _follow_venue(self, name: str, wanted: Venue | None, config: Config, core: Core) -> None:
        venue, peer = self.venues[name], VENUE_PEER + name
        if peer not in self._leaving:
            if wanted is None and core.has_business_with(name):
                return  # Keep it until its business is done. The core sends it no new slices.
            same_hub = self._comp_ids[peer] == config.hub.comp_id
            if wanted is not None and same_hub and _same_connection(wanted, venue.settings):
                venue.configure(wanted)
                venue.context.max_quote_age_ms = config.hub.max_quote_age_ms
                venue.context.refused_when_plain = partial(refused_when_plain, config)
                return
            self._leaving[peer] = time.monotonic()
        if not self.logouts.drain(name, "its configuration has changed", core):
            return
        venue.stop()
        stored = self._is_stored(venue.link) if venue.link else self._hosts[peer].caught_up
        if venue.stopped and stored:
            self.venues.pop(name).close()
            del self._leaving[peer]

    def _is_stored(self, link: Link) -> bool:
        """Whether the link's final state, after it disconnected, has been committed."""
        return link in self._idle

    def _start_session(self, name: str, settings: Session, config: Config) -> None:
        numbers, unwritten = self._numbers_of(name), self._take_missed(name, settings.version)
        host = self._hosts[name] = PeerHost(self._host, name)

        def submit(event: Event) -> None:
            self._submit(event)
            host.note_submitted()

        self.sessions[name] = UpstreamSession(
            name, config.hub, settings, numbers, unwritten, host, submit, self._carried_tags
        )

    def _start_venue(self, name: str, settings: Venue, config: Config) -> None:
        peer = VENUE_PEER + name
        self._comp_ids[peer] = config.hub.comp_id
        host = self._hosts[peer] = PeerHost(self._host, peer)

        def submit(event: Event) -> None:
            self._submit(event)
            # One turn of the loop can read megabytes, so the venue is paused here and not at the
            # next timer.
            if self._host.waiting_from(peer) == MAX_VENUE_WAITING:
                self.pace_venues(any_waiting=True)

        context = VenueContext(
            config.hub.comp_id,
            self._settings.pair,
            self._settings.plugin_path,
            host,
            self._numbers_of,
            submit,
            self._books,
            config.hub.max_quote_age_ms,
            partial(refused_when_plain, config),
        )
        venue = self.venues[name] = RunningVenue(name, settings, context)
        venue.start()

    def _numbers_of(self, peer: str) -> SequenceNumbers:
        return self.numbers.get(peer) or SequenceNumbers(peer)

    def keep_time(self, day: date | None = None) -> None:
        """Call it a few times a second, when a link starts, and with the new day at a roll."""
        self._timetable.day = day or self._timetable.day
        self._timetable.keep(self.sessions.values(), self.venues.values(), now_us())

    # The commit

    def number(self, outputs: list[UpstreamOutput]) -> None:
        for output in outputs:
            if session := self.sessions.get(output.session):
                try:
                    session.send(output)
                except Exception as error:
                    # Raising would keep the batch from being stored. The peer would then resend the
                    # message that caused this output, and the fault would repeat.
                    log.exception("message could not be written", session=output.session)
                    self._submit(unwritable_alert(output, error))
            else:
                log.warning("no session to send to", session=output.session, message=repr(output))
                self._alert_undelivered(output)
        for name in self._leaving:
            if name in self.sessions and not self.sessions[name].link.logged_on:
                for output in outputs:
                    if output.session == name:
                        self._alert_undelivered(output)

    def _alert_undelivered(self, output: UpstreamOutput) -> None:
        if isinstance(output, Reported) and moves_shares(output):
            self._submit(undelivered_alert(output))
            if output.session in self._leaving:
                report = report_id(output.attempt_id, output.report.number)
                self._alerted.setdefault(output.session, set()).add(report)

    def seal(self, to_venues: list[VenueOutput]) -> tuple[list[SequenceNumbers], list[Traffic]]:
        requests: dict[str, int] = {}
        for output in to_venues:
            requests[output.venue] = requests.get(output.venue, 0) + 1
        changed = {numbers.peer: numbers for numbers in self._loose}
        traffic: list[Traffic] = []
        self._sealed, self._loose, self._idle = list(self.links()), [], []
        for link in self._sealed:
            reserve = 0
            if link.spec.initiator and link.connected:
                reserve = SPARE_NUMBERS + requests.get(link.peer.removeprefix(VENUE_PEER), 0)
            numbers, messages = link.seal(reserve)
            if numbers is not None:
                changed[link.peer] = numbers
            traffic += messages
            while link.events:
                self.histories.note(link.peer, link.events.popleft())
            host = self._hosts[link.peer]
            host.note_sealed()
            if not link.connected and host.caught_up:
                self._idle.append(link)
        self.numbers |= changed
        return list(changed.values()), traffic

    def release(self, *, venues: bool) -> None:
        for link in self._sealed:
            if link.spec.initiator == venues:
                link.release()

    # Stopping

    def log_out(self) -> None:
        for session in self.sessions.values():
            session.link.logout("the hub is shutting down")
        for venue in self.venues.values():
            venue.stop()

    @property
    def logged_out(self) -> bool:
        return all(venue.stopped for venue in self.venues.values()) and not any(
            session.link.connected for session in self.sessions.values()
        )

    def close(self) -> None:
        for venue in self.venues.values():
            venue.close()
        for session in self.sessions.values():
            session.link.close()
        self.sessions, self.venues = {}, {}


def _is_owed_reports(session: str, core: Core, *, patient: bool) -> bool:
    """Whether a session that is leaving must stay to get more reports.

    Working orders and unsent trades always keep it. Other unsent messages and possible late fills
    keep it only while `patient`, so that a stream of rejects or a silent venue cannot keep it for
    ever.
    """
    unsent = [each for each in core.state.effects.upstream if each.session == session]
    if core.lifecycle.in_flight.get(session) or any(map(moves_shares, unsent)):
        return True
    return patient and (bool(unsent) or may_fill_for(core.state, session))


def _same_connection(one: Venue, other: Venue) -> bool:
    return (one.plugin, one.options) == (other.plugin, other.options)
