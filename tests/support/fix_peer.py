"""A scriptable engine and venue, on simplefix and plain sockets. They share no code with the hub.

    with Venue("ALPHA") as venue, Engine(hub_port) as engine:    # Engine logs on as ME1
        report = engine.final(engine.order(quantity=300, price="10.25"))
        assert (report[150], report[14]) == ("F", "300")
        assert venue.slices[0][109] == "MPID"

        venue.behaviour = silent               # or fill, reject, cancel, part_fill(100), your own
        cl_ord_id = engine.order(tags={59: 4, 60: None})         # set a tag, or leave one out
        order = venue.wait_for("D", count=2)                     # the second D that it received
        late = venue.fill(order, 100)                            # any report, at any time
        venue.bust(order, late)
        engine.wait_for("8", {11: cl_ord_id, 20011: "Y"})

        engine.disconnect()                    # no Logout; the numbers are kept
        engine.logon()                         # gaps are asked for and answered, both ways

A message is a dict by tag: `message[150]`, `message.get(58)`, `message.all(448)`, `message.type`.
A reader thread answers test requests and resend requests, and puts every message in `received`
(as it came) and each new application message or Reject in `messages` (once, in sequence).
Every wait fails with the last messages after `timeout_s`.
"""

import itertools
import socket
import ssl
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal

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


