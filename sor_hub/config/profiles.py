"""Venue profiles: files of defaults for a venue's keys and options.

A profile is read only when a configuration is checked. The version that is stored holds the values
that it gave, so no hub, failover or replay depends on the file.
"""

import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError

from sor_hub.config.checks import secrets_in, table, tables
from sor_hub.config.faults import ConfigError, Finding, Place, dotted, quoted, suggestion
from sor_hub.config.messages import schema_findings
from sor_hub.config.plain import plain
from sor_hub.config.syntax import Document, key_lines, line_of, parse_text
from sor_hub.config.text import decode, read_file
from sor_hub.model.config import Venue
from sor_hub.model.errors import HubError
from sor_hub.plugin import FixOptions
from sor_hub.venues.loader import PluginError, find_file, option_faults

_SHIPPED = Path(__file__).with_name("profile_files")
_VERSION = FixOptions.model_fields["version"]
_OPTION = "options."
_GENERIC = "generic_fix"


# For each thing that a venue may lack, the keys that say so and the values that they must have.
_LACKS: dict[str, dict[str, Any]] = {
    "status_query": {"status_query": False},
    "break_request": {"bust": "email"},
    "allocations": {"allocations": False},
    "crosses": {"crosses": False},
    "post_only": {"post_only": False},
    "fill_or_kill": {"options.aon": "none"},
    "reset_flag": {"options.reset_on_logon": False, "hours.reset_flag": False},
}


class _ProfileFile(Venue):
    about: str = ""
    lacks: tuple[Literal[tuple(_LACKS)], ...] = ()  # type: ignore[valid-type]
    needs: tuple[str, ...] = ()  # The options that each user must set.
    version_options: dict[_VERSION.annotation, dict[str, Any]] = Field(default_factory=dict)  # type: ignore[name-defined]


class _BadProfile(Exception):
    """Its arguments are the faults."""


def with_profiles(document: Document, plugin_path: str | None, findings: list[Finding]) -> Document:
    """The document with each profile's defaults filled in, and listed in `from_profile`."""
    read = cache(lambda name, plugin: _read(name, plugin_path, plugin))
    filled = {}
    for name, venue in tables(document, "venues"):
        if "from_profile" in venue:
            findings.append((("venues", name, "from_profile"), "is written by the hub alone"))
        elif isinstance(venue.get("profile"), str):
            try:
                profile = read(venue["profile"], str(venue.get("plugin", _GENERIC)))
                filled[name] = _filled(venue, profile)
                findings += _conflicts(("venues", name), filled[name], profile)
            except _BadProfile as error:
                findings += ((("venues", name, "profile"), fault) for fault in error.args)
    return document | {"venues": document["venues"] | filled} if filled else document


def as_written(venue: Document) -> Document:
    """A stored venue, less what its profile gave it."""
    given = {"from_profile", *venue.get("from_profile", ())}
    written = {key: value for key, value in venue.items() if key not in given}
    if "options" in written:
        options = written["options"].items()
        written["options"] = {key: value for key, value in options if _OPTION + key not in given}
    return written


def inherited(venue: Document, plugin_path: str | None) -> tuple[Document, list[str]]:
    """What a venue's profile gives it, and the options that it needs. A bad one gives nothing."""
    try:
        profile = _read(venue["profile"], plugin_path, venue.get("plugin", _GENERIC))
    except (_BadProfile, KeyError):
        return {}, []
    version = {key: value for key, value in venue.get("options", {}).items() if key == "version"}
    given = _filled({"options": version}, profile)
    given["options"]["version"] = profile.get("options", {}).get("version")
    return given, profile.get("needs", [])


def with_source(finding: Finding, document: Document) -> Finding:
    """A fault in a value that the user did not write says where the value came from."""
    place, message = finding
    if len(place) > 2 and place[0] == "venues":
        venue = table(table(document.get("venues")).get(str(place[1])))
        key = ".".join(map(str, place[2:4] if place[2] == "options" else place[2:3]))
        if isinstance(given := venue.get("from_profile"), tuple) and key in given:
            return place, f"{message} (it comes from the profile {quoted(venue['profile'])})"
    return finding


