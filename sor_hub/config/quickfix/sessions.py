"""One QuickFIX session as the keys of an upstream session, or as a venue's options."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter, ValidationError

from sor_hub.config.faults import Fault, Finding, quoted
from sor_hub.config.messages import schema_findings
from sor_hub.config.quickfix.hours import read_hours
from sor_hub.config.quickfix.rules import (
    ALWAYS_TLS,
    BACKUPS,
    HOURS,
    PASSWORD_KEY,
    STARTING_KEYS,
    Role,
    Rule,
    host,
    is_on,
    rule_for,
    whole,
)
from sor_hub.config.quickfix.settings import Section, Setting
from sor_hub.fix.options import MAX_BACKUPS, split_address
from sor_hub.fix.spec import FIX_50_SP2_NAMES, FIXT
from sor_hub.fix.versions import VERSIONS
from sor_hub.model.config import Session
from sor_hub.model.values import NAME, PATTERN_RULES, Network
from sor_hub.model.wire import VENUE_PEER
from sor_hub.venues.loader import option_faults

_NEEDED = {
    Role.ACCEPTOR: ("BeginString", "SenderCompID", "TargetCompID"),
    Role.INITIATOR: (
        "BeginString",
        "SenderCompID",
        "TargetCompID",
        "SocketConnectHost",
        "SocketConnectPort",
    ),
}
_VARIABLE = re.compile(r"\$[{(]|^\$")
_UNRESOLVED = "names a variable: write its value"
_NETWORK: TypeAdapter[Any] = TypeAdapter(Network)


class LeftOut(Exception):
    """Why a whole session cannot be carried over."""


@dataclass
class Carried:
    section: Section
    role: Role
    keys: dict[str, Any] = field(default_factory=dict)
    hours: dict[str, Any] = field(default_factory=dict)
    """The key `hours`, if there is one. For a venue it is no option."""
    sources: dict[str, Setting] = field(default_factory=dict)
    lines: set[int] = field(default_factory=set)
    """Those that were carried over or have a note."""
    notes: list[Fault] = field(default_factory=list)

    def note(self, setting: Setting, message: str) -> None:
        self.notes.append(Fault(self.label(setting), message, setting.line))

    def label(self, setting: Setting) -> str:
        rule = rule_for(setting.name, self.role)
        return f"{setting.name}={quoted(setting.value)}" if rule and rule.shown else setting.name


def carry(section: Section) -> Carried:
    """`section` includes its defaults. The password's variable is left for the caller to name."""
    session = Carried(section, _role(section))
    _check_identity(session)
    for setting in section.settings.values():
        if rule := rule_for(setting.name, session.role):
            session.lines.add(setting.line)
            _apply(session, setting, rule)
    _hours(session)
    if session.role is Role.ACCEPTOR:
        _addresses(session)
    else:
        _backups(session)
        _tls(session)
    # Dropping one key can make another invalid, as a TLS key is without its certificate, so check
    # again after each.
    while finding := next(_findings(session), None):
        _drop(session, *finding)
    for key, value in STARTING_KEYS[session.role].items():
        session.keys.setdefault(key, value)
    return session


def _role(section: Section) -> Role:
    stated = section.value("ConnectionType").upper()
    if stated in ("ACCEPTOR", "INITIATOR"):
        return Role[stated]
    # QuickFIX/Go has no ConnectionType.
    dials, listens = section.find("SocketConnectHost"), section.find("SocketAcceptPort")
    if stated or bool(dials) == bool(listens):
        raise LeftOut("its ConnectionType must be acceptor or initiator")
    return Role.INITIATOR if dials else Role.ACCEPTOR


def _check_identity(session: Carried) -> None:
    section = session.section
    for name in _NEEDED[session.role]:
        if not section.value(name):
            raise LeftOut(f"it has no {name}")
        if _VARIABLE.search(section.value(name)):
            raise LeftOut(f"its {name} {_UNRESOLVED}")
    version = section.value("BeginString").upper()
    if version not in VERSIONS:
        raise LeftOut(f"the hub speaks only {', '.join(sorted(VERSIONS))}")
    if version == FIXT and section.value("DefaultApplVerID").upper() not in FIX_50_SP2_NAMES:
        raise LeftOut("the hub speaks FIXT.1.1 only with DefaultApplVerID=FIX.5.0SP2")
    for name in ("SenderCompID", "TargetCompID"):
        if section.value(name) == "*" or is_on(section, "AcceptorTemplate"):
            raise LeftOut("it is a template, and each client needs a session of its own")
        if not re.fullmatch(NAME, section.value(name)):
            raise LeftOut(f"its {name} {PATTERN_RULES[NAME]}")
    if session.role is Role.ACCEPTOR and section.value("TargetCompID").startswith(VENUE_PEER):
        raise LeftOut(f'a session\'s name cannot start with "{VENUE_PEER}"')


