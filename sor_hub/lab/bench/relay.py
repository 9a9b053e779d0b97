"""The baseline: QuickFIX with its file store and no database, doing all its work in `fromApp`.

It acknowledges an order, forwards it to one venue and reports the fill. It runs as a process of
its own, and imports nothing of the hub's.
"""

import itertools
import os
import signal
import socket
import sys
import time
from contextlib import suppress
from typing import Any

import psutil
import quickfix

LOOPBACK = "127.0.0.1"
READY = "the relay is ready"
_HEAD = "8=FIX.4.4\x019=0\x0135="
_TAIL = "10=000\x01"


class _Relay(quickfix.Application):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.to_client: Any = None
        self.to_venue: Any = None
        self._numbers = map(str, itertools.count(1))
        self._orders: dict[str, str] = {}  # as many as the client has in flight
        self._prefix = f"{os.getpid()}R"

    def _ignore(self, *_: Any) -> None:
        pass

    onCreate = onLogon = onLogout = toAdmin = fromAdmin = toApp = _ignore

    def fromApp(self, message: Any, session_id: Any) -> None:
        parts = iter(message.toString().replace("=", "\x01").split("\x01"))
        tags = dict(zip(parts, parts, strict=False))
        if tags["35"] == "D":
            number = self._prefix + next(self._numbers)
            terms = f"55={tags['55']}\x0154={tags['54']}\x0138={tags['38']}\x0160={tags['60']}\x01"
            self._orders[number] = order = f"{_HEAD}8\x0137={number}\x0111={tags['11']}\x01{terms}"
            ack = f"17={number}A\x01150=0\x0139=0\x0114=0\x01151={tags['38']}\x016=0\x01"
            self.to_client(quickfix.Message(f"{order}{ack}{_TAIL}", False))
            limit = f"21=1\x0140=2\x0144={tags['44']}\x0159=3\x01109=MPID\x01"
            self.to_venue(
                quickfix.Message(f"{_HEAD}D\x0111={number}\x01{terms}{limit}{_TAIL}", False)
            )
        elif tags.get("150") == "F":
            order = self._orders.pop(tags["11"])
            trade = (
                f"17={tags['11']}F\x01150=F\x0139=2\x0114={tags['14']}\x01151=0\x016={tags['6']}\x01"
                f"32={tags['32']}\x0131={tags['31']}\x0130={tags['49']}\x01"
            )
            self.to_client(quickfix.Message(f"{order}{trade}{_TAIL}", False))


def _settings(session_id: Any, store: str, options: dict[str, str]) -> Any:
    dictionary = quickfix.Dictionary()
    shared = {
        "FileStorePath": store,
        "NonStopSession": "Y",
        "UseDataDictionary": "N",
        "SocketNodelay": "Y",
        "ReconnectInterval": "1",
        "HeartBtInt": "30",
    }
    for name, value in (shared | options).items():
        dictionary.setString(name, value)
    settings = quickfix.SessionSettings()
    settings.set(dictionary)  # as [DEFAULT], which is where SocketNodelay is read from
    settings.set(session_id, dictionary)
    return settings


def _move_to_loopback(wide_port: int, port: int, threaded: bool) -> None:
    """QuickFIX listens on every interface, so put a loopback listener in its socket's place."""
    (wide,) = (c.fd for c in psutil.Process().net_connections() if c.laddr[1:] == (wide_port,))
    with socket.create_server((LOOPBACK, port)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        os.dup2(listener.fileno(), wide)
    # The old socket lives on while a thread waits on it. The plain class looks up each second;
    # the threaded one waits for a connection.
    if threaded:
        with suppress(OSError):
            socket.create_connection((LOOPBACK, wide_port)).close()
    for _ in range(3000):
        with suppress(OSError):
            socket.create_server((LOOPBACK, wide_port)).close()
            return
        time.sleep(0.01)
    raise RuntimeError("QuickFIX's own listener did not close")


def main(kind: str, port: str, client: str, venue_port: str, venue: str, store: str) -> None:
    threaded = kind == "threaded"
    with socket.create_server((LOOPBACK, 0)) as probe:
        wide_port = probe.getsockname()[1]
    relay = _Relay()
    upstream_id = quickfix.SessionID("FIX.4.4", "SOR", client)
    venue_id = quickfix.SessionID("FIX.4.4", f"RELAY{os.getpid()}", venue)
    accept = {"ConnectionType": "acceptor", "SocketAcceptPort": str(wide_port)}
    connect = {"SocketConnectHost": LOOPBACK, "SocketConnectPort": venue_port}
    accepting = _settings(upstream_id, store, accept)
    connecting = _settings(venue_id, store, {"ConnectionType": "initiator"} | connect)
    files = quickfix.FileStoreFactory(store)
    acceptor_class = quickfix.ThreadedSocketAcceptor if threaded else quickfix.SocketAcceptor
    initiator_class = quickfix.ThreadedSocketInitiator if threaded else quickfix.SocketInitiator
    acceptor = acceptor_class(relay, files, accepting)
    initiator = initiator_class(relay, files, connecting)
    relay.to_client = acceptor.getSession(upstream_id).send
    relay.to_venue = initiator.getSession(venue_id).send
    initiator.start()
    acceptor.start()
    _move_to_loopback(wide_port, int(port), threaded)
    while not initiator.isLoggedOn():
        time.sleep(0.01)
    print(READY, flush=True)
    signal.pause()


if __name__ == "__main__":
    main(*sys.argv[1:])
