"""The wheel is compiled only when asked. scripts/check-compiled tests the compiled hub itself."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SMALL = """
[project]
name = "small"
version = "1"
[tool.hatch.build.targets.wheel]
packages = ["sor_hub"]
dev-mode-dirs = ["."]
hooks.custom = { compile = ["sor_hub/sums.py"], except = [] }
"""


@pytest.fixture
def build(tmp_path):
    """Builds a project of one module with the hub's hook, and gives its wheels and its errors."""
    (tmp_path / "sor_hub").mkdir()
    (tmp_path / "sor_hub/__init__.py").touch()
    (tmp_path / "sor_hub/sums.py").write_text("def twice(n: int) -> int:\n    return 2 * n\n")
    (tmp_path / "pyproject.toml").write_text(SMALL)
    shutil.copy(ROOT / "hatch_build.py", tmp_path)

    def run(kind, **env):
        command = [sys.executable, "-c", f"import hatchling.build as b; b.build_{kind}('dist')"]
        env = {**os.environ, "SOR_COMPILE": "", **env}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert not list(tmp_path.rglob("*.so"))
        return [wheel.name for wheel in tmp_path.glob("dist/*.whl")], done.stderr

    return run


def test_a_wheel_needs_no_compiler_unless_asked(build):
    assert build("wheel", CC="false") == (["small-1-py2.py3-none-any.whl"], "")


def test_an_editable_install_is_never_compiled(build):
    assert build("editable", CC="false", SOR_COMPILE="1") == (["small-1-py2.py3-none-any.whl"], "")


@pytest.mark.parametrize(
    ("value", "complaint"), [("1", "needs a C compiler"), ("yes", "must be 0 or 1, not 'yes'")]
)
def test_a_build_that_cannot_do_as_asked_fails(build, value, complaint):
    wheels, said = build("wheel", CC="false", SOR_COMPILE=value)
    assert wheels == []
    assert complaint in said


def test_no_compiled_module_defines_a_struct_or_a_model():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    hook = build["targets"]["wheel"]["hooks"]["custom"]
    listed, left_out = (
        {path for pattern in hook[key] for path in ROOT.glob(pattern)}
        for key in ("compile", "except")
    )
    bases = {
        ast.unparse(base)
        for path in listed - left_out
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
        for base in node.bases
    }
    assert bases == {"Enum", "Exception", "IntEnum", "NamedTuple", "Protocol"}