class Engine(Peer):
    """An upstream session. As a context manager it logs on, and logs out or drops at the end."""

    def __init__(
        self,
        port,
        sender="ME1",
        target="SOR",
        *,
        password=None,
        heartbeat_s=30,
        tls=None,
        preamble=b"",
        business_unit="BU1",
        symbol="ABC",
        reset=False,
    ):
        """`tls` is a client SSLContext; `preamble` goes first, before TLS: a PROXY header."""
        super().__init__(sender, target, "FIX.4.4", tls)
        self.port, self.password, self.heartbeat_s = port, password, heartbeat_s
        self.preamble, self.business_unit, self.symbol = preamble, business_unit, symbol
        self.reset = reset  # whether `with` logs on with 141=Y

    def __enter__(self):
        self.logon(reset=self.reset)
        return self

    def close(self):
        with self.lock:
            if self.logged_on and self.answers_logout:
                self._leaving = True
                self.send("5")
                self.lock.wait_for(lambda: not self.connected, 2)
        self.disconnect()

    def connect(self):
        sock = socket.create_connection(("127.0.0.1", self.port), self.timeout_s)
        try:
            sock.sendall(self.preamble)
            self._adopt(
                self.tls.wrap_socket(sock, server_hostname="localhost") if self.tls else sock
            )
        except OSError:
            sock.close()
            raise

    def try_logon(self, reset=False, tags=None, header=None):
        """One try. Returns the hub's Logon, or None; a try that got no answer changes nothing."""
        try:
            self.connect()
        except OSError:
            return None
        with self.lock:
            before, seen = (self.next_in, self.next_out, dict(self._sent)), len(self.received)
            if reset:
                self.reset_numbers()
            pairs = [(98, 0), (108, self.heartbeat_s), (141, "Y" if reset else None)]
            self.send("A", changed([*pairs, (554, self.password)], tags), header)
            self.wait(lambda: self.logged_on or not self.connected, "an answer to its Logon")
            answers = self.received[seen:]
            if not answers and reset:
                self.next_in, self.next_out, self._sent = before
            return answers[0] if answers and answers[0].type == "A" else None

    def logon(self, reset=False, tags=None):
        """Tries until the hub answers, as an engine does at a failover. Returns its Logon."""
        deadline = time.monotonic() + self.timeout_s
        seen = len(self.received)
        while (answer := self.try_logon(reset, tags)) is None:
            assert len(self.received) == seen, f"the Logon was refused: {self.received[seen:]}"
            assert time.monotonic() < deadline, f"{self.sender} could not log on"
            time.sleep(0.02)
        return answer

    def order_fields(
        self,
        cl_ord_id=None,
        *,
        symbol=None,
        side=1,
        quantity=100,
        price="10.25",
        business_unit=...,
        give_up=None,
        tags=None,
    ):
        unit = self.business_unit if business_unit is ... else business_unit
        pairs = [(11, cl_ord_id or new_id("O")), *parties(unit, give_up)]
        pairs += [(55, symbol or self.symbol), (54, side), (60, utc())]
        return changed([*pairs, (38, quantity), (40, 2), (44, price)], tags)

    def order(self, cl_ord_id=None, *, header=None, **terms):
        """Send a NewOrderSingle, with the keywords of `order_fields`. Returns its ClOrdID."""
        cl_ord_id = cl_ord_id or new_id("O")
        self.send("D", self.order_fields(cl_ord_id, **terms), header)
        return cl_ord_id

    def cross_fields(
        self,
        cross_id,
        *,
        symbol=None,
        quantity=100,
        price="10.25",
        buyer=None,
        seller=None,
        seller_side=2,
        seller_quantity=None,
        seller_first=False,
        tags=None,
    ):
        """The sides' ClOrdIDs are the CrossID with B and S."""
        buy = [(54, 1), (11, f"{cross_id}B"), *parties(buyer or self.business_unit), (38, quantity)]
        sell = [(54, seller_side), (11, f"{cross_id}S"), *parties(seller or self.business_unit)]
        sell.append((38, seller_quantity or quantity))
        pairs = [(548, cross_id), (549, 1), (550, 0), (552, 2)]
        pairs += sell + buy if seller_first else buy + sell
        return changed(
            [*pairs, (55, symbol or self.symbol), (60, utc()), (40, 2), (44, price)], tags
        )

    def cross(self, cross_id=None, *, header=None, **terms):
        """Send a NewOrderCross, with the keywords of `cross_fields`. Returns its CrossID."""
        cross_id = cross_id or new_id("X")
        self.send("s", self.cross_fields(cross_id, **terms), header)
        return cross_id

    def cancel(self, order_id, side=1):
        """Returns the request's own ClOrdID."""
        request_id = new_id("C")
        self.send("F", {41: order_id, 11: request_id, 55: self.symbol, 54: side, 60: utc()})
        return request_id

    def status(self, order_id, side=1):
        """Ask for an order's status, and return the answer."""
        request_id = new_id("Q")
        self.send("H", {11: order_id, 790: request_id, 55: self.symbol, 54: side})
        return self.wait_for("8", {790: request_id})

    def confirm(self, report):
        self.send("BN", {37: report[37], 17: report[17], 1036: 1})

    def refuse(self, report, text=None):
        about = {55: report[55], 54: report[54], 38: report[38]}
        self.send("Q", {37: report[37], 17: report[17], 127: "Z", **about, 58: text})

    def allocate(self, order_id, accounts, *, action=0, replaces=None, alloc_id=None, tags=None):
        """`accounts` maps each account to its quantity. Returns the AllocID."""
        alloc_id = alloc_id or new_id("A")
        pairs = [(70, alloc_id), (71, action), (626, 2), (72, replaces), (857, 1), (73, 1)]
        pairs += [(11, order_id), (54, 1), (55, self.symbol)]
        pairs += [(53, sum(Decimal(quantity) for quantity in accounts.values())), (6, "10.25")]
        pairs = changed([*pairs, (75, utc()[:8])], tags)
        shares = [pair for name, size in accounts.items() for pair in ((79, name), (80, size))]
        self.send("J", [*pairs, (78, len(accounts)), *shares])
        return alloc_id

    def reports(self, order_id):
        """The ExecutionReports so far for a ClOrdID or CrossID, without status answers."""
        with self.lock:
            named = (m for m in self.messages if order_id in (m.get(11), m.get(548)))
            return [m for m in named if m.type == "8" and m[150] != "I"]

    def report(self, order_id, exec_type=None, count=1):
        """Wait for an order's `count`th report, of any ExecType among the letters given."""

        def found():
            reports = self.reports(order_id)
            return [m for m in reports if exec_type is None or m[150] in exec_type][count - 1 :]

        return self.wait(found, f"report {count} ({exec_type}) of {order_id}")[0]

    def final(self, order_id):
        """Wait for the Trade, No Trade or NAK."""
        return self.report(order_id, "F48")

    def services(self):
        """Whether each service is open, as last announced: {"LEG_IN": True, ...}."""
        return {message[336]: message[340] == "2" for message in self.find("h")}

    def wait_open(self, service="LEG_IN", is_open=True):
        self.wait(lambda: self.services().get(service) is is_open, f"{service} open={is_open}")


