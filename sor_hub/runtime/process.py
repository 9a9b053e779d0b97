"""A hub's process: its signals, its loop, and the child processes that `serve` keeps alive."""

import asyncio
import enum
import gc
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import structlog
import uvloop
from sqlalchemy import Engine

from sor_hub.model.errors import HubError
from sor_hub.runtime.instance import Instance
from sor_hub.settings import Settings

WATCH_EVERY_S = 1
WEB_STOP_S = 5

log = structlog.get_logger()


def run_instance(settings: Settings, data_dir: Path, engine: Engine) -> None:
    """Run until SIGTERM or SIGINT, and then stop in good order."""

    async def main() -> None:
        instance = Instance(settings, data_dir, engine, lambda line: print(line, flush=True))
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, instance.stopping.set)
        # What is loaded by now is never freed, and orders leave no reference cycles. So the
        # collector can skip those objects and run rarely.
        gc.collect()
        gc.freeze()
        gc.set_threshold(50_000, 20, 100)
        # A worker thread must hand the GIL back to the order path soon.
        sys.setswitchinterval(0.0005)
        _quicken_enums()
        await instance.run()

    uvloop.run(main())
    # Ignore further signals, because the servers that this process started must still be stopped.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)


def _quicken_enums() -> None:
    """Remove a fallback that only Python 3.11 has, and that no member needs.

    While it is there, reading a member such as `Side.BUY` takes four times as long, and the order
    path is full of them.
    """
    if "__getattr__" in vars(enum.EnumType):
        delattr(enum.EnumType, "__getattr__")


def exit_on_sigterm() -> None:
    """Until the loop runs, SIGTERM unwinds the stack, which stops what has been started."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))


@contextmanager
def kept_alive(
    name: str, is_alive: Callable[[], bool], restart: Callable[[], None]
) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        while not done.wait(WATCH_EVERY_S):
            if not is_alive():
                log.error("restarting", what=name)
                try:
                    restart()
                except (HubError, OSError) as error:
                    log.error("restart failed", what=name, cause=str(error))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


@contextmanager
def web_process(settings: Settings, data_dir: Path) -> Iterator[None]:
    """The panel runs apart from the hub, so that nothing it does can cost an order."""
    command = [sys.executable, "-P", "-m", "sor_hub", "web"]
    command += [f"--data-dir={data_dir}", f"--parent={os.getpid()}"]
    urls = {"SOR_DATABASE_URL": settings.database_url, "SOR_REDIS_URL": settings.redis_url}
    environment = os.environ | {name: url for name, url in urls.items() if url}
    running: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        running[:] = [
            subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True
            )
        ]

    start()
    try:
        with kept_alive("the web app", lambda: running[0].poll() is None, start):
            yield
    finally:
        running[0].terminate()
        try:
            running[0].wait(WEB_STOP_S)
        except subprocess.TimeoutExpired:
            running[0].kill()
            running[0].wait()
