"""`sor-hub simulate`: venues, quotes and order flow for a configuration."""

from pathlib import Path
from typing import Annotated, Any

import typer
import uvloop

from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir
from sor_hub.config.reader import read_config
from sor_hub.embedded import EmbeddedValkey
from sor_hub.lab.counterparties.console import run_console
from sor_hub.lab.counterparties.engine import hub_address
from sor_hub.lab.counterparties.pace import MAX_RATE
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.strict.exchanges import EXCHANGES
from sor_hub.lab.counterparties.strict.rehearsal import Rehearsal
from sor_hub.lab.counterparties.strict.venue import StrictVenue
from sor_hub.lab.counterparties.world import World
from sor_hub.model.errors import HubError
from sor_hub.settings import read_settings

app = typer.Typer()


def _port(which: str) -> Any:
    return typer.Option(min=0, max=65535, help=f"The strict venue's {which} port. 0: a free one.")


@app.command()
def simulate(
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The hub's configuration.")
    ] = None,
    venues: Annotated[bool, typer.Option("--venues", help="Run the venues.")] = False,
    quotes: Annotated[bool, typer.Option("--quotes", help="Publish quotes.")] = False,
    flow: Annotated[bool, typer.Option("--flow", help="Send orders.")] = False,
    behave: Annotated[
        list[str] | None,
        typer.Option(metavar="'VENUE WORDS'", help="Such as 'ALPHA fill=9 reject=1'. Repeatable."),
    ] = None,
    host: Annotated[str, typer.Option(help="Where the venues listen.")] = LOOPBACK,
    hub: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="Where orders go. Repeat it for a pair."),
    ] = None,
    session: Annotated[
        str | None, typer.Option(help="The session that sends orders. Default: the first engine.")
    ] = None,
    rate: Annotated[int, typer.Option(min=0, max=MAX_RATE, help="Orders a second.")] = 10,
    quote_rate: Annotated[int, typer.Option(min=0, max=MAX_RATE, help="Books a second.")] = 200,
    seed: Annotated[int, typer.Option(help="Of the flow, the quotes and the mixes.")] = 0,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    strict: Annotated[
        str | None,
        typer.Option(metavar="PROFILE", help=f"Run one strict venue: {', '.join(EXCHANGES)}."),
    ] = None,
    port: Annotated[int, _port("primary")] = 0,
    backup_port: Annotated[int, _port("backup")] = 0,
) -> None:
    """Run simulated venues, quotes and order flow: those named, or else all three.

    The flow resets its session's sequence numbers, so use it only on a test hub.

    A strict venue refuses what its exchange would, and says why. It needs no configuration.
    """
    if strict is not None:
        if config or venues or quotes or flow or behave or hub or session:
            raise HubError("--strict runs alone: it takes only --host, --port and --backup-port")
        uvloop.run(Rehearsal(StrictVenue(strict)).play(host, port, backup_port))
        return
    if config is None:
        raise typer.BadParameter("give --config FILE, or --strict PROFILE")
    if port or backup_port:
        raise HubError("--port and --backup-port go with --strict")
    settings = read_settings()
    world = World(read_config(config), seed)
    everything = not (venues or quotes or flow)
    if venues or everything:
        world.add_venues()
    if quotes or everything:
        world.add_quotes(settings.redis_url or EmbeddedValkey(data_dir / "valkey").url, quote_rate)
    if flow or everything:
        addresses = [hub_address(text, settings) for text in hub or [""]]
        world.add_flow(addresses, rate, session, reset=True)
    for words in behave or ():
        world.obey(f"venue {words}")
    uvloop.run(run_console(world, host))
