"""`sor-hub report`: a trading day's reports, as CSV on standard output."""

import sys
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import Engine, inspect

from control_panel.formats import csv_text
from control_panel.queries import reports
from control_panel.queries.current_config import CurrentConfig
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, archive_dir, open_database, read_day
from sor_hub.model.errors import HubError
from sor_hub.store.archive_files import editions

app = typer.Typer()
report = typer.Typer(no_args_is_help=True, help="Write a trading day's report as CSV.")
app.add_typer(report, name="report")

Day = Annotated[
    str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: today's trading day.")
]


def _day_to_report(text: str | None, engine: Engine, data_dir: Path) -> date:
    """Refuses an archived day, whose report would look like that of a day with no trades."""
    if text is None:
        return CurrentConfig(engine).get().today()
    day = read_day(text)
    if editions(archive_dir(data_dir), day) and not inspect(engine).has_table(
        f"fills_{day:%Y%m%d}"
    ):
        raise HubError(f"{day} is archived: run `sor-hub db restore {day}` first")
    return day


def _write(pieces: Iterator[str]) -> None:
    # UTF-8 whatever the locale, so that the file is the same as the panel's.
    for piece in pieces:
        sys.stdout.buffer.write(piece.encode())
    sys.stdout.buffer.flush()


@report.command()
def billing(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """A row a fill, with its members, MPIDs, venue, busts and corrections."""
    with open_database(data_dir) as engine:
        wanted = _day_to_report(day, engine, data_dir)
        _write(csv_text(reports.BILLING_COLUMNS, reports.billing_chunks(engine, wanted)))


@report.command()
def venues(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Venue quality: fill rate, rejects, timeouts and latency, a row a venue."""
    with open_database(data_dir) as engine:
        wanted = _day_to_report(day, engine, data_dir)
        rows = reports.venue_quality(engine, CurrentConfig(engine).get().config, wanted)
    _write(csv_text(reports.QUALITY_COLUMNS, [rows]))
