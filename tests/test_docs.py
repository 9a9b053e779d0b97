"""The manual's links, commands and source paths exist, and its generated tables are current."""

import re
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest
import typer

from control_panel.severity import RULES
from scripts.generate_docs import BLOCK, TABLES, refreshed
from sor_hub.cli.main import COMMANDS
from sor_hub.model.operations import AlertKind

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
FENCED = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
INDENTED = re.compile(r"^    \S.*", re.MULTILINE)
INLINE = re.compile(r"`[^`]+`")
# Up to the end of the line or of the code, a comment, a pipe or a redirection.
CALL = re.compile(r"(?:^|(?<=[\s`])|(?<=bin/))sor-hub +([^\n`#|;>]+)", re.MULTILINE)
SOURCE_FOLDERS = "sor_hub|control_panel|config_service|plugins|migrations|tests|scripts|deploy|docs"
# A path from the repository's root, or any Python file that is named with a folder.
SOURCE_PATH = re.compile(rf"(?<![\w./-])(?:(?:{SOURCE_FOLDERS})/[\w./-]*|\w+/[\w/]+\.py)")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = INLINE.sub("", FENCED.sub("", page.read_text()))
    for link in re.findall(r"\]\((?!\w+:)([^)]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@cache
def command_line():
    app = typer.Typer()
    for module in dict.fromkeys(COMMANDS.values()):
        app.add_typer(import_module(f"sor_hub.cli.{module}").app)
    return typer.main.get_command(app)


def exists(call):
    command, words = command_line(), call.split()
    while words and hasattr(command, "commands") and not words[0].startswith("-"):
        if (command := command.commands.get(words.pop(0))) is None:
            return False
    flags = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
    flags |= {"--help", "--version"} if command is command_line() else {"--help"}
    return set(re.findall(r"--[a-z][a-z-]*", " ".join(words))) <= flags


def unknown_commands(page):
    text = page.read_text()
    prose = FENCED.sub("", text)
    code = [*FENCED.findall(text), *INDENTED.findall(prose), *INLINE.findall(prose)]
    return [call for call in CALL.findall("\n".join(code)) if not exists(call)]


def missing_paths(page):
    text = re.sub(r"\]\([^)]+\)", "", page.read_text())
    return [path for path in SOURCE_PATH.findall(text) if not (ROOT / path.rstrip(".")).exists()]


@each_page
def test_every_source_path_named_exists(page):
    assert missing_paths(page) == []


@each_page
def test_the_generated_tables_are_current(page):
    assert page.read_text() == refreshed(page.read_text()), "run `make docs`"


def test_each_generated_table_stands_once():
    assert sorted(name for page in PAGES for name in BLOCK.findall(page.read_text())) == sorted(
        TABLES
    )


def test_a_stale_table_and_a_missing_path_are_noticed(tmp_path):
    current = refreshed("<!-- generated: environment -->\n<!-- end -->\n")
    assert "| `SOR_FIX_PORT` | `9878` |" in current
    assert refreshed(current.replace("9878", "9879")) == current
    (page := tmp_path / "page.md").write_text("`sor_hub/core/` `sor_hub/gone/` `core/hub.py`")
    assert missing_paths(page) == ["sor_hub/gone/", "core/hub.py"]


@each_page
def test_every_link_and_anchor_leads_somewhere(page):
    assert list(broken_links(page)) == []


@each_page
def test_every_command_and_flag_shown_exists(page):
    assert unknown_commands(page) == []


def test_the_table_of_alerts_has_each_kind_once_with_its_rule():
    text = (ROOT / "docs/reference/monitoring.md").read_text()
    rows = text.partition("| Kind | Severity |")[2].partition("\n\n")[0].splitlines()[2:]
    kinds = []
    for _, names, severity, _, passed, _ in (row.split("|") for row in rows):
        for kind in (name.strip("`") for name in INLINE.findall(names)):
            kinds.append(kind)
            assert RULES[kind].severity == severity.strip()
            assert bool(RULES[kind].passed) == bool(passed.strip()), kind
    assert sorted(kinds) == sorted(AlertKind)


def test_a_bad_link_anchor_command_or_flag_is_noticed(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "# A `good` one\n[a](#a-good-one) [b](page.md#gone) [c](gone.md) [d](https://example.com)\n"
        "`sor-hub db upgrade` `sor-hub db downgrade`\n\n    sor-hub drill --kills 1 --floods 2\n"
        "```sh\n.venv/bin/sor-hub trade\n```\n"
    )
    assert list(broken_links(page)) == ["page.md#gone", "gone.md"]
    assert unknown_commands(page) == ["trade", "drill --kills 1 --floods 2", "db downgrade"]
