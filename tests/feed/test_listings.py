"""What a source's messages do to the books and statuses, with no I/O."""

import json
import random

import pytest

from sor_hub.config.faults import ConfigError
from sor_hub.config.reader import parse_config
from sor_hub.feed.listings import Listings
from sor_hub.feed.process import wanted_names
from sor_hub.feed.states import States, read_status
from sor_hub.fix.codec import parse
from sor_hub.model.config import Feed
from sor_hub.quotes.parser import Withdrawal, parse_quote

SECOND = 1_000_000
NOW = 1_800_000_000 * SECOND


def message(text):
    return parse(f"{text} 10=000 ".replace(" ", "\x01"))


class Source:
    """ABC's request is B1 and XYZ's is B2. `books` is what a hub would hold."""

    def __init__(self, **settings):
        self.complaints, self.books = [], {}
        settings = {"exchange_code": "N", "statuses": "listen"} | settings
        self.listings = Listings(Feed(**settings), self.complaints.append)
        self.listings.follow({"ABC": ("ABC", ""), "XYZ": ("XYZ", "")})
        self.asks(0)

    def asks(self, at_s):
        requests = (parse(body)[1] for _, body in self.listings.requests(at_s * SECOND))
        return [f"{tags['262']} {tags['263']} {tags['55']}" for tags in requests]

    def snapshot(self, *entries, head="55=ABC"):
        self.listings.snapshot(*message(" ".join([head, f"268={len(entries)}", *entries])))
        return self.shown()

    def update(self, *entries, head="262=B1"):
        self.listings.update(*message(" ".join([head, f"268={len(entries)}", *entries])))
        return self.shown()

    def shown(self):
        for _, quote in self.listings.take_news():
            book = parse_quote(quote + b"}", 0)
            key = book.exchange if book.symbol == "ABC" else book.symbol
            if isinstance(book, Withdrawal):
                self.books.pop(key, None)
            else:
                sides = (" ".join(f"{p}x{s}" for p, s in side) for side in (book.bids, book.asks))
                self.books[key] = " / ".join(sides).strip()
        return self.books


BOOK = ("269=1 270=10.2 271=5", "269=0 270=9.90 271=2", "269=0 270=10 271=1", "269=2 270=1 271=1")


