"""Stock QuickFIX at both ends of a real hub, with the stock dictionaries and validation on."""

import re
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.fix_peer import cancel, changed, fill, part_fill, silent, utc
from tests.support.fix_peer.peer import new_id
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.stock_quickfix import StockEngine, StockVenue, stock_dictionaries

VERSIONS = {"42": "FIX.4.2", "44": "FIX.4.4", "50": "FIXT.1.1"}
PAIRS = [("42", "42"), ("42", "44"), ("44", "42"), ("44", "44"), ("50", "50")]
GUIDE = Path(__file__).parents[2] / "docs/guides/connect-a-client.md"


class Client(StockEngine):
    """Writes its messages as a program does that has never heard of the hub."""

    @property
    def old(self):
        return self.version == "FIX.4.2"

    def order(self, symbol="ABC", side=1, tags=None, header=None):
        terms = [(21, 1), (55, symbol), (54, side), (60, utc()), (38, 300), (40, 2), (44, "10.25")]
        self.send("D", changed([(11, order_id := new_id("O")), *terms, (59, 0)], tags), header)
        return order_id

    def cross(self):
        return self.order(side=8) if self.old else super().cross(quantity=300)

    def about(self, order_id):
        """The reports so far, the answer to a cancel among them."""
        return [m for m in self.find("8") if order_id in (m[11], m.get(41), m.get(548))]

    def nth(self, order_id, count):
        return self.wait(lambda: self.about(order_id)[count - 1 :], f"report {count}")[0]

    def allocate(self, order_id, quantity):
        kind = [] if self.old else [(626, 2), (857, 1)]
        terms = [(54, 1), (55, "ABC"), (53, quantity), (6, "10.25"), (75, utc()[:8])]
        head = [(70, alloc_id := new_id("A")), (71, 0), *kind, (73, 1), (11, order_id)]
        self.send("J", [*head, *terms, (78, 1), (79, "FUND"), (80, quantity)])
        return self.wait_for("P", {70: alloc_id})


@pytest.fixture(scope="module")
def world(tmp_path_factory, new_database, redis_url):
    """Unit U42 trades at venue V42 alone, and session C4442 is a FIX 4.4 client of that unit."""
    directory = tmp_path_factory.mktemp("stock")
    dictionaries = {key: stock_dictionaries(version) for key, version in VERSIONS.items()}
    with ExitStack() as stack:
        venues = {key: StockVenue(f"V{key}", version) for key, version in VERSIONS.items()}
        settings = {"profile": "standard", "allocations": True, "max_timeouts": 100}
        config = hub_config(
            {
                each.name: venue_settings(each.port, each.version, **settings)
                for each in venues.values()
            },
            business_units={f"U{key}": {"mpids": {f"V{key}": "MPID"}} for key in VERSIONS},
            instruments={"ABC": {}},
        )
        patient = config["sessions"]["ME1"]
        config["sessions"] = sessions = {}
        for client, venue in PAIRS:
            own = {
                "version": VERSIONS[client],
                "dialect": "standard",
                "business_units": [f"U{venue}"],
            }
            sessions[f"C{client}{venue}"] = patient | own
            sessions[f"H{client}{venue}"] = own | {"budget_ms": {"single": 1500}}
            sessions[f"D{client}{venue}"] = own | {"role": "drop_copy"}
            sessions[f"A{client}{venue}"] = patient | own | {"role": "application"}
        sessions["CLIENT1"] = patient | {"version": "FIX.4.2", "business_units": ["U44"]}
        hub = stack.enter_context(HubProcess(directory, new_database(), redis_url, config))
        for key, venue in venues.items():
            stack.enter_context(venue.start(directory, dictionaries[key]))
        hub.wait_for_venues("V42", "V44", "V50")
        yield SimpleNamespace(hub=hub, venues=venues, dictionaries=dictionaries)
        assert hub.query("SELECT body FROM alerts WHERE kind ~ 'refused|unread|unmatched'") == []


