"""What an operator can do about a session that is not logged on."""

from dataclasses import dataclass
from urllib.parse import quote, urlencode

from control_panel.queries.reading import Record
from control_panel.queries.session_history import NO_HOT_INSTANCE, PASSING, SWITCHED_OFF
from control_panel.queries.status import SessionSummary
from sor_hub.model.config import Config, Hours, Session
from sor_hub.model.session_events import Cause
from sor_hub.model.wire import VENUE_PEER


@dataclass(frozen=True)
class Step:
    label: str
    address: str
    role: str  # The least that may take it.


@dataclass(frozen=True)
class Cure:
    text: str
    steps: tuple[Step, ...] = ()
    # The numbers that a venue has asked for, which one button sets.
    next_in: int | None = None
    next_out: int | None = None


_FOR_VENUES: dict[str, str] = {
    SWITCHED_OFF: "Enable the venue in its settings.",
    Cause.UNREACHABLE: "Check its host and port, and ask its desk whether its gateway is up and "
    "takes the hub's address. The hub keeps trying.",
    Cause.CERTIFICATE: "Check its TLS settings against what its desk has issued.",
    Cause.PASSWORD: "Check its user name and the variable that holds its password with its desk.",
    Cause.VERSION: "Set the FIX version that the venue speaks.",
    Cause.LOGON_FIELD: "Check both CompIDs with its desk, and the clocks of both sides.",
    Cause.OTHER: "The hub keeps trying. If it stays down, check its CompIDs and FIX version, and "
    "call its desk.",
}


def cure_for(session: SessionSummary, config: Config, events: list[Record]) -> Cure | None:
    if session.logged_on:
        return None
    if session.cause == NO_HOT_INSTANCE:
        return Cure("Start an instance of the hub.")
    if session.cause == Cause.DISABLED:
        return Cure("Enable it, once the reason is gone.", (_command(session, "Enable", "enable"),))
    # Only the latest event counts, so that no number from an earlier mismatch is offered.
    ours = (e for e in events if e["pair"] == session.pair and e["cause"] not in PASSING)
    event = next(ours, {})
    if session.role != "venue":
        return _for_engine(session, config.sessions[session.name], config, event)
    name = session.name.removeprefix(VENUE_PEER)
    form = (Step("Change its settings", f"/configuration/venues/{quote(name, '')}", "admin"),)
    if session.cause == Cause.SEQUENCE_NUMBER:
        return _for_venues_numbers(session, event)
    if session.cause == Cause.OUTSIDE_HOURS and (hours := config.venues[name].hours):
        return Cure(_hours(hours, config), form)
    return Cure(_FOR_VENUES[session.cause], form) if session.cause in _FOR_VENUES else None


def _for_venues_numbers(session: SessionSummary, event: Record) -> Cure:
    next_in, next_out = event.get("next_in"), event.get("next_out")
    if not (next_in or next_out):
        text = "Ask the venue's desk which number it expects next, and set that as next out."
    else:
        text = "Once the numbers are set, the hub connects. It repeats no old message."
        text += f" It asks for the venue's messages from {next_in}." if next_in else ""
    steps = (_command(session, "Set other numbers" if next_in or next_out else "Set the numbers"),)
    return Cure(f"{text} Then compare the day's trades with the venue.", steps, next_in, next_out)


def _for_engine(session: SessionSummary, settings: Session, config: Config, event: Record) -> Cure:
    address = f"/configuration/sessions/{quote(session.name, '')}"
    match session.cause:
        case Cause.SEQUENCE_NUMBER:
            return Cure(
                "Have the engine log on with ResetSeqNumFlag (141=Y): it then gets the reports "
                "that it missed. If it has started both its numbers again at 1, do the same here. "
                "Otherwise agree the numbers with its owner.",
                (
                    _command(session, "Start both at 1", "reset"),
                    _command(session, "Set the numbers", next_out=event.get("next_out")),
                ),
            )
        case Cause.ADDRESS:
            allowed = ", ".join(map(str, settings.allow))
            text = f"If {event.get('address')} is the engine's, add it to the list ({allowed})."
        case Cause.PASSWORD:
            text = (
                f"The engine's Password (554) must be what the variable {settings.password_env} "
                "held when the hub started. Correct the engine's, or name another variable."
            )
        case Cause.VERSION:
            text = f"The session is set to {settings.version}. Give it and the engine one version."
        case Cause.CERTIFICATE:
            text = "Give the engine a certificate with that name, or change the name."
        case Cause.OUTSIDE_HOURS if settings.hours:
            text = _hours(settings.hours, config)
        case Cause.LOGON_FIELD:
            return Cure("Correct that field of the engine's Logon, or its clock.")
        case _:
            return Cure(
                f"The engine is to log on as {session.name}, to {config.hub.comp_id}. If it is "
                "trying, it may have another CompID or not reach the hub.",
                (Step("See refused connections", "/sessions#strangers", "viewer"),),
            )
    return Cure(text, (Step("Change its settings", address, "admin"),))


def _hours(hours: Hours, config: Config) -> str:
    zone, days = hours.timezone or config.hub.timezone, ", ".join(hours.days)
    return (
        f"It is open from {hours.opens} to {hours.closes} ({zone}) on {days}. Wait, or change that."
    )


def _command(
    session: SessionSummary, label: str, action: str = "set_sequence", next_out: int | None = None
) -> Step:
    asked = {"target": session.name, "action": action, "pair": session.pair, "next_out": next_out}
    query = urlencode({name: value for name, value in asked.items() if value})
    return Step(label, f"/commands/session?{query}", "operator")
