"""Checks of a `VenuePlugin`, run just as the hub runs it, with a book that shows 150 a side."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from decimal import Decimal
from functools import partial

from sor_hub.clock import now_us
from sor_hub.model.events import Event, VenueReported, VenueUp
from sor_hub.model.quotes import Books
from sor_hub.model.wire import SequenceNumbers
from sor_hub.plugin import (
    Accepted,
    AllocationAnswered,
    Book,
    BreakFill,
    Busted,
    CancelSlice,
    Ended,
    Execution,
    Filled,
    QuerySlice,
    Rejected,
    Side,
    SliceOrder,
    Unreadable,
    VenueOptions,
    VenuePlugin,
    VenueReport,
    VenueRequest,
    ends_slice,
    read_slice_id,
)
from sor_hub.venues.conformance.kit import (
    Failed,
    Result,
    Samples,
    Skipped,
    judge,
    only,
    require,
    require_prompt,
)
from sor_hub.venues.general import GeneralVenue
from sor_hub.venues.state import VenueContext, VenueState

_SHOWN = Decimal(150)
_SETTLE_S = 0.02  # How long to wait to be sure that no further report comes.


class Bench:
    """A new instance of the plugin, and a stand-in for the hub that takes notes."""

    caught_up, congested = True, False
    arrival_us = staticmethod(now_us)

    def __init__(
        self, kind: type[VenuePlugin], options: VenueOptions, samples: Samples, patience_s: float
    ) -> None:
        self.samples = samples
        self.events: list[Event] = []
        self._patience_s = patience_s
        context = VenueContext(
            "SOR", 1, None, self, SequenceNumbers, self.events.append, self._books, 2000
        )
        self.state = VenueState("CHECK", context)
        self.venue = GeneralVenue(kind, options, self.state)

    def wake(self) -> None:
        pass

    async def read_sent(
        self, peer: str, generation: int, first: int, last: int
    ) -> tuple[bytes, int]:
        return b"", last

    def _books(self, symbol: str) -> Books:
        price = self.samples.price
        bids, asks = ((price * Decimal("0.99"), _SHOWN),), ((price, _SHOWN),)
        return {"Q": Book(symbol, "Q", now_us(), bids, asks)}

    @property
    def reports(self) -> list[VenueReport]:
        return [event.report for event in only(self.events, VenueReported)]

    def about(self, order: SliceOrder) -> list[VenueReport]:
        return [report for report in self.reports if _slice_of(report) == order.slice_id]

    def require_sound(self) -> None:
        require(self.state.fault is None, self.state.fault or "")
        for report in only(self.reports, Unreadable):
            raise Failed(f"an unreadable report: {report.problem}")

    async def wait(self, done: Callable[[], object], what: str) -> None:
        deadline_us = now_us() + self._patience_s * 1_000_000
        while not done():
            self.require_sound()
            require(now_us() < deadline_us, f"no {what} in {self._patience_s:g} s")
            await asyncio.sleep(0.002)

    async def send(self, request: VenueRequest) -> None:
        before = len(self.reports)
        if not self.venue.send(request):
            await asyncio.sleep(_SETTLE_S)
            late = self.reports[before:]
            require(not late, f"send returned False, which means unsent, yet it reported {late}")
            raise Skipped(f"it does not send this {type(request).__name__}")

    async def finish(self, order: SliceOrder) -> list[Filled]:
        """Wait for the slice's end, and check its fills, which are returned without repeats."""
        await self.wait(
            lambda: any(map(ends_slice, self.about(order))), "final report for the slice"
        )
        await self.wait(
            lambda: _total(self.fills(order)) >= _stated(self.about(order)), "fill for CumQty"
        )
        await asyncio.sleep(_SETTLE_S)
        fills = self.fills(order)
        _require_one_id_each(only(self.about(order), Filled))
        told = _known_at_the_end(self.about(order))
        require(
            _total(fills) <= told,
            f"it ended the slice at {told} shares and then filled more, which the hub would have "
            "routed again: report the fills first, or give cum_quantity",
        )
        require(_total(fills) <= order.quantity, f"{_total(fills)} of {order.quantity} filled")
        for fill in fills:
            worse = fill.price > order.price if order.side is Side.BUY else fill.price < order.price
            require(not worse, f"a fill at {fill.price} is worse than the limit, {order.price}")
        return fills

    async def trade(self, order: SliceOrder) -> list[Filled]:
        await self.send(order)
        return await self.finish(order)

    async def execution(self) -> tuple[SliceOrder, Execution]:
        order = self.samples.order()
        for fill in await self.trade(order):
            ids = (order.slice_id, fill.order_id, fill.exec_id)
            return order, Execution(*ids, fill.quantity, fill.price)
        raise Skipped("the venue filled nothing")

    def fills(self, order: SliceOrder) -> list[Filled]:
        """The slice's fills. For a cross that is reported once per side, those of one side."""
        buys, sells = _sides(self.about(order))
        return buys or sells


def _slice_of(report: VenueReport) -> str | None:
    found = read_slice_id(getattr(report, "slice_id", ""))
    return found.slice_id if found else None


def _total(fills: list[Filled]) -> Decimal:
    return sum((fill.quantity for fill in fills), Decimal(0))


def _sides(reports: list[VenueReport]) -> list[list[Filled]]:
    """The fills without repeats: those not marked `sell_side`, and those that are."""
    fills = only(reports, Filled)
    return [
        list({fill.exec_id: fill for fill in fills if fill.sell_side is side}.values())
        for side in (False, True)
    ]


