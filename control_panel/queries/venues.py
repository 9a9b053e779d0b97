"""Each venue's state, as each pair sees it, with its latest answers."""

import math
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Float, literal, literal_column, select

from control_panel.queries.reading import MAX_ID, along_index
from sor_hub.model.config import Config, Venue
from sor_hub.model.operations import VenueOverride, VenueStatus
from sor_hub.store.tables.operations import venue_status
from sor_hub.store.tables.trading import attempts, slices

RECENT_SLICES = 100

# How long a slice's answer took. One that timed out counts until its late answer, and as its
# timeout while it has none. A post-only slice rests on purpose, so its life says nothing of speed.
WAITED_MS = """coalesce(
    CASE WHEN NOT post_only THEN date_part('epoch', answered_at - sent_at) * 1000 END,
    CASE WHEN violation THEN timeout_ms END)"""


class _Answer(NamedTuple):
    ms: float
    timed_out: bool


@dataclass(frozen=True)
class VenueSummary:
    name: str
    pair: int
    state: str  # open, shut_off, closed or disconnected
    why: str
    override: str
    connected: bool
    tiers: dict[str, int]  # by service, from 1
    timeouts: int  # since the day began or the venue was last reopened
    max_timeouts: int
    slow_answers: int
    slices: int
    slices_filled: int
    rejects: int
    fill_rate: float | None
    sla_ms: int
    timeout_ms: int
    median_ms: float | None  # these two are of the slices in `recent_ms`, timeouts included
    p99_ms: float | None
    recent_ms: list[float | None]  # oldest first; None for a slice that timed out

    @property
    def best_tier(self) -> int:
        """0 for a venue that is in no service's tiers."""
        return min(self.tiers.values(), default=0)


def read_venues(
    connection: Connection, config: Config, pairs: list[int], hot: list[int]
) -> list[VenueSummary]:
    stored = {
        (row["pair"], row["venue"]): msgspec.convert(
            [row[field] for field in VenueStatus.__struct_fields__], VenueStatus
        )
        for row in connection.execute(select(venue_status)).mappings()
    }
    found = []
    for name, venue in config.venues.items():
        days = [status.day for (_, other), status in stored.items() if other == name]
        recent = _recent_answers(connection, name, min(days), pairs) if days else {}
        for pair in pairs:
            status = stored.get((pair, name)) or VenueStatus(pair, name, date.min)
            found.append(_describe(config, venue, status, pair in hot, recent.get(pair, [])))
    return found


def state_of(venue: Venue, status: VenueStatus, hot: bool) -> tuple[str, str]:
    """The state, and why."""
    if not venue.enabled:
        return "closed", "not enabled in the configuration"
    if status.override == VenueOverride.CLOSED:
        return "closed", "closed by an operator"
    if status.shut_off:
        return "shut_off", status.shutoff_reason
    if not hot:
        return "disconnected", "no hot instance"
    if not status.connected:
        return "disconnected", status.fault
    forced = status.override == VenueOverride.FORCE_OPEN
    return "open", "forced open: no auto-shutoff today" if forced else ""


def _describe(
    config: Config, venue: Venue, status: VenueStatus, hot: bool, recent: list[_Answer]
) -> VenueSummary:
    state, why = state_of(venue, status, hot)
    answers = sorted(each.ms for each in recent)
    return VenueSummary(
        name=status.venue,
        pair=status.pair,
        state=state,
        why=why,
        override=status.override,
        connected=status.connected and hot,
        tiers={
            service: number
            for service, tiers in config.tiers.items()
            for number, tier in enumerate(tiers, 1)
            if status.venue in tier
        },
        timeouts=status.timeouts,
        max_timeouts=venue.max_timeouts,
        slow_answers=status.slow_answers,
        slices=status.slices,
        slices_filled=status.slices_filled,
        rejects=status.rejects,
        fill_rate=round(status.slices_filled / status.slices, 4) if status.slices else None,
        sla_ms=venue.sla_ms,
        timeout_ms=venue.timeout_ms,
        median_ms=_percentile(answers, 0.5),
        p99_ms=_percentile(answers, 0.99),
        recent_ms=[None if each.timed_out else each.ms for each in recent],
    )


def _percentile(ordered: list[float], share: float) -> float | None:
    return ordered[math.ceil(share * len(ordered)) - 1] if ordered else None


def _recent_answers(
    connection: Connection, venue: str, day: date, pairs: list[int]
) -> dict[int, list[_Answer]]:
    pair: Any = literal(pairs[0])
    if len(pairs) > 1:
        of_slice = (attempts.c.id == slices.c.attempt_id, attempts.c.day == slices.c.day)
        pair = select(attempts.c.pair).where(*of_slice).scalar_subquery()
    query = (
        select(pair, slices.c.violation, literal_column(WAITED_MS, Float))
        .where(along_index(slices.c.venue, venue, slices.c.attempt_id, 0, MAX_ID))
        .where(slices.c.day >= day)
        .order_by(slices.c.venue.desc(), slices.c.attempt_id.desc())
        .limit(RECENT_SLICES * len(pairs))
    )
    recent: dict[int, list[_Answer]] = {}
    for number, violation, ms in reversed(connection.execute(query).all()):
        if ms is not None:
            recent.setdefault(number, []).append(_Answer(ms, violation))
    return {number: answers[-RECENT_SLICES:] for number, answers in recent.items()}
