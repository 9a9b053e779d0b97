"""What the failover tests share: rivals for a lease, and a proxy that cuts."""

import socket
import threading
from contextlib import suppress

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from sor_hub.store.lease import try_acquire
from tests.support.waiting import wait_until


def win_lease(connection, partitions=(1,)):
    return wait_until(lambda: try_acquire(connection, partitions, "rival"), "the lease")


def take_over(warm, *engines, times=1):
    """Wait until `warm` is hot, and log the engines on there with their numbers as they are."""
    warm.wait_for("is hot", times)
    for engine in engines:
        engine.disconnect()
        engine.port = warm.fix_port
        engine.logon()


def assert_unbroken(*peers):
    for peer in peers:
        assert peer.faults == []
        assert not peer.find("A", {141: "Y"})
        assert all(message.get(123) == "Y" for message in peer.find("4"))


class CuttingProxy:
    """Stands before an embedded PostgreSQL, and can cut one connection at a chosen statement."""

    def __init__(self, url):
        options = conninfo_to_dict(url)
        self._path = f"{options['host']}/.s.PGSQL.{options['port']}"
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = make_conninfo(url, host="127.0.0.1", port=self._listener.getsockname()[1])
        self.cuts = 0
        self._marker = self._delivers = None
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def cut_at(self, marker, *, delivered):
        """Lose the answer to the next statement that holds `marker`, or the statement itself."""
        self._delivers, self._marker = delivered, marker

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._carry, args=(client,), daemon=True).start()

    def _carry(self, client):
        doomed = threading.Event()
        with client, socket.socket(socket.AF_UNIX) as server, suppress(OSError):
            server.connect(self._path)
            asking = threading.Thread(target=self._ask, args=(client, server, doomed), daemon=True)
            asking.start()
            while (data := server.recv(65536)) and not doomed.is_set():
                client.sendall(data)
            client.shutdown(socket.SHUT_RDWR)
            asking.join()

    def _ask(self, client, server, doomed):
        with suppress(OSError):
            while data := client.recv(1 << 20):
                if self._marker and self._marker in data:
                    self._marker = None
                    self.cuts += 1
                    doomed.set()
                    if not self._delivers:
                        break
                server.sendall(data)
            server.shutdown(socket.SHUT_RDWR)