@pytest.fixture(scope="module", params=PAIRS, ids="-to-".join)
def ends(request, world, tmp_path_factory):
    """The client, one with a short budget, their drop copy, an application, and the venue."""
    client, venue = request.param
    directory, peers = tmp_path_factory.mktemp("clients"), []
    with ExitStack() as stack:
        for role in "CHDA":
            name = f"{role}{client}{venue}"
            peer = Client(world.hub.fix_port, name, version=VERSIONS[client], business_unit=None)
            peers.append(stack.enter_context(peer.start(directory, world.dictionaries[client])))
        for peer in peers:
            peer.wait_logged_on()
        yield (*peers, world.venues[venue])


@pytest.fixture(autouse=True)
def no_reject_either_way(ends):
    ends[-1].behaviour, ends[-1].answers_cancels = fill, True
    yield
    assert [text for peer in ends for text in peer.rejects] == []


def fields(message, *tags):
    return [message.get(tag) for tag in tags]


def test_the_capacity_and_an_exemption_reach_the_venue_in_its_own_version(ends):
    client, *_, venue = ends
    old = venue.version == "FIX.4.2"
    order = client.order(side=5, tags={47 if client.old else 528: "P", 114: "N"})
    assert client.nth(order, 2)[39] == "2"
    assert fields(venue.find("D")[-1], 47 if old else 528, 114) == ["P", "N"]
    if not client.old:
        cross = StockEngine.cross(client, seller_side=6)
        assert client.nth(cross, 2)[39] == "2"
        sent = venue.find("D" if old else "s")[-1]
        assert fields(sent, 54, 47) == ["9", "B"] if old else "54=6" in repr(sent)


def last_fill(venue):
    exec_id = list(venue.fills)[-1]
    return venue.fills[exec_id][0], exec_id


def test_a_plain_day_order_with_no_parties_fills_and_is_allocated(ends):
    client, _, copy, _, venue = ends
    order_id = client.order()
    assert fields(client.nth(order_id, 1), 150, 39, 151) == ["0", "0", "300"]
    trade = client.nth(order_id, 2)
    assert fields(trade, 150, 20) == (["2", "0"] if client.old else ["F", None])
    assert fields(trade, 39, 32, 31, 14, 30) == ["2", "300", "10.25", "300", venue.name]
    assert copy.nth(order_id, 1)[109 if client.old else 448] == f"U{venue.name[1:]}"
    assert client.allocate(order_id, 300)[87] == "0"
    assert venue.find("J")[-1][80] == "300"
    assert client.allocate("UNKNOWN", 300)[87] == "1"
    assert not client.find("h")


def test_a_nak_and_a_no_trade_open_their_text_with_the_reason(ends):
    client, hasty, *_, venue = ends
    assert client.nth(client.order("NOPE"), 1)[58].startswith("unknown_symbol: ")
    market = client.nth(client.order(tags={40: 1, 44: None}), 1)
    assert (market[39], market[58].partition(" must")[0]) == ("8", "invalid_order: OrdType (40)")
    venue.behaviour = cancel
    assert client.nth(client.order(), 2)[58].startswith("venues_exhausted: ")

    venue.behaviour, venue.answers_cancels = silent, False
    order_id = hasty.order()
    ended = hasty.nth(order_id, 2)
    assert fields(ended, 150, 39, 14) == ["4", "4", "0"]
    assert re.fullmatch("timeout: .*; the remaining 300 are cancelled", ended[58])
    venue.fill(venue.slices[-1])
    late = hasty.nth(order_id, 3)
    assert fields(late, 150, 39, 32) == ["2" if hasty.old else "F", "2", "300"]


def test_a_part_fill_says_that_the_rest_is_cancelled(ends):
    client, *_, venue = ends

    def once(venue, order):
        venue.behaviour = lambda venue, order: venue.reject(order)
        part_fill(100)(venue, order)

    venue.behaviour = once
    trade = client.nth(client.order(), 2)
    assert fields(trade, 150, 39, 32, 151) == ["1" if client.old else "F", "4", "100", "0"]
    assert trade[58] == "the remaining 200 are cancelled"


