"""Finding a plugin's class by name, and checking a venue's options against it."""

import importlib
import inspect
import os
import site
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from hashlib import sha256
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import ValidationError

from sor_hub.model.errors import HubError
from sor_hub.plugin import FixOptions, FixVenuePlugin, VenueOptions, VenuePlugin

ENTRY_POINT_GROUP = "sor_hub.venues"

PluginClass = type[VenuePlugin] | type[FixVenuePlugin]
Fault = tuple[tuple[str | int, ...], str]

# Scanning the installed packages takes tens of milliseconds, so it is done only for a new name.
_installed: dict[str, PluginClass] = {}
_files: dict[Path, tuple[bytes, ModuleType]] = {}  # the newest source of each file


class PluginError(HubError):
    """A plugin cannot be found, loaded or set up."""


def describe(error: BaseException) -> str:
    """An exception from a plugin, on one line."""
    try:
        text = " ".join(str(error).split())[:500]
    except Exception:
        text = ""
    if isinstance(error, HubError):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def installed_plugins() -> list[EntryPoint]:
    """Every installed plugin, those installed since this process began included."""
    importlib.invalidate_caches()
    return sorted(entry_points(group=ENTRY_POINT_GROUP), key=lambda point: point.name)


def load_plugin(plugin: str, plugin_path: str | None) -> PluginClass:
    """The class of an installed plugin, or of "file.py:Class" under `plugin_path`."""
    if plugin in _installed:
        return _installed[plugin]
    with _blaming(plugin, "failed to load"):
        if ":" in plugin or plugin.endswith(".py"):
            return _checked(plugin, _from_file(plugin, plugin_path))
        _installed[plugin] = _checked(plugin, _from_entry_point(plugin))
    return _installed[plugin]


def read_options(plugin: str, kind: PluginClass, options: dict[str, Any]) -> VenueOptions:
    """Raises PluginError with every fault."""
    result = _validate(plugin, kind, options)
    if isinstance(result, list):
        faults = (f"{'.'.join(map(str, ('options', *place)))}: {text}" for place, text in result)
        raise PluginError("; ".join(faults))
    return result


def option_faults(plugin: str, options: dict[str, Any], plugin_path: str | None) -> list[Fault]:
    """Each fault's place within `options`, and its message. An unloadable plugin is one fault."""
    try:
        result = _validate(plugin, load_plugin(plugin, plugin_path), options)
    except PluginError as error:
        return [((), str(error))]
    return result if isinstance(result, list) else []


def _validate(
    plugin: str, kind: PluginClass, options: dict[str, Any]
) -> VenueOptions | list[Fault]:
    with _blaming(plugin, "failed while checking its options"):
        try:
            return kind.Options.model_validate(options)
        except ValidationError as error:
            known = list(kind.Options.model_fields)
            return [
                (tuple(part for part in each["loc"] if part != "[key]"), _in_words(each, known))
                for each in error.errors()
            ]


def _in_words(error: Any, known: list[str]) -> str:
    if error["type"] == "extra_forbidden":
        return "unknown key" + _suggestion(str(error["loc"][-1]), known)
    if error["type"] == "missing":
        return "is required"
    return str(error["msg"]).removeprefix("Value error, ").removeprefix("Input ")


def _suggestion(word: str, known: list[str]) -> str:
    nearest = get_close_matches(word.lower(), known, n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""


@contextmanager
def _blaming(plugin: str, doing: str) -> Iterator[None]:
    try:
        yield
    except (PluginError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a plugin's sys.exit() must not end the hub
        raise PluginError(f"plugin {plugin!r} {doing}: {describe(error)}") from error


def _checked(plugin: str, kind: Any) -> PluginClass:
    if not (isinstance(kind, type) and issubclass(kind, VenuePlugin | FixVenuePlugin)):
        raise PluginError(f"plugin {plugin!r} is not a subclass of VenuePlugin or FixVenuePlugin")
    if inspect.isabstract(kind):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise PluginError(f"plugin {plugin!r} does not define {missing}")
    speaks_fix = issubclass(kind, FixVenuePlugin)
    for method in ("encode", "decode") if speaks_fix else ("start", "send", "stop"):
        # The hub never awaits these methods, so a slice would count as sent and never leave.
        if inspect.iscoroutinefunction(getattr(kind, method)):
            raise PluginError(f"plugin {plugin!r} must define {method} with def, not async def")
    base = FixOptions if speaks_fix else VenueOptions
    options: Any = kind.Options
    if not (isinstance(options, type) and issubclass(options, base)):
        raise PluginError(f"the Options of plugin {plugin!r} must subclass {base.__name__}")
    return kind


def _from_entry_point(plugin: str) -> Any:
    installed = installed_plugins()
    points = {point.value: point for point in installed if point.name == plugin}
    if not points:
        names = sorted({point.name for point in installed})
        hint = _suggestion(plugin, names) or f"; installed: {', '.join(names)}"
        raise PluginError(f"no plugin named {plugin!r} is installed{hint}")
    if len(points) > 1:
        raise PluginError(f"several packages install a plugin {plugin!r}: {', '.join(points)}")
    (point,) = points.values()
    try:
        return point.load()
    except ModuleNotFoundError:
        # An editable install is a .pth file, which Python reads only when it starts.
        for directory in {*site.getsitepackages(), site.getusersitepackages()} & {*sys.path}:
            site.addsitedir(directory)
        return point.load()


def _from_file(plugin: str, plugin_path: str | None) -> Any:
    file_name, _, class_name = plugin.rpartition(":")
    if not (file_name.endswith(".py") and class_name.isidentifier()):
        raise PluginError(f"plugin {plugin!r} must be an installed name or file.py:Class")
    module = _run_file(find_file(file_name, plugin_path))
    if not hasattr(module, class_name):
        raise PluginError(f"{file_name} defines no class {class_name}")
    return getattr(module, class_name)


def find_file(file_name: str, plugin_path: str | None) -> Path:
    """Find a plugin's file, which must be inside `plugin_path`.

    Otherwise whoever may edit the configuration could run any file on the machine.
    """
    roots = [Path(root).resolve() for root in (plugin_path or "").split(os.pathsep) if root]
    if not roots:
        raise PluginError(f"{file_name} cannot be loaded, because SOR_PLUGIN_PATH is not set")
    outside = PluginError(f"{file_name} must be a relative path that stays in SOR_PLUGIN_PATH")
    if Path(file_name).is_absolute() or ".." in Path(file_name).parts:
        raise outside
    for root in roots:
        path = (root / file_name).resolve()
        if not path.is_relative_to(root):
            raise outside
        if path.is_file():
            return path
    raise PluginError(f"there is no {file_name} under SOR_PLUGIN_PATH ({plugin_path})")


def _run_file(path: Path) -> ModuleType:
    # Compile from the source whenever it has changed. A cached .pyc is checked by a time in whole
    # seconds, so it could miss a quick edit.
    source = path.read_bytes()
    if path in _files and _files[path][0] == source:
        return _files[path][1]
    module = ModuleType(f"sor_plugin_{sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # pydantic and dataclasses resolve annotations there
    exec(compile(source, path, "exec"), module.__dict__)
    _files[path] = (source, module)
    return module
