"""The parts of the configuration that have forms: which fields come first, and what links them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from control_panel.forms import tiers
from control_panel.forms.fields import TEXT, Field, Group, fields_of, schema_of
from control_panel.forms.texts import Schema, inner
from sor_hub.config import profiles
from sor_hub.config.amending import Edits
from sor_hub.config.faults import quoted, suggestion
from sor_hub.config.syntax import Document
from sor_hub.model.config import Config
from sor_hub.model.orders import Service
from sor_hub.venues.loader import PluginError, installed_plugins, load_plugin

# With more members than this, a venue's form takes their MPIDs as lines of text.
MAX_MEMBER_FIELDS = 24
_MEMBERS = "business_units"


@dataclass(frozen=True)
class Subject:
    """The entry that a form is for."""

    config: Config
    document: Document  # as it was written, without reference data
    key: str
    name: str
    typed: Mapping[str, str]  # the fields that have been changed
    plugin_path: str | None

    @property
    def place(self) -> tuple[str, ...]:
        return (self.key,) if self.key == "tiers" else (self.key, self.name)

    @property
    def written(self) -> Document:
        written: Document = self.document.get(self.key, {}).get(self.name, {})
        return written

    def fields(self, value: Any = None, given: Any = None) -> dict[str, Field]:
        schema = inner(key_schema(self.key))
        found = list(fields_of(schema, self.place, value or self.written, given))
        for each in found:  # A nested table may be left out whole.
            each.required &= "." not in each.key
        return {each.key: each for each in found}


@dataclass(frozen=True)
class Section:
    key: str
    tab: str
    noun: str
    groups: Callable[[Subject], list[Group]]
    removal: Callable[[Config, Document, list[str]], Edits] = lambda config, document, names: {}
    export: str = ""
    # Warnings of what would still name the entries once they are removed.
    leftovers: Callable[[Config, list[str]], list[str]] = lambda config, names: []


def key_schema(key: str) -> Schema:
    schema: Schema = schema_of(Config)["properties"][key]
    return schema


def entry_address(section: str, name: str) -> str:
    """A browser or a proxy would rewrite some names in a path, so those go in the query."""
    is_plain = set(name).isdisjoint("/\\%") and name.strip(".")
    return f"/configuration/{section}/{'' if is_plain else 'new?name='}{quote(name, safe='')}"


def _take(fields: dict[str, Field], keys: Iterable[str]) -> list[Field]:
    return [fields.pop(key) for key in list(keys) if key in fields]


def _under(fields: dict[str, Field], prefix: str) -> list[Field]:
    return _take(fields, (key for key in fields if key.startswith(prefix)))


def _hours(subject: Subject, fields: dict[str, Field]) -> Group:
    about = inner(key_schema(subject.key))["properties"]["hours"]["description"]
    return Group("Hours", _under(fields, "hours."), about, folded=True)


def _session(subject: Subject) -> list[Group]:
    fields = subject.fields()
    first = _take(fields, ("role", "version", "allow", "password_env", _MEMBERS, "reset_on_logon"))
    hours = _hours(subject, fields)
    return [Group("", first), hours, Group("Other settings", [*fields.values()], folded=True)]


def _instrument(subject: Subject) -> list[Group]:
    stored = subject.config.instruments.get(subject.name)
    return [Group("", [*subject.fields(stored and stored.model_dump(mode="json")).values()])]


def _mpid(config: Config, member: str, venue: str, label: str) -> Field:
    unit = config.business_units.get(member)
    value = unit.mpids.get(venue) if unit else None
    return Field(f"mpid:{quote(label)}", (_MEMBERS, member, "mpids", venue), TEXT, value, label)


def _member(subject: Subject) -> list[Group]:
    fields, config = subject.fields(), subject.config
    about = fields.pop("mpids").schema["description"] + ". Empty a field to revoke its MPID"
    mpids = [_mpid(config, subject.name, venue, venue) for venue in config.venues]
    for each in fields.values():
        each.label = each.label.removeprefix("risk.")
    first = _take(fields, ("risk.max_order_size", "risk.max_daily_notional"))
    limits = "A limit that is left empty does not apply"
    if config.risk.default_limits:
        limits = "With every field empty, `risk.default_limits` apply. Any limit replaces them all"
    return [
        Group("MPIDs", mpids, about if mpids else "There is no venue yet"),
        Group("Limits", first, limits),
        Group("Other limits", [*fields.values()], folded=True),
    ]


def _venue(subject: Subject) -> list[Group]:
    written, path = subject.written, subject.plugin_path
    options: Document = written.get("options", {})
    # The profile, the plugin and the FIX version decide what the other fields are.
    chosen = {key: subject.typed.get(key, written.get(key)) for key in ("profile", "plugin")}
    chosen = {key: value for key, value in chosen.items() if value}
    version = subject.typed.get("options.version", options.get("version"))
    given, needs = profiles.inherited(
        chosen | {"options": {"version": version} if version else {}}, path
    )
    fields = subject.fields(given=given)
    del fields["from_profile"], fields["options"]
    fields["plugin"].suggestions = [point.name for point in installed_plugins()]
    fields["profile"].choices = {
        name: f"{name}: {about}" if about else name for name, about in profiles.described(path)
    }
    try:
        plugin = load_plugin(chosen.get("plugin") or fields["plugin"].unset, path)
        schema, trouble = schema_of(plugin.Options), ""
    except PluginError as error:
        schema, trouble = {}, f"Its options are kept, but cannot be shown: {error}"
    place = (*subject.place, "options")
    own = {it.key: it for it in fields_of(schema, place, options, given.get("options"), "options.")}
    for key, each in own.items():
        each.required = (each.required and key.count(".") == 1) or each.label in needs
    # An option of the plugin that it had before gets a field, so that it can be emptied.
    for key in sorted(set(options) - set(schema.get("properties", options))):
        stray = TEXT | {"description": "This plugin does not list this option"}
        own[f"options.{key}"] = Field(f"options.{key}", (*place, key), stray, options[key])
    first = _take(own, (key for key, each in own.items() if each.required))
    first += _take(own, ("options.version", "options.sender_comp_id", "options.target_comp_id"))
    first += _take(fields, ("symbology", "sla_ms", "timeout_ms", "enabled"))
    return [
        Group("", _take(fields, ("profile", "plugin"))),
        Group("Connection", first, trouble),
        Group("Tiers", tiers.placings(subject.document, subject.name), tiers.ABOUT),
        _venue_mpids(subject),
        _hours(subject, fields),
        Group("Other settings", [*fields.values()], folded=True),
        Group("Other options of the plugin", [*own.values()], folded=True),
    ]


def _venue_mpids(subject: Subject) -> Group:
    members, venue = subject.config.business_units, subject.name
    about = "A member trades here only if it has an MPID here"
    if len(members) <= MAX_MEMBER_FIELDS:
        fields = [_mpid(subject.config, member, venue, member) for member in sorted(members)]
        return Group("MPIDs", fields, about if members else "There is no member yet")

    def granted(mpids: dict[str, str] | None) -> Edits:
        for member in mpids or ():
            if member not in members:
                hint = suggestion(member, members)
                raise ValueError(f"there is no member {quoted(member)}{hint}")
        return {(_MEMBERS, name, "mpids", venue): mpid for name, mpid in (mpids or {}).items()}

    schema = {"type": "object", "additionalProperties": TEXT, "description": "By member"}
    field = Field("mpids", (_MEMBERS,), schema, label="MPIDs to give", edit=granted)
    return Group("MPIDs", [field], f"{about}. The list of members has those already given")


def _tiers(subject: Subject) -> list[Group]:
    schema = inner(key_schema("tiers")) | {"description": "Its tiers, in order"}
    stored = subject.document.get("tiers", {}) if subject.key == "tiers" else subject.written
    fields = [
        Field(service, (*subject.place, service), schema, stored.get(service))
        for service in map(str, Service)
    ]
    venues = ", ".join(subject.config.venues) or "none yet"
    return [Group("", fields, f"{tiers.ABOUT}. The venues are: {venues}")]


def _without_venues(config: Config, document: Document, names: list[str]) -> Edits:
    return tiers.without(document, names) | {
        (section, member, "mpids", venue): None
        for section in (_MEMBERS, "give_ups")
        for member, unit in getattr(config, section).items()
        for venue in names
        if venue in unit.mpids
    }


def _without_members(config: Config, _: Document, names: list[str]) -> Edits:
    members = config.business_units
    return {(_MEMBERS, it, "mpids", venue): None for it in names for venue in members[it].mpids}


def _sessions_naming(config: Config, names: list[str]) -> list[str]:
    """A name is left in its list, since a session with no list may trade for any member."""
    gone = set(names)
    return [
        f"session {name} would still list {', '.join(listed)} in its business_units, and so act "
        "for any member that is later given such a name."
        for name, session in config.sessions.items()
        if (listed := [each for each in session.business_units or () if each in gone])
    ]


SECTIONS = {
    "venues": Section("venues", "Venues", "venue", _venue, _without_venues),
    "sessions": Section("sessions", "Sessions", "session", _session),
    "tiers": Section("tiers", "Tiers", "tiers", _tiers),
    "overrides": Section("tier_overrides", "Tiers", "tier override", _tiers),
    "members": Section(
        _MEMBERS, "Members", "member", _member, _without_members, "entitlements", _sessions_naming
    ),
    "instruments": Section(
        "instruments", "Instruments", "instrument", _instrument, export="instruments"
    ),
}
