"""`sor-hub config`."""

import shlex
import sys
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from sor_hub.cli.changes import Comment, DryRun, File, latest_version, print_outcome, print_preview
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, author, open_database
from sor_hub.cli.import_quickfix import import_quickfix
from sor_hub.cli.tables import print_table
from sor_hub.config import advice, editing, versions
from sor_hub.config.reader import Draft, read_config
from sor_hub.model.errors import HubError

app = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Check, apply and roll back the configuration.")
app.add_typer(group, name="config")

IfVersion = Annotated[
    int | None, typer.Option(metavar="N", help="Refuse unless N is still the latest version.")
]


@group.command()
def init(file: File = Path("hub.toml")) -> None:
    """Write a starter file. An existing file is left alone."""
    try:
        with file.open("xb") as output:
            output.write(files("sor_hub.config").joinpath("starter.toml").read_bytes())
    except OSError as error:
        raise HubError(f"cannot create {file}: {error.strerror}") from error
    print(f"Wrote {file}. Edit it, then run: sor-hub serve --config {shlex.quote(str(file))}")


group.command()(import_quickfix)


@group.command()
def check(file: File) -> None:
    """List every fault in a file, and warn of what may not trade. Needs no database."""
    config = read_config(file)
    sections = ("sessions", "venues", "business_units", "instruments")
    counts = ", ".join(f"{name}: {len(getattr(config, name)):,}" for name in sections)
    print(f"{file} is valid ({counts}).")
    _warn(advice.warnings(config))


@group.command()
def apply(
    file: File,
    comment: Comment = "",
    dry_run: DryRun = False,
    if_version: IfVersion = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Make a file the latest version. Imported reference data is kept."""
    draft = Draft.from_file(file)
    with open_database(data_dir, create=not dry_run) as engine:
        if dry_run:
            print_preview(editing.preview_draft(engine, draft))
        else:
            before = latest_version(engine)
            version = versions.apply_file(
                engine, file, draft, author=author(), comment=comment, expected_version=if_version
            )
            print_outcome(engine, before, version)
        remarks = editing.draft_remarks(engine, draft)
    _warn(remarks.warnings)
    for note in remarks.notes:
        print(f"Note: {note}")


@group.command()
def show(
    version: Annotated[int | None, typer.Argument(metavar="[N]")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="JSON in place of TOML.")] = False,
    diff: Annotated[bool, typer.Option("--diff", help="Only what the version changed.")] = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Print version N, or else the latest."""
    with open_database(data_dir) as engine:
        if diff:
            print(versions.version_diff(engine, version), end="")
            return
        version, text = editing.whole_text(engine, version, "json" if as_json else "toml")
    print(text if as_json else f"# Version {version}\n{text}", end="")


@group.command()
def history(
    limit: Annotated[int, typer.Option(min=1, max=100_000, help="How many to list.")] = 50,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """List the versions, newest first."""
    with open_database(data_dir) as engine:
        rows = [
            (v.version, f"{v.at:%Y-%m-%d %H:%M:%S}", v.author, v.comment, v.summary)
            for v in versions.history(engine, limit)
        ]
    print_table(("Version", "Time (UTC)", "Author", "Comment", "Changed"), rows)


@group.command()
def rollback(
    version: Annotated[int, typer.Argument(metavar="N")],
    comment: Comment = "",
    if_version: IfVersion = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Make a new version with all that version N held, its reference data included."""
    with open_database(data_dir) as engine:
        before = latest_version(engine)
        new = versions.rollback(
            engine, version, author=author(), comment=comment, expected_version=if_version
        )
        print_outcome(engine, before, new)
        _warn(editing.version_warnings(engine, new))


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
