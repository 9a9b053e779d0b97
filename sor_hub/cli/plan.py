"""`sor-hub plan`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from sor_hub.config.reader import read_config
from sor_hub.model.errors import HubError
from sor_hub.plan.chart import draw
from sor_hub.plan.decide import describe
from sor_hub.plan.scenario import read_scenario

app = typer.Typer()


@app.command()
def plan(
    config: Annotated[Path, typer.Argument(metavar="CONFIG")],
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO")],
    chart: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw the slippage curve, as SVG.")
    ] = None,
) -> None:
    """Print where one order would go, as JSON. Sends nothing, and needs no database."""
    settings = read_config(config)
    given = read_scenario(scenario, settings)
    decision = describe(settings, given)
    if chart is not None:
        try:
            if chart.exists() and (chart.samefile(config) or chart.samefile(scenario)):
                raise HubError(f"the chart would overwrite {chart}: give it a file of its own")
            chart.write_text(draw(settings, given), encoding="utf-8")
        except OSError as error:
            raise HubError(f"cannot write {chart}: {error.strerror}") from error
    print(json.dumps(decision, indent=2))
