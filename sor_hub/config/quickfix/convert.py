"""A QuickFIX settings file as a configuration, with comments for all that it could not take."""

import re
import textwrap
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from itertools import count

from sor_hub.config.faults import ConfigError, Fault, quoted
from sor_hub.config.quickfix.rules import PASSWORD_KEY, VENUE_KEYS, Role
from sor_hub.config.quickfix.sessions import Carried, LeftOut, carry
from sor_hub.config.quickfix.settings import Section, SettingsFile, read_settings_file
from sor_hub.config.syntax import to_toml

_WIDTH = 100
_OPENING = (
    "From a QuickFIX settings file. The hub takes the place of the program that used it. Before "
    "it can trade, add [tiers], [business_units] and [instruments]: `sor-hub config init` writes "
    "an example. Line numbers are those of the settings file."
)


@dataclass
class Imported:
    comp_id: str
    sessions: dict[str, Carried] = field(default_factory=dict)
    venues: dict[str, Carried] = field(default_factory=dict)
    left_out: list[Fault] = field(default_factory=list)
    notes: list[Fault] = field(default_factory=list)
    """On the lines that belong to no one session."""

    @property
    def carried(self) -> list[Carried]:
        return [*self.sessions.values(), *self.venues.values()]

    def toml(self) -> str:
        parts = [
            _comment(_OPENING),
            to_toml({"hub": {"comp_id": self.comp_id}}),
            _listed("Sessions that were not carried over:", self.left_out),
            _listed("Shared settings that were not carried over, or only in part:", self.notes),
        ]
        for name, session in self.sessions.items():
            table = to_toml({"sessions": {name: session.keys | session.hours}})
            parts.append(_listed(_origin(session), session.notes, always=True) + table)
        for name, venue in self.venues.items():
            table = to_toml({"venues": {name: VENUE_KEYS | venue.hours | {"options": venue.keys}}})
            parts.append(_listed(_origin(venue), venue.notes, always=True) + table)
        return "\n".join(part for part in parts if part)


def import_settings(data: bytes | str, source: str) -> Imported:
    file = read_settings_file(data, source)
    usable, left_out = [], []
    for section in map(file.with_defaults, file.sessions):
        try:
            usable.append(carry(section))
        except LeftOut as why:
            left_out.append(_left_out(section, why))
    result = Imported(_comp_id(usable), left_out=left_out)
    for session in usable:
        try:
            (_add_session if session.role is Role.ACCEPTOR else _add_venue)(result, session)
        except LeftOut as why:
            left_out.append(_left_out(session.section, why))
    if not result.carried:
        raise ConfigError(left_out, source)
    _name_passwords(result)
    result.notes = _shared_notes(file, result.carried)
    return result


def _left_out(section: Section, why: LeftOut) -> Fault:
    version, sender, target = (
        quoted(section.value(name)) for name in ("BeginString", "SenderCompID", "TargetCompID")
    )
    return Fault(f"{version} from {sender} to {target}", str(why), section.line)


def _comp_id(sessions: list[Carried]) -> str:
    """Choose the hub's CompID by its clients' sessions, since a venue can be given its own."""
    deciding = [each for each in sessions if each.role is Role.ACCEPTOR] or sessions
    names = Counter(each.section.value("SenderCompID") for each in deciding)
    return max(names, key=names.__getitem__, default="")


def _add_session(result: Imported, session: Carried) -> None:
    name = session.section.value("TargetCompID")
    if session.section.value("SenderCompID") != result.comp_id:
        raise LeftOut(f"the hub has one CompID for all its clients, {quoted(result.comp_id)}")
    if earlier := result.sessions.get(name):
        raise LeftOut(
            f"the session on line {earlier.section.line} has this client, "
            "and a client has one session for each CompID"
        )
    result.sessions[name] = session


def _add_venue(result: Imported, venue: Carried) -> None:
    identity = ("version", "sender_comp_id", "target_comp_id")
    for earlier in result.venues.values():
        if all(earlier.keys[key] == venue.keys[key] for key in identity):
            raise LeftOut(
                f"the session on line {earlier.section.line} has the same version and CompIDs, "
                "which are all that the hub tells venues apart by"
            )
    name = venue.section.value("TargetCompID")
    if qualifier := venue.section.value("SessionQualifier"):
        name = f"{name}_{qualifier}"
    name = re.sub(r"[^!-.0-~]", "_", name)[:58]
    result.venues[_unused(name, result.venues)] = venue


def _unused(name: str, taken: Container[str]) -> str:
    numbered = (f"{name}_{number}" for number in count(2))
    return next(each for each in numbered if each not in taken) if name in taken else name


def _name_passwords(result: Imported) -> None:
    taken: set[str] = set()
    for name, session in (*result.sessions.items(), *result.venues.items()):
        if setting := session.sources.get(PASSWORD_KEY):
            stem = re.sub(r"\W", "_", name.upper())
            # A variable cannot start with a digit, and those that start with SOR_ are the hub's.
            prefix = "FIX_" if re.match(r"\d|SOR(_|$)", stem) else ""
            variable = _unused(f"{prefix}{stem}_PASSWORD", taken)
            taken.add(variable)
            session.keys[PASSWORD_KEY] = variable
            session.note(setting, f"Put it in the hub's environment, as {variable}.")


def _shared_notes(file: SettingsFile, carried: list[Carried]) -> list[Fault]:
    """Takes the notes on [DEFAULT] from the sessions, so that each is said once."""
    defaults = {each.line: each for each in file.defaults.settings.values() if each.value}
    own = {section.line: section for section in file.sessions}
    notes = list(file.unread)
    for session in carried:
        notes += (note for note in session.notes if note.line in defaults)
        session.notes = [note for note in session.notes if note.line not in defaults]
        for setting in own[session.section.line].settings.values():
            if setting.value and setting.line not in session.lines:
                session.note(setting, "It does not apply to this ConnectionType.")
    used = {line for session in carried for line in session.lines}
    unused = "No session that was carried over uses it."
    notes += (Fault(each.name, unused, line) for line, each in defaults.items() if line not in used)
    return list(dict.fromkeys(notes))


def _origin(session: Carried) -> str:
    return f"From the [SESSION] on line {session.section.line}."


def _listed(title: str, notes: Iterable[Fault], *, always: bool = False) -> str:
    lines = [_comment(str(note), "  ") for note in sorted(notes, key=lambda note: note.line or 0)]
    return _comment(title) + "".join(lines) if lines or always else ""


def _comment(text: str, indent: str = "") -> str:
    lines = textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=f"# {indent}",
        subsequent_indent=f"# {indent * 2}",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "".join(f"{line}\n" for line in lines)
