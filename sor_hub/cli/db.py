"""`sor-hub db`: the schema and the archive."""

import typer

from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, database_url
from sor_hub.store import schema
from sor_hub.store.database import open_engine

app = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Upgrade the database, and archive old days.")
app.add_typer(group, name="db")


@group.command()
def upgrade(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Make the tables, or bring them up to this release."""
    with database_url(data_dir, create=True) as url, open_engine(url) as engine:
        schema.upgrade(engine)
    print(f"The database has schema {schema.current_revision()}.")