def _filled(venue: Document, profile: Document) -> Document:
    own = venue.get("options", {})
    if not isinstance(own, dict):
        return venue
    keys = {key: value for key, value in profile.items() if key in Venue.model_fields}
    options, by_version = dict(keys.pop("options", {})), profile.get("version_options", {})
    for lack in profile.get("lacks", ()):
        for key, value in _LACKS[lack].items():
            if not key.startswith("hours."):
                (options if key.startswith(_OPTION) else keys)[key.removeprefix(_OPTION)] = value
    version = str((options | own).get("version", _VERSION.default))
    options = options | by_version.get(version, {})
    if "suffix" in own:  # a symbology would overrule what the user asked for
        keys.pop("symbology", None)
    given = [key for key in keys if key not in venue]
    given += [_OPTION + key for key in options if key not in own]
    return keys | venue | {"options": options | own, "from_profile": tuple(sorted(given))}


def _conflicts(place: Place, venue: Document, profile: Document) -> Iterator[Finding]:
    name = quoted(venue["profile"])
    for lack in profile.get("lacks", ()):
        for key, only in _LACKS[lack].items():
            *within, last = key.split(".")
            if (table(venue.get(within[0])) if within else venue).get(last, only) != only:
                what = lack.replace("_", " ")
                yield (*place, *within, last), f"the profile {name} says that it takes no {what}"
    for option in profile.get("needs", ()):
        if option not in table(venue.get("options")):
            yield (*place, "options", option), f"is needed by the profile {name}: ask the venue"


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}


def described(plugin_path: str | None) -> Iterator[tuple[str, str]]:
    """The name of each profile that can be found, and what it is for or why it is unusable."""
    folders = [Path(each) for each in (plugin_path or "").split(os.pathsep) if each]
    own = sorted({path.stem for each in folders for path in each.glob("*.toml")} - {"pyproject"})
    for name in dict.fromkeys([*shipped(), *own]):
        try:
            yield name, _read(name, plugin_path).get("about", "")
        except _BadProfile as error:
            yield name, f"UNUSABLE: {error.args[0]}"


def _read(name: str, plugin_path: str | None, plugin: str = _GENERIC) -> Document:
    try:
        path = _find(name, plugin_path)
        text = decode(read_file(path), path.name)
        parsed = parse_text(text, "toml", path.name)
    except ConfigError as error:
        raise _BadProfile(*(f"{name}: {fault}" for fault in error.faults)) from None
    except (HubError, OSError, ValueError) as error:
        raise _BadProfile(str(error)) from None
    if not parsed:
        raise _BadProfile(f"{path.name} is empty")
    findings: list[Finding] = []
    profile: Document = plain(parsed, findings)
    if findings := findings or list(secrets_in((), profile)) or list(_findings(profile, plugin)):
        lines = key_lines(text)
        raise _BadProfile(*(f"{_where(path, at, lines)}: {words}" for at, words in findings))
    return profile


def _where(path: Path, place: Place, lines: Any) -> str:
    line = line_of(place, lines)
    return f"{path.name}{f', line {line}' if line else ''}: {dotted(place)}"


def _findings(profile: Document, plugin: str) -> Iterator[Finding]:
    for key in ("profile", "from_profile"):
        if key in profile:
            yield (key,), "a profile cannot build on another"
    try:
        _ProfileFile.model_validate(profile)
    except ValidationError as error:
        yield from schema_findings(error, _ProfileFile)
        return
    if profile.get("plugin", plugin) == plugin == _GENERIC:
        options = {"host": "localhost", "port": 1} | profile.get("options", {})
        version = str(options.get("version", _VERSION.default))
        options |= profile.get("version_options", {}).get(version, {})
        for place, words in option_faults(_GENERIC, options, None):
            yield ("options", *place), words


def _find(name: str, plugin_path: str | None) -> Path:
    if name in shipped():
        return shipped()[name]
    if name.lower().endswith(".toml"):
        return find_file(name, plugin_path)
    try:
        return find_file(f"{name}.toml", plugin_path)
    except PluginError:
        known = ", ".join(map(quoted, shipped()))
        hint = (
            suggestion(name, shipped()) or f"; give {known} or a .toml file under SOR_PLUGIN_PATH"
        )
        raise HubError(f"there is no profile {quoted(name)}{hint}") from None
