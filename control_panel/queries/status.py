"""How things stand: instances, sessions, services, venues, and what needs attention."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, func, select, true, union

from control_panel.queries.alerts import (
    NEEDS_ACTION,
    UNACKNOWLEDGED,
    AlertFilter,
    AlertGroup,
    group_alerts,
)
from control_panel.queries.current_config import InForce
from control_panel.queries.reading import Record, stored_rows
from control_panel.queries.session_history import Why, read_histories, why_not_on
from control_panel.queries.unanswered import count_unanswered
from control_panel.queries.venues import VenueSummary, read_venues
from sor_hub.model.config import Config
from sor_hub.model.orders import Service
from sor_hub.model.session_events import SessionHistory
from sor_hub.model.times import to_datetime
from sor_hub.model.wire import OUT_OF_STEP, VENUE_PEER, SequenceNumbers
from sor_hub.store.commands import SEEN_WITHIN, hot_pairs
from sor_hub.store.tables.instances import feeds, fix_sessions, instances, leases
from sor_hub.store.tables.operations import (
    kill_switches,
    restrictions,
    service_status,
    venue_status,
)
from sor_hub.store.tables.trading import breaks

COUNT_UP_TO = 1000


@dataclass(frozen=True)
class Vitals:
    """What every page shows."""

    at: datetime
    pairs: list[int]
    hot_pairs: list[int]
    kill_switches: list[Record]  # those engaged
    open_breaks: int  # these three stop at COUNT_UP_TO
    unacknowledged_alerts: int
    alerts_needing_action: int

    @property
    def cold_pairs(self) -> list[int]:
        return [pair for pair in self.pairs if pair not in self.hot_pairs]


@dataclass(frozen=True)
class SessionSummary:
    name: str
    pair: int
    role: str  # engine, application, drop_copy or venue
    state: str  # logged_on, logged_out or disabled
    logged_on: bool
    next_in: int
    next_out: int
    address: str
    why: str = ""  # Why it is not logged on.
    cause: str = ""  # The same, as a code.
    since: datetime | None = None  # When it last logged on or out.


@dataclass(frozen=True)
class ServiceSummary:
    name: str
    pair: int
    state: str  # open or closed
    open: bool
    why: str
    override: str
    policy: str
    tiers: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class FeedSummary:
    name: str
    state: str  # publishing, waiting, disconnected, closed or not_running
    why: str
    since: datetime | None = None
    symbols: int = 0
    live_symbols: int = 0
    books: int = 0
    dropped: int = 0


@dataclass(frozen=True)
class Status:
    vitals: Vitals
    config_version: int | None
    instances: list[Record]
    sessions: list[SessionSummary]
    services: list[ServiceSummary]
    venues: list[VenueSummary]
    unanswered_slices: int  # it stops at COUNT_UP_TO
    feeds: list[FeedSummary]
    restrictions: list[Record]  # At most COUNT_UP_TO: operators' halts, the market's, and the rest.
    alerts: list[AlertGroup]  # those that need action, up to COUNT_UP_TO

    def venue(self, pair: int, name: str) -> VenueSummary:
        return next(venue for venue in self.venues if (venue.pair, venue.name) == (pair, name))

    def usable(self, service: ServiceSummary) -> set[str]:
        return _usable(service.tiers, service.pair, self.venues)

    def closed_without(self, name: str) -> list[ServiceSummary]:
        """The open services for which this venue is the last usable one."""
        return [s for s in self.services if s.open and self.usable(s) == {name}]


def read_vitals(connection: Connection) -> Vitals:
    known = union(select(leases.c.pair), select(instances.c.pair).where(_alive()))
    engaged = select(kill_switches).where(kill_switches.c.engaged)
    now, open_breaks, unacknowledged, needed = connection.execute(
        select(
            func.now(),
            _count(breaks.c.closed_at.is_(None)),
            _count(UNACKNOWLEDGED),
            _count(NEEDS_ACTION),
        )
    ).one()
    return Vitals(
        at=now,
        pairs=sorted(connection.scalars(known)) or [1],
        hot_pairs=hot_pairs(connection),
        kill_switches=stored_rows(connection, engaged.order_by("business_unit", "pair")),
        open_breaks=open_breaks,
        unacknowledged_alerts=unacknowledged,
        alerts_needing_action=needed,
    )


def read_status(connection: Connection, in_force: InForce) -> Status:
    vitals = read_vitals(connection)
    venues = read_venues(connection, in_force.config, vitals.pairs, vitals.hot_pairs)
    return Status(
        vitals=vitals,
        config_version=in_force.version,
        instances=_instances(connection, vitals),
        sessions=read_sessions(connection, in_force.config, vitals),
        services=_services(connection, in_force.config, vitals, venues),
        venues=venues,
        unanswered_slices=count_unanswered(connection, COUNT_UP_TO),
        feeds=_feeds(connection, in_force.config),
        restrictions=_restrictions(connection),
        alerts=group_alerts(connection, AlertFilter(needs_action=True), COUNT_UP_TO),
    )


def read_sessions(connection: Connection, config: Config, vitals: Vitals) -> list[SessionSummary]:
    """The upstream sessions that each pair serves, then the venues' sessions."""
    stored = {(row.peer, row.pair): row for row in connection.execute(select(fix_sessions))}
    pair_of = {row.partition: row.pair for row in connection.execute(select(leases))}
    wanted: dict[tuple[str, int], str] = {}
    for name, session in config.sessions.items():
        served_by = {pair_of[number] for number in session.partitions if number in pair_of}
        for pair in sorted(served_by) or [min(session.partitions, default=1)]:
            wanted[name, pair] = session.role
    for peer, pair in sorted(stored):
        is_venue = peer.startswith(VENUE_PEER) and peer.removeprefix(VENUE_PEER) in config.venues
        if is_venue and pair in vitals.pairs:
            wanted[peer, pair] = "venue"
    sessions, histories = [], read_histories(connection)
    down = connection.execute(select(venue_status).where(~venue_status.c.connected))
    faults = {(VENUE_PEER + row.venue, row.pair): row.fault for row in down}
    for (name, pair), role in wanted.items():
        row, hot = stored.get((name, pair)) or SequenceNumbers(name), pair in vitals.hot_pairs
        history = histories.get((name, pair)) or SessionHistory(pair, name)
        on = row.logged_on and hot
        state = "disabled" if row.disabled else "logged_on" if on else "logged_out"
        stops = {"disabled": row.disabled, "out_of_step": row.address == OUT_OF_STEP}
        why = (
            Why("", "")
            if on
            else why_not_on(
                name,
                config,
                history.events,
                vitals.at,
                hot=hot,
                fault=faults.get((name, pair), ""),
                **stops,
            )
        )
        # An instance that was lost has not stored when its sessions ended.
        since = (
            to_datetime(history.changed_us) if history.changed_us and on == row.logged_on else None
        )
        numbers = (row.next_in, row.next_out, row.address)
        sessions.append(SessionSummary(name, pair, role, state, on, *numbers, *why, since))
    return sessions