# What a venue does with a slice. A behaviour runs on the reader thread, so it must not wait.


def fill(venue, order):
    venue.fill(order)


def reject(venue, order):
    venue.reject(order)


def cancel(venue, order):
    venue.cancel(order)


def silent(venue, order):
    pass


def part_fill(quantity):
    """Fills up to `quantity` of each slice, and cancels the rest."""

    def behaviour(venue, order):
        venue.fill(order, min(Decimal(quantity), Decimal(order[38])))
        if venue.leaves(order):
            venue.cancel(order)

    return behaviour


class Venue(Peer):
    """Listens from the start, on `port` or a free one. `behaviour(venue, order)` gets each slice.

    It answers cancels, queries, DontKnowTrade (with a bust) and allocations, unless the matching
    `answers_*` is False. Each method that reports returns the report's ExecID.
    """

    def __init__(
        self, name="ALPHA", version="FIX.4.4", behaviour=fill, *, hub="SOR", port=0, tls=None
    ):
        """`tls` is a server SSLContext."""
        super().__init__(name, hub, version, tls)
        self.name, self.behaviour, self.port = name, behaviour, port
        self.answers_cancels = self.answers_queries = True
        self.answers_breaks = self.answers_allocations = True
        self.allocation_refusal = None  # the text with which allocations are rejected
        self.slices = []
        self.fills = {}  # ExecID: (order, quantity, price), less those busted
        self._orders = {}
        self._ended = {}
        self._listener = None
        self.listen()

    def __enter__(self):
        return self

    def listen(self):
        """Also after `close`, on the same port and with the same numbers."""
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self.port = self._listener.getsockname()[1]
        self._acceptor = threading.Thread(target=self._accept, args=(self._listener,), daemon=True)
        self._acceptor.start()

    def close(self):
        listener, self._listener = self._listener, None
        if listener is not None:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            self._acceptor.join(self.timeout_s)
            listener.close()
        self.disconnect()

    def _accept(self, listener):
        while self._listener is listener:
            with suppress(OSError):
                sock = listener.accept()[0]
                sock.settimeout(5)
                self._adopt(self.tls.wrap_socket(sock, server_side=True) if self.tls else sock)

    # Reports

    def filled(self, order):
        return sum((size for owner, size, _ in self.fills.values() if owner is order), Decimal(0))

    def leaves(self, order):
        done = _slice_id(order) in self._ended
        return Decimal(0) if done else max(Decimal(order[38]) - self.filled(order), Decimal(0))

    def report(self, order, exec_type, status, tags=None, header=None):
        """Any ExecutionReport about `order`. `tags` sets fields, or leaves them out with None."""
        with self.lock:
            exec_id = (tags or {}).get(17) or new_id("E")
            filled = self.filled(order)
            pairs = [(37, f"V{_slice_id(order)}"), (11, _slice_id(order)), (548, order.get(548))]
            pairs += [(17, exec_id), (20, 0 if self.version == "FIX.4.2" else None)]
            pairs += [(150, exec_type), (39, status), (55, order[55]), (65, order.get(65))]
            pairs += [(54, 8 if order.type == "s" else order[54]), (38, order[38])]
            pairs += [(151, self.leaves(order)), (14, filled), (6, order[44] if filled else 0)]
            self.send("8", changed([*pairs, (60, utc())], tags), header)
            return exec_id

    def accept(self, order, tags=None):
        return self.report(order, "0", "0", tags)

    def fill(self, order, quantity=None, price=None, tags=None, header=None):
        """By default all that is unfilled, at the limit price."""
        with self.lock:
            unfilled = Decimal(order[38]) - self.filled(order)
            quantity = unfilled if quantity is None else Decimal(quantity)
            terms = {17: new_id("E"), 32: quantity, 31: price or order[44], **(tags or {})}
            self.fills[terms[17]] = (order, quantity, terms[31])
            status = "2" if self.filled(order) >= Decimal(order[38]) else "1"
            exec_type = status if self.version == "FIX.4.2" else "F"
            return self.report(order, exec_type, status, terms, header)

    def cancel(self, order, tags=None):
        with self.lock:
            self._ended[_slice_id(order)] = "4"
            return self.report(order, "4", "4", tags)

    def reject(self, order, text="rejected", tags=None):
        with self.lock:
            self._ended[_slice_id(order)] = "8"
            return self.report(order, "8", "8", {58: text, **(tags or {})})

    def bust(self, order, exec_id):
        with self.lock:
            _, quantity, price = self.fills.pop(exec_id, (order, 0, 0))
            self._ended[_slice_id(order)] = "4"
            return self._revise(order, "H", 1, {19: exec_id, 32: quantity, 31: price})

    def correct(self, order, exec_id, quantity, price):
        with self.lock:
            self.fills[exec_id] = (order, Decimal(quantity), price)
            return self._revise(order, "G", 2, {19: exec_id, 32: quantity, 31: price})

    def answer_allocation(self, request, refusal=None):
        when = {75: request.get(75, utc()[:8]), 60: utc()}
        verdict = {87: 1, 88: 7, 58: refusal} if refusal else {87: 0}
        self.send("P", {70: request[70], **when, **verdict})

    def _revise(self, order, exec_type, trans_type, tags):
        status = self._status(order)
        if self.version == "FIX.4.2":
            return self.report(order, status, status, {20: trans_type, **tags})
        return self.report(order, exec_type, status, tags)

    def _status(self, order):
        filled = self.filled(order)
        if filled >= Decimal(order[38]):
            return "2"
        return self._ended.get(_slice_id(order), "1" if filled else "0")

    # Requests

    def _on_logon(self, message):
        if message.get(141) == "Y" and self.logged_on:
            return  # the answer to a reset of its own
        if message.get(141) == "Y":
            self.reset_numbers()
        if int(message[34]) >= self.next_in:
            self.send("A", {98: 0, 108: message[108], 141: message.get(141)})
            self.logged_on = True

    def _on_message(self, message):
        if message.type in ("D", "s"):
            self.slices.append(message)
            self._orders.update(dict.fromkeys([_slice_id(message), *message.all(11)], message))
            self.behaviour(self, message)
        elif message.type in ("F", "u") and self.answers_cancels:
            self._answer_cancel(message)
        elif message.type == "H" and self.answers_queries:
            self._answer_query(message)
        elif message.type == "Q" and self.answers_breaks and message[17] in self.fills:
            self.bust(self.fills[message[17]][0], message[17])
        elif message.type == "J" and self.answers_allocations:
            self.answer_allocation(message, self.allocation_refusal)

    def _answer_cancel(self, request):
        ids = {11: request[11], 41: request[41]}
        order = self._orders.get(request[41])
        if order is not None and self.leaves(order):
            self.cancel(order, ids)
            return
        state = {37: f"V{request[41]}", 39: self._status(order)} if order else {37: "NONE", 39: 8}
        self.send("9", {**ids, **state, 434: 1, 102: 0 if order else 1})

    def _answer_query(self, request):
        order = self._orders.get(request[11])
        status = self._status(order) if order else "8"
        old = self.version == "FIX.4.2"
        tags = {17: "0", 20: 3 if old else None}
        if order is None:
            order = Message([(35, "D"), (38, "0"), (44, "0"), *request.pairs])
            tags |= {37: "NONE", 103: 5, 58: "unknown order"}
        self.report(order, status if old else "I", status, tags)


def _slice_id(order):
    return order.get(548) or order[11]
