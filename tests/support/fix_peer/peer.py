"""What the engine and the venue share: messages, sequence numbers, resends and waiting."""

import itertools
import socket
import ssl
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import simplefix

TIMEOUT_S = 30
SESSION_TYPES = frozenset("01245A")

_ids = itertools.count(time.time_ns() // 1000)


def new_id(prefix):
    return f"{prefix}{next(_ids)}"


def utc(offset_s=0):
    return (datetime.now(UTC) + timedelta(seconds=offset_s)).strftime("%Y%m%d-%H:%M:%S.%f")[:-3]


def parties(business_unit, give_up=None):
    roles = [(name, role) for name, role in ((business_unit, 1), (give_up, 14)) if name]
    entries = [pair for name, role in roles for pair in ((448, name), (447, "D"), (452, role))]
    return [(453, len(roles)), *entries] if roles else []


def changed(pairs, tags):
    """`pairs` with `tags` set in place or added. None leaves a tag out."""
    tags = tags or {}
    present = {tag for tag, _ in pairs}
    pairs = [(tag, tags.get(tag, value)) for tag, value in pairs]
    pairs += [(tag, value) for tag, value in tags.items() if tag not in present]
    return [(tag, value) for tag, value in pairs if value is not None]


class Message(dict):
    """Each tag's first value, as Latin-1 text. `pairs` has every field in order."""

    def __init__(self, pairs):
        self.pairs = pairs
        super().__init__(reversed(pairs))

    @property
    def type(self):
        return self[35]

    @property
    def raw(self):
        return "".join(f"{tag}={value}\x01" for tag, value in self.pairs).encode("latin-1")

    def all(self, tag):
        return [value for found, value in self.pairs if found == tag]

    def matches(self, msg_type, tags):
        wanted = (tags or {}).items()
        return msg_type in (None, self.type) and all(self.get(t) == str(v) for t, v in wanted)

    def __repr__(self):
        return "|".join(f"{tag}={value}" for tag, value in self.pairs)


class Peer:
    """The session rules that both ends share. The numbers outlive connections."""

    def __init__(self, sender, target, version, tls):
        self.sender, self.target, self.version, self.tls = sender, target, version, tls
        self.next_in = self.next_out = 1
        self.received, self.messages = [], []
        self.faults = []  # what the other side did against the rules, such as a number too low
        self.logged_on = False
        self.answers_test_requests = self.answers_resend_requests = self.answers_logout = True
        self.timeout_s = TIMEOUT_S
        self.lock = threading.Condition()
        self.sock = None
        self._sent = {}
        self._early = {}
        self._asked_to = 0
        self._leaving = False

    def __exit__(self, *error):
        self.close()

    @property
    def connected(self):
        return self.sock is not None

    # Sending

    def encode(self, msg_type, pairs=(), header=None):
        """The bytes of a message numbered `next_out`. `header` changes tags such as 34, 43, 52."""
        envelope = [(8, self.version), (35, msg_type), (49, self.sender), (56, self.target)]
        envelope += [(34, self.next_out), (52, utc())]
        message = simplefix.FixMessage()
        for tag, value in [*changed(envelope, header), *_pairs(pairs)]:
            message.append_pair(tag, value if isinstance(value, bytes) else str(value))
        return message.encode()

    def prepare(self, msg_type, pairs=(), header=None):
        """Number a message and keep it for resends, but do not send it: it is lost on the way."""
        with self.lock:
            data = self.encode(msg_type, pairs, header)
            if 34 not in (header or {}):
                self._sent[self.next_out] = (msg_type, _pairs(pairs), utc())
                self.next_out += 1
            return data

    def send(self, msg_type, pairs=(), header=None):
        """`pairs` is a dict or a list of (tag, value). Returns the message's number.

        While there is no connection the message waits as a gap.
        """
        with self.lock:
            number = self.next_out
            self.send_raw(self.prepare(msg_type, pairs, header))
            return number

    def send_raw(self, data):
        with self.lock, suppress(OSError):
            if self.sock is not None:
                self.sock.sendall(data)

    # Waiting

    def wait(self, predicate, what="a condition"):
        with self.lock:
            if value := self.lock.wait_for(predicate, self.timeout_s):
                return value
            last = "\n".join(map(repr, self.received[-12:]))
            raise AssertionError(f"{self.sender} waited in vain for {what}. Last:\n{last}")

    def find(self, msg_type=None, tags=None):
        """The messages so far of that type with those values."""
        with self.lock:
            pool = self.received if msg_type in SESSION_TYPES else self.messages
            return [message for message in pool if message.matches(msg_type, tags)]

    def wait_for(self, msg_type=None, tags=None, count=1):
        """The `count`th such message since this peer was made, waiting for it if need be."""
        what = f"{msg_type} {tags or ''} number {count}"
        return self.wait(lambda: self.find(msg_type, tags)[count - 1 :], what)[0]

    def wait_logged_on(self):
        self.wait(lambda: self.logged_on, "a logon")

    def wait_disconnected(self):
        self.wait(lambda: not self.connected, "the connection to end")

    def ping(self):
        """A TestRequest round trip: the other side has then read all that was sent before."""
        test_id = new_id("T")
        self.send("1", {112: test_id})
        return self.wait_for("0", {112: test_id})

    # The connection

    def logout(self):
        with self.lock:
            self._leaving = True
            self.send("5")
        self.wait_disconnected()

    def disconnect(self):
        """Drop the connection with no Logout."""
        with self.lock:
            sock, self.sock, self.logged_on = self.sock, None, False
            if sock is not None:
                with suppress(OSError):
                    socket.socket.shutdown(sock, socket.SHUT_RDWR)
            self.lock.notify_all()

    def close(self):
        self.disconnect()

    def reset_numbers(self):
        with self.lock:
            self.next_in = self.next_out = 1
            self._sent.clear()

    def _adopt(self, sock):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with self.lock:
            self.disconnect()
            self.sock, self._early, self._asked_to, self._leaving = sock, {}, 0, False
        threading.Thread(target=self._read, args=(sock,), daemon=True).start()

    def _read(self, sock):
        parser = simplefix.FixParser()
        try:
            while data := self._recv(sock):
                parser.append_buffer(data)
                with self.lock:
                    while self.sock is sock and (parsed := parser.get_message()) is not None:
                        self._take(
                            Message([(int(t), v.decode("latin-1")) for t, v in parsed.pairs])
                        )
                    self.lock.notify_all()
        finally:
            with self.lock:
                if self.sock is sock:
                    self.disconnect()
                sock.close()

    def _recv(self, sock):
        with suppress(OSError, ValueError):
            if not isinstance(sock, ssl.SSLSocket):
                sock.settimeout(None)
                return sock.recv(16384)
            # One TLS connection cannot be used by two threads at once.
            while self.sock is sock:
                with self.lock:
                    sock.settimeout(0)
                    try:
                        return sock.recv(16384)
                    except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
                        pass
                    finally:
                        sock.settimeout(TIMEOUT_S)
                    self.lock.wait(0.002)
        return b""

    # The session rules

    def _take(self, message):
        self.received.append(message)
        number = int(message[34])
        if message.type == "A":
            self._on_logon(message)
        elif message.type == "2" and self.answers_resend_requests:
            self._resend(int(message[7]), int(message[16]) or self.next_out - 1)
        if message.type == "5":
            self.next_in += number == self.next_in
            self._on_logout()
        elif number >= self.next_in:
            self._early.setdefault(number, message)
            self._catch_up()
        elif message.get(43) != "Y":
            self.faults.append(f"expected {self.next_in}, received {message}")
            self.send("5", {58: f"MsgSeqNum too low, expecting {self.next_in}"})
            self.disconnect()

    def _catch_up(self):
        while (message := self._early.pop(self.next_in, None)) is not None:
            self.next_in += 1
            if message.type == "4":
                # As in QuickFIX, what a gap fill overtakes is dropped.
                self.next_in = int(message[36])
                self._early = {n: m for n, m in self._early.items() if n >= self.next_in}
            elif message.type == "1" and self.answers_test_requests:
                self.send("0", {112: message[112].encode("latin-1")})
            elif message.type not in SESSION_TYPES:
                self.messages.append(message)
                self._on_message(message)
        if self._early and self.next_in > self._asked_to:
            self._asked_to = max(self._early)
            self.send("2", {7: self.next_in, 16: 0})

    def _resend(self, first, last):
        last = min(last, self.next_out - 1)
        kept = [n for n in sorted(self._sent) if first <= n <= last]
        for number in [n for n in kept if self._sent[n][0] not in SESSION_TYPES] + [last + 1]:
            if number > first:
                again = {34: first, 43: "Y", 122: utc()}
                self.send("4", {123: "Y", 36: number}, again)
            if number <= last:
                msg_type, pairs, sent = self._sent[number]
                self.send(msg_type, pairs, {34: number, 43: "Y", 122: sent})
            first = number + 1

    def _on_logon(self, message):
        self.logged_on = True

    def _on_logout(self):
        if self.answers_logout:
            if self.logged_on and not self._leaving:
                self.send("5")
            self.disconnect()

    def _on_message(self, message):
        pass


def _pairs(pairs):
    return changed(list(pairs.items() if isinstance(pairs, dict) else pairs), None)
