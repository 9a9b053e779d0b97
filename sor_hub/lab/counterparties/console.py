"""Running a world as a process: lines in on standard input, news out on standard output."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from sor_hub.lab.counterparties.processes import quiet_collector
from sor_hub.lab.counterparties.world import World
from sor_hub.model.errors import HubError

READY = "the simulator is ready"
MAX_LINE_BYTES = 4096
_WATCH_S = 0.5


async def run_console(world: World, host: str) -> None:
    """Until SIGINT or SIGTERM. The end of the input stops nothing."""
    loop = asyncio.get_running_loop()
    await world.listen(host)
    running = asyncio.create_task(world.run())
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, running.cancel)
    # Reading a terminal from the background would otherwise suspend the whole process.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    for name, venue in world.venues.items():
        _say(f"venue {name} listens on {host}:{venue.port} ({venue.version})")
    quiet_collector()
    _say(READY)

    def hand_over(line: str) -> None:
        asyncio.run_coroutine_threadsafe(_obey(world, line), loop).result()

    threading.Thread(target=_read_lines, args=(hand_over,), daemon=True).start()
    said: set[str] = set()
    while not running.done():
        faults = world.faults()
        for fault in sorted(faults - said):
            _say(f"{fault}; trying again")
        said = faults
        await asyncio.wait([running], timeout=_WATCH_S)
    if not running.cancelled():
        running.result()
    _say(world.status())


async def _obey(world: World, line: str) -> None:
    try:
        _say(world.obey(line))
    except HubError as error:
        _say(f"error: {error}")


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


def _say(text: str) -> None:
    with suppress(OSError):  # nobody is reading
        print(text, flush=True)
