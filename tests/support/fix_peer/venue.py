"""The scriptable venue: it listens for the hub, and answers slices as it is told to."""

import socket
import threading
from contextlib import suppress
from decimal import Decimal

from tests.support.fix_peer.peer import Message, Peer, changed, new_id, utc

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
