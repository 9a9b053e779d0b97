"""`sor-hub report`: a trading day's reports, as CSV on standard output."""

import sys
from collections.abc import Iterator
from datetime import date
from typing import Annotated

import typer
from sqlalchemy import Engine, exists, select

from control_panel.formats import csv_text
from control_panel.queries.billing import BILLING_COLUMNS, billing_chunks
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.report_day import day_to_report
from control_panel.queries.venue_quality import QUALITY_COLUMNS, read_venue_quality
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, open_database, read_day
from sor_hub.store.tables.trading import orders

app = typer.Typer()
report = typer.Typer(no_args_is_help=True, help="Write a trading day's report as CSV.")
app.add_typer(report, name="report")

Day = Annotated[
    str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: today's trading day.")
]


def _day_to_report(text: str | None, engine: Engine) -> date:
    day = day_to_report(engine, CurrentConfig(engine), None if text is None else read_day(text))
    with engine.connect() as connection:
        if not connection.scalar(select(exists().where(orders.c.day == day))):
            # A mistyped day would otherwise pass for one with nothing to bill.
            print(f"The database holds no order for {day}.", file=sys.stderr)
    return day


def _write(pieces: Iterator[str]) -> None:
    # UTF-8 whatever the locale, so that the file is the same as the panel's.
    for piece in pieces:
        sys.stdout.buffer.write(piece.encode())
    sys.stdout.buffer.flush()


@report.command()
def billing(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """One row for each fill, with its members, MPIDs, venue, busts and corrections."""
    with open_database(data_dir) as engine:
        wanted = _day_to_report(day, engine)
        _write(csv_text(BILLING_COLUMNS, billing_chunks(engine, wanted)))


@report.command()
def venues(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Venue quality: each venue's fill rate, rejects, timeouts and latency."""
    with open_database(data_dir) as engine:
        wanted = _day_to_report(day, engine)
        rows = read_venue_quality(engine, CurrentConfig(engine).get().config, wanted)
    _write(csv_text(QUALITY_COLUMNS, [rows]))
