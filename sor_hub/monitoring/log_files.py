"""Where log lines go. Neither a full disk nor a stuck terminal may stop the hub."""

import os
import queue
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

MAX_FILE_BYTES = 50_000_000
OLD_FILES = 4
RETRY_S = 1.0
MAX_WAITING_LINES = 1000


class RotatingFile:
    """A log file that rotates. Lines that cannot be written are lost, with one warning."""

    def __init__(self, path: Path, max_bytes: int = MAX_FILE_BYTES) -> None:
        self._path, self._max_bytes = path, max_bytes
        self._descriptor: int | None = None
        self._size = 0
        self._retry_at_s: float | None = None

    def write(self, lines: bytes) -> None:
        if self._retry_at_s is not None:
            if time.monotonic() < self._retry_at_s:
                return
            lines = b"\n" + lines  # ends whatever line was cut short
        try:
            descriptor = self._open() if self._descriptor is None else self._descriptor
            if self._size and self._size + len(lines) > self._max_bytes:
                descriptor = self._rotate()
            while lines:
                written = os.write(descriptor, lines)
                self._size += written
                lines = lines[written:]
            self._retry_at_s = None
        except OSError as error:
            if self._retry_at_s is None:
                standard_error.write(f"cannot write {self._path}: {error.strerror}")
            self._retry_at_s = time.monotonic() + RETRY_S
            self.close()

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with suppress(OSError):
                os.close(descriptor)

    def _open(self) -> int:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        self._size = os.fstat(self._descriptor).st_size
        return self._descriptor

    def _rotate(self) -> int:
        self.close()
        names = [self._path, *(Path(f"{self._path}.{n}") for n in range(1, OLD_FILES + 1))]
        with suppress(FileNotFoundError):
            # Freeing a big file takes milliseconds, and is done by whoever closes it last. So hold
            # it open, and close it on another thread.
            oldest = names[-1].open("rb")
            names[-1].unlink()
            threading.Thread(target=oldest.close, daemon=True).start()
        for number in reversed(range(OLD_FILES)):
            with suppress(FileNotFoundError):
                names[number].replace(names[number + 1])
        return self._open()


class _StandardError:
    """Writes from a thread, because a pipe that nobody reads blocks its writer."""

    def __init__(self) -> None:
        self._lines: queue.Queue[str] = queue.Queue(MAX_WAITING_LINES)
        self._started = threading.Lock()

    def write(self, line: str) -> None:
        if self._started.acquire(blocking=False):
            threading.Thread(target=self._run, name="stderr", daemon=True).start()
        with suppress(queue.Full):
            self._lines.put_nowait(line)

    def flush(self, timeout_s: float = 2.0) -> None:
        with self._lines.all_tasks_done:
            self._lines.all_tasks_done.wait_for(lambda: not self._lines.unfinished_tasks, timeout_s)

    def _run(self) -> None:
        while True:
            data = f"{self._lines.get()}\n".encode(errors="backslashreplace")
            # Not through sys.stderr, whose lock a blocked thread would still hold at exit.
            with suppress(OSError, ValueError, AttributeError):
                while data:
                    data = data[os.write(sys.stderr.fileno(), data) :]
            self._lines.task_done()


standard_error = _StandardError()
