"""Starting the demo's processes, watching them, and stopping them in order."""

import json
import shlex
import shutil
import sys
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import redis
from rich.console import Console
from rich.live import Live
from sqlalchemy import Engine

from sor_hub.config.reader import read_config
from sor_hub.embedded import with_services
from sor_hub.lab.counterparties.console import READY
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.processes import (
    SOR_HUB,
    Child,
    Stopped,
    cleanup_stack,
    forget_deployment,
)
from sor_hub.lab.counterparties.world import World
from sor_hub.lab.demo.progress import Progress, Watcher, last_attempt_id, venue_rows
from sor_hub.lab.demo.setup import BEHAVIOURS, demo_directory, hub_variables, write_config
from sor_hub.lab.demo.story import HALTED_SYMBOL, Story
from sor_hub.lab.demo.view import LiveView, PlainView, View, summary
from sor_hub.model.config import PolicyName
from sor_hub.model.errors import HubError
from sor_hub.model.operations import CommandKind
from sor_hub.quotes.books import CHANNEL
from sor_hub.quotes.statuses import STATUS_HASH
from sor_hub.settings import read_settings
from sor_hub.store.commands import hot_pairs, issue_command
from sor_hub.store.database import open_engine

ORDERS_PER_S = 12
_REFRESH_S = 0.25
_TRY_ABOVE = 10  # further than the simulated price wanders in a day


def run_demo(
    seconds: float | None, data_dir: Path | None, policy: PolicyName = "round_robin"
) -> None:
    """Until `seconds` after the flow starts, or a signal. Raises HubError if nothing filled."""
    demo = _Demo()
    with suppress(Stopped), cleanup_stack() as stack:
        demo.start(stack, data_dir, policy)
        demo.watch(stack, seconds)
    print(summary(demo.progress, demo.elapsed_s))
    if not demo.progress.traded:
        raise HubError("no order filled before the demo stopped")


class _Demo:
    def __init__(self) -> None:
        self.progress = Progress()
        self.elapsed_s = 0.0

    def start(self, stack: ExitStack, given_dir: Path | None, policy: PolicyName) -> None:
        settings = read_settings()
        variables = hub_variables(settings)
        forget_deployment()
        data_dir = stack.enter_context(demo_directory(given_dir))
        print(f"Starting a hub and simulated venues in {data_dir}", flush=True)
        config = write_config(data_dir, policy)
        files = ("--config", config, "--data-dir", data_dir)
        behaviours = [f"--behave={name} {words}" for name, words in BEHAVIOURS.items()]
        # Sharing the embedded servers means that they stop with the demo even if the hub is killed.
        services = stack.enter_context(with_services(read_settings(), data_dir))
        assert services.database_url is not None
        self._engine: Engine = stack.enter_context(open_engine(services.database_url))
        self._redis = stack.enter_context(redis.Redis.from_url(str(services.redis_url)))
        simulate = (*SOR_HUB, "simulate", *files, "--session=DEMO", "--rate=0", *behaviours)
        self._simulator = stack.enter_context(
            Child("the simulator", simulate, data_dir / "simulate.out", variables)
        )
        self._hub = stack.enter_context(
            Child("the hub", (*SOR_HUB, "serve", *files), data_dir / "serve.out", variables)
        )
        stack.callback(self._simulator.tell, "flow 0")
        self._simulator.wait_for(READY)
        self._hub.wait_for("is hot")
        self._hub.wait_until(self._venues_connected, "connect to the venues")
        self._heading = _heading(variables, config, own_token=settings.admin_token is not None)

    def watch(self, stack: ExitStack, seconds: float | None) -> None:
        with self._engine.connect() as connection:
            watcher = Watcher(last_attempt_id(connection))
            for venue in watcher.look(connection).shut_off:  # by the last run in this directory
                self._reopen(venue)
        view = self._open_view(stack)
        story = Story(self._simulator.tell, self._reopen, self._set_halted)
        self._set_halted(HALTED_SYMBOL, False)  # The last run may have stopped in the halt.
        self._simulator.tell(f"flow {ORDERS_PER_S}")
        self._hub.wait_until(partial(self._look, watcher), "get an order")
        started = time.monotonic()
        while seconds is None or self.elapsed_s < seconds:
            time.sleep(_REFRESH_S)
            self._look(watcher)
            self.elapsed_s = time.monotonic() - started
            news = story.advance(self.elapsed_s, self.progress.shut_off)
            view.show(self.progress, self.elapsed_s, news)

    def _look(self, watcher: Watcher) -> bool:
        self._hub.check()
        self._simulator.check()
        with self._engine.connect() as connection:
            self.progress = watcher.look(connection)
        return bool(self.progress.attempts)

    def _open_view(self, stack: ExitStack) -> View:
        # Printed apart from the live view, which would break a long command over two lines.
        print(*self._heading, sep="\n", flush=True)
        console = Console()
        if not console.is_terminal or console.is_dumb_terminal:
            return PlainView()
        return LiveView(
            stack.enter_context(Live(console=console, auto_refresh=False)), self._heading
        )

    def _venues_connected(self) -> bool:
        self._simulator.check()
        with self._engine.connect() as connection:
            connected = {row.venue for row in venue_rows(connection) if row.connected}
            return connected >= BEHAVIOURS.keys() and bool(hot_pairs(connection))

    def _set_halted(self, symbol: str, halted: bool) -> None:
        status = json.dumps({"symbol": symbol, "status": "halted" if halted else "trading"})
        self._redis.hset(STATUS_HASH, symbol, status)
        self._redis.publish(CHANNEL, status)

    def _reopen(self, venue: str) -> None:
        issue_command(self._engine, CommandKind.VENUE, venue, "reopen", "it has recovered", "demo")


def _heading(variables: dict[str, str], config: Path, own_token: bool) -> list[str]:
    host = variables.get("SOR_HTTP_HOST", LOOPBACK)
    panel = f"http://{f'[{host}]' if ':' in host else host}:{variables['SOR_HTTP_PORT']}"
    token = "your SOR_ADMIN_TOKEN" if own_token else f"the token {variables['SOR_ADMIN_TOKEN']}"
    hub = f"{LOOPBACK}:{variables['SOR_FIX_PORT']}"
    limit = World(read_config(config)).market.mid_cents["ABC"] // 100 + _TRY_ABOVE
    return [
        f"Panel: {panel} with {token}",
        f"Try: {own_command()} send buy 100 ABC {limit} --unit BU1 --hub {hub}",
        "Ctrl-C stops the demo.",
    ]


def own_command() -> str:
    """What to type in a shell to run this program."""
    program = Path(sys.argv[0]).resolve()
    if program.suffix == ".py":  # `python -m sor_hub`
        return shlex.join([sys.executable, *SOR_HUB])
    on_path = shutil.which("sor-hub")
    if on_path and Path(on_path).resolve() == program:
        return "sor-hub"
    return shlex.quote(str(program))
