"""Ports on loopback, for whatever runs a hub of its own."""

import random
import socket
from itertools import islice

from sor_hub.model.errors import HubError

LOOPBACK = "127.0.0.1"
_PORTS = range(21_000, 32_000)
_untried_ports = iter(random.sample(_PORTS, len(_PORTS)))


def free_ports(count: int) -> list[int]:
    """Pick ports below the range for outgoing connections, which could take them first."""
    ports = list(islice(filter(port_is_free, _untried_ports), count))
    if len(ports) < count:
        raise HubError(f"no port from {_PORTS.start} to {_PORTS.stop - 1} is free")
    return ports


def port_is_free(port: int) -> bool:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
