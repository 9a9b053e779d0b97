"""`sor-hub db`: the schema and the archive."""

from pathlib import Path
from typing import Annotated

import typer

from sor_hub.cli.common import (
    DEFAULT_DATA_DIR,
    DataDir,
    connected,
    database_url,
    open_database,
    read_day,
)
from sor_hub.clock import now_us
from sor_hub.config.versions import load_config
from sor_hub.model.errors import HubError
from sor_hub.schedule.hours import trading_day
from sor_hub.settings import read_settings
from sor_hub.store import schema
from sor_hub.store.archive import DayResult, archive_day, archive_old_days, restore_day
from sor_hub.store.log.follow import catch_up

app = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Upgrade the database, and archive old days.")
app.add_typer(group, name="db")


@group.command()
def upgrade(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Make the tables, or bring them up to this release."""
    with database_url(data_dir, create=True) as url, connected(url) as engine:
        schema.upgrade(engine)
    print(f"The database has schema {schema.current_revision()}.")


@group.command("catch-up")
def bring_up_to_date(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Move what the commit log holds into the tables, before a backup or your own SQL."""
    with open_database(data_dir) as engine:
        catch_up(engine)
    print("The tables hold all that had been committed.")


@group.command()
def archive(
    day: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Just this day, whatever its age.")
    ] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Move the days that are older than retention.keep_days to files."""
    wanted, directory = None if day is None else read_day(day), _archive_dir(data_dir)
    with open_database(data_dir) as engine:
        _, config = load_config(engine)
        today, keep_days = trading_day(config, now_us()), config.retention.keep_days
        if wanted is None:
            results = archive_old_days(engine, directory, keep_days, today)
        elif wanted >= today:
            raise HubError(f"{wanted} is not over: the trading day is {today}")
        else:
            results = [archive_day(engine, directory, wanted)]
    if wanted and results[0].kept_because:
        raise HubError(_in_words(results[0]))
    for result in results:
        print(_in_words(result))
    if not results:
        why = "retention.keep_days is not set" if keep_days is None else "no day is old enough"
        print(f"Nothing to archive: {why}.")


@group.command()
def restore(
    day: Annotated[str, typer.Argument(metavar="YYYY-MM-DD")], data_dir: DataDir = DEFAULT_DATA_DIR
) -> None:
    """Load an archived day back into the database."""
    wanted = read_day(day)
    with open_database(data_dir) as engine:
        rows = restore_day(engine, _archive_dir(data_dir), wanted)
    print(f"{wanted}: {rows} rows restored. It stays until `sor-hub db archive --day {wanted}`.")


def _in_words(result: DayResult) -> str:
    if result.kept_because:
        return f"{result.day} stays: {result.kept_because}"
    if result.folder is None:
        return f"{result.day} was empty, and is dropped"
    return f"{result.day}: {result.rows} rows moved to {result.folder}"


def _archive_dir(data_dir: Path) -> Path:
    return read_settings().archive_dir or data_dir / "archive"
