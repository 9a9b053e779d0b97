"""The lock files match pyproject.toml and each other, and pin by hash."""

import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT, GROUPS = PYPROJECT["project"], PYPROJECT["dependency-groups"]
BACKEND = PYPROJECT["build-system"]["requires"]
TOOLS = PROJECT["optional-dependencies"]["dev"]
PIN = re.compile(r"([\w-]+)==(\S+)(?: ; [^\\]+?)?(?: +--hash=sha256:[0-9a-f]{64})+")


def pins(name):
    entries = (ROOT / name).read_text().replace("\\\n", "").splitlines()
    assert [entry for entry in entries if not PIN.fullmatch(entry)] == []
    return dict(PIN.fullmatch(entry).groups() for entry in entries)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("requirements.lock", PROJECT["dependencies"]),
        ("requirements-dev.lock", TOOLS),
        ("requirements-build.lock", BACKEND + GROUPS["build"]),
        ("requirements-quickfix.lock", GROUPS["official-quickfix"]),
    ],
)
def test_each_requirement_is_pinned_within_its_range(name, wanted):
    pinned = pins(name)
    for requirement in map(Requirement, wanted):
        version = pinned[canonicalize_name(requirement.name)]
        assert requirement.specifier.contains(version, prereleases=True), requirement


def test_the_tests_run_on_the_versions_that_users_get():
    assert pins("requirements.lock").items() <= pins("requirements-dev.lock").items()


def test_the_product_installs_no_development_tool():
    assert pins("requirements.lock").keys().isdisjoint(TOOLS)


def test_every_library_has_a_lower_bound_and_the_build_backend_one_version():
    assert [each for each in PROJECT["dependencies"] if not re.search("[>=]=", each)] == []
    assert [each for each in BACKEND if "==" not in each] == []


def test_both_builds_of_quickfix_are_of_one_release():
    official = pins("requirements-quickfix.lock")["quickfix"]
    assert pins("requirements.lock")["quickfix-tls"].startswith(f"{official}.")
