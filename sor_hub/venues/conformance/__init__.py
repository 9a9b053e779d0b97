"""The checks that every plugin should pass before it trades."""

from collections.abc import Iterator
from typing import Any

from sor_hub.plugin import FixOptions, FixVenuePlugin
from sor_hub.venues.conformance import fix, general
from sor_hub.venues.conformance.kit import Result, Samples
from sor_hub.venues.loader import load_plugin, read_options

__all__ = ["Result", "Samples", "check_plugin"]

_NOWHERE = {"host": "venue.invalid", "port": 1}  # a FIX plugin is checked with no session


def check_plugin(
    plugin: str,
    plugin_path: str | None,
    options: dict[str, Any],
    samples: Samples,
    *,
    connect: bool = False,
    patience_s: float = 5,
) -> Iterator[Result]:
    """Raises PluginError if it does not load. Only with `connect` can anything reach a venue."""
    kind = load_plugin(plugin, plugin_path)
    given = _NOWHERE | options if issubclass(kind, FixVenuePlugin) else options
    valid = read_options(plugin, kind, given)
    yield Result("it loads, and takes its options", "passed")
    if kind.Options.model_config.get("extra") == "forbid":
        yield Result("an unknown option is refused", "passed")
    else:
        yield Result("an unknown option is refused", "failed", "Options must forbid extra keys")
    if issubclass(kind, FixVenuePlugin):
        assert isinstance(valid, FixOptions)
        yield from fix.run(kind, valid, samples)
    elif connect or not kind.connects:
        yield from general.run(kind, valid, samples, patience_s)
    else:
        why = "they send orders: point its options at a test venue, and pass --connect"
        yield Result("the checks of how it trades", "skipped", why)
