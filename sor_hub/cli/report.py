"""`sor-hub report`: the reports, as CSV on standard output."""

import sys
from collections.abc import Iterator
from datetime import date
from typing import Annotated

import typer
from sqlalchemy import Engine, exists, select

from control_panel.formats import csv_text
from control_panel.minutes import count_minutes
from control_panel.queries.billing import BILLING_COLUMNS, billing_chunks, select_billing
from control_panel.queries.billing_totals import TOTALS_COLUMNS, billing_totals
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.day_figures import STEP_COLUMNS, at_venue, read_day_figures
from control_panel.queries.execution import EXECUTION_COLUMNS, execution_quality
from control_panel.queries.positions import POSITION_COLUMNS, UNIT_COLUMNS, read_exposure
from control_panel.queries.reading import reading
from control_panel.queries.reconciliations import RUN_COLUMNS, latest_runs
from control_panel.queries.report_day import check_member, day_to_report, days_in
from control_panel.queries.venue_quality import QUALITY_COLUMNS, read_venue_quality
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, open_database, read_day
from sor_hub.store.tables.trading import orders

app = typer.Typer()
report = typer.Typer(no_args_is_help=True, help="Write a report as CSV.")
app.add_typer(report, name="report")

Day = Annotated[
    str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: today's trading day.")
]
To = Annotated[
    str | None, typer.Option(metavar="YYYY-MM-DD", help="The last day, if --day starts a range.")
]
Member = Annotated[str | None, typer.Option(metavar="NAME", help="Only this member's.")]


def _read(text: str | None) -> date | None:
    return None if text is None else read_day(text)


def _day_to_report(text: str | None, engine: Engine) -> date:
    day = day_to_report(engine, CurrentConfig(engine), _read(text))
    _say_if_empty(engine, day, day)
    return day


def _say_if_empty(engine: Engine, first: date, last: date) -> None:
    """A mistyped day would otherwise pass for one with nothing to bill."""
    with reading(engine) as connection:
        if not connection.scalar(select(exists().where(orders.c.day.between(first, last)))):
            days = first if first == last else f"{first} to {last}"
            print(f"The database holds no order for {days}.", file=sys.stderr)


def write_csv(pieces: Iterator[str]) -> None:
    # UTF-8 whatever the locale, so that the file is the same as the panel's.
    for piece in pieces:
        sys.stdout.buffer.write(piece.encode())
    sys.stdout.buffer.flush()


@report.command()
def billing(
    day: Day = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    to: To = None,
    member: Member = None,
    venue: Annotated[str | None, typer.Option(metavar="NAME", help="Only this venue's.")] = None,
    totals: Annotated[
        bool, typer.Option("--totals", help="A row for each member and venue instead.")
    ] = False,
) -> None:
    """One row for each fill, with its members, MPIDs, venue, busts and corrections."""
    with open_database(data_dir) as engine:
        chosen = select_billing(engine, CurrentConfig(engine), _read(day), _read(to), member, venue)
        _say_if_empty(engine, chosen.days[0], chosen.days[-1])
        if totals:
            write_csv(csv_text(TOTALS_COLUMNS, [billing_totals(engine, chosen)]))
        else:
            write_csv(csv_text(BILLING_COLUMNS, billing_chunks(engine, chosen)))


@report.command()
def venues(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Venue quality: each venue's fill rate, rejects, timeouts and latency."""
    with open_database(data_dir) as engine:
        wanted = _day_to_report(day, engine)
        rows = read_venue_quality(engine, CurrentConfig(engine).get().config, wanted)
    write_csv(csv_text(QUALITY_COLUMNS, [rows]))


@report.command()
def execution(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Execution quality: fees, slippage and mark-outs, by venue and policy."""
    with open_database(data_dir) as engine:
        rows = execution_quality(engine, _day_to_report(day, engine))
    write_csv(csv_text(EXECUTION_COLUMNS, [rows]))


@report.command()
def charts(day: Day = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Each venue's flow, fill rate and latency, minute by minute."""
    with open_database(data_dir) as engine:
        wanted = _day_to_report(day, engine)
        count_minutes(engine)
        with reading(engine) as connection:
            found = read_day_figures(connection, wanted, 1)
    rows = [{"venue": name} | at_venue(found, s) for name, own in found.venues.items() for s in own]
    write_csv(csv_text(("venue", *STEP_COLUMNS), [rows]))


@report.command()
def positions(
    member: Member = None,
    traded: Annotated[
        bool, typer.Option("--traded", help="What each member has traded, against its limit.")
    ] = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Today's position of each member in each symbol, against its limit."""
    with open_database(data_dir) as engine:
        in_force = CurrentConfig(engine).get()
        if member:
            check_member(engine, in_force.config, member)
        with reading(engine) as connection:
            found = read_exposure(connection, in_force.config, in_force.today(), member or "", None)
    columns, rows = (UNIT_COLUMNS, found.units) if traded else (POSITION_COLUMNS, found.positions)
    write_csv(csv_text(columns, [rows]))


@report.command()
def reconciliations(day: Day = None, to: To = None, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """The latest reconciliation of each venue and day."""
    with open_database(data_dir) as engine:
        days = days_in(CurrentConfig(engine), _read(day), _read(to))
        with reading(engine) as connection:
            rows = latest_runs(connection, days[0], days[-1])
    write_csv(csv_text(RUN_COLUMNS, [rows]))