@pytest.mark.parametrize(
    ("settings", "entries", "expected"),
    [
        ({}, ["279=0 269=0 270=9.95 271=7"], "10x1 9.95x7 9.9x2 / 10.2x5"),
        ({}, ["279=1 269=0 270=9.900 271=7", "279=2 269=1 270=10.20"], "10x1 9.9x7 /"),
        ({}, ["279=1 269=0 270=10 271=0", "279=0 269=2 270=3 271=3"], "9.9x2 / 10.2x5"),
        ({}, ["279=0 269=0 270=10.1 271=3 290=1", "279=2 269=0 290=2"], "10.1x3 9.9x2 / 10.2x5"),
        ({}, ["279=1 269=0 271=8 1023=2"], "10x1 9.9x8 / 10.2x5"),
        ({}, ["279=5 269=1 270=11 271=8 1023=1"], "10x1 9.9x2 / 11x8"),
        ({}, ["279=0 269=0 278=a 270=10 271=4"], "10x5 9.9x2 / 10.2x5"),
        ({}, ["279=1 269=0 278=a 270=10 271=4", "279=1 278=b 280=a 270=9"], "9.9x2 9x4 / 10.2x5"),
        ({}, ["279=1 269=0 270=10 271=4 276=I"], "9.9x2 / 10.2x5"),
        ({}, ["279=0 269=J"], "/"),
        ({"entries_by": "price"}, ["279=0 269=0 278=a 270=10 271=4"], "10x4 9.9x2 / 10.2x5"),
        ({"depth": 2}, ["279=0 269=0 270=10.1 271=3"], "10.1x3 10x1 / 10.2x5"),
        (
            {"depth": 2},
            ["279=0 269=0 270=10.1 271=3 290=1", "279=2 269=0 290=3"],
            "10.1x3 10x1 / 10.2x5",
        ),
        ({"depth": 1}, ["279=1 269=1 270=10.3 271=3"], "10x1 9.9x2 / 10.3x3"),
        ({"depth": 1}, ["279=0 269=1 270=11 271=3", "279=2 269=1 270=10.2"], "10x1 9.9x2 / 11x3"),
    ],
)
def test_an_update_finds_its_entry(settings, entries, expected):
    source = Source(**settings)
    assert source.snapshot(*BOOK) == {"N": "10x1 9.9x2 / 10.2x5"}
    assert (source.update(*entries), source.complaints) == ({"N": expected}, [])


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("279=1 269=0 270=9.5 271=1", "lacks the price 9.5"),
        ("279=2 269=1 270=10", "lacks the price 10"),
        ("279=2 269=0 290=3", "lacks the position 3"),
        ("279=2 269=0 270=9.9 290=1", "lacks the price 9.9 at position 1"),
        ("279=2 269=0 278=a", "lacks the entry a"),
        ("279=0 269=0 270=5 271=1 290=1", "not in the order"),
        ("279=0 269=0 270=NaN 271=1", "not a plain decimal"),
        ("279=0 269=0 270=5 271=-1", "not between"),
        ("279=0 269=0 270=5", "needs a price"),
        ("279=3 269=0 290=1", "MDUpdateAction"),
    ],
)
def test_an_update_that_does_not_fit_withdraws_one_symbol_until_a_new_snapshot(entry, words):
    source = Source()
    source.snapshot(*BOOK)
    source.snapshot(head="262=B2")
    assert source.update(entry) == {"XYZ": "/"}
    assert words in source.complaints[0]
    assert (source.asks(0.5), source.asks(1)) == ([], ["B1 2 ABC", "B3 1 ABC"])
    source.update("279=0 269=0 270=9 271=1", head="262=B3")
    assert source.snapshot(*BOOK, head="262=B1 55=ABC") == {"XYZ": "/"}
    assert "N" in source.snapshot(*BOOK, head="262=B3 55=ABC")
    assert source.asks(1000) == []


def test_an_id_alone_finds_its_symbol_and_side():
    source = Source()
    source.snapshot("269=0 278=a 270=10 271=1")
    source.snapshot("269=1 278=b 270=20 271=1", head="55=XYZ")
    books = source.update("279=1 55=ABC 278=a 271=2", "279=2 278=b", "279=2 278=c 269=2", head="1=")
    assert books == {"N": "10x2 /", "XYZ": "/"}


def test_exchanges_are_named_by_entry_and_a_snapshot_replaces_what_it_should():
    first, second = "269=0 270=10 271=1 275=XNYS", "269=0 270=9 271=1 275=Q"
    for each_apart, expected in ((False, "/"), (True, "10x1 /")):
        source = Source(
            exchange_code=None, exchanges={"XNYS": "N"}, snapshot_per_exchange=each_apart
        )
        source.snapshot(first)
        assert source.snapshot(second) == {"N": expected, "Q": "9x1 /"}
    assert source.snapshot("269=0 270=9 271=1") == {}
    assert "set the feed's exchange_code" in source.complaints[0]


def test_a_crossed_book_is_withdrawn_while_it_is_crossed():
    source = Source()
    source.snapshot(*BOOK)
    assert source.update("279=0 269=0 270=10.3 271=1") == {}
    assert source.update("279=2 269=1 270=10.2") == {"N": "10.3x1 10x1 9.9x2 /"}


def test_a_rejected_or_unanswered_request_is_made_again_ever_more_slowly():
    source = Source()
    assert source.listings.refused("B1", {"58": "not entitled"})
    assert source.complaints == ["ABC: the request was rejected: not entitled"]
    assert [len(source.asks(at_s)) for at_s in (4, 5, 14, 15)] == [0, 3, 0, 4]


