"""Running a world as a process: lines in on standard input, news out on standard output."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from sor_hub.lab.counterparties.processes import quiet_collector
from sor_hub.lab.counterparties.world import World
from sor_hub.model.errors import HubError

READY = "the simulator is ready"
MAX_LINE_BYTES = 4096
_WATCH_S = 0.5


class Steered(Protocol):
    async def run(self) -> None: ...
    def obey(self, line: str) -> str: ...
    def status(self) -> str: ...
    def faults(self) -> set[str]: ...


async def run_console(world: World, host: str) -> None:
    """Until SIGINT or SIGTERM. The end of the input stops nothing."""
    await world.listen(host)
    for name, venue in world.venues.items():
        say(f"venue {name} listens on {host}:{venue.port} ({venue.version})")
    for name, source in world.sources.items():
        say(f"the source of feed {name} listens on {host}:{source.port} ({source.version})")
    await run_until_stopped(world)


async def run_until_stopped(world: Steered) -> None:
    loop = asyncio.get_running_loop()
    running = asyncio.create_task(world.run())
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, running.cancel)
    # Reading a terminal from the background would otherwise suspend the whole process.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    quiet_collector()
    say(READY)

    def hand_over(line: str) -> None:
        asyncio.run_coroutine_threadsafe(_obey(world, line), loop).result()

    threading.Thread(target=_read_lines, args=(hand_over,), daemon=True).start()
    said: set[str] = set()
    while not running.done():
        faults = world.faults()
        for fault in sorted(faults - said):
            say(f"{fault}; trying again")
        said = faults
        await asyncio.wait([running], timeout=_WATCH_S)
    if not running.cancelled():
        running.result()
    say(world.status())


async def _obey(world: Steered, line: str) -> None:
    try:
        say(world.obey(line))
    except HubError as error:
        say(f"error: {error}")


def _read_lines(hand_over: Callable[[str], None]) -> None:
    # A thread, because the input may be a file or /dev/null, which an event loop cannot watch;
    # unbuffered, because a daemon thread that holds a buffer's lock aborts the interpreter's exit.
    if sys.stdin is None:
        return
    with suppress(OSError, RuntimeError), os.fdopen(os.dup(0), "rb", buffering=0) as source:
        while raw := source.readline(MAX_LINE_BYTES):
            line = raw.decode("utf-8-sig", "replace").strip()
            if line and not line.startswith("#"):
                hand_over(line)


def say(text: str) -> None:
    with suppress(OSError):  # nobody is reading
        print(text, flush=True)
