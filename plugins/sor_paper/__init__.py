"""The `paper` plugin: a venue that fills from the quote feed. Nothing really trades."""

from collections import OrderedDict
from decimal import Decimal
from functools import partial
from typing import Literal

from pydantic import Field

from sor_hub.plugin import (
    Accepted,
    Allocate,
    AllocationAnswered,
    Book,
    BreakFill,
    Busted,
    CancelSlice,
    Ended,
    Filled,
    Rejected,
    Side,
    SliceOrder,
    VenueHost,
    VenueOptions,
    VenuePlugin,
    VenueRequest,
)
from sor_paper.market import Market, Take

__all__ = ["Paper", "PaperOptions"]

MAX_RESTING_SLICES = 1000
MAX_FINISHED_SLICES = 20_000  # This many are remembered, to answer status queries.
_LOOK_EVERY_S = 0.01


class PaperOptions(VenueOptions):
    exchange: str | None = Field(
        None, min_length=1, description="Fill from this exchange's book alone, not from all"
    )
    without_quote: Literal["cancel", "fill"] = Field(
        "cancel", description="With no fresh book: cancel, or fill in full at the limit price"
    )
    latency_ms: int = Field(0, ge=0, le=60_000, description="The wait before each answer")


class _Ticket:
    def __init__(self, order: SliceOrder) -> None:
        self.order = order
        self.order_id = f"P{order.slice_id}"
        self.buying = order.side is Side.BUY
        self.filled = Decimal(0)
        self.fills = 0


class Paper(VenuePlugin):
    """Fills from the quote feed, with no venue and no FIX. Nothing really trades."""

    Options = PaperOptions
    options: PaperOptions
    connects = False

    def __init__(self, options: PaperOptions, host: VenueHost) -> None:
        super().__init__(options, host)
        self._market = Market()
        self._resting: dict[str, _Ticket] = {}
        self._finished: OrderedDict[str, Decimal] = OrderedDict()
        self._looking = False

    def stop(self) -> None:
        for ticket in list(self._resting.values()):
            self._end(ticket, "the venue was stopped")

    def send(self, request: VenueRequest) -> bool:
        if self.options.latency_ms:
            self.host.call_later(self.options.latency_ms / 1000, partial(self._answer, request))
        else:
            self._answer(request)
        return True

    def _answer(self, request: VenueRequest) -> None:
        if isinstance(request, SliceOrder):
            self._place(_Ticket(request))
        elif isinstance(request, BreakFill):
            exec_id = request.execution.exec_id
            self.host.report(Busted(request.slice.slice_id, f"{exec_id}-bust", exec_id))
        elif isinstance(request, Allocate):
            self.host.report(AllocationAnswered(request.alloc_id, accepted=True))
        elif (ticket := self._resting.get(request.slice.slice_id)) is None:
            # Finished, or lost with an earlier process. Either way nothing of it is live.
            slice_id = request.slice.slice_id
            self.host.report(Ended(slice_id, self._finished.get(slice_id)))
        elif isinstance(request, CancelSlice):
            self._end(ticket, "cancelled")
        else:
            self.host.report(Accepted(ticket.order.slice_id, ticket.order_id))

    def _place(self, ticket: _Ticket) -> None:
        order = ticket.order
        books = self._books(order.symbol)
        if order.post_only:
            self._post(ticket, books)
        elif order.seller_side or (not books and self.options.without_quote == "fill"):
            self._fill(ticket, order.quantity, order.price)
        else:
            takes = self._on_offer(ticket, books)
            self._market.take(takes, ticket.buying)
            for price, quantity, book in takes:
                self._fill(ticket, quantity, price, book.exchange)
            if ticket.filled < order.quantity:
                self._end(ticket, "too little is shown at the price" if books else "no fresh quote")

    def _post(self, ticket: _Ticket, books: list[Book]) -> None:
        order = ticket.order
        if self._market.on_offer(books, ticket.buying, order.price, order.quantity):
            self._reject(ticket, "a post-only order would trade at once")
        elif len(self._resting) >= MAX_RESTING_SLICES:
            self._reject(ticket, f"{MAX_RESTING_SLICES} orders are resting already")
        else:
            self._resting[order.slice_id] = ticket
            self.host.report(Accepted(order.slice_id, ticket.order_id))
            if not self._looking:
                self._looking = True
                self.host.call_later(_LOOK_EVERY_S, self._look)

    def _look(self) -> None:
        """A resting order fills, at its own price, when the far side of a book reaches it."""
        for ticket in list(self._resting.values()):
            if takes := self._on_offer(ticket, self._books(ticket.order.symbol)):
                self._market.take(takes, ticket.buying)
                self._fill(ticket, _size(takes), ticket.order.price)
        self._looking = bool(self._resting)
        if self._looking:
            self.host.call_later(_LOOK_EVERY_S, self._look)

    def _books(self, symbol: str) -> list[Book]:
        books = self.host.books(symbol)
        if self.options.exchange is not None:
            return [book for book in books.values() if book.exchange == self.options.exchange]
        # The NBBO repeats what the exchanges show, so it counts only when it is all there is.
        return [book for book in books.values() if book.exchange != "NBBO"] or list(books.values())

    def _on_offer(self, ticket: _Ticket, books: list[Book]) -> list[Take]:
        order = ticket.order
        left = order.quantity - ticket.filled
        takes = self._market.on_offer(books, ticket.buying, order.price, left)
        return [] if order.all_or_none and _size(takes) < left else takes

    def _fill(self, ticket: _Ticket, quantity: Decimal, price: Decimal, market: str = "") -> None:
        order = ticket.order
        ticket.filled += quantity
        ticket.fills += 1
        final = ticket.filled == order.quantity
        # The ExecID is built on the slice's id, so it too is never used again.
        exec_id = f"{ticket.order_id}-{ticket.fills}"
        ids = (order.slice_id, exec_id)
        self.host.report(
            Filled(*ids, quantity, price, ticket.order_id, ticket.filled, final, market=market)
        )
        if final:
            self._finish(ticket)

    def _end(self, ticket: _Ticket, text: str) -> None:
        self._finish(ticket)
        self.host.report(Ended(ticket.order.slice_id, ticket.filled, ticket.order_id, text))

    def _reject(self, ticket: _Ticket, text: str) -> None:
        self._finish(ticket)
        self.host.report(Rejected(ticket.order.slice_id, text))

    def _finish(self, ticket: _Ticket) -> None:
        self._resting.pop(ticket.order.slice_id, None)
        self._finished[ticket.order.slice_id] = ticket.filled
        if len(self._finished) > MAX_FINISHED_SLICES:
            self._finished.popitem(last=False)


def _size(takes: list[Take]) -> Decimal:
    return sum((quantity for _, quantity, _ in takes), Decimal(0))
