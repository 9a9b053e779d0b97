"""`sor-hub demo`: everything at once, with simulated venues and order flow."""

from pathlib import Path
from typing import Annotated

import typer

from sor_hub.lab.demo.run import run_demo
from sor_hub.model.config import PolicyName

app = typer.Typer()


@app.command()
def demo(
    seconds: Annotated[
        float | None, typer.Option(min=1, metavar="N", help="Stop after this much order flow.")
    ] = None,
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the data here. Default: discard it.")
    ] = None,
    policy: Annotated[PolicyName, typer.Option(help="How orders are routed.")] = "round_robin",
) -> None:
    """Run a hub with simulated venues, quotes and order flow, and show what happens."""
    run_demo(seconds, data_dir, policy)
