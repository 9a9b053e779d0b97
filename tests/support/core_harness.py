"""The core on a fake clock, with the test playing the engines and the venues.

hub = Hub(venues={"A": {"max_size": 100}, "B": {}}, tiers=[["A"], ["B"]])
attempt = hub.send(order(quantity=300))     # slices leave at once
hub.fill(hub.slices[-1])                    # or reject, cancel, bust, correct
hub.wait(250)                               # milliseconds
assert hub.kinds(attempt) == ["ack", "trade"]
"""

import itertools
from copy import deepcopy
from datetime import date, timedelta
from decimal import Decimal

from msgspec.structs import replace

from sor_hub.core.hub import Core
from sor_hub.model import events
from sor_hub.model import venue_messages as said
from sor_hub.model.config import Config
from sor_hub.model.operations import AlertKind, Command, CommandKind
from sor_hub.model.orders import Order, Seller, Service, Side
from sor_hub.model.outputs import Placement, Reported
from sor_hub.model.quotes import Book

DAY = date(2026, 3, 2)
START_US = 1_772_461_800_000_000
SEED = b"a seed for tests"
_numbers = itertools.count(1)


def order(quantity=100, price="10.25", key=None, **fields):
    cl_ord_id = fields.pop("cl_ord_id", f"O{next(_numbers)}")
    defaults = {"session": "ME1", "service": Service.LEG_IN, "symbol": "ABC", "side": Side.BUY}
    defaults |= {"business_unit": "BU1", "product_id": "ABC", "exchange_order_id": key or cl_ord_id}
    terms = {"cl_ord_id": cl_ord_id, "quantity": Decimal(quantity), "price": Decimal(price)}
    return Order(**(defaults | terms | fields))


def cross(seller="BU2", seller_give_up=None, **fields):
    number = next(_numbers)
    side = Seller(f"S{number}", Side.SELL, seller, seller_give_up)
    return order(**{"service": Service.CROSS, "cross_id": f"X{number}", "seller": side, **fields})


def configuration(venues=None, tiers=None, **sections):
    """Each venue in a tier of its own, in the order given, unless `tiers` says otherwise."""
    venues = {"A": {}, "B": {}} if venues is None else venues
    tiers = tiers or [[name] for name in venues]
    units = {unit: {"mpids": {name: unit + name for name in venues}} for unit in ("BU1", "BU2")}
    document = {
        "hub": {"comp_id": "SOR"},
        "alerts": {"email": ["ops@example.com"]},
        "sessions": {"ME1": {}, "ME2": {}, "DESK": {"role": "application"}},
        "tiers": dict.fromkeys(Service, tiers),
        "venues": venues,
        "business_units": units,
        "instruments": {"ABC": {}, "XYZ": {}},
    }
    return Config.model_validate(document | sections)


