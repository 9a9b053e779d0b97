"""`sor-hub plugin`: list, write and check venue plugins."""

import json
import logging
import tomllib
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import structlog
import typer
from pydantic.fields import FieldInfo

from sor_hub.config.profiles import described
from sor_hub.model.errors import HubError
from sor_hub.model.numbers import parse_decimal
from sor_hub.plugin import FixVenuePlugin
from sor_hub.settings import read_settings
from sor_hub.venues.loader import PluginClass, PluginError, installed_plugins, load_plugin
from sor_hub.venues.scaffold import write_project

app = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="List, write and check venue plugins.")
app.add_typer(group, name="plugin")

_PLUGIN_HELP = "An installed plugin, or file.py:Class under SOR_PLUGIN_PATH."


@group.command("list")
def list_plugins(plugin: Annotated[str | None, typer.Argument(help=_PLUGIN_HELP)] = None) -> None:
    """Show every installed plugin, or one, with its options; and every venue profile."""
    if plugin is not None:
        _show(plugin, load_plugin(plugin, read_settings().plugin_path))
        return
    for point in installed_plugins():
        title = (
            f"{point.name} ({point.dist.name} {point.dist.version})" if point.dist else point.name
        )
        try:
            _show(title, load_plugin(point.name, None))
        except PluginError as error:
            print(f"{title}\n  UNUSABLE: {error}\n")
    profiles = dict(described(read_settings().plugin_path))
    print('Profiles, for a venue\'s profile = "NAME":')
    for name, about in profiles.items():
        print(f"  {name:{max(map(len, profiles))}}  {about}".rstrip())


def _show(title: str, kind: PluginClass) -> None:
    summary = (kind.__doc__ or "").strip().partition("\n")[0]
    print(f"{title}: {'FIX' if issubclass(kind, FixVenuePlugin) else 'general'}. {summary}")
    rows = [
        (field.alias or name, _default(field), field.description or "")
        for name, field in kind.Options.model_fields.items()
    ]
    widths = [max((len(row[column]) for row in rows), default=0) for column in (0, 1)]
    for name, default, description in rows:
        print(f"  {name:{widths[0]}}  {default:{widths[1]}}  {description}".rstrip())
    print()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "unset" if value is None else json.dumps(value, default=str)


@group.command()
def new(
    name: Annotated[str, typer.Argument(help="Its name in a venue's configuration.")],
    fix: Annotated[bool, typer.Option("--fix", help="Write one for a FIX venue.")] = False,
    directory: Annotated[Path | None, typer.Option(help="Where to write it: ./NAME.")] = None,
) -> None:
    """Write a working, installable plugin with its tests."""
    directory = directory or Path(name)
    write_project(name, directory, fix=fix)
    print(f"Wrote {directory}. Next, in the hub's Python environment:")
    print(f"  pip install {directory.resolve()}\n  sor-hub plugin check {name}")


@group.command()
def check(
    plugin: Annotated[str, typer.Argument(help=_PLUGIN_HELP)],
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An option; may be repeated.")
    ] = None,
    connect: Annotated[
        bool,
        typer.Option("--connect", help="Let a general plugin send ORDERS to the venue it names."),
    ] = False,
    symbol: Annotated[str, typer.Option(help="The symbol of the test orders.")] = "ABC",
    price: Annotated[str, typer.Option(help="Their limit price.")] = "10.25",
    mpid: Annotated[str, typer.Option(help="Their MPID.")] = "TEST",
) -> None:
    """Run the conformance suite on a plugin. Without --connect, no venue is reached."""
    from sor_hub.venues.conformance import Samples, check_plugin  # loads QuickFIX

    # The results say all that the hub would log.
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    options = dict(map(_read_option, option or ()))
    samples = Samples(symbol, _read_price(price), mpid)
    counts: Counter[str] = Counter()
    for result in check_plugin(
        plugin, read_settings().plugin_path, options, samples, connect=connect
    ):
        counts[result.outcome] += 1
        label = "FAILED" if result.outcome == "failed" else result.outcome
        print(f"{label:8}{result.rule}" + (f"\n{'':10}{result.detail}" if result.detail else ""))
    print(", ".join(f"{counts[each]} {each}" for each in ("passed", "failed", "skipped")))
    if counts["failed"]:
        raise HubError(f"plugin {plugin!r} failed {counts['failed']} of {counts.total()} checks")


def _read_option(text: str) -> tuple[str, Any]:
    """The value is TOML if it can be, and else plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise HubError(f"--option {text!r} must be KEY=VALUE")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _read_price(text: str) -> Decimal:
    try:
        if (price := parse_decimal(text)) > 0:
            return price
    except ValueError as error:
        raise HubError(f"--price: {error}") from error
    raise HubError("--price must be above zero")
