"""`sor-hub report`: a trading day's reports, as CSV on standard output."""

import sys
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

import typer

from control_panel.formats import csv_text
from control_panel.queries import reports
from control_panel.queries.current_config import CurrentConfig
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, open_database

app = typer.Typer()
report = typer.Typer(no_args_is_help=True, help="Write a trading day's report as CSV.")
app.add_typer(report, name="report")

Day = Annotated[
    datetime | None,
    typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="Default: today's trading day."),
]


def _write(pieces: Iterator[str]) -> None:
    # UTF-8 whatever the locale, so that the file is the same as the panel's.
    for piece in pieces:
        sys.stdout.buffer.write(piece.encode())
    sys.stdout.buffer.flush()


@report.command()
def billing(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """A row a fill, with its members, MPIDs, venue, busts and corrections."""
    with open_database(data_dir) as engine:
        wanted = day.date() if day else CurrentConfig(engine).get().today()
        _write(csv_text(reports.BILLING_COLUMNS, reports.billing_chunks(engine, wanted)))


@report.command()
def venues(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Venue quality: fill rate, rejects, timeouts and latency, a row a venue."""
    with open_database(data_dir) as engine:
        in_force = CurrentConfig(engine).get()
        wanted = day.date() if day else in_force.today()
        rows = reports.venue_quality(engine, in_force.config, wanted)
    _write(csv_text(reports.QUALITY_COLUMNS, [rows]))
