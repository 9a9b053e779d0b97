"""The processes that scenarios measure, and the way in which they take turns."""

import asyncio
import itertools
import os
import secrets
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

import tomli_w
import uvloop
from sqlalchemy import Engine, inspect, select, update

from sor_hub.clock import now_us
from sor_hub.config.reader import parse_config
from sor_hub.embedded import with_services
from sor_hub.lab.bench import relay
from sor_hub.lab.bench.cases import DIRECT_VENUE, VENUES, Case
from sor_hub.lab.bench.client import Client, Run
from sor_hub.lab.bench.history import fill_history
from sor_hub.lab.counterparties.console import READY
from sor_hub.lab.counterparties.ports import LOOPBACK, free_ports, is_listening
from sor_hub.lab.counterparties.processes import SOR_HUB, Child
from sor_hub.model.errors import HubError
from sor_hub.schedule.hours import trading_day
from sor_hub.settings import read_settings
from sor_hub.store import schema
from sor_hub.store.database import open_engine
from sor_hub.store.duties import IDS_PER_S
from sor_hub.store.log.follow import catch_up
from sor_hub.store.tables.instances import installation
from sor_hub.store.tables.operations import venue_status

IN_FLIGHT = 200
ROUND_ORDERS = 12_000
WARM_UP_ORDERS = 2000
MIN_SIZE = 20
_IDS_A_HUB = 10**10
Result = TypeVar("Result")


class Comparison(NamedTuple):
    ratio: float  # the median of each round's ratio
    first: float  # the median of each side's own figure
    second: float


@dataclass
class Target:
    """Something that takes orders, with the client that drives it."""

    rig: "Rig"
    name: str
    client: Client

    def closed_loop(self, count: int, in_flight: int) -> Run:
        return self.rig.run(self.client.closed_loop(count, in_flight)).all_filled()

    def open_loop(self, count: int, rate: float) -> Run:
        return self.rig.run(self.client.open_loop(count, rate))

    def throughput(self, orders: int = ROUND_ORDERS) -> float:
        """Orders a second, in one round."""
        return self.closed_loop(self.rig.scaled(orders), IN_FLIGHT).rate


@dataclass
class Hub(Target):
    process: Child
    engine: Engine
    database_url: str
    redis_url: str
    panel_url: str
    token: str
    document: dict[str, Any]  # Its configuration.
    has_log: bool = True  # Release 0.1.0 has no commit log.

    def throughput(self, orders: int = ROUND_ORDERS) -> float:
        return self.sustained(self.closed_loop(self.rig.scaled(orders), IN_FLIGHT))

    def sustained(self, run: Run) -> float:
        """Orders a second, counting the time that the tables then need to catch up."""
        began_s = time.perf_counter()
        if self.has_log:
            catch_up(self.engine)
        return run.count / (run.seconds + time.perf_counter() - began_s)

    def venues_where(self, condition: Any) -> list[str]:
        with self.engine.connect() as connection:
            return list(connection.scalars(select(venue_status.c.venue).where(condition)))

    def wait_for_venues(self, count: int, pair: int) -> None:
        connected = venue_status.c.connected & (venue_status.c.pair == pair)
        self.process.wait_until(
            lambda: len(self.venues_where(connected)) >= count, "connect to the venues"
        )


