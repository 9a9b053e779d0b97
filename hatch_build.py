"""The wheel's build hook: with SOR_COMPILE=1, mypyc compiles the order path into the wheel.

pyproject.toml lists the modules. They are compiled in a copy of the source, because a compiled file
in a checkout would be imported in place of every later edit.
"""

import os
import shutil
import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# mypy is kept from the installed libraries, so that the code is the same wherever it is built.
# A branch that mypy takes for unreachable would be compiled to an error, so it fails the build.
_SETUP = """
from mypyc.build import mypycify
from setuptools import setup

options = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
options += ["--warn-unreachable"]
modules = mypycify(options + {paths!r}, opt_level="1", debug_level="0", group_name="sor_hub.orders")
setup(name="sor-hub", packages=[], ext_modules=modules)
"""


def _is_asked() -> bool:
    value = os.environ.get("SOR_COMPILE", "")
    if value not in ("", "0", "1"):
        sys.exit(f"SOR_COMPILE must be 0 or 1, not {value!r}")
    return value == "1"


class CompileHook(BuildHookInterface):
    _scratch: TemporaryDirectory[str] | None = None

    def dependencies(self) -> list[str]:
        return self.metadata.config["dependency-groups"]["build"] if _is_asked() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable" or not _is_asked():
            return
        self._scratch = TemporaryDirectory()
        scratch = Path(self._scratch.name)
        shutil.copytree(Path(self.root, "sor_hub"), scratch / "sor_hub")
        paths = sorted(self._matching("compile") - self._matching("except"))
        (scratch / "setup.py").write_text(_SETUP.format(paths=paths))
        command = [sys.executable, "setup.py", "--quiet", "build_ext", "--build-lib", "built"]
        if subprocess.run(command, cwd=scratch, check=False).returncode:
            sys.exit(
                "SOR_COMPILE=1, but the order path did not compile: the cause is above. It needs a "
                "C compiler and Python's headers. Without SOR_COMPILE, the hub needs neither."
            )
        for file in (scratch / "built").rglob(f"*{EXTENSION_SUFFIXES[0]}"):
            build_data["force_include"][str(file)] = str(file.relative_to(scratch / "built"))
        build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._scratch:
            self._scratch.cleanup()

    def _matching(self, key: str) -> set[str]:
        paths = set()
        for pattern in self.config[key]:
            if not (found := list(Path(self.root).glob(pattern))):
                sys.exit(f"{pattern}, in the build hook's `{key}` in pyproject.toml, names no file")
            paths |= {path.relative_to(self.root).as_posix() for path in found}
        return paths
