"""`sor-hub refdata`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sor_hub.cli.changes import Comment, DryRun, File, latest_version, print_outcome, print_preview
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, author, open_database
from sor_hub.config.imports import commands as importing
from sor_hub.config.refdata import Kind
from sor_hub.config.text import read_file

app = typer.Typer()
group = typer.Typer(
    no_args_is_help=True, help="Import, export and remove instruments and entitlements."
)
app.add_typer(group, name="refdata")

SheetName = Annotated[
    str | None, typer.Option(metavar="NAME", help="The sheet to read, if several would do.")
]


@group.command("import")
def import_file(
    kind: Kind,
    file: File,
    replace: Annotated[
        bool, typer.Option("--replace", help="Also remove every entry that the file lacks.")
    ] = False,
    comment: Comment = "",
    dry_run: DryRun = False,
    sheet: SheetName = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Add and update entries from CSV, an .xlsx workbook or Nasdaq's symbol directory.

    Instruments have symbol,round_lot,quantity_step,partition,price_increment.
    Entitlements have business_unit,venue,mpid.
    """
    preview = partial(importing.preview_import, replace=replace)
    save = partial(importing.import_refdata, replace=replace)
    comment = comment or f"from {file.name}"
    _change(
        kind,
        file,
        sheet,
        data_dir,
        preview=preview if dry_run else None,
        save=save,
        comment=comment,
    )


@group.command()
def remove(
    kind: Kind,
    file: File,
    comment: Comment = "",
    dry_run: DryRun = False,
    sheet: SheetName = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Remove the entries that a file names.

    Instruments need only symbol. Entitlements need only business_unit,venue.
    """
    preview = importing.preview_removal if dry_run else None
    comment = comment or f"removed those in {file.name}"
    _change(
        kind, file, sheet, data_dir, preview=preview, save=importing.remove_refdata, comment=comment
    )


@group.command()
def export(kind: Kind, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Print the entries as CSV, which an import reads back."""
    with open_database(data_dir) as engine:
        text = importing.export_refdata(engine, kind)
    print(text, end="")


def _change(
    kind: Kind,
    file: Path,
    sheet: str | None,
    data_dir: Path,
    *,
    preview: Callable[..., str] | None,
    save: Callable[..., int],
    comment: str,
) -> None:
    """Runs `preview` if there is one, or else `save`. Notes come below the diff, which is long."""
    data = read_file(file)
    notes: list[str] = []
    options = {"source": str(file), "sheet": sheet, "tell": notes.append}
    with open_database(data_dir) as engine:
        if preview:
            print_preview(preview(engine, kind, data, **options))
        else:
            before = latest_version(engine)
            version = save(engine, kind, data, author=author(), comment=comment, **options)
            print_outcome(engine, before, version)
    for note in notes:
        print(f"Note: {note}")
