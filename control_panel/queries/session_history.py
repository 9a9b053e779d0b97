"""What has happened to sessions, and from that why one is not logged on."""

from datetime import datetime
from ipaddress import ip_address
from typing import NamedTuple

from sqlalchemy import Connection, select

from control_panel.queries.reading import Record
from sor_hub.core.monitor import NOT_TRIED_YET
from sor_hub.fix.transport.proxy import is_within
from sor_hub.model.config import Config
from sor_hub.model.session_events import Cause, Happening, SessionEvent, SessionHistory
from sor_hub.model.times import to_datetime, to_us
from sor_hub.model.wire import VENUE_PEER
from sor_hub.schedule.hours import session_is_open
from sor_hub.store.records import to_record
from sor_hub.store.tables.instances import session_histories

NO_HOT_INSTANCE = "no_hot_instance"
SWITCHED_OFF = "switched_off"
WAITING = "waiting"
# These are judged from how things stand now, so a refusal for one of them may be out of date.
PASSING = (Cause.DISABLED, Cause.OUTSIDE_HOURS, Cause.IN_USE)


class Why(NamedTuple):
    text: str
    cause: str


def read_histories(connection: Connection) -> dict[tuple[str, int], SessionHistory]:
    rows = connection.execute(select(session_histories)).mappings()
    return {(row["peer"], row["pair"]): to_record(SessionHistory, row) for row in rows}


def read_events(connection: Connection, peer: str) -> list[Record]:
    """Those of every pair, newest first."""
    query = select(session_histories).where(session_histories.c.peer == peer)
    histories = [to_record(SessionHistory, row) for row in connection.execute(query).mappings()]
    events = [_shown(history.pair, event) for history in histories for event in history.events]
    return sorted(events, key=lambda event: event["at"], reverse=True)


def _shown(pair: int, event: SessionEvent) -> Record:
    names = ("kind", "cause", "text", "address", "comp_id", "count", "next_in", "next_out")
    times = {"at": to_datetime(event.at_us), "first_at": to_datetime(event.first_us or event.at_us)}
    return {"pair": pair, **times} | {name: getattr(event, name) for name in names}


def why_not_on(
    peer: str,
    config: Config,
    events: list[SessionEvent],
    at: datetime,
    *,
    hot: bool,
    disabled: bool,
    out_of_step: bool,
    fault: str,
) -> Why:
    """`fault` is what the core was last told of a venue, whose plugin may not even start."""
    venue = config.venues[peer.removeprefix(VENUE_PEER)] if peer.startswith(VENUE_PEER) else None
    hours = (venue or config.sessions[peer]).hours
    last = next((event for event in events if event.cause not in PASSING), None)
    if not hot:
        return Why("no instance is hot", NO_HOT_INSTANCE)
    if venue and not venue.enabled:
        return Why("the venue is disabled in the configuration", SWITCHED_OFF)
    if out_of_step:
        told = f" ({last.text})" if last and last.cause is Cause.SEQUENCE_NUMBER else ""
        return Why(f"it is stopped until its sequence numbers are set{told}", Cause.SEQUENCE_NUMBER)
    if disabled:
        return Why("an operator has disabled it", Cause.DISABLED)
    if hours and not session_is_open(hours, config.hub.timezone, to_us(at)):
        return Why("it is outside the session's hours", Cause.OUTSIDE_HOURS)
    explained = last and (last.cause is not Cause.OTHER or last.kind is Happening.COMMAND)
    if fault not in ("", NOT_TRIED_YET) and not explained:
        return Why(fault, Cause.OTHER)
    if last is None or last.kind is Happening.LOGGED_ON:
        return Why("the hub is connecting" if venue else "no Logon has come from it", WAITING)
    if last.kind is Happening.COMMAND:
        return Why("it has not logged on since an operator's command", WAITING)
    return _from_ending(last) if venue else _from_engines_ending(last, config, peer)


def _from_ending(event: SessionEvent) -> Why:
    prefix = "a sequence number is wrong: " if event.cause is Cause.SEQUENCE_NUMBER else ""
    prefix = "the FIX version is wrong: " if event.cause is Cause.VERSION else prefix
    return Why(prefix + event.text.removeprefix("its Logon was refused: "), event.cause)


def _from_engines_ending(event: SessionEvent, config: Config, name: str) -> Why:
    if event.cause is not Cause.ADDRESS:
        return _from_ending(event)
    if is_within(ip_address(event.address), config.sessions[name].allow):
        return Why(f"it has not tried since {event.address} was allowed", WAITING)
    return Why(event.text.replace("the address", f"the address {event.address}", 1), event.cause)
