from decimal import Decimal

from msgspec.structs import replace

from sor_hub.plugin import (
    Accepted,
    AllocationAnswered,
    Book,
    Busted,
    Ended,
    Filled,
    Rejected,
    Side,
)
from sor_paper import Paper, PaperOptions
from tests.support.venues import ALLOCATION, BREAK, CANCEL, CROSS, ID, QUERY, SLICE


class Desk:
    """A paper venue and its host, with a clock that moves when told to."""

    def __init__(self, **options):
        self.shown, self.reports, self.due = {}, [], []
        self.report = self.reports.append
        self.plugin = Paper(PaperOptions(**options), self)

    def books(self, symbol):
        return self.shown

    def call_later(self, delay_s, callback):
        self.due.append(callback)

    def quote(self, exchange, bids=(), asks=(), at_us=1):
        sides = [tuple((Decimal(p), Decimal(size)) for p, size in side) for side in (bids, asks)]
        self.shown[exchange] = Book("ABC", exchange, at_us, *sides)
        return self

    def send(self, request, **changes):
        self.reports.clear()
        assert self.plugin.send(replace(request, **changes))
        return self.said()

    def later(self):
        self.reports.clear()
        due, self.due = self.due, []
        for callback in due:
            callback()
        return self.said()

    def said(self):
        return [
            (r.quantity, str(r.price), r.final) if isinstance(r, Filled) else type(r)
            for r in self.reports
        ]


def test_a_slice_takes_the_best_levels_of_all_books_within_its_limit():
    desk = Desk().quote("A", asks=[("10.24", 30), ("10.26", 900)]).quote("B", asks=[("10.23", 20)])
    desk.quote("NBBO", asks=[("10.23", 20)])
    assert desk.send(SLICE) == [(20, "10.23", False), (30, "10.24", False), Ended]
    assert (desk.reports[0].market, desk.reports[-1].cum_quantity) == ("B", 50)


def test_a_sale_takes_the_bids_of_the_chosen_exchange():
    desk = Desk(exchange="A").quote("A", bids=[("10.26", 500)]).quote("B", bids=[("10.30", 500)])
    assert desk.send(SLICE, side=Side.SELL_SHORT) == [(100, "10.26", True)]


def test_size_that_was_taken_is_gone_until_the_next_quote():
    desk = Desk().quote("NBBO", asks=[("10.25", 130)])
    assert desk.send(SLICE) == [(100, "10.25", True)]
    assert desk.send(SLICE, slice_id="2S1", all_or_none=True) == [Ended]
    assert desk.send(SLICE, slice_id="3S1") == [(30, "10.25", False), Ended]
    desk.quote("NBBO", asks=[("10.25", 130)], at_us=2)
    assert desk.send(SLICE, slice_id="4S1") == [(100, "10.25", True)]


def test_with_no_quote_only_crosses_fill_unless_the_option_says_so():
    assert Desk().send(SLICE) == [Ended]
    assert Desk().send(CROSS) == Desk(without_quote="fill").send(SLICE) == [(100, "10.25", True)]


def test_a_post_only_slice_rests_until_the_market_reaches_it_or_it_is_cancelled():
    desk = Desk().quote("A", asks=[("10.26", 500)])
    assert desk.send(SLICE, post_only=True) == desk.send(QUERY) == [Accepted]
    assert desk.later() == []
    assert desk.quote("A", asks=[("10.24", 40)]).later() == [(40, "10.25", False)]
    assert desk.later() == []
    for request in (CANCEL, QUERY):
        assert desk.send(request) == [Ended]
        assert desk.reports[0].cum_quantity == 40
    assert (desk.quote("A", asks=[("10.20", 900)]).later(), desk.due) == ([], [])


def test_a_post_only_slice_that_would_trade_is_rejected():
    assert Desk().quote("A", asks=[("10.25", 1)]).send(SLICE, post_only=True) == [Rejected]


def test_answers_wait_for_the_latency():
    desk = Desk(latency_ms=5)
    assert (desk.send(CROSS), desk.later()) == ([], [(100, "10.25", True)])


def test_breaks_and_allocations_are_granted():
    desk = Desk()
    assert (desk.send(BREAK), desk.reports[0].ref_exec_id) == ([Busted], "E1")
    desk.send(ALLOCATION)
    assert desk.reports == [AllocationAnswered(ALLOCATION.alloc_id, True)]


def test_after_a_restart_exec_ids_are_new_and_an_old_slice_is_not_called_empty():
    before, after = Desk(), Desk()
    before.send(CROSS)
    after.send(CROSS, slice_id="2S1")
    assert before.reports[0].exec_id != after.reports[0].exec_id
    after.send(QUERY)
    assert after.reports == [Ended(ID, None)]
