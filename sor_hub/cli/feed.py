"""`sor-hub feed`."""

import typer

from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, open_database
from sor_hub.embedded import EmbeddedValkey
from sor_hub.feed.process import run_feed
from sor_hub.monitoring.logs import configure_logging
from sor_hub.settings import read_settings

app = typer.Typer()


@app.command()
def feed(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Log on to the configuration's market data sessions, and publish their books and statuses."""
    redis_url = read_settings().redis_url or EmbeddedValkey(data_dir / "valkey").url
    configure_logging(None)
    with open_database(data_dir) as engine:
        run_feed(engine, redis_url)