class Rig:
    """One client (this process) and one venue process serve every relay and hub.

    What is shared starts when a scenario first asks for it, and stops with `stack`.
    """

    def __init__(
        self, stack: ExitStack, scale: float, rounds: int, against: Path | None = None
    ) -> None:
        """`against` is a checkout of an earlier release, to compare this one with."""
        self.scale, self.rounds, self.against = scale, rounds, against
        self._stack = stack
        self._directory = Path(stack.enter_context(TemporaryDirectory(prefix="sor-hub-bench-")))
        self._loop = uvloop.new_event_loop()
        stack.callback(self._close_loop)
        self._hub_numbers = itertools.count(1)

    def scaled(self, size: int) -> int:
        return max(MIN_SIZE, round(size * self.scale))

    def run(self, work: Coroutine[Any, Any, Result]) -> Result:
        task = self._loop.create_task(work)
        try:
            return self._loop.run_until_complete(task)
        finally:
            task.cancel()  # after a signal it must not carry on while the clients close

    def compare(self, first: Callable[[], float], second: Callable[[], float]) -> Comparison:
        """Measure the two in turn. Who goes first alternates, so drift favours neither."""
        firsts: list[float] = []
        seconds: list[float] = []
        for number in range(self.rounds):
            turns = [(first, firsts), (second, seconds)]
            for measure, figures in reversed(turns) if number % 2 else turns:
                figures.append(measure())
        ratios = [a / b for a, b in zip(firsts, seconds, strict=True)]
        return Comparison(*map(statistics.median, (ratios, firsts, seconds)))

    @cached_property
    def hub(self) -> Hub:
        return self._stack.enter_context(self.own_hub(Case()))

    @cached_property
    def relays(self) -> list[Target]:
        """On QuickFIX's plain classes, and on its threaded ones."""
        return [self._start_relay(kind) for kind in ("plain", "threaded")]

    @cached_property
    def fastest_relay(self) -> Target:
        plain, threaded = self.relays
        trial = ROUND_ORDERS // 4
        race = self.compare(lambda: plain.throughput(trial), lambda: threaded.throughput(trial))
        return plain if race.ratio >= 1 else threaded

    @cached_property
    def direct(self) -> Target:
        """The client and a venue, with nothing between them."""
        client = self._connect(self._stack, self._venue_ports[DIRECT_VENUE], DIRECT_VENUE, Case())
        return Target(self, "client and venue alone", client)

    @contextmanager
    def own_hub(self, case: Case, source: Path | None = None) -> Iterator[Hub]:
        """A new `sor-hub serve`, as it runs by default, warmed up. `source` is another checkout."""
        number = next(self._hub_numbers)
        document = case.document(self._venue_ports, number)
        with ExitStack() as stack:
            data_dir = Path(stack.enter_context(TemporaryDirectory(dir=self._directory)))
            # The hub joins these as its embedded servers. They stop even if it is killed.
            services = stack.enter_context(with_services(read_settings(), data_dir))
            assert services.database_url is not None and services.redis_url is not None
            engine = stack.enter_context(open_engine(services.database_url))
            if source is None:
                schema.upgrade(engine)
            else:
                _make_tables_with(source, data_dir)
            if case.stored_attempts:
                day = trading_day(parse_config(document), now_us())
                fill_history(engine, day, 1, case.stored_attempts)
            _set_ids_apart(engine, number)
            config = data_dir / "hub.toml"
            config.write_text(tomli_w.dumps(document))
            fix_port, http_port, metrics_port = free_ports(3)
            token = secrets.token_urlsafe(24)
            variables = {
                "SOR_FIX_PORT": fix_port,
                "SOR_HTTP_PORT": http_port,
                "SOR_METRICS_PORT": metrics_port,
                "SOR_ADMIN_TOKEN": token,
            }
            variables |= _imports_from(source) if source else {}
            serve = (*SOR_HUB, "serve", "--config", config, "--data-dir", data_dir)
            process = stack.enter_context(Child("the hub", serve, data_dir / "out", variables))
            process.wait_for("is hot")
            client = Client(fix_port, "SOR", case.session_names(), case.symbols())
            panel_url = f"http://{LOOPBACK}:{http_port}"
            urls = (services.database_url, services.redis_url, panel_url)
            hub = Hub(self, "hub", client, process, engine, *urls, token, document)
            hub.has_log = inspect(engine).has_table("commit_log")
            hub.wait_for_venues(case.venues, 1)
            # The web app's start must not compete with the first round.
            process.wait_until(lambda: is_listening(http_port), "start the web app")
            self._warm_up(stack, client)
            yield hub

    @contextmanager
    def another_pair(self, first: Hub, case: Case, partition: int) -> Iterator[Hub]:
        """A `sor-hub hub` for another partition, on the same database, warmed up."""
        with ExitStack() as stack:
            data_dir = Path(stack.enter_context(TemporaryDirectory(dir=self._directory)))
            fix_port, metrics_port = free_ports(2)
            variables = {
                "SOR_DATABASE_URL": first.database_url,
                "SOR_REDIS_URL": first.redis_url,
                "SOR_PARTITIONS": partition,
                "SOR_FIX_PORT": fix_port,
                "SOR_METRICS_PORT": metrics_port,
            }
            command = (*SOR_HUB, "hub", "--data-dir", data_dir)
            process = stack.enter_context(
                Child("another hub", command, data_dir / "out", variables)
            )
            process.wait_for("is hot")
            client = Client(fix_port, "SOR", case.session_names(partition), case.symbols(partition))
            hub = replace(first, client=client, process=process)
            hub.wait_for_venues(case.venues, partition)
            self._warm_up(stack, client)
            yield hub

    @cached_property
    def _venue_ports(self) -> dict[str, int]:
        names = [*VENUES, DIRECT_VENUE]
        ports = dict(zip(names, free_ports(len(names)), strict=True))
        venues = {name: {"options": {"host": LOOPBACK, "port": ports[name]}} for name in names}
        config = self._directory / "venues.toml"
        config.write_text(tomli_w.dumps({"hub": {"comp_id": "SOR"}, "venues": venues}))
        behaviour = f"--behave={DIRECT_VENUE} fill ack"
        simulate = (*SOR_HUB, "simulate", "--venues", "--config", config, behaviour)
        process = Child("the venues", simulate, self._directory / "venues.out", {})
        self._stack.enter_context(process).wait_for(READY)
        return ports

    def _start_relay(self, kind: str) -> Target:
        case, venue = Case(), VENUES[0]
        venue_port = self._venue_ports[venue]
        (port,) = free_ports(1)
        store = self._directory / f"relay-{kind}"
        arguments = (
            "-m",
            relay.__name__,
            kind,
            port,
            *case.session_names(),
            venue_port,
            venue,
            store,
        )
        process = Child(f"the {kind} relay", arguments, store.with_suffix(".out"), {})
        self._stack.enter_context(process).wait_for(relay.READY)
        return Target(self, f"{kind} relay", self._connect(self._stack, port, "SOR", case))

    def _connect(self, stack: ExitStack, port: int, comp_id: str, case: Case) -> Client:
        client = Client(port, comp_id, case.session_names(), case.symbols())
        self._warm_up(stack, client)
        return client

    def _warm_up(self, stack: ExitStack, client: Client) -> None:
        stack.callback(lambda: self.run(client.close()))
        self.run(client.connect())
        self.run(client.closed_loop(self.scaled(WARM_UP_ORDERS), MIN_SIZE)).all_filled()

    def _close_loop(self) -> None:
        for task in asyncio.all_tasks(self._loop):
            task.cancel()
        self.run(asyncio.sleep(0))
        self._loop.close()


def _imports_from(source: Path) -> dict[str, str]:
    return {"PYTHONPATH": f"{source}{os.pathsep}{source / 'plugins'}"}


def _make_tables_with(source: Path, data_dir: Path) -> None:
    command = [sys.executable, "-P", *SOR_HUB, "db", "upgrade", f"--data-dir={data_dir}"]
    done = subprocess.run(command, env=os.environ | _imports_from(source), capture_output=True)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise HubError(f"the release in {source} does not run: {said}")


def _set_ids_apart(engine: Engine, hub_number: int) -> None:
    """Ids follow the clock, so two databases give the same, which the shared venue would refuse."""
    first = now_us() * IDS_PER_S // 1_000_000 + hub_number * _IDS_A_HUB
    with engine.begin() as connection:
        connection.execute(update(installation).values(next_id=first))
