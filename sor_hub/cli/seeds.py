"""`sor-hub seeds`."""

import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Annotated

import typer

from sor_hub.lab.seeded.seeds import Result, run_seed
from sor_hub.model.config import PolicyName
from sor_hub.model.errors import HubError

MOST_LISTED = 20
_SEEDS_PER_ROUND = 2000  # bounds what the processes have queued

app = typer.Typer()


@app.command()
def seeds(
    count: Annotated[int, typer.Option(min=1, help="How many seeds to run.")] = 1000,
    first: Annotated[int, typer.Option(min=0, help="The seed to start from.")] = 1,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Run this seed alone, and print its trace.")
    ] = None,
    jobs: Annotated[int, typer.Option(min=1, max=256, help="How many processes to use.")] = 1,
    policy: Annotated[
        PolicyName | None, typer.Option(help="Route by this. By default each seed picks one.")
    ] = None,
) -> None:
    """Run the core under simulated faults, and check that no share is lost or doubled."""
    began_s = time.monotonic()
    if seed is None:
        results = _run(range(first, first + count), policy, jobs)
    else:
        count, results = 1, iter([run_seed(seed, policy, trace=typer.echo)])
    reached: Counter[str] = Counter()
    failed, flag = 0, f" --policy {policy}" if policy else ""
    for result in results:
        reached.update(result.reached)
        failed += result.failure is not None
        if result.failure is not None and failed <= MOST_LISTED:
            typer.echo(f"Seed {result.seed} failed. {result.failure}")
            typer.echo(f"  To repeat it: sor-hub seeds --seed {result.seed}{flag}")
    if failed:
        raise HubError(f"{failed} of {count} seeds failed")
    for path, times in sorted(reached.items()):
        typer.echo(f"{times:>10,}  {path}")
    typer.echo(f"{count:,} of {count:,} seeds passed in {time.monotonic() - began_s:.1f} s")


def _run(numbers: range, policy: PolicyName | None, jobs: int) -> Iterator[Result]:
    run = partial(run_seed, policy=policy)
    if jobs == 1:
        yield from map(run, numbers)
        return
    with ProcessPoolExecutor(jobs) as pool:
        for start in range(0, len(numbers), _SEEDS_PER_ROUND):
            yield from pool.map(run, numbers[start : start + _SEEDS_PER_ROUND], chunksize=20)
