"""Checking a configuration. A bad one is refused whole, with every fault and its place."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import structlog
from pydantic import ValidationError

from sor_hub.config.checks import cross_findings, secret_findings, table, tables
from sor_hub.config.faults import MAX_FAULTS, ConfigError, Fault, Finding, Place, dotted
from sor_hub.config.messages import schema_findings
from sor_hub.config.plain import plain
from sor_hub.config.profiles import with_profiles, with_source
from sor_hub.config.syntax import Document, Format, guess_format, key_lines, line_of, parse_text
from sor_hub.config.text import decode, read_file
from sor_hub.model.config import Config, Venue
from sor_hub.settings import read_settings
from sor_hub.venues.loader import PluginError, load_plugin, option_faults

log = structlog.get_logger()


@dataclass(frozen=True)
class Draft:
    """A document that has not been checked, and where it came from."""

    document: Any
    source: str = "the configuration"
    toml: str = ""

    @classmethod
    def from_text(
        cls, data: bytes | str, form: Format | None = None, source: str = "the configuration"
    ) -> "Draft":
        text = decode(data, source)
        form = form or guess_format(text)
        return cls(parse_text(text, form, source), source, text if form == "toml" else "")

    @classmethod
    def from_file(cls, path: Path) -> "Draft":
        return cls.from_text(read_file(Path(path)), source=str(path))


def read_config(path: Path) -> Config:
    return check(Draft.from_file(path))


def parse_config(document: Document) -> Config:
    return check(Draft(document))


def check(draft: Draft, plugin_path: str | None = None, *, need_plugins: bool = True) -> Config:
    """Run every check. `plugin_path` defaults to SOR_PLUGIN_PATH.

    Without `need_plugins`, a plugin that cannot be loaded is a warning and not a fault.
    """
    if not isinstance(draft.document, dict):
        raise ConfigError([Fault("", "it must be a table of keys, such as hub")], draft.source)
    unusable: list[Finding] = []
    document = plain(draft.document, unusable)
    config, findings = None, [*islice(secret_findings(document), MAX_FAULTS), *unusable]
    plugin_path = plugin_path or read_settings().plugin_path
    document = with_profiles(document, plugin_path, findings)
    # Report nothing more about these places: it would follow from the first fault, or could quote a
    # secret.
    settled = {place for place, _ in findings}
    try:
        config, later = Config.model_validate(document), []
    except ValidationError as error:
        later = list(schema_findings(error))
    refused = settled | {place for place, _ in later}
    if len(later) < MAX_FAULTS:
        plugins = _plugin_findings(document, refused, plugin_path, need_plugins)
        later += islice(chain(cross_findings(document, refused), plugins), MAX_FAULTS)
    findings += (with_source(each, document) for each in later if each[0] not in settled)
    if findings or config is None:
        raise ConfigError(_faults(findings, draft.toml), draft.source)
    return config


def _faults(findings: list[Finding], toml: str) -> list[Fault]:
    lines = key_lines(toml)
    faults = (Fault(dotted(place), message, line_of(place, lines)) for place, message in findings)
    return sorted(faults, key=lambda fault: fault.line or 0)


def _plugin_findings(
    document: Document, refused: set[Place], plugin_path: str | None, need_plugins: bool
) -> Iterator[Finding]:
    for name, venue in tables(document, "venues"):
        place = ("venues", name)
        if any((*place, key) in refused for key in ("plugin", "options", "profile")):
            continue
        plugin = venue.get("plugin", Venue.model_fields["plugin"].default)
        for within, message in _option_faults(plugin, table(venue.get("options")), plugin_path):
            if within is not None:
                yield (*place, "options", *within), message
            elif not need_plugins:
                log.warning("a venue's plugin is broken", venue=name, cause=message)
            # Disabling the venue is the way to change other keys while its plugin is broken.
            elif venue.get("enabled") is not False:
                yield (*place, "plugin"), message


def _option_faults(
    plugin: str, options: Document, plugin_path: str | None
) -> list[tuple[Place | None, str]]:
    """A fault with no place is the plugin's own: it did not load, or it raised."""
    try:
        load_plugin(plugin, plugin_path)
    except PluginError as error:
        return [(None, str(error))]
    return [
        (None if message.startswith(f"plugin {plugin!r} failed") else within, message)
        for within, message in option_faults(plugin, options, plugin_path)
    ]
