"""Writing a new plugin's project from the templates beside this file."""

import re
from importlib.resources import files
from pathlib import Path
from string import Template

from sor_hub.model.errors import HubError
from sor_hub.venues.loader import installed_plugins

_NAME = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)*")
_MAX_NAME_CHARS = 40


def write_project(name: str, directory: Path, *, fix: bool) -> None:
    """Nothing that exists is overwritten."""
    _check_name(name)
    class_name = name.title().replace("_", "") + "Plugin"
    words = {"name": name, "package": f"sor_venue_{name}", "Class": class_name}
    words["project"] = words["package"].replace("_", "-")
    kind = "fix" if fix else "general"
    layout = {
        "pyproject.toml": "pyproject.toml.txt",
        "README.md": f"{kind}/README.md.txt",
        f"{words['package']}/__init__.py": f"{kind}/plugin.py.txt",
        f"tests/test_{name}.py": f"{kind}/tests.py.txt",
    }
    try:
        if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
            raise HubError(f"{directory} exists already, and is not an empty directory")
        for target, source in layout.items():
            template = files("sor_hub.venues").joinpath(f"templates/{source}").read_text("utf-8")
            (directory / target).parent.mkdir(parents=True, exist_ok=True)
            (directory / target).write_text(Template(template).substitute(words), "utf-8")
    except OSError as error:
        raise HubError(f"cannot write {directory}: {error.strerror}") from error


def _check_name(name: str) -> None:
    if not _NAME.fullmatch(name) or len(name) > _MAX_NAME_CHARS:
        raise HubError(
            f"{name!r} cannot name a plugin: use up to {_MAX_NAME_CHARS} lower-case letters, "
            "digits and underscores, such as dark_pool"
        )
    if any(point.name == name for point in installed_plugins()):
        raise HubError(f"a plugin named {name!r} is installed already")
