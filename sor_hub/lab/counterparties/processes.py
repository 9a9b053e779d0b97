"""Child processes that are always cleaned up, for whatever runs a hub of its own."""

import asyncio
import ctypes
import gc
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

from sor_hub.model.errors import HubError

START_TIMEOUT_S = 300
STOP_TIMEOUT_S = 30
SOR_HUB = ("-m", "sor_hub")
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_PR_SET_PDEATHSIG = 1
_POLL_S = 0.02
_TAIL_BYTES = 4096


class Stopped(KeyboardInterrupt):
    """A signal asked this process to stop. An event loop lets an interrupt through."""


class Child:
    """A Python process that writes to `log`, and that ends with the `with` block."""

    def __init__(
        self, title: str, arguments: Sequence[object], log: Path, variables: Mapping[str, object]
    ) -> None:
        self.title, self.log = title, log
        private = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        with os.fdopen(private, "wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-u", *map(str, arguments)],
                env=os.environ | {name: str(value) for name, value in variables.items()},
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                bufsize=0,
                # Ctrl-C reaches only the parent, which stops its children in the right order.
                start_new_session=True,
                preexec_fn=_end_with_parent(),
            )
        self.pid = self._process.pid

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def wait_for(self, words: str) -> None:
        """Until its output holds these words."""
        self.wait_until(lambda: words.encode() in self.log.read_bytes(), f'say "{words}"')

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while not condition():
            self.check()
            if time.monotonic() > deadline:
                raise HubError(f"{self.title} did not {what} in {START_TIMEOUT_S} s")
            time.sleep(_POLL_S)

    def check(self) -> None:
        """Raises, with its last words, if it has ended."""
        if (code := self._process.poll()) is not None:
            tail = self.log.read_bytes()[-_TAIL_BYTES:].decode(errors="replace").strip()
            last = tail.rpartition("\n")[2].removeprefix("sor-hub: ")
            raise HubError(f"{self.title} stopped (status {code}): {last or 'it said nothing'}")

    def tell(self, line: str) -> None:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):  # `check` says why
            self._process.stdin.write(f"{line}\n".encode())

    def stop(self) -> None:
        if self._process.returncode is None:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(STOP_TIMEOUT_S)
        # Its process group holds whatever it started and left behind.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
        self._process.wait()
        assert self._process.stdin is not None
        self._process.stdin.close()


def _end_with_parent() -> Callable[[], object] | None:
    """On Linux, has the child told to stop even when its parent is killed outright."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))


@contextmanager
def cleanup_stack() -> Iterator[ExitStack]:
    """An exit stack that a signal unwinds, by raising `Stopped`, and that no signal cuts short."""
    is_unwinding = False

    def stop() -> None:
        nonlocal is_unwinding
        if not is_unwinding:
            is_unwinding = True
            raise Stopped

    def on_signal(number: int, frame: object) -> None:
        try:
            # Raised inside a protocol, it would only close that connection, and be lost.
            asyncio.get_running_loop().call_soon_threadsafe(stop)
        except RuntimeError:
            stop()

    before = {number: signal.signal(number, on_signal) for number in _STOP_SIGNALS}
    try:
        with ExitStack() as stack:
            try:
                yield stack
            finally:
                is_unwinding = True
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def forget_deployment() -> None:
    """Drop every variable that could lead this process, or a child, to a real deployment."""
    for name in [name for name in os.environ if name.startswith(("SOR_", "PG"))]:
        del os.environ[name]


def quiet_collector() -> None:
    """A big collection is a pause that would be timed as a slow venue, or as a slow hub.

    Venues keep what they are sent, so the middle generation must be emptied while it is small.
    """
    gc.freeze()
    gc.set_threshold(10_000, 1, 100_000)
