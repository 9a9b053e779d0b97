"""Venue profiles: files of defaults for a venue's keys and options.

A profile is read only when a configuration is checked. The version that is stored holds the values
that it gave, so no hub, failover or replay depends on the file.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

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
from sor_hub.venues.loader import PluginError, find_file

_SHIPPED = Path(__file__).with_name("profile_files")
_VERSION = FixOptions.model_fields["version"]
_OPTION = "options."


class _ProfileFile(Venue):
    version_options: dict[_VERSION.annotation, dict[str, Any]] = Field(default_factory=dict)  # type: ignore[name-defined]


class _BadProfile(Exception):
    """Its arguments are the faults."""


def with_profiles(document: Document, plugin_path: str | None, findings: list[Finding]) -> Document:
    """The document with each profile's defaults filled in, and listed in `from_profile`."""
    read = cache(lambda name: _read(name, plugin_path))
    filled = {}
    for name, venue in tables(document, "venues"):
        if "from_profile" in venue:
            findings.append((("venues", name, "from_profile"), "is written by the hub alone"))
        elif isinstance(venue.get("profile"), str):
            try:
                filled[name] = _filled(venue, read(venue["profile"]))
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
    keys = dict(profile)
    options, by_version = keys.pop("options", {}), keys.pop("version_options", {})
    version = str((options | own).get("version", _VERSION.default))
    options = options | by_version.get(version, {})
    if "suffix" in own:  # a symbology would overrule what the user asked for
        keys.pop("symbology", None)
    given = [key for key in keys if key not in venue]
    given += [_OPTION + key for key in options if key not in own]
    return keys | venue | {"options": options | own, "from_profile": tuple(sorted(given))}


def _read(name: str, plugin_path: str | None) -> Document:
    try:
        path = _find(name, plugin_path)
        text = decode(read_file(path), path.name)
        parsed = parse_text(text, "toml", path.name)
    except ConfigError as error:
        raise _BadProfile(*(f"{name}: {fault}" for fault in error.faults)) from None
    except (HubError, OSError, ValueError) as error:
        raise _BadProfile(str(error)) from None
    findings: list[Finding] = []
    profile: Document = plain(parsed, findings)
    if findings := findings or list(secrets_in((), profile)) or list(_findings(profile)):
        lines = key_lines(text)
        raise _BadProfile(*(f"{_where(path, at, lines)}: {words}" for at, words in findings))
    return profile


def _where(path: Path, place: Place, lines: Any) -> str:
    line = line_of(place, lines)
    return f"{path.name}{f', line {line}' if line else ''}: {dotted(place)}"


def _findings(profile: Document) -> Iterator[Finding]:
    for key in ("profile", "from_profile"):
        if key in profile:
            yield (key,), "a profile cannot build on another"
    try:
        _ProfileFile.model_validate(profile)
    except ValidationError as error:
        yield from schema_findings(error, _ProfileFile)


def _find(name: str, plugin_path: str | None) -> Path:
    shipped = {path.stem: path for path in _SHIPPED.glob("*.toml")}
    if name in shipped:
        return shipped[name]
    if name.endswith(".toml"):
        return find_file(name, plugin_path)
    try:
        return find_file(f"{name}.toml", plugin_path)
    except PluginError:
        known = ", ".join(map(quoted, sorted(shipped)))
        hint = suggestion(name, shipped) or f"; give {known} or a .toml file under SOR_PLUGIN_PATH"
        raise HubError(f"there is no profile {quoted(name)}{hint}") from None