class Hub:
    def __init__(self, venues=None, tiers=None, **sections):
        self.now_us = START_US
        self.configs = {1: configuration(venues, tiers, **sections)}
        self.books = {}
        self.upstream, self.to_venues, self.alerts, self.results = [], [], [], []
        self.slices = []  # as Placements
        self.attempts = {}
        self.holding = False  # whether outputs wait for `release`, as behind a slow commit
        self.may_halt = False
        self._held = []
        self._ids = itertools.count(1000)
        self._start(events.Recovered(self.now_us, DAY, (1,), 1, SEED))
        self.connect(*self.configs[1].venues)

    def _start(self, start):
        self.core = Core(start, self.configs.__getitem__, lambda name: self.books.get(name, {}))
        self.attempts |= {attempt.id: attempt for attempt in start.attempts}
        self._clocks = 0
        self._collect()

    def handle(self, kind, *fields, **named):
        self.core.handle(kind(self.now_us, *fields, **named))
        self._collect()

    def _collect(self):
        effects = self.core.take_effects()
        self.upstream += effects.upstream
        self.alerts += effects.alerts
        self.results += effects.command_results
        self.attempts |= effects.attempts
        halts = [alert.body for alert in effects.alerts if alert.kind is AlertKind.INVARIANT]
        assert self.may_halt or not halts, halts
        placed = [each for each in effects.to_venues if isinstance(each, Placement)]
        self.to_venues += [each for each in effects.to_venues if each not in placed]
        self.slices += placed
        self._held += placed
        self._clocks += effects.clocks
        if (placed or effects.clocks) and not self.holding:
            self.release()

    def release(self):
        held, self._held, self.holding = self._held, [], False
        clocks, self._clocks = self._clocks, 0
        self.handle(events.SlicesSent, [(each.attempt_id, each.number) for each in held])
        self.handle(events.BatchSent, clocks)

    # Time, configuration and operators

    def wait(self, ms):
        for _ in range(ms):
            self.now_us += 1000
            if self.core.state.timers.any_due(self.now_us):
                self.handle(events.Tick)

    def roll_day(self):
        self.handle(events.DayRolled, self.core.state.day + timedelta(days=1))

    def configure(self, venues=None, tiers=None, **sections):
        version = max(self.configs) + 1
        self.configs[version] = configuration(venues, tiers, **sections)
        self.handle(events.ConfigChanged, version)

    def restart(self, connect=True):
        """Lose the core, and recover from what it had stored."""
        stored = deepcopy(self.core.checkpoint(self.now_us))
        self._start(replace(stored, checkpoint=False, unplanned=True, sessions_up=[]))
        if connect:
            self.connect(*self.core.state.config.venues)

    def command(self, kind, target, action):
        command = Command(next(_numbers), CommandKind(kind), target, action, "a test", "operator")
        self.handle(events.CommandReceived, command)
        return self.results[-1]

    def quote(self, exchange, bid=None, ask=None, size=1000, symbol="ABC"):
        bids, asks = ((((Decimal(p), Decimal(size)),) if p else ()) for p in (bid, ask))
        book = Book(symbol, exchange, self.now_us, bids, asks)
        self.books[symbol] = self.books.get(symbol, {}) | {exchange: book}

    # Engines

    def send(self, order, *, age_ms=0, **flags):
        """Returns the attempt, or None if the order was taken for a repeat."""
        new_id = next(self._ids)
        self.handle(
            events.OrderReceived, order, self.now_us - age_ms * 1000, new_id=new_id, **flags
        )
        return self.attempts.get(new_id)

    def run(self, order, *, fills_at=None, answer=None):
        """Send an order that only `fills_at` fills. Returns the venues that were tried."""
        attempt = self.send(order)
        while attempt.finished_us is None:
            live = self.slices[-1]
            (self.fill if live.venue == fills_at else answer or self.reject)(live)
        return [each.venue for each in attempt.slices]

    def ask_cancel(self, attempt, cl_ord_id="C1"):
        session, reference = attempt.order.session, attempt.order.reference
        self.handle(events.CancelRequested, session, cl_ord_id, reference)

    def answer_trade(self, attempt, *, booked, number=-1, session=None):
        exec_id = f"{attempt.id}R{attempt.reports[number].number}"
        session = session or attempt.order.session
        self.handle(events.TradeAnswered, session, str(attempt.id), exec_id, booked)

    # Venues

    def connect(self, *venues, all_or_none=True):
        for venue in venues:
            self.handle(events.VenueUp, venue, all_or_none)

    def disconnect(self, venue):
        self.handle(events.VenueDown, venue, "the connection ended")

    def report(self, placed, kind, *fields, **named):
        report = kind(placed.request.slice_id, *fields, **named)
        self.handle(events.VenueReported, placed.venue, report)

    def fill(self, placed, quantity=None, price=None, exec_id=None, **named):
        """Returns the ExecID."""
        exec_id = exec_id or f"E{next(_numbers)}"
        terms = Decimal(quantity or placed.request.quantity), Decimal(price or placed.request.price)
        self.report(placed, said.Filled, exec_id, *terms, "V1", **named)
        return exec_id

    def cancel(self, placed, cum=None):
        self.report(placed, said.Ended, None if cum is None else Decimal(cum))

    def reject(self, placed):
        self.report(placed, said.Rejected, "no thanks")

    def bust(self, placed, exec_id):
        self.report(placed, said.Busted, f"B-{exec_id}", exec_id)

    def correct(self, placed, exec_id, quantity, price):
        self.report(
            placed, said.Corrected, f"C-{exec_id}", exec_id, Decimal(quantity), Decimal(price)
        )

    # What came out

    def sent(self, kind, session=None):
        return [o for o in self.upstream if isinstance(o, kind) and session in (None, o.session)]

    def reports(self, attempt, session=None):
        mine = self.sent(Reported, session or attempt.order.session)
        return [each.report for each in mine if each.attempt_id == attempt.id]

    def kinds(self, attempt, session=None):
        return [str(report.kind) for report in self.reports(attempt, session)]

    def requests(self, kind):
        return [each.request for each in self.to_venues if isinstance(each.request, kind)]

    def alerted(self, kind):
        return [alert for alert in self.alerts if alert.kind == kind]

    def status(self, venue):
        return self.core.monitor.status(venue)
