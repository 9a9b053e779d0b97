"""The drill's two hub processes."""

import itertools
import os
import signal
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.lab.counterparties.processes import SOR_HUB, Child
from sor_hub.model.errors import HubError


def reserve_port(stack: ExitStack) -> int:
    """A free port that no other program is handed, also while nothing listens on it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind((LOOPBACK, 0))
    return int(holder.getsockname()[1])


class Seat:
    """One of the pair's two places. Each process that takes it has an empty data directory."""

    def __init__(
        self, stack: ExitStack, name: str, directory: Path, variables: dict[str, str]
    ) -> None:
        self.port = reserve_port(stack)
        self._names = (f"{name}{number}" for number in itertools.count(1))
        self._directory = directory
        self._variables = variables | {"SOR_FIX_PORT": str(self.port)}
        self._child: Child | None = None
        stack.callback(self.clear)

    def start(self) -> None:
        self.clear()
        name = next(self._names)
        self._child = Child(
            f"instance {name}",
            [*SOR_HUB, "hub", "--data-dir", self._directory / name],
            self._directory / f"{name}.log",
            self._variables | {"SOR_INSTANCE": name},
        )

    def signal(self, number: int) -> None:
        assert self._child is not None
        os.kill(self._child.pid, number)

    def signal_all(self, number: int) -> None:
        """The hub and its watchdog, as when their machine is suspended or resumed."""
        assert self._child is not None
        for child in psutil.Process(self._child.pid).children():
            with suppress(psutil.NoSuchProcess):
                child.send_signal(number)
        self.signal(number)

    def clear(self) -> None:
        """End the process, whatever its state."""
        if self._child is not None:
            if self.running:
                with suppress(ProcessLookupError):
                    self.signal(signal.SIGKILL)
            self._child.stop()
            self._child = None

    @property
    def running(self) -> bool:
        try:
            return self.role is not None
        except HubError:
            return False

    @property
    def role(self) -> str | None:
        """As the process last said: hot, warm, or "" so far. Raises HubError if it has ended."""
        if self._child is None:
            return None
        self._child.check()
        said = self._child.log.read_bytes()
        hot, warm = said.rfind(b" is hot"), said.rfind(b" is warm")
        return "hot" if hot > warm else "warm" if warm > hot else ""
