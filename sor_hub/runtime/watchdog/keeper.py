"""The hub's side of the watchdog: it keeps one running, and shows it that the loop turns."""

import asyncio
import faulthandler
import os
import subprocess
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import structlog

from sor_hub.runtime.watchdog import watch
from sor_hub.store.lease import Lease

BEAT_S = 0.25
_REAP_EVERY_S = 0.002
_STANDARD_ERROR = 2

log = structlog.get_logger()


class Watchdog:
    """Each term has a process of its own, which is started while the instance is still warm."""

    def __init__(self, url: str, data_dir: Path) -> None:
        self._command = watch.command(os.getpid(), str(data_dir))
        self._url = url
        self._process: subprocess.Popen[bytes] | None = None
        self._term = b""
        self._wanted = self._failing = False

    async def run(self) -> None:
        faulthandler.register(watch.SHOW_STACK, _STANDARD_ERROR, all_threads=False)
        self._wanted = True
        try:
            while True:
                self._keep_running()
                if self._term:
                    self._tell(b".")
                await asyncio.sleep(BEAT_S)
        finally:
            self._wanted = False
            await self._dismiss()

    @asynccontextmanager
    async def watching(self, lease: Lease) -> AsyncIterator[None]:
        self._keep_running()  # A plugin may block before the next beat.
        self._term = f"{' '.join(map(str, (lease.epoch, *lease.partitions)))}\n".encode()
        self._tell(self._term)
        try:
            yield
        finally:
            # It may have learnt that this term is over, and must not act on that during the next.
            self._term = b""
            await self._dismiss()

    def _keep_running(self) -> None:
        if not self._wanted or (self._process is not None and self._process.poll() is None):
            return
        fault = None
        if self._process is not None:
            assert self._process.stdin is not None
            self._process.stdin.close()
            fault = self._process.returncode and f"it exited with {self._process.returncode}"
        try:
            # The kernel ties the child's life to the thread that starts it, so this is not handed
            # to a worker. A session of its own keeps Ctrl-C and Ctrl-Z from it.
            self._process = subprocess.Popen(
                self._command,
                env=os.environ | {"SOR_DATABASE_URL": self._url},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
            )
        except OSError as error:
            self._process, fault = None, str(error)
        else:
            assert self._process.stdin is not None
            os.set_blocking(self._process.stdin.fileno(), False)
            self._tell(self._term)
        if fault and not self._failing:
            log.error("restarting", what="the watchdog", cause=fault)
        self._failing = bool(fault)

    def _tell(self, data: bytes) -> None:
        """A full pipe drops the beat, and a broken one is replaced at the next."""
        if self._process is not None and self._process.stdin is not None:
            with suppress(BrokenPipeError):
                self._process.stdin.write(data)

    async def _dismiss(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            assert process.stdin is not None
            process.stdin.close()
            while process.poll() is None:
                await asyncio.sleep(_REAP_EVERY_S)
