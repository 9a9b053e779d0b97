"""`sor-hub replay`."""

from typing import Annotated

import typer

from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, open_database, read_day
from sor_hub.model.errors import HubError
from sor_hub.pipeline.replay import replay_stored
from sor_hub.settings import read_settings
from sor_hub.store.journal import find_span

app = typer.Typer()


@app.command()
def replay(
    day: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: the latest stored.")
    ] = None,
    pair: Annotated[
        int | None,
        typer.Option(min=1, max=2**31 - 1, help="Its lowest partition. Default: SOR_PARTITIONS."),
    ] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Run a stored day through the core again, and show the first output that differs."""
    wanted, pair = None if day is None else read_day(day), pair or read_settings().pair
    with open_database(data_dir) as engine:
        span = find_span(engine, pair, wanted)
        print(f"Replaying {span.day} for pair {pair}: batches {span.start} to {span.last}.")
        if span.start > span.first:
            print(
                f"Batches {span.first} to {span.start - 1} need an archived day, and are left out."
            )
        result = replay_stored(engine, pair, span.start, span.last)
    if result.difference is not None:
        print(result.difference)
        raise HubError(f"the replay differs from the journal at batch {result.difference.batch}")
    print(
        f"No difference in {result.batches:,} batches: "
        f"{result.inputs:,} inputs, {result.outputs:,} outputs."
    )
