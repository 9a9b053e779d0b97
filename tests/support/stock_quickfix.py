"""The scriptable engine and venue, with QuickFIX running their sessions and validating."""

import queue
import socket
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest
import quickfix

from tests.support.fix_peer import Engine, Message, Venue
from tests.support.waiting import wait_until

DICTIONARIES = Path(__file__).resolve().parents[3] / "shared" / "fix"


def stock_dictionary(version):
    path = DICTIONARIES / f"{version.replace('.', '')}.xml"
    if not path.exists():
        pytest.skip("the standard FIX dictionaries are not beside the repository")
    return path


def stock_dictionaries(version):
    """The session layer's dictionary and the application's. Only FIXT has two."""
    application = "FIX.5.0SP2" if version == "FIXT.1.1" else version
    return stock_dictionary(version), stock_dictionary(application)


@cache
def _loaded(path):
    return quickfix.DataDictionary(str(path))


def _pair(dictionary):
    return dictionary if isinstance(dictionary, tuple) else (dictionary, dictionary)


def validated(text, dictionary):
    """The message as QuickFIX reads it with one dictionary, or a pair. Raises if it is invalid."""
    transport, application = map(_loaded, _pair(dictionary))
    message = quickfix.Message(text, transport, application)
    quickfix.DataDictionary.validate(
        message, transport, transport if message.isAdmin() else application
    )
    return message


def initiator_settings(version, sender, target, port, dictionary):
    transport, application = _pair(dictionary)
    files = f"DataDictionary={application}"
    if version == "FIXT.1.1":
        files = f"DefaultApplVerID=FIX.5.0SP2\nTransportDataDictionary={transport}\nApp{files}"
    return (
        "[DEFAULT]\nConnectionType=initiator\nNonStopSession=Y\nHeartBtInt=30\n"
        f"SocketConnectHost=127.0.0.1\nSocketConnectPort={port}\nSocketNodelay=Y\n"
        f"ReconnectInterval=1\nUseDataDictionary=Y\n{files}\n"
        f"[SESSION]\nBeginString={version}\nSenderCompID={sender}\nTargetCompID={target}\n"
    )


class _Application(quickfix.Application):
    def __init__(self):
        super().__init__()
        self.accepted = queue.Queue()
        self.rejects = []  # either way

    def fromApp(self, message, session_id):
        self.accepted.put(message.toString())

    def toAdmin(self, message, session_id):
        if "\x0135=3\x01" in (text := message.toString()):
            self.rejects.append(text.replace("\x01", "|"))

    def ignore(self, *arguments):
        pass

    fromAdmin = toAdmin
    onCreate = onLogon = onLogout = toApp = ignore


class _ThroughQuickFix:
    """Only what passes QuickFIX's validation is sent, or reaches `messages`."""

    initiator = quickfix.SocketInitiator

    def start(self, directory, settings, dictionary):
        (path := directory / f"{self.sender}.cfg").write_text(settings)
        self._application, self._store = _Application(), quickfix.MemoryStoreFactory()
        self._dictionary = dictionary
        self._id = quickfix.SessionID(self.version, self.sender, self.target)
        self._settings = quickfix.SessionSettings(str(path))
        self._initiator = self.initiator(self._application, self._store, self._settings)
        self._initiator.start()
        threading.Thread(target=self._deliver, daemon=True).start()
        return self

    def __enter__(self):
        return self

    def close(self):
        self._initiator.stop(True)
        self._application.accepted.put(None)

    @property
    def rejects(self):
        return self._application.rejects + [repr(message) for message in self.find("j")]

    def wait_logged_on(self):
        wait_until(self._initiator.isLoggedOn, f"{self.sender} to log on")

    def send(self, msg_type, pairs=(), header=None):
        text = self.encode(msg_type, pairs, header).decode()
        quickfix.Session.sendToTarget(validated(text, self._dictionary), self._id)

    def _deliver(self):
        while text := self._application.accepted.get():
            pairs = (field.split("=", 1) for field in text.split("\x01")[:-1])
            with self.lock:
                self.messages.append(Message([(int(tag), value) for tag, value in pairs]))
                self.received.append(self.messages[-1])
                self._on_message(self.messages[-1])
                self.lock.notify_all()


class StockEngine(_ThroughQuickFix, Engine):
    def start(self, directory, dictionary, settings=None):
        ends = (self.version, self.sender, self.target)
        settings = settings or initiator_settings(*ends, self.port, dictionary)
        return super().start(directory, settings, dictionary)


class StockVenue(_ThroughQuickFix, Venue):
    """QuickFIX's acceptor can only listen on every interface. So its session is an initiator, and
    two loopback ports are joined: each side takes the other's Logon as the answer to its own."""

    def start(self, directory, dictionary):
        ends = (self.version, self.sender, self.target)
        settings = initiator_settings(*ends, self._inner.getsockname()[1], dictionary)
        return super().start(directory, settings, dictionary)

    def listen(self):
        self._outer, self._inner = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))
        self.port = self._outer.getsockname()[1]
        threading.Thread(target=self._join, daemon=True).start()

    def close(self):
        super().close()
        for listener in (self._outer, self._inner):
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            listener.close()

    def cut(self):
        """Break the connection with no Logout, and take no other."""
        self._outer.shutdown(socket.SHUT_RDWR)
        self._joined.shutdown(socket.SHUT_RDWR)

    def _join(self):
        with suppress(OSError):
            while True:
                hub, venue = self._outer.accept()[0], self._inner.accept()[0]
                self._joined = hub
                for ends in ((hub, venue), (venue, hub)):
                    threading.Thread(target=_pipe, args=ends, daemon=True).start()


class ReturningStockVenue(StockVenue):
    """QuickFIX's plain initiator does not log on again after a Logout. Its threaded one does."""

    initiator = quickfix.ThreadedSocketInitiator


def _pipe(source, sink):
    with suppress(OSError), source:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(65536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_RDWR)