def _apply(session: Carried, setting: Setting, rule: Rule) -> None:
    if rule.key == PASSWORD_KEY:
        session.sources[PASSWORD_KEY] = setting
        return
    if rule.key:
        try:
            if _VARIABLE.search(setting.value):
                raise ValueError(_UNRESOLVED)
            value = rule.read(setting.value)
        except ValueError as error:
            _refuse(session, setting, str(error))
            return
        if value is None:
            return
        if session.keys.get(rule.key, value) != value:
            _refuse(session, setting, f"contradicts line {session.sources[rule.key].line}")
            return
        session.keys[rule.key], session.sources[rule.key] = value, setting
    if rule.note:
        session.note(setting, rule.note)


def _refuse(session: Carried, setting: Setting, why: str) -> None:
    rule = rule_for(setting.name, session.role)
    if rule and rule.vital:
        raise LeftOut(f"{session.label(setting)} on line {setting.line} is refused ({why})")
    session.notes = [note for note in session.notes if note.line != setting.line]
    session.note(setting, f"Not carried over ({why}).")


def _named(session: Carried, names: str) -> list[Setting]:
    pattern = re.compile("|".join(names.split()), re.IGNORECASE)
    return [each for each in session.section.settings.values() if pattern.fullmatch(each.name)]


def _hours(session: Carried) -> None:
    settings = _named(session, HOURS)
    if is_on(session.section, "NonStopSession") or not _named(session, "(Start|End)Time"):
        for setting in settings:
            session.note(setting, "It has no effect, since the session never stops.")
        return
    try:
        session.hours = {"hours": read_hours(session.section)}
    except ValueError as why:
        for setting in settings:
            session.note(setting, f"Not carried over ({why}).")
        message = "Until it has hours, it is always open and its sequence numbers run on."
        session.notes.append(Fault("", message))


def _backups(session: Carried) -> None:
    """QuickFIX counts them from 1, and stops at the first number that lacks a host or a port."""
    find, unused = session.section.find, _named(session, BACKUPS)
    for number in range(1, MAX_BACKUPS + 1):
        name, port = find(f"SocketConnectHost{number}"), find(f"SocketConnectPort{number}")
        if not (name and port):
            break
        unused = [each for each in unused if each not in (name, port)]
        try:
            place = f"[{name.value}]" if ":" in host(name.value) else name.value
            split_address(address := f"{place}:{whole(port.value)}")
        except ValueError:
            for setting in (name, port):
                _refuse(session, setting, "a backup is one host and one port")
        else:
            session.keys.setdefault("backups", []).append(address)
            session.sources["backups"] = name
    for setting in unused:
        _refuse(session, setting, f"up to {MAX_BACKUPS} hosts with ports count, numbered from 1")


def _addresses(session: Carried) -> None:
    usable = []
    for address in session.keys.pop("allow", ()):
        try:
            _NETWORK.validate_python(address)
        except ValidationError:
            message = f"{quoted(address)} is left out: allow takes only addresses and networks."
            session.note(session.sources["allow"], message)
        else:
            usable.append(address)
    if usable:
        session.keys["allow"] = usable
    else:
        message = "Only loopback may log on until allow names the client's addresses."
        session.notes.append(Fault("", message))


def _tls(session: Carried) -> None:
    """QuickFIX itself has no switch, so a session that has TLS settings is taken to use them."""
    if any(session.section.find(name) for name in ALWAYS_TLS):
        session.keys["tls"] = True
    for setting in session.section.settings.values():
        rule = rule_for(setting.name, session.role)
        if rule and rule.tls and "tls" not in session.keys:
            session.keys["tls"] = True
            session.note(setting, "This is taken to mean that the venue needs TLS.")


def _findings(session: Carried) -> Iterator[Finding]:
    if session.role is Role.INITIATOR:
        yield from option_faults("generic_fix", session.keys, None)
        return
    try:
        Session.model_validate(session.keys)
    except ValidationError as error:
        yield from schema_findings(error, Session)


def _drop(session: Carried, place: tuple[str | int, ...], why: str) -> None:
    key = str(place[0]) if place else ""
    if key not in session.keys or key not in session.sources:
        raise LeftOut(f"the hub refuses {key or 'it'} ({why})")
    del session.keys[key]
    _refuse(session, session.sources[key], why)
