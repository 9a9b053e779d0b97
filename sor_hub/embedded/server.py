"""The life of an embedded server, which several processes may share.

Three file locks hold the state, so a killed process leaves nothing stale:

- `control.lock` is held while one process starts or stops the server.
- `users.lock` is shared by the processes that use it. The last to leave stops it.
- `alive.lock` is inherited by the server and its children. It is free once all are dead.
"""

import fcntl
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, ClassVar, Self

import psutil

from sor_hub.embedded.files import make_private, open_lock, reachable_path, try_lock
from sor_hub.model.errors import HubError

START_TIMEOUT_S = 600  # crash recovery may have gigabytes to replay
STOP_TIMEOUT_S = 120
MAX_LOG_BYTES = 10_000_000


class EmbeddedServer(ABC):
    title: ClassVar[str]
    process_name: ClassVar[str]
    socket_name: ClassVar[str]

    def __init__(self, directory: Path) -> None:
        self.directory = directory.resolve()
        self._sockets = self.directory / "socket"
        self._address = reachable_path(self._sockets, self.socket_name)
        self._log = self.directory / "server.log"
        self._use: BinaryIO | None = None
        self._child: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def _prepare(self) -> list[str]:
        """Readies the files, while no process of the server lives, and gives its command."""

    @abstractmethod
    def _answers(self) -> bool: ...

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def pid(self) -> int | None:
        """The server's first process, if it runs."""
        leader = self._leader()
        return leader.pid if leader else None

    def start(self) -> None:
        """Joins the server that runs here, or starts one. Returns once it answers."""
        try:
            make_private(self.directory)
            with self._control():
                self._join()
                try:
                    self._bring_up()
                except BaseException:
                    self._leave()
                    raise
        except OSError as error:
            raise HubError(f"cannot start {self.title} in {self.directory}: {error}") from error

    def stop(self) -> None:
        """Stops the server, unless another process still uses it."""
        if self._use is not None:
            with self._control():
                self._leave()

    def kill(self) -> None:
        """Ends every process of the server as a crash would. `start` brings it back."""
        with self._control():
            self._kill_all()

    @contextmanager
    def _control(self) -> Iterator[None]:
        with open_lock(self.directory / "control.lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _join(self) -> None:
        if self._use is None:
            self._use = open_lock(self.directory / "users.lock")
            fcntl.flock(self._use, fcntl.LOCK_SH)
        self._sockets.mkdir(mode=0o700, exist_ok=True)
        if self._address != self._sockets:
            make_private(self._address.parent)
            if not self._address.is_symlink():
                self._address.symlink_to(self._sockets)

    def _leave(self) -> None:
        use, self._use = self._use, None
        if use is None:
            return
        with use:
            if not try_lock(use):
                return
        if leader := self._leader():
            with suppress(psutil.NoSuchProcess):
                leader.send_signal(signal.SIGINT)
                leader.resume()
            _wait(self._all_dead, STOP_TIMEOUT_S)
        self._kill_all()
        if self._address != self._sockets:
            with suppress(OSError):
                self._address.unlink()

    def _bring_up(self) -> None:
        # A server that is there may be recovering, or on its way down.
        if self._await_answer(lambda: self._leader() is not None):
            return
        self._kill_all()
        if self._log.exists() and self._log.stat().st_size > MAX_LOG_BYTES:
            self._log.replace(self._log.with_suffix(".log.1"))
        child = self._child = self._spawn(self._prepare())
        (self.directory / "server.pid").write_text(f"{child.pid}\n")
        if not self._await_answer(lambda: child.poll() is None):
            raise self._failure()

    def _await_answer(self, lives: Callable[[], bool]) -> bool:
        if not _wait(lambda: not lives() or self._answers(), START_TIMEOUT_S):
            raise HubError(f"{self.title} does not answer: see {self._log}")
        return lives()

    def _spawn(self, command: Sequence[str]) -> subprocess.Popen[bytes]:
        with open_lock(self.directory / "alive.lock") as alive, self._log.open("ab") as log:
            fcntl.flock(alive, fcntl.LOCK_EX)
            return subprocess.Popen(
                command,
                cwd=self.directory,
                env={"LC_ALL": "C", "TZ": "UTC"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[alive.fileno()],
                # Ctrl-C must reach only the hub, which needs its servers while it drains.
                start_new_session=True,
            )

    def _failure(self) -> HubError:
        lines = self._log.read_text(errors="replace").strip().splitlines()[-6:] or ["no reason"]
        causes = [line for line in lines if any(w in line for w in ("FATAL", "PANIC", "error"))]
        return HubError(f"{self.title} did not start: {(causes or lines)[-1]} (see {self._log})")

    def _all_dead(self) -> bool:
        with open_lock(self.directory / "alive.lock") as alive:
            return try_lock(alive)

    def _leader(self) -> psutil.Process | None:
        with suppress(OSError, ValueError, psutil.Error):
            process = psutil.Process(int((self.directory / "server.pid").read_text()))
            lives = process.name() == self.process_name and process.status() != "zombie"
            if lives and not self._all_dead():
                return process
        return None

    def _kill_all(self) -> None:
        def kill_rest() -> bool:
            if self._all_dead():
                return True
            for process in self._processes():
                with suppress(psutil.Error):
                    process.kill()
            return False

        if not _wait(kill_rest, STOP_TIMEOUT_S):
            raise HubError(f"processes of an earlier {self.title} still run in {self.directory}")
        (self.directory / "server.pid").unlink(missing_ok=True)
        if self._child is not None:
            self._child.wait()
            self._child = None

    def _processes(self) -> list[psutil.Process]:
        if leader := self._leader():
            with suppress(psutil.NoSuchProcess):
                return [leader, *leader.children()]
        return self._orphans()

    def _orphans(self) -> list[psutil.Process]:
        """Processes of the server's program that work in its directory."""
        found = []
        for pid in psutil.pids():
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                named = process.name() == self.process_name
                if named and Path(process.cwd()).is_relative_to(self.directory):
                    found.append(process)
        return found


def _wait(condition: Callable[[], bool], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True
