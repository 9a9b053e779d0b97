"""The simulator's books, and the benchmark's scenarios that need no server."""

import random
from decimal import Decimal
from itertools import islice

from sor_hub.lab.bench.scenarios import decision, policies
from sor_hub.lab.counterparties.depth import BookMatcher, Depth, Host
from sor_hub.lab.counterparties.market import Market
from sor_hub.lab.counterparties.matching import Behaviour, Remainder, VenueOrder
from sor_hub.quotes.parser import parse_quote

KEY = ("A", "ABC.D")


def venue():
    depth, leaves = Depth(Market(["ABC.D", "XYZ"]), "AB"), {}
    host = Host(lambda name: leaves.get(name, 0), lambda name, *_: leaves.pop(name, None))
    return depth, leaves, BookMatcher(depth, "A", ["ABC.D"], host, Behaviour())


def buy(quantity, price, *, whole=False, immediate=True):
    return VenueOrder("1", "ABC", "D", "1", Decimal(quantity), price, whole, immediate)


def test_an_order_takes_levels_up_to_its_limit_and_they_are_gone():
    depth, _, matcher = venue()
    first, second, *rest = depth.book(KEY).asks
    assert matcher.decide(buy(9999, second[0], whole=True)).fills == ()
    assert matcher.decide(buy(9999, second[0])).fills == (first[::-1], second[::-1])
    assert depth.book(KEY).asks == tuple(rest)
    assert matcher.decide(buy(100, second[0])).fills == ()


def test_a_depleted_book_is_published_and_every_quote_is_one_that_the_hub_takes():
    depth, _, matcher = venue()
    quotes = depth.quotes()
    list(islice(quotes, 4))  # the next refill is of the other symbol
    matcher.decide(buy(9999, depth.book(KEY).asks[0][0]))
    depleted = depth.book(KEY)
    assert depleted in [parse_quote(each, 0) for each in islice(quotes, 200)][:3]


def test_a_post_only_order_shows_in_the_book_until_the_market_reaches_it():
    depth, leaves, matcher = venue()
    book = depth.book(KEY)
    assert matcher.decide(buy(7, book.asks[0][0], immediate=False)).remainder is Remainder.REJECT
    assert matcher.decide(buy(7, book.bids[0][0], immediate=False)).remainder is Remainder.REST
    leaves["1"] = Decimal(7)
    assert depth.book(KEY).bids[0][1] == book.bids[0][1] + 7
    list(islice(depth.quotes(), 2000))
    assert not leaves


def test_the_benchmarks_two_ways_decide_alike_on_about_ten_levels():
    chance, reached = random.Random(0), []
    for _ in range(30):
        sides = [
            tuple((Decimal(100 + n), Decimal(100 * chance.randint(1, 10))) for n in range(20))
            for _ in range(5)
        ]
        assert decision.lazy(sides) == decision.plain(sides)
        reached.append(sum(price - 99 for _, price in decision.lazy(sides).values()))
    assert 8 <= sum(reached) / len(reached) <= 12


def test_the_policies_meet_the_same_flow_and_a_run_repeats_itself():
    round_robin, greedy = (policies.simulate(name, 40) for name in ("round_robin", "greedy"))
    assert greedy == policies.simulate("greedy", 40)
    assert 0 < round_robin.filled < greedy.filled <= greedy.ordered == round_robin.ordered
