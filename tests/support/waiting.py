"""Waiting on conditions, and finding ports."""

import socket
import time

_ports_given = set()


def wait_until(predicate, what="", timeout_s=30):
    """Returns the predicate's first truthy value."""
    deadline = time.monotonic() + timeout_s
    while not (value := predicate()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout_s} s for {what or predicate}")
        time.sleep(0.01)
    return value


def free_port():
    """A loopback port that nothing listens on, and that this process has not been given before."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port
