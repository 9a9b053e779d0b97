"""deploy/haproxy.cfg in the real HAProxy, before a stand-in for the hot hub."""

import ctypes
import socket
import struct
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

from tests.support.compose import HAPROXY, ROOT, needs_haproxy
from tests.support.waiting import free_port, wait_until

pytestmark = needs_haproxy
SO_ATTACH_FILTER, SO_DETACH_FILTER = 26, 27
RETURN = 0x06  # a packet filter's instruction, whose operand is how many bytes to keep


class Checked:
    """Answers /hot with 200, unless it is frozen."""

    def __init__(self, listener):
        self.listener, self.answered, self.frozen = listener, 0, False
        self.unanswered = []
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while check := self.listener.accept()[0]:
                if self.frozen:
                    self.unanswered.append(check)
                    continue
                with check, suppress(OSError):
                    check.settimeout(0.1)
                    check.recv(1000)
                    check.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
                    self.answered += 1

    def wait_for_checks(self):
        wanted = self.answered + 2
        wait_until(lambda: self.answered >= wanted, "health checks")

    @contextmanager
    def losing_packets(self):
        program = ctypes.create_string_buffer(struct.pack("HBBI", RETURN, 0, 0, 0))
        drop_all = struct.pack("HP", 1, ctypes.addressof(program))
        self.listener.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, drop_all)
        yield
        self.listener.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)


@pytest.fixture
def proxied(tmp_path):
    """The hub's health port, and an engine's connection at the engine's end and at the hub's."""
    with ExitStack() as stack:
        fix, health = (stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in "ab")
        hub, port = Checked(health), free_port()
        stack.callback(health.shutdown, socket.SHUT_RDWR)
        text = (ROOT / "deploy" / "haproxy.cfg").read_text()
        place = f"127.0.0.1:{fix.getsockname()[1]} check port {health.getsockname()[1]}"
        text = text.replace("0.0.0.0:9878", f"127.0.0.1:{port}").partition("    server a ")[0]
        (tmp_path / "haproxy.cfg").write_text(f"{text}    server a {place}\n")
        proxy = stack.enter_context(subprocess.Popen([HAPROXY, "-f", tmp_path / "haproxy.cfg"]))
        stack.callback(proxy.kill)
        hub.wait_for_checks()
        engine = stack.enter_context(socket.create_connection(("127.0.0.1", port), 30))
        yield hub, engine, stack.enter_context(fix.accept()[0])


def test_engines_ride_out_a_second_of_lost_packets(proxied):
    hub, engine, session = proxied
    with hub.losing_packets():
        time.sleep(1)  # the fault itself
    hub.wait_for_checks()
    session.sendall(b"still here")
    assert engine.recv(100) == b"still here"


def test_engines_are_cut_from_a_frozen_hub(proxied):
    hub, engine, _ = proxied
    hub.frozen = True
    with suppress(ConnectionResetError):
        assert engine.recv(100) == b""
    assert hub.unanswered
