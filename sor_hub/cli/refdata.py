"""`sor-hub refdata`."""

from typing import Annotated

import typer

from sor_hub.cli.changes import Comment, DryRun, File, latest_version, print_outcome, print_preview
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, author, open_database
from sor_hub.config import importing
from sor_hub.config.refdata import Kind
from sor_hub.config.text import read_file

app = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Import instruments and entitlements.")
app.add_typer(group, name="refdata")


@group.command("import")
def import_file(
    kind: Kind,
    file: File,
    replace: Annotated[
        bool, typer.Option("--replace", help="Also remove every entry that the file lacks.")
    ] = False,
    comment: Comment = "",
    dry_run: DryRun = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Add and update entries from CSV.

    Instruments have symbol,round_lot,quantity_step,partition.
    Entitlements have business_unit,venue,mpid.
    """
    data = read_file(file)
    with open_database(data_dir) as engine:
        if dry_run:
            diff = importing.preview_import(engine, kind, data, replace=replace, source=str(file))
            print_preview(diff)
            return
        before = latest_version(engine)
        version = importing.import_refdata(
            engine,
            kind,
            data,
            author=author(),
            comment=comment or f"from {file.name}",
            replace=replace,
            source=str(file),
        )
        print_outcome(engine, before, version)
