"""`sor-hub bench`: measure the hub beside the bare relay."""

import sys
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from sor_hub.cli.tables import print_table
from sor_hub.lab.bench.figures import Figure
from sor_hub.lab.bench.machine import describe_machine
from sor_hub.lab.bench.rig import Rig
from sor_hub.lab.bench.scenarios import SCENARIOS
from sor_hub.lab.counterparties.processes import (
    Stopped,
    cleanup_stack,
    forget_deployment,
    quiet_collector,
)
from sor_hub.model.errors import HubError

app = typer.Typer()

_DEFAULT = [name for name, scenario in SCENARIOS.items() if scenario.by_default]


@app.command()
def bench(
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(help=f"Any of {', '.join(SCENARIOS)}. Default: {', '.join(_DEFAULT)}."),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Run every scenario.")] = False,
    scale: Annotated[
        float, typer.Option(min=0.0001, max=10, help="Multiplies every size. Figures need 1.")
    ] = 1,
    rounds: Annotated[int, typer.Option(min=3, max=99, help="Of which the median counts.")] = 5,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Fail past a figure's floor.")] = False,
    against: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="A checkout of an earlier release, for `release`."),
    ] = None,
) -> None:
    """Measure a hub of its own beside a bare QuickFIX relay."""
    if unknown := [name for name in scenarios or () if name not in SCENARIOS]:
        raise HubError(f"there is no scenario {unknown[0]}: choose from {', '.join(SCENARIOS)}")
    names = list(SCENARIOS if everything else dict.fromkeys(scenarios or _DEFAULT))
    if against is not None:
        if not (against / "sor_hub" / "__main__.py").is_file():
            raise HubError(f"{against} is not a checkout of sor-hub")
        names = list(dict.fromkeys([*names, "release"]))
    elif everything:
        names.remove("release")
    machine = describe_machine()
    figures, errors = _measure(names, scale, rounds, against and against.resolve())
    if as_json:
        rows = [
            {"scenario": name, **msgspec.structs.asdict(figure), "verdict": figure.verdict}
            for name, figure in figures
        ]
        run = {"machine": machine, "scale": scale, "rounds": rounds}
        print(msgspec.json.encode(run | {"figures": rows, "errors": errors}).decode())
    else:
        print("; ".join(f"{name}: {value}" for name, value in machine.items()))
        print(f"Median of {rounds} rounds, at scale {scale:g}\n")
        headings = ("Figure", "Measured", "Target", "Floor", "Verdict", "Detail")
        print_table(headings, (_cells(figure) for _, figure in figures))
    faults = [f"{name}: {error}" for name, error in errors.items()]
    if check:
        faults += [f"{figure.name} is past its floor" for _, figure in figures if figure.failed]
    if faults:
        raise HubError("; ".join(faults))


def _measure(
    names: list[str], scale: float, rounds: int, against: Path | None
) -> tuple[list[tuple[str, Figure]], dict[str, str]]:
    """A scenario that fails or is interrupted does not cost the others their figures."""
    figures, errors = [], {}
    forget_deployment()
    quiet_collector()
    with cleanup_stack() as stack:
        rig = Rig(stack, scale, rounds, against)
        for name in names:
            print(f"Measuring {name}", file=sys.stderr, flush=True)
            try:
                figures += [(name, figure) for figure in SCENARIOS[name].measure(rig)]
            except HubError as error:
                errors[name] = str(error)
            except Stopped:
                errors[name] = "interrupted"
                break
    return figures, errors


def _cells(figure: Figure) -> tuple[str, ...]:
    sign = ">=" if figure.higher_is_better else "<="
    bounds = [f"{sign} {each:g}" * figure.bounded for each in (figure.target, figure.floor)]
    return figure.name, f"{figure.value:.2f} {figure.unit}", *bounds, figure.verdict, figure.detail
