"""`sor-hub drill`."""

import shutil
import sys
import tempfile
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer
from sqlalchemy import Engine

from sor_hub.cli.tables import print_table
from sor_hub.lab.bench.history import fill_history
from sor_hub.lab.counterparties.processes import cleanup_stack, forget_deployment, quiet_collector
from sor_hub.lab.drill.run import PAIR, Result, run_drill
from sor_hub.lab.drill.setup import HEARTBEAT_S, KILL_MEDIAN_S, Blow, Plan
from sor_hub.model.config import PolicyName
from sor_hub.model.errors import HubError

app = typer.Typer()

_MOST_FAULTS_SHOWN = 20


def _times(what: str) -> Any:
    return typer.Option(min=0, max=1000, metavar="N", help=f"How many times to {what}.")


@app.command()
def drill(
    kills: Annotated[int, _times("kill the hot instance")] = 5,
    freezes: Annotated[int, _times("freeze the hot instance")] = 1,
    stops: Annotated[int, _times("stop the hot instance in good order")] = 0,
    warm_kills: Annotated[int, _times("kill the warm instance")] = 0,
    redis_kills: Annotated[int, _times("kill Redis")] = 0,
    database_kills: Annotated[int, _times("kill PostgreSQL")] = 0,
    database_failovers: Annotated[
        int, _times("kill PostgreSQL's primary and promote its synchronous standby")
    ] = 0,
    patroni: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            dir_okay=False,
            metavar="FILE",
            help="Run PostgreSQL under Patroni, with this file. Needs patroni and etcd on PATH.",
        ),
    ] = None,
    venue_moves: Annotated[int, _times("move a venue between its primary and backup hosts")] = 0,
    status_query: Annotated[
        bool, typer.Option(help="Whether venues answer status queries.")
    ] = True,
    history: Annotated[
        int, typer.Option(min=0, max=10_000_000, metavar="N", help="Orders to store beforehand.")
    ] = 0,
    rate: Annotated[int, typer.Option(min=10, max=2000, help="Orders a second.")] = 200,
    seed: Annotated[int, typer.Option(help="Of the flow, the venues and the blows.")] = 0,
    policy: Annotated[PolicyName, typer.Option(help="How orders are routed.")] = "round_robin",
    time_targets: Annotated[bool, typer.Option(help="Fail if a time target is missed.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    suspends: Annotated[int, _times("freeze the hot instance with its watchdog, and thaw it")] = 0,
    heartbeat_s: Annotated[
        int, typer.Option(min=1, max=30, help="Of the venues' and the engine's sessions.")
    ] = HEARTBEAT_S,
    kill_median_s: Annotated[
        float, typer.Option(min=0, help="The target for the median time after a kill.")
    ] = KILL_MEDIAN_S,
) -> None:
    """Kill and freeze a pair of its own under flow, and then reconcile every book."""
    counts = {
        Blow.KILL: kills,
        Blow.FREEZE: freezes,
        Blow.STOP: stops,
        Blow.WARM_KILL: warm_kills,
        Blow.REDIS_KILL: redis_kills,
        Blow.DATABASE_KILL: database_kills,
        Blow.VENUE_MOVE: venue_moves,
        Blow.SUSPEND: suspends,
        Blow.DATABASE_FAILOVER: database_failovers,
    }
    plan = Plan(counts, seed, rate, policy, status_query, heartbeat_s, patroni, kill_median_s)
    result, directory = _run(plan, history)
    if as_json:
        asked = {"blows": counts, "history": history, "rate": rate, "seed": seed, "policy": policy}
        found = msgspec.structs.asdict(result)
        terms = {"status_query": status_query, "heartbeat_s": heartbeat_s}
        print(msgspec.json.encode(asked | found | terms).decode())
    else:
        _print(result)
    if result.faults:
        raise HubError(f"faults found: {len(result.faults)}. Logs and database are in {directory}")
    if time_targets and result.missed_targets:
        raise HubError("; ".join(result.missed_targets))


def _run(plan: Plan, history: int) -> tuple[Result, Path]:
    """The directory is kept only if there are faults to look into."""

    def prepare(engine: Engine, day: date) -> None:
        if history:
            _say(f"Storing {history:,} orders")
            fill_history(engine, day, PAIR, history)

    def tidy() -> None:
        if result is None or not result.faults:
            shutil.rmtree(directory, ignore_errors=True)

    forget_deployment()
    quiet_collector()
    result = None
    with cleanup_stack() as stack:
        directory = Path(tempfile.mkdtemp(prefix="sor-hub-drill-"))
        stack.callback(tidy)
        result, _ = run_drill(stack, directory, plan, prepare, _say)
    return result, directory


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _print(result: Result) -> None:
    rows = [(name.replace("_", " "), f"{count:,}") for name, count in result.counts.items()]
    print_table(("Reconciled", "Count"), rows)
    if result.times:
        print()
        times = [
            (blow, len(each.each_s), f"{each.median_s:.2f}", f"{each.worst_s:.2f}")
            for blow, each in result.times.items()
        ]
        print_table(("To the next fill from", "Times", "Median s", "Worst s"), times)
    print()
    for fault in result.faults[:_MOST_FAULTS_SHOWN]:
        print(f"FAULT: {fault}")
    for missed in result.missed_targets:
        print(f"MISSED: {missed}")
    if not result.faults:
        print(
            "Each order had one outcome, no slice was sent twice, every share was reported or "
            "broken,\nno sequence was reset, and the journal replays with no difference."
        )