def test_a_book_kept_by_id_is_the_sum_of_its_orders():
    chance, source, orders = random.Random(1), Source(), {}
    source.snapshot()
    for _ in range(1000):
        name, price, size = chance.randrange(30), chance.randint(1, 9), chance.randint(1, 9)
        action = chance.choice("12") if name in orders else "0"
        orders[name] = (price, size)
        if action == "2":
            del orders[name]
        prices = sorted({price for price, _ in orders.values()}, reverse=True)
        levels = [f"{p}x{sum(s for q, s in orders.values() if q == p)}" for p in prices]
        books = source.update(f"279={action} 269=0 278={name} 270={price} 271={size}")
        assert books == {"N": " ".join([*levels, "/"])}


def told(states, text, **settings):
    states.hear("ABC", read_status(message(text)[1], Feed(**settings))[0], NOW)
    return " ".join(str(value) for value in list(json.loads(states.message("ABC")).values())[1:-1])


def test_a_status_changes_only_what_it_tells_of_and_a_bad_one_lifts_nothing():
    states = States()
    for text, expected in (
        ("332=11.00 333=9", "9 11 trading"),
        ("326=2", "9 11 halted"),
        ("8000=2", "9 11 True halted"),
        ("326=5 332=30 333=20", "9 11 True halted"),
        ("326=3 332=9 333=11", "9 11 True halted"),
        ("326=999 1687=0", "9 11 True halted"),
        ("326=3 1149=12 332=50", "9 12 True trading"),
        ("326=2 332=x", "9 12 True halted"),
        ("333=13", "13 True halted"),
        ("326=18 1687=0", "halted"),
    ):
        assert (text, told(states, text)) == (text, expected)
    assert told(states, "326=101", status_codes={"101": "restricted"}) == "True halted"


def test_a_new_process_keeps_what_redis_or_the_database_knew():
    assert told(States([("ABC", True, False, NOW)]), "332=11") == "11 halted"
    states = States()
    told(states, "332=11")
    in_hash = [b'{"symbol":"ABC","status":"halted","short_sale_restricted":true}', b"?"]
    states.reconcile(in_hash, NOW)
    assert told(states, "326=21") == "11 True halted"


@pytest.mark.parametrize(("age_s", "expected"), [(9, "9 11 True halted"), (1, "9 11 trading")])
def test_only_a_newer_status_in_the_hash_lifts_a_stored_halt(age_s, expected):
    states = States([("ABC", True, True, NOW - 5 * SECOND), ("ABC", False, False, NOW)])
    old = {"symbol": "ABC", "status": "trading", "limit_down": 9}
    states.reconcile([json.dumps(old | {"source_time_us": NOW - age_s * SECOND}).encode()], NOW)
    assert told(states, "332=11") == expected


def test_a_halt_that_ends_before_it_is_sent_is_kept_and_one_that_was_sent_is_not():
    states = States()
    told(states, "326=2")
    states.unsent.clear()
    told(states, "326=3")
    assert states.brief_halts == {}
    assert [told(states, text) for text in ("326=2", "326=3")] == ["halted", "trading"]
    assert json.loads(states.brief_halts["ABC"])["status"] == "halted"


def test_symbols_are_asked_for_in_the_sources_form():
    feed = {"options": {"host": "127.0.0.1", "port": 1}, "symbology": "cms", "symbols": {"X": "Y"}}
    hub, instruments = {"comp_id": "SOR", "symbology": "nasdaq"}, {"ABC-A": {}, "X": {}}
    config = parse_config({"hub": hub, "instruments": instruments, "feeds": {"F": feed}})
    assert wanted_names(config, config.feeds["F"]) == (
        {"ABC-A": ("ABC", "PRA"), "X": ("Y", "")},
        "",
    )


def test_bad_options_are_refused_by_name():
    options = {"hots": "x", "port": 1, "reset_on_logon": False, "password": "hunter2"}
    with pytest.raises(ConfigError) as raised:
        parse_config({"hub": {"comp_id": "SOR"}, "feeds": {"F": {"options": options}}})
    for words in ("options.host", "options.hots", "resets them at every logon", "never stored"):
        assert words in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_a_level_that_is_not_firm_in_the_snapshot_can_become_so():
    source = Source()
    assert source.snapshot("269=0 270=10 271=1 276=I", "269=1 270=0 271=0") == {"N": "/"}
    assert source.update("279=1 269=0 270=10 271=2") == {"N": "10x2 /"}
