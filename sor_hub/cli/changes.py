"""What the commands that make a version of the configuration have in common."""

from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import Engine

from sor_hub.config import versions

File = Annotated[Path, typer.Argument(metavar="FILE")]
Comment = Annotated[str, typer.Option(help="Why, for the history and the audit trail.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the diff, and change nothing.")]


def latest_version(engine: Engine) -> int | None:
    with engine.connect() as connection:
        return versions.latest_version(connection)


def print_preview(diff: str) -> None:
    print(f"{diff}Dry run: nothing was changed." if diff else "Nothing would change.")


def print_outcome(engine: Engine, before: int | None, version: int) -> None:
    if version == before:
        print(f"Nothing changed: version {version} stays.")
        return
    diff = versions.version_diff(engine, version) if before else ""
    print(f"{diff}Applied version {version}.")
