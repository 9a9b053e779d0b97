"""Requests, messages and a note-taking context for the tests of venue plugins."""

from datetime import date
from decimal import Decimal
from pathlib import Path

from msgspec.structs import replace

from sor_generic_fix import GenericFix, GenericFixOptions
from sor_hub.clock import now_us
from sor_hub.model.config import Venue
from sor_hub.model.events import VenueReported
from sor_hub.model.wire import SequenceNumbers
from sor_hub.plugin import (
    Allocate,
    AllocationAction,
    BreakFill,
    CancelSlice,
    Execution,
    FixMessage,
    QuerySlice,
    Share,
    Side,
    SliceOrder,
)
from sor_hub.venues.rendering import render
from sor_hub.venues.running import RunningVenue, VenueContext
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]
ID = "17978292000000S1"
SLICE = SliceOrder(ID, "ABC", Side.BUY, Decimal(100), Decimal("10.25"), "ONEA")
CROSS = replace(SLICE, seller_side=Side.SELL, seller_mpid="TWOA")
EXECUTION = Execution(ID, "V1", "E1", Decimal(100), Decimal("10.24"))
CANCEL = CancelSlice(SLICE, f"{ID}C1", "V1")
QUERY = QuerySlice(SLICE, "V1")
BREAK = BreakFill(SLICE, EXECUTION, "refused")
ALLOCATION = Allocate(
    alloc_id="17978292000000A1",
    action=AllocationAction.NEW,
    ref_alloc_id=None,
    trade_date=date(2026, 12, 21),
    symbol="ABC",
    side=Side.BUY,
    mpid="ONEA",
    quantity=Decimal(100),
    average_price=Decimal("10.24"),
    executions=(EXECUTION,),
    shares=(Share("ACC1", Decimal(60)), Share("ACC2", Decimal(40))),
)


def generic(**options):
    return GenericFix(GenericFixOptions(host="127.0.0.1", port=1, **options))


def pairs(text):
    return [tuple(field.split("=", 1)) for field in text.replace("\x01", "|").split("|") if field]


def message(text):
    """From "35=8|11=...", where ID stands for the slice's id."""
    (_, kind), *fields = pairs(text.replace("=ID", f"={ID}"))
    return FixMessage(kind, fields)


def on_the_wire(request, **options):
    encoded = generic(**options).encode(request)
    return [("35", encoded.type), *pairs(render(encoded))]


class Instance:
    """Stands in for the running hub, and keeps the events that its venues submit."""

    caught_up, congested = True, False
    arrival_us = staticmethod(now_us)

    def __init__(self, plugin_path=None):
        self.events = []
        self.books = {}
        path = plugin_path and str(plugin_path)
        submit = self.events.append
        self.context = VenueContext(
            "SOR", 3, path, self, SequenceNumbers, submit, lambda _: self.books, 60_000
        )

    def wake(self):
        pass

    async def start(self, plugin, **options):
        venue = RunningVenue("V", Venue(plugin=plugin, options=options), self.context)
        venue.start()
        await self.until(lambda: self.events)
        return venue

    @property
    def reports(self):
        return [event.report for event in self.events if isinstance(event, VenueReported)]

    async def until(self, done):
        try:
            await eventually(done)
        except AssertionError as error:
            error.add_note(f"The events: {self.events}")
            raise
