"""A simulated venue: takes orders over FIX, and reports what its matcher decides."""

import asyncio
import itertools
import secrets
from collections import Counter, OrderedDict
from collections.abc import Callable
from decimal import Decimal

from sor_hub.fix.codec import wire_text
from sor_hub.fix.versions import VERSIONS
from sor_hub.lab.counterparties import tickets
from sor_hub.lab.counterparties.books import Received, VenueBook, VenueFill
from sor_hub.lab.counterparties.connection import Connection
from sor_hub.lab.counterparties.matching import Answer, Behaviour, Matcher, Remainder
from sor_hub.lab.counterparties.session import Message, Session, now_text
from sor_hub.lab.counterparties.tickets import CANCELLED, FILLED, PART_FILLED, REJECTED, Ticket
from sor_hub.model.errors import HubError
from sor_hub.model.numbers import parse_decimal

KEPT_ORDERS = 100_000
MAX_SESSIONS = 64
MAX_WAITING_REQUESTS = 32


class Venue:
    """It has a session for each SenderCompID that logs on, and one connection to each at a time.

    `matcher`, `crosses_per_side` and the two `answers_` switches may be changed while it runs.
    """

    def __init__(
        self,
        comp_id: str,
        version: str = "FIX.4.4",
        matcher: Matcher | None = None,
        *,
        book: VenueBook | None = None,
    ) -> None:
        if version not in VERSIONS:
            raise HubError(f"venue {comp_id}: the version must be {' or '.join(VERSIONS)}")
        self.comp_id, self.version, self.book = comp_id, version, book
        self.matcher: Matcher = matcher or Behaviour()
        self.crosses_per_side = False
        self.answers_breaks = self.answers_queries = True
        self.sessions: dict[str, Session] = {}
        self.counts: Counter[str] = Counter()
        self.port = 0
        self._tickets: OrderedDict[str, Ticket] = OrderedDict()
        run = secrets.token_hex(4)  # ExecIDs must not come round again after a restart
        self._exec_ids = map(f"{run}-{{}}".format, itertools.count(1))
        self._server: asyncio.Server | None = None
        self._handlers = {
            "D": self._take_order,
            "s": self._take_order,
            "F": self._take_cancel,
            "u": self._take_cancel,
            "H": self._take_query,
            "Q": self._take_break,
            "J": self._take_allocation,
        }

    async def start(self, host: str = "127.0.0.1", port: int = 0) -> None:
        """Listen. With port 0, `self.port` says which one was free."""
        self._server = await listen(lambda: Connection(admit=self._admit), self.comp_id, host, port)
        self.port = self._server.sockets[0].getsockname()[1]

    def stop(self) -> None:
        """Stop listening and cut every line. `start` carries on with the same sessions."""
        if self._server is not None:
            self._server.close()
        self.disconnect()

    def disconnect(self) -> None:
        for session in self.sessions.values():
            if isinstance(session.wire, Connection):
                session.wire.abort()

    def fill(self, order_id: str, quantity: Decimal, price: Decimal) -> bool:
        """Fill up to `quantity` of a resting order. False if it no longer rests."""
        ticket = self._tickets.get(order_id)
        if ticket is None or not ticket.live or ticket.waiting is not None:
            return False
        self._execute(ticket, min(quantity, ticket.order.quantity - ticket.filled), price)
        return True

    def leaves(self, order_id: str) -> Decimal:
        """What is left of an order that is still live."""
        ticket = self._tickets.get(order_id)
        return ticket.order.quantity - ticket.filled if ticket and ticket.live else Decimal(0)

    def _admit(self, logon: Message) -> Session | None:
        peer = logon.get("49", "")
        if (logon["35"], logon["8"], logon.get("56")) != ("A", self.version, self.comp_id):
            return None
        if peer and peer not in self.sessions and len(self.sessions) < MAX_SESSIONS:
            session = Session(self.version, self.comp_id, peer, self._take)
            self.sessions[peer] = session
        known = self.sessions.get(peer)
        if known and known.wire is not None:
            self.counts["second_logons"] += 1
            return None
        return known

    def _take(self, session: Session, message: Message) -> None:
        kind = message["35"]
        try:
            if handler := self._handlers.get(kind):
                handler(session, message)
            elif kind in ("3", "j"):
                self.counts["rejected_by_peer"] += 1
            else:
                _refuse(session, message, "3", "unsupported message type")
        except KeyError as error:
            _refuse(session, message, "5", f"tag {error.args[0]} is missing")
        except ValueError as error:
            _refuse(session, message, "0", str(error))

    def _take_order(self, session: Session, message: Message) -> None:
        ticket = tickets.read_ticket(session, message, self.crosses_per_side)
        order = ticket.order
        self.counts["orders"] += 1
        flagged = message.get("43") == "Y" or message.get("97") == "Y"
        if self.book is not None:
            terms = (order.symbol, order.side, order.quantity, order.price)
            self.book.received.add(Received(order.id, *terms))
        if order.id in self._tickets:
            self.counts["duplicates"] += 1
            if not flagged:
                self._end(ticket, REJECTED, "103=6\x0158=duplicate order\x01")
            return
        self._tickets[order.id] = ticket
        if ticket.cross:
            self._tickets.update(dict.fromkeys(tickets.repeated(message, "11"), ticket))
        while len(self._tickets) > KEPT_ORDERS:
            self._tickets.popitem(last=False)
        answer = self.matcher.decide(order)
        if answer.delay_ms:
            ticket.waiting = []
            loop = asyncio.get_running_loop()
            loop.call_later(answer.delay_ms / 1000, self._answer_late, ticket, answer)
        else:
            self._answer(ticket, answer)

    def _answer_late(self, ticket: Ticket, answer: Answer) -> None:
        waiting, ticket.waiting = ticket.waiting or [], None
        with ticket.session.batch():
            self._answer(ticket, answer)
            for message in waiting:
                self._take(ticket.session, message)

    def _answer(self, ticket: Ticket, answer: Answer) -> None:
        remainder = answer.remainder
        if remainder is Remainder.REST or (answer.acknowledge and remainder is Remainder.CANCEL):
            for party in ticket.parties:
                ticket.report(party, next(self._exec_ids), tickets.NEW)
        for quantity, price in answer.fills:
            self._execute(ticket, quantity, price)
        if not ticket.live or remainder is Remainder.REST:
            return
        if remainder is Remainder.SILENT:
            ticket.status, ticket.silent = CANCELLED, True
        elif remainder is Remainder.REJECT and not ticket.filled:
            self._end(ticket, REJECTED, "103=0\x0158=simulated reject\x01")
        else:
            self._end(ticket, CANCELLED)

    def _execute(self, ticket: Ticket, quantity: Decimal, price: Decimal) -> None:
        self.counts["fills"] += 1
        ticket.filled += quantity
        ticket.value += quantity * price
        ticket.status = FILLED if ticket.filled >= ticket.order.quantity else PART_FILLED
        exec_type = ticket.status if self.version == "FIX.4.2" else "F"
        for place, party in enumerate(ticket.parties):
            fill = VenueFill(ticket.order.id, next(self._exec_ids), quantity, price, place > 0)
            ticket.fills += (fill,)
            if self.book is not None:
                self.book.filled.add(fill)
            ticket.report(party, fill.exec_id, exec_type, tickets.last_fill(quantity, price))

    def _end(self, ticket: Ticket, status: str, extra: str = "") -> None:
        ticket.status = status
        for party in ticket.parties:
            ticket.report(party, next(self._exec_ids), status, extra)

    def _take_cancel(self, session: Session, message: Message) -> None:
        original = message.get("551") or message["41"]
        request = message.get("548") or message["11"]
        ticket = self._tickets.get(original)
        if ticket and (ticket.silent or _queued(ticket, message)):
            return
        if ticket and ticket.live:
            ticket.status = CANCELLED
            party = (request, ticket.parties[0][1])
            ticket.report(party, next(self._exec_ids), CANCELLED, f"41={original}\x01")
            return
        state = "37=NONE\x0139=8\x01102=1\x0158=unknown order\x01"
        if ticket:
            order_id = tickets.ORDER_ID_PREFIX + ticket.order.id
            state = f"37={order_id}\x0139={ticket.status}\x01102=0\x0158=too late to cancel\x01"
        session.send("9", f"11={request}\x0141={original}\x01434=1\x01{state}")

    def _take_query(self, session: Session, message: Message) -> None:
        if not self.answers_queries:
            self.counts["refused_queries"] += 1
            _refuse(session, message, "3", "unsupported message type")
            return
        ticket = self._tickets.get(message["11"])
        old = self.version == "FIX.4.2"
        if ticket is None:
            kind = "20=3\x01150=8" if old else "150=I"
            session.send(
                "8",
                f"37=NONE\x0111={message['11']}\x0117=0\x01{kind}\x0139=8\x01103=5\x01"
                f"55={message['55']}\x0154={message['54']}\x01151=0\x0114=0\x016=0\x01"
                "58=unknown order\x01",
            )
        elif not _queued(ticket, message):
            ticket.report(ticket.parties[0], "0", ticket.status if old else "I", trans_type="3")

    def _take_break(self, session: Session, message: Message) -> None:
        if not self.answers_breaks:
            return
        ticket = self._tickets.get(message["37"].removeprefix(tickets.ORDER_ID_PREFIX))
        known = ticket.fills if ticket else ()
        fill = next((each for each in known if each.exec_id == message["17"]), None)
        if ticket is None or fill is None:
            _refuse(session, message, "1", "unknown execution")
            return
        if fill.exec_id not in ticket.busted:
            self._bust(ticket, fill)
        # A request that comes twice gets the same bust, ExecID and all.
        exec_type = CANCELLED if self.version == "FIX.4.2" else "H"
        terms = tickets.last_fill(fill.quantity, fill.price)
        extra = f"19={fill.exec_id}\x01{terms}"
        party = ticket.parties[fill.mirror]
        ticket.report(party, f"{fill.exec_id}-B", exec_type, extra, trans_type="1")

    def _bust(self, ticket: Ticket, fill: VenueFill) -> None:
        self.counts["busts"] += 1
        ticket.busted += (fill.exec_id,)
        ticket.status = CANCELLED
        if not fill.mirror:
            ticket.filled -= fill.quantity
            ticket.value -= fill.quantity * fill.price
        if self.book is not None:
            self.book.busted.add(fill)

    def _take_allocation(self, session: Session, message: Message) -> None:
        self.counts["allocations"] += 1
        shares = sum(map(parse_decimal, tickets.repeated(message, "80")))
        cancel = message["71"] == "2"
        result = "87=0\x01"
        if not cancel and shares != parse_decimal(message["53"]):
            result = "87=1\x0188=1\x0158=the accounts do not add up to the quantity\x01"
        session.send(
            "P", f"70={message['70']}\x0175={message['75']}\x0160={now_text()}\x01{result}"
        )


async def listen(
    connect: Callable[[], Connection], name: str, host: str, port: int
) -> asyncio.Server:
    try:
        return await asyncio.get_running_loop().create_server(connect, host, port)
    except OSError as error:
        cause = (error.strerror or str(error)).rpartition(": ")[2]
        raise HubError(f"venue {name} cannot listen on {host}:{port}: {cause}") from error


def _queued(ticket: Ticket, message: Message) -> bool:
    """A slow venue is slow at everything: a request waits until the order has been answered."""
    if ticket.waiting is not None and len(ticket.waiting) < MAX_WAITING_REQUESTS:
        ticket.waiting.append(message)
    return ticket.waiting is not None


def _refuse(session: Session, message: Message, reason: str, text: str) -> None:
    reference = message.get("548") or message.get("11") or message.get("70") or message.get("17")
    about = f"379={reference}\x01" if reference else ""
    session.send(
        "j",
        f"45={message['34']}\x01372={message['35']}\x01{about}380={reason}\x01"
        f"58={wire_text(text)}\x01",
    )
