"""`sor-hub reconcile`: compare the hub's fills with a venue's own record of them."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated, BinaryIO

import typer

from control_panel.formats import csv_text
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reading import Record, reading
from control_panel.queries.reconciliations import DIFFERENCE_COLUMNS, all_differences, read_run
from control_panel.reconcile import run as running
from control_panel.wording import number, words
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, author, open_database, read_day
from sor_hub.cli.output import drop_output
from sor_hub.cli.report import write_csv
from sor_hub.cli.tables import print_table
from sor_hub.model.errors import HubError

app = typer.Typer()

_DIFFERS, _NOT_COMPARED = 1, 2
_MAX_SHOWN = 50
_PIECE_BYTES = 2**20


@app.command()
def reconcile(
    venue: Annotated[str, typer.Argument(metavar="VENUE")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, .xlsx or a FIX log.")],
    day: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="Default: the file's day, or else today's."),
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The workbook's sheet, if several would do.")
    ] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Write the differences as CSV.")] = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Compare a venue's file with the hub's fills. Exits 0 if they agree, 1 if not, 2 on error."""
    try:
        wanted = None if day is None else read_day(day)
        with _opened(file) as opened, open_database(data_dir) as engine:
            run_id = running.reconcile(
                engine,
                CurrentConfig(engine),
                venue,
                opened,
                name=file.name,
                author=author(),
                day=wanted,
                sheet=sheet,
            )
            with reading(engine) as connection:
                run, rows = read_run(connection, run_id), all_differences(connection, run_id)
    except (HubError, OSError) as error:
        print(f"sor-hub: {error}", file=sys.stderr)
        raise typer.Exit(_NOT_COMPARED) from None
    except Exception:  # Python's own status for a crash would say that the records differ.
        traceback.print_exc()
        raise typer.Exit(_NOT_COMPARED) from None
    try:
        _show(run, rows, as_csv=csv)
    except OSError as error:
        drop_output()
        if not isinstance(error, BrokenPipeError):
            print(f"sor-hub: cannot write the output: {error.strerror}", file=sys.stderr)
            raise typer.Exit(_NOT_COMPARED) from None
    raise typer.Exit(_DIFFERS if rows else 0)


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise HubError(f"cannot read {path}: {error.strerror}") from error
    with file, TemporaryFile() as copy:
        # A pipe can be read only once, and the file's start is read twice.
        while not file.seekable() and copy.tell() <= running.MAX_BYTES:
            if not copy.write(file.read(_PIECE_BYTES)):
                break
        yield file if file.seekable() else copy


def _show(run: Record, rows: list[Record], *, as_csv: bool) -> None:
    summary = f"{run['venue']} on {run['day']} {run['result']}. Agreed: {run['agreed']:,}."
    if rows:
        summary += (
            f" Only at the venue: {run['only_venue']:,}. Only at the hub: {run['only_hub']:,}."
            f" Different: {run['differs']:,}.\n"
            f"At stake: {number(run['shares'])} shares and {number(run['money'])} in money."
        )
    print(summary, file=sys.stderr if as_csv else sys.stdout)
    for note in run["notes"]:
        print(note, file=sys.stderr)
    if as_csv:
        write_csv(csv_text(DIFFERENCE_COLUMNS, [rows]))
    elif rows:
        headings = ("Difference", "Row", "Order", "ExecID", "Trade", "Venue", "Hub", "Money", "Why")
        print_table(headings, map(_cells, rows[:_MAX_SHOWN]))
        if len(rows) > _MAX_SHOWN:
            print(f"These are the first {_MAX_SHOWN}. The panel has more, as does --csv.")
    sys.stdout.flush()


def _cells(row: Record) -> tuple[object, ...]:
    venue, hub = (
        row[f"{who}_quantity"]
        and f"{number(row[f'{who}_quantity'])} at {number(row[f'{who}_price'])}"
        for who in ("venue", "hub")
    )
    named = (words(row["kind"]), row["line"], row["order_id"], row["exec_id"])
    return (*named, f"{row['side']} {row['symbol']}", venue, hub, number(row["money"]), row["what"])