def _stated(reports: list[VenueReport]) -> Decimal:
    totals = (r.cum_quantity for r in reports if isinstance(r, Filled | Ended))
    return max((total for total in totals if total), default=Decimal(0))


def _known_at_the_end(reports: list[VenueReport]) -> Decimal:
    """What the hub takes to have traded when it routes the rest."""
    end = next(place for place, report in enumerate(reports) if ends_slice(report))
    heard = reports[: end + 1]
    return max(_stated(heard), *map(_total, _sides(heard)))


def _require_one_id_each(fills: list[Filled]) -> None:
    firsts: dict[tuple[str, bool], Filled] = {}
    for fill in fills:
        first = firsts.setdefault((fill.exec_id, fill.sell_side), fill)
        require(
            (first.quantity, first.price) == (fill.quantity, fill.price),
            f"two fills have the exec_id {fill.exec_id}, so the second would be lost as a repeat",
        )


async def _slices(bench: Bench) -> None:
    """each slice ends, filled within its quantity and limit"""
    for side in (Side.BUY, Side.SELL):
        try:
            await bench.trade(bench.samples.order(side=side))
        except Skipped:
            raise Failed("send returned False for a plain slice while the venue was up") from None


async def _all_or_none(bench: Bench) -> None:
    """an all-or-none slice is never part-filled"""
    if not only(bench.events, VenueUp)[-1].all_or_none:
        raise Skipped("it takes none")
    filled = _total(await bench.trade(bench.samples.order(all_or_none=True)))
    require(filled in (0, 200), f"{filled} of 200 filled")


async def _cross(bench: Bench) -> None:
    """a cross ends, whole or not at all"""
    order = bench.samples.order(seller_side=Side.SELL, seller_mpid=bench.samples.mpid)
    filled = _total(await bench.trade(order))
    require(filled in (0, 200), f"{filled} of 200 filled")


async def _cancel(bench: Bench) -> None:
    """a cancel ends a resting slice"""
    price = round(bench.samples.price * Decimal("0.9"), 2)
    order = bench.samples.order(post_only=True, price=price)
    await bench.send(order)
    bench.venue.send(CancelSlice(order, f"{order.slice_id}C1", ""))
    await bench.finish(order)


async def _query(bench: Bench) -> None:
    """a query is answered, and trades nothing more"""
    order = bench.samples.order()
    fills = await bench.trade(order)
    before = len(bench.about(order))
    await bench.send(QuerySlice(order, fills[0].order_id if fills else ""))
    await bench.wait(lambda: bench.about(order)[before:], "answer to the query")
    require(_total(await bench.finish(order)) == _total(fills), "the answer added a fill")
    answers = bench.about(order)[before:]
    require(not only(answers, Accepted), "it says that a finished slice is live")
    denied = only(answers, Rejected) or any(e.cum_quantity == 0 for e in only(answers, Ended))
    require(not (fills and denied), "it says that a filled slice traded nothing")


async def _strange_slice(bench: Bench) -> None:
    """a cancel or query for another instance's slice does no harm"""
    order = bench.samples.order()
    bench.venue.send(CancelSlice(order, f"{order.slice_id}C1", ""))
    bench.venue.send(QuerySlice(order, ""))
    await asyncio.sleep(_SETTLE_S)
    require(not bench.fills(order), "it filled a slice that was never sent")


async def _break(bench: Bench) -> None:
    """a break request is answered with Busted"""
    order, execution = await bench.execution()
    await bench.send(BreakFill(order, execution, "a conformance check"))
    await bench.wait(lambda: only(bench.about(order), Busted), "Busted")
    named = only(bench.about(order), Busted)[0].ref_exec_id
    require(named == execution.exec_id, f"it busted {named}, not {execution.exec_id}")


async def _allocation(bench: Bench) -> None:
    """an allocation is answered"""
    request = bench.samples.allocation(*await bench.execution())
    await bench.send(request)
    await bench.wait(lambda: only(bench.reports, AllocationAnswered), "AllocationAnswered")
    named = only(bench.reports, AllocationAnswered)[0].alloc_id
    require(named == request.alloc_id, f"it answered {named}, not {request.alloc_id}")


async def _prompt(bench: Bench) -> None:
    """send does not block"""
    require_prompt(lambda: bench.venue.send(bench.samples.order()), "send")


Check = Callable[[Bench], Awaitable[None]]
_CHECKS: tuple[Check, ...] = (
    _slices, _all_or_none, _cross, _cancel, _query, _strange_slice, _break, _allocation, _prompt,
)  # fmt: skip


async def _lifetime(bench: Bench) -> None:
    """it starts, says that it is up, and stops"""


def run(
    kind: type[VenuePlugin], options: VenueOptions, samples: Samples, patience_s: float
) -> Iterator[Result]:
    async def between_start_and_stop(check: Check) -> None:
        bench = Bench(kind, options, samples, patience_s)
        try:
            bench.venue.start()
            await bench.wait(lambda: bench.state.usable, "call of host.up()")
            await check(bench)
            bench.venue.stop()
            await bench.wait(lambda: bench.venue.stopped, "end to what stop spawned")
            bench.require_sound()
        finally:
            bench.venue.close()

    def attempt(check: Check) -> None:
        asyncio.run(between_start_and_stop(check))

    yield (first := judge(_lifetime, partial(attempt, _lifetime)))
    if first.outcome == "passed":
        yield from (judge(check, partial(attempt, check)) for check in _CHECKS)
