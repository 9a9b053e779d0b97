import os
import subprocess
import sys
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from sor_hub.model.orders import Service
from sor_hub.routing.round_robin import shuffled
from tests.support.core_harness import SEED, Hub, order

TIERS = (("A", "B", "C"), ("D", "E", "F"))


def two_tiers(**venue):
    return Hub(dict.fromkeys("ABCDEF", venue), [list(tier) for tier in TIERS])


def key_with(wanted):
    keys = (order(key=f"K{number}").key for number in range(10_000))
    return next(key for key in keys if shuffled(SEED, key, TIERS) == [list(t) for t in wanted])[1]


KEY = key_with(["BCA", "FDE"])


def test_the_five_attempts_of_one_key():
    hub = two_tiers()

    def tried(**how):
        return "".join(hub.run(order(key=KEY), **how))

    assert tried(fills_at="B") == "B"
    assert tried(fills_at="A") == "CA"
    assert tried(fills_at="F") == "BCAF"
    assert tried(fills_at="B") == "B"
    assert tried(answer=hub.cancel) == "CABFDE"
    last = hub.upstream[-1].report
    assert (last.kind, last.reason) == ("nak", "venues_exhausted")
    assert tried(fills_at="C") == "C"


def test_a_fill_in_a_higher_tier_resets_the_cursor():
    hub = two_tiers()
    hub.run(order(key=KEY), fills_at="B")
    hub.run(order(key=KEY), fills_at="D")
    assert hub.run(order(key=KEY))[0] == "B"


def test_filters_prune_a_list_and_do_not_reshuffle_it():
    hub = two_tiers()
    hub.disconnect("C")
    assert hub.run(order(key=KEY)) == list("BAFDE")
    hub.run(order(key=KEY), fills_at="B")
    hub.connect("C")
    assert hub.run(order(key=KEY)) == list("CABFDE")


def test_the_cursor_is_in_the_lowest_tier_that_the_filters_left():
    hub = two_tiers()
    for venue in "ABC":
        hub.disconnect(venue)
    hub.run(order(key=KEY), fills_at="F")
    assert hub.run(order(key=KEY)) == list("DEF")


def test_each_key_and_service_has_its_own_cursor():
    hub = two_tiers()
    others = [{"service": Service.PING}, {"account": "other"}, {"product_id": "other"}]
    before = [hub.run(order(key=KEY, **other)) for other in others]
    hub.run(order(key=KEY), fills_at="B")
    assert [hub.run(order(key=KEY, **other)) for other in others] == before


def test_cursors_start_afresh_each_day():
    hub = two_tiers()
    hub.run(order(key=KEY), fills_at="B")
    hub.roll_day()
    assert hub.run(order(key=KEY))[0] == "B"


def test_displayed_venues_at_the_nbbo_go_first_in_their_tier():
    venues = {name: {"exchange_code": name} if name in "AE" else {} for name in "ABCDEF"}
    hub = Hub(venues, [list(tier) for tier in TIERS])
    hub.quote("A", ask="10.25")
    hub.quote("E", ask="10.25")
    assert hub.run(order(key=KEY)) == list("ABCEFD")


def test_the_walk_starts_again_with_the_venues_that_have_tries_left():
    hub = Hub({"A": {"max_retries": 2}, "B": {}, "C": {"max_retries": 3}})
    assert hub.run(order()) == list("ABCACC")


@settings(max_examples=10)
@given(seed=st.binary(min_size=16, max_size=16), prefix=st.text(max_size=5))
def test_first_picks_and_whole_lists_spread_evenly_over_keys(seed, prefix):
    keys = [(Service.LEG_IN, f"{prefix}{number}", "", "ABC") for number in range(3000)]
    lists = Counter(tuple(shuffled(seed, key, TIERS)[0]) for key in keys)
    firsts = Counter(first for first, *_ in lists.elements())
    # Chi-squared, at one chance in a million of failing a fair shuffle.
    assert sum((lists[each] - 500) ** 2 / 500 for each in lists) < 35.9 and len(lists) == 6
    assert sum((firsts[venue] - 1000) ** 2 / 1000 for venue in "ABC") < 27.6


def test_a_keys_list_is_the_same_in_another_process_and_differs_with_the_seed():
    keys = [("leg_in", f"K{number}", "acct", "ABC") for number in range(20)]
    program = (
        "from sor_hub.routing.round_robin import shuffled\n"
        f"print([shuffled({SEED!r}, key, {TIERS!r}) for key in {keys!r}])"
    )
    there = subprocess.check_output(
        [sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": "12345"}, text=True
    )
    here = [shuffled(SEED, key, TIERS) for key in keys]
    assert there.strip() == str(here)
    assert here != [shuffled(b"another", key, TIERS) for key in keys]
