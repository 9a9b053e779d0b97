"""The scriptable engine: it connects to the hub, and sends what an upstream session can."""

import socket
import time
from decimal import Decimal

from tests.support.fix_peer.peer import Peer, changed, new_id, parties, utc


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
        version="FIX.4.4",
    ):
        """`tls` is a client SSLContext; `preamble` goes first, before TLS: a PROXY header."""
        super().__init__(sender, target, version, tls)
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
            pairs.append((1137, 9 if self.version == "FIXT.1.1" else None))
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
        return {m.get(1300) or m[336]: m[340] == "2" for m in self.find("h")}

    def wait_open(self, service="LEG_IN", is_open=True):
        self.wait(lambda: self.services().get(service) is is_open, f"{service} open={is_open}")