def test_a_cancel_a_replace_and_a_status_request_are_answered(ends):
    client, *_, venue = ends
    venue.behaviour, slices = silent, len(venue.slices)
    order_id = client.order()
    venue.wait(lambda: len(venue.slices) > slices)
    about = {55: "ABC", 54: 1}
    terms = {**about, 60: utc(), 38: 300}
    client.send("G", {41: order_id, 11: f"R{order_id}", 21: 1, **terms, 40: 2, 44: "10.30"})
    assert fields(client.wait_for("9", {11: f"R{order_id}"}), 434, 39, 41) == ["2", "0", order_id]
    client.send("F", {41: order_id, 11: f"C{order_id}", **terms})
    assert fields(client.nth(order_id, 2), 150, 11, 41) == ["4", f"C{order_id}", order_id]
    client.send("F", {41: order_id, 11: f"L{order_id}", **terms})
    assert fields(client.wait_for("9", {11: f"L{order_id}"}), 434, 102) == ["1", "0"]
    client.send("H", {11: order_id, **about})
    status = ["4", "3", "4"] if client.old else ["I", None, "4"]
    assert fields(client.nth(order_id, 3), 150, 20, 39) == status
    client.send("H", {11: (unknown := new_id("N")), **about})
    assert client.nth(unknown, 1)[39] == "8"
    service = 1300 if client.version == "FIXT.1.1" else 336
    client.send("g", {335: order_id, service: "LEG_IN", 263: 0})
    assert fields(client.wait_for("h", {335: order_id}), service, 340) == ["LEG_IN", "2"]


def test_a_correction_and_a_bust_come_in_the_versions_own_form(ends):
    client, _, copy, _, venue = ends
    order_id = client.order()
    trade = client.nth(order_id, 2)
    order, exec_id = last_fill(venue)
    venue.correct(order, exec_id, 300, "10.24")
    kind = 20 if client.old else 150
    assert fields(client.nth(order_id, 3), kind, 19, 31) == [
        "2G"[not client.old],
        trade[17],
        "10.24",
    ]
    venue.bust(order, exec_id)
    for peer, count in ((client, 4), (copy, 3)):
        assert fields(peer.nth(order_id, count), kind, 19, 14) == [
            "1H"[not client.old],
            trade[17],
            "0",
        ]


def test_a_cross_trades_and_a_refused_one_is_broken(ends):
    client, _, copy, application, venue = ends
    assert fields(application.nth(application.cross(), 2), 39, 54, 32) == ["2", "8", "300"]
    cross_id = client.cross()
    trade = client.nth(cross_id, 2)
    assert fields(trade, 39, 54, 32) == ["2", "8", "300"]
    _, exec_id = last_fill(venue)
    client.refuse(trade)
    venue.wait_for("Q", {17: exec_id})
    assert copy.nth(cross_id, 2)[19] == trade[17]


def test_answers_reverse_the_routing(ends):
    client = ends[0]
    order_id = client.order(header={50: "TRADER", 115: "FUND", 142: "NY", 57: "DESK"})
    for count in (1, 2):
        assert fields(client.nth(order_id, count), 57, 128, 143, 50) == [
            "TRADER",
            "FUND",
            "NY",
            "DESK",
        ]


@pytest.mark.parametrize("ends", PAIRS[:1], indirect=True)
def test_the_guides_settings_file_works(world, ends, tmp_path):
    (settings,) = re.findall(r"```ini\n(.*?)```", GUIDE.read_text(), re.DOTALL)
    dictionary, _ = world.dictionaries["42"]
    settings = settings.replace("=9878", f"={world.hub.fix_port}")
    settings = settings.replace("=FIX42.xml", f"={dictionary}")
    client = Client(world.hub.fix_port, "CLIENT1", version="FIX.4.2")
    world.venues["44"].behaviour = fill
    with client.start(tmp_path, dictionary, settings):
        client.wait_logged_on()
        assert client.nth(client.order(), 2)[39] == "2"
    assert client.rejects == []
