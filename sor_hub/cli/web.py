"""`sor-hub web`."""

from typing import Annotated

import typer

from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, open_database
from sor_hub.monitoring.logs import configure_logging
from sor_hub.settings import read_settings

app = typer.Typer()


@app.command()
def web(
    data_dir: DataDir = DEFAULT_DATA_DIR,
    parent: Annotated[int | None, typer.Option(hidden=True, min=1)] = None,
) -> None:
    """Run the control panel and the configuration service."""
    # FastAPI is slow to import, and `sor-hub --help` loads every command's module.
    from control_panel.server import serve

    settings = read_settings()
    configure_logging(None)
    with open_database(data_dir, create=True) as engine:
        serve(engine, settings, parent)
