"""`sor-hub serve` and `sor-hub hub`."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import Engine

from control_panel.listener import check_tls, listen
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, author, connected
from sor_hub.config.versions import apply_file_if_changed
from sor_hub.embedded import EmbeddedPostgres, EmbeddedValkey, lock_data_dir, postgres_in
from sor_hub.fix.transport.acceptor import Acceptor, check_fix_host
from sor_hub.fix.transport.tls import acceptor_context
from sor_hub.model.errors import HubError
from sor_hub.monitoring.logs import configure_logging
from sor_hub.runtime.process import exit_on_sigterm, kept_alive, run_instance, web_process
from sor_hub.runtime.watchdog.first_process import leave_first_process
from sor_hub.settings import Settings, read_settings
from sor_hub.store import schema

app = typer.Typer()


@app.command()
def serve(
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Applied if it has changed since it was last applied."),
    ] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Migrate the database, apply the configuration, and run one hub and the web app."""
    settings = read_settings()
    if config is not None and not config.is_file():
        raise HubError(f"there is no file {config}: `sor-hub config init` writes one")
    leave_first_process()
    with lock_data_dir(data_dir):
        asyncio.run(_try_ports(settings))
        with _started(settings, data_dir) as (settings, engine):
            schema.upgrade(engine)
            if config is not None:
                apply_file_if_changed(engine, config, author=author())
            with web_process(settings, data_dir):
                run_instance(settings, data_dir, engine)


@app.command()
def hub(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Run one instance of a pair. It is warm until it wins the lease for its partitions."""
    settings = read_settings()
    # A bad certificate or address should show now, not at a takeover.
    acceptor_context(settings)
    check_fix_host(settings.fix_host)
    leave_first_process()
    with lock_data_dir(data_dir), _started(settings, data_dir) as (settings, engine):
        schema.require_current(engine)
        run_instance(settings, data_dir, engine)


@contextmanager
def _started(settings: Settings, data_dir: Path) -> Iterator[tuple[Settings, Engine]]:
    """Logging, the embedded servers that are needed, and the database."""
    exit_on_sigterm()
    configure_logging(data_dir)
    embedded: dict[str, EmbeddedPostgres | EmbeddedValkey] = {
        "database_url": postgres_in(data_dir),
        "redis_url": EmbeddedValkey(data_dir / "valkey"),
    }
    with ExitStack() as stack:
        for setting, server in embedded.items():
            if getattr(settings, setting) is None:
                stack.enter_context(server)
                alive = partial(attrgetter("pid"), server)
                stack.enter_context(kept_alive(server.title, alive, server.start))
                settings = settings.model_copy(update={setting: server.url})
        yield settings, stack.enter_context(connected(settings.database_url or ""))


async def _try_ports(settings: Settings) -> None:
    """Try the ports and certificates now, before the hub has logged on to its venues."""
    acceptor = Acceptor(settings, lambda _: None)
    await acceptor.open()
    acceptor.close()
    check_tls(settings)
    listen(settings).close()
