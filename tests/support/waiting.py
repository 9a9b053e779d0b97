"""Waiting on conditions, and finding ports."""

import asyncio
import os
import random
import time

from sor_hub.lab.counterparties.ports import port_is_free

# Below the range of outgoing connections, which could take a port while it waits for its server,
# and shared out between the processes of a parallel run.
_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_ports = range(11_000 + _worker, 21_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")))
_untried_ports = iter(random.sample(_ports, len(_ports)))


def wait_until(predicate, what="", timeout_s=30):
    """Returns the predicate's first truthy value."""
    deadline = time.monotonic() + timeout_s
    while not (value := predicate()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout_s} s for {what or predicate}")
        time.sleep(0.01)
    return value


async def eventually(predicate, what="", timeout_s=30):
    """`wait_until` for a test that runs on an event loop."""
    deadline = time.monotonic() + timeout_s
    while not predicate():
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what or predicate}"
        await asyncio.sleep(0.001)


def free_port():
    """A loopback port that nothing listens on, and that this process has not been given before."""
    return next(filter(port_is_free, _untried_ports))