def _alive() -> ColumnElement[bool]:
    return instances.c.seen_at > func.clock_timestamp() - SEEN_WITHIN


def _count(condition: ColumnElement[bool]) -> ColumnElement[int]:
    some = select(true()).where(condition).limit(COUNT_UP_TO).subquery()
    return select(func.count()).select_from(some).scalar_subquery()


def _instances(connection: Connection, vitals: Vitals) -> list[Record]:
    query = select(instances).where(_alive()).order_by("pair", "role", "name")
    found = stored_rows(connection, query)
    for instance in found:
        if instance["role"] == "hot" and instance["pair"] not in vitals.hot_pairs:
            instance["role"] = "stalled"
    return found


def _restrictions(connection: Connection) -> list[Record]:
    row = restrictions.c
    by_operator = row.halted_by != ""
    query = select(restrictions).where(by_operator | row.halted | row.short_sale_restricted)
    query = query.order_by(~by_operator, ~row.halted, row.symbol, row.pair)
    return stored_rows(connection, query.limit(COUNT_UP_TO))


def _feeds(connection: Connection, config: Config) -> list[FeedSummary]:
    fresh = (feeds.c.seen_at > func.clock_timestamp() - SEEN_WITHIN).label("fresh")
    stored = {row.name: row for row in connection.execute(select(feeds, fresh))}
    found = []
    for name, feed in config.feeds.items():
        row = stored.get(name)
        if row and row.fresh:
            counts = (row.symbols, row.live_symbols, row.books, row.dropped)
            found.append(FeedSummary(name, row.state, row.why, row.since, *counts))
        elif feed.enabled:
            since = row.seen_at if row else None
            found.append(FeedSummary(name, "not_running", "start it with sor-hub feed", since))
        else:
            found.append(FeedSummary(name, "closed", "it is disabled"))
    return found


def _usable(tiers: tuple[tuple[str, ...], ...], pair: int, venues: list[VenueSummary]) -> set[str]:
    usable = {venue.name for venue in venues if venue.pair == pair and venue.state == "open"}
    return usable & {name for tier in tiers for name in tier}


def _services(
    connection: Connection, config: Config, vitals: Vitals, venues: list[VenueSummary]
) -> list[ServiceSummary]:
    stored = {(row.pair, row.service): row for row in connection.execute(select(service_status))}
    services = []
    for pair in vitals.pairs:
        for service in Service:
            row = stored.get((pair, service))
            tiers = config.tiers.get(service, ())
            override = row.override if row else "auto"
            hot = pair in vitals.hot_pairs
            is_open = bool(hot and row and row.open)
            if is_open:
                why = "opened by an operator" if override == "open" else ""
            else:
                why = _why_closed(hot, override, bool(tiers), bool(_usable(tiers, pair, venues)))
            state = "open" if is_open else "closed"
            policy = config.routing.get(service, "round_robin")
            services.append(
                ServiceSummary(service, pair, state, is_open, why, override, policy, tiers)
            )
    return services


def _why_closed(hot: bool, override: str, has_tiers: bool, has_venue: bool) -> str:
    if not hot:
        return "no hot instance"
    if override == "close":
        return "closed by an operator"
    if not has_tiers:
        return "it has no tiers"
    return "outside trading hours, or stopping" if has_venue else "no usable venue"
